"""Running a sweep. Start at `runner`, which has `fastkf.run`.

`takeover` judges what is stored, with an `audit` of its numbers, and `backlog` cuts the rest into
units. `local` threads or a Dask `cluster` run those, and the runner hands what comes of them to the
store. `planning` is `fastkf.plan`, and `trace` is `fastkf.trace`.
"""
