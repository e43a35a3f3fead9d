"""Readers of what earlier releases stored. Start at `snapshots`, for trials that were under way.

`classes` has the state of a compiled class, and `results` the settings and hashes of a result. A
pickled filter's state is filled into today's layouts, so that is done beside them, in `online`.
"""
