"""The tracer: it compiles a step that is written in plain NumPy. Start at `explore`.

    object → survey → mirror → stand-ins → statements → codegen → room

1. `attributes` surveys all that the object holds, by name.
2. `explore` calls the step once for each way through its branches. It does so on a `mirror`: a copy
   of the object, and of the code that it reaches, so that nothing real changes.
3. There every array is a stand-in, which does no arithmetic. What is done to it goes through
   `operations`, which are written with `values`, and give `statements` to the `recorder`. A growing
   list or a random generator stays in Python, behind one of the `queues`.
4. `changes` finds what each way did to the object.
5. The ways become one tree, which `codegen` fuses into loops and compiles with LLVM.
6. A `form` holds that for all objects that differ only in what varies, and copies such an object
   into a lane and out again. A `room` is its memory.

One rule keeps it right: what is not understood is not compiled. A way that meets one of the
`errors` or `blind_spots`, or that leaves the object in another form, ends in an exit. So does a
lane with a number on which Python might do otherwise. The caller must then take that step with a
real object.
"""
