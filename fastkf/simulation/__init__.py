"""One unit of work, as a program that the driver can run. Start at `simulation`.

It takes one of the `units`, with a setup for each job (`cases`, `timeline`), and wires the `stages`
to the learners' own. Out of it come records, with figures from `theory`, and `snapshots`.
"""
