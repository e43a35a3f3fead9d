"""What to run. Start at `load_sweep` in `workload`, which goes through the rest in turn.

`reading` finds the keys. `schema` validates them, with a `grid` of cases, and runs nobody's code.
`roles` makes each case's source and method, into the frozen `settings`. `setups` puts each job on
its problem, and `costs` estimates it. `forecast` and `shortcuts` say what theory expects, and which
rollout would pay.
"""
