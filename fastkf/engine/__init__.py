"""Running a sweep. Start at `runner`, which has `fastkf.run`.

`audit` checks what is stored, and `backlog` cuts the rest into units. `local` threads or a Dask
`cluster` turn those into records and snapshots, which the runner hands to the store's writer.
`planning` is `fastkf.plan`, and `trace` is `fastkf.trace`, which has one trial run in a `replay`.
"""
