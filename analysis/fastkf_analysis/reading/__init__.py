"""What a result file holds. Start at `datasets`, the only module that opens it.

`grid` then works out from the stored sweep which learner, plant and grid values each case has.
"""
