"""The kernels around a learner. Start at `queries`. In each block of steps they run in this order:

(source → comparator →) queries (or thinning) → ahead → (learner →) standing_in → score
"""
