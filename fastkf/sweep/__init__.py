"""What to run. Start at `schema`, whose `load_sweep` turns a file or a dict into a `Workload`.

`source` reads the keys, `grid` expands them into cases, and `schema` validates those into the
frozen `settings`, with their `plants`. `setups` puts each job on them, `costs` estimates it, and
`workload` makes its simulations. `forecast` and `shortcuts` say what theory expects, and which
rollout would pay.
"""
