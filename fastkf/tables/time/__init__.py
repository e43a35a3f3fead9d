"""Find a table's time, check all of it, and put the rows oldest first."""
