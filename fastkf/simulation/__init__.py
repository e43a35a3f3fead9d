"""One unit of work, as a program that the driver can run. Start at `simulation`.

It takes one of the `units`, with a setup for each job (`cases`, `timeline`, `pacing`). Of the
`stages`, `source` wires those that all its jobs share, from a plant or from `data`, and `chains`
those around each learner. Out of it come `snapshots`, and records by way of a `tally`, with figures
from `theory`.
"""
