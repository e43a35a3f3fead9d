"""Figures. Start at `kinds`, which lists them: a new kind is a function and an entry there.

A kind splits the cases into `panels`, and draws each on one set of axes: against time (`curves`)
or a parameter (`parameters`), with the look of `drawing` and `lettering`. `plot` puts the panels
on a user's axes, and `pages` lays them out for the report.
"""
