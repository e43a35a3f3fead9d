"""Find a table's time, check all of it, and put the rows oldest first. Start at `order`.

`search` picks a `clock` from the `names` and the first of the rows. The clock reads each chunk's
`stamps` into a `spool`, `course` says how they run, and `grid` finds the steps that have no row.
`mixed` refuses several series that take turns, and `restarts` tells several that follow each other
from a clock that is reset.
"""
