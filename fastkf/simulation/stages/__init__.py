"""The kernels around a learner. Start at `rollout`. In each block of steps they run in this order:

    noise → rollout (or innovations) → comparator → queries (or thinning) → ahead → learner → score

With data, `history` takes the place of the first two, and `standing_in` may follow the learner.
The comparator is the Kalman filter of learners/kalman.py.
"""
