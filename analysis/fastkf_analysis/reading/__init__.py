"""What a result file holds. Start at `datasets`, the only module that opens it.

`grid` then says which learner, plant and values each case has, also in an `older` result.
"""
