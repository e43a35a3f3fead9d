"""One unit of work, as a program that the driver can run. Start at `simulation`.

It takes one of the `units`, with a setup for each job (`cases`, `timeline`, `pacing`). `shared`
wires the source and the comparator, and `chains` each learner with the `stages` around it. Out of
it come `snapshots`, and finished trials by way of a `tally`, with figures from `theory`.
"""
