"""What is said of each case. Start at `cases`, which turns the datasets into a `CaseSummary` for
each.

Figures and the report work from those. So do `rankings`, and the pandas tables in `frames`.
"""
