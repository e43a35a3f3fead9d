"""Plants and their exact theory, in NumPy and SciPy. Start at `system`, and then `problem`.

The `keys` of a sweep, with any of `presets` or `files`, give a system, which is closed into a loop.
A problem is a task on that loop. From `riccati` it gets its `gains`, and from those `expectations`
of a run and the stationary `theory`. `precision` refuses horizons that rounding would spoil.
"""
