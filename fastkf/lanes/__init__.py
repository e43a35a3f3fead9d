"""The toolkit for running trials in SIMD lanes. It knows nothing of Kalman filters.

Start at `program`. A kernel is written with the vectors of `simd`, and with buffers from `memory`
it is a stage. A program's stages go through `cache` to the `compiler`, side by side if there is a
`crew`, and `driver` runs it on threads. `tracer` makes a stage of plain NumPy instead. `linalg`,
`precise`, `elementary`, `random` and `weights` are mathematics for kernels.
"""
