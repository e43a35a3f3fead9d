"""The tracer: it compiles a step that is written in plain NumPy into a stage. Start at `explore`.

    object, step → mirror → stand-ins → statements → codegen → stage

1. `explore.trace_step` calls the step once for each way through its branches. It does so on a
   `mirror`: a copy of the object, and of the code that it reaches, so that nothing real changes.
2. There every array is a stand-in (`arrays`), which does no arithmetic. NumPy hands each call on
   it to `functions` or `ufuncs`, and `substitutes` has the calls that NumPy cannot hand over.
3. Those are written with the few operations of `values`, which give `statements` to the `recorder`.
4. Attributes that the step changed become state, and the ways become one tree, which `optimise`
   fuses into loops: a `TracedStep`.
5. `stage` gives that its memory, and has the rest of `codegen` compile it with LLVM.

Whatever it cannot be sure of raises one of the `errors`, and the class then runs as plain Python.

To add a function: one that acts on each entry goes in `ufuncs`, one that is no part of NumPy's
protocols in `substitutes`, and any other in `functions`. If arrays have it as a method too, list it
in `arrays`. One that needs loops of its own, as a solver does, is a kernel in `routines`.
"""
