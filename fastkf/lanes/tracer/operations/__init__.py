"""All that traced code can do with its data. Start at `arrays`, which has the stand-in.

NumPy hands each call on a stand-in to `ufuncs`, `algebra` or `functions`, and `substitutes` has the
calls that NumPy cannot hand over. SciPy's solvers are in `scientific`, and `overlaps` guards
assignments. The rest is `forbidden`.

To add a function: one that acts on each entry goes in `ufuncs`, one that is no part of NumPy's
protocols in `substitutes`, and any other in `functions`. If arrays have it as a method too, list it
in `arrays`. One that needs loops of its own, as a solver does, is a kernel in `routines`, or a call
in `lapack`.
"""
