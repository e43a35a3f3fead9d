"""One unit of work, as a program that the driver can run. Start at `simulation`.

It takes one of the `units`, with a setup for each job (`cases`, `timeline`, `pacing`), and wires
the `stages` to the learners' own. Out of it come `snapshots`, and records by way of a `tally`, with
figures from `theory`.
"""
