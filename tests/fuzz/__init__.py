"""Seeded sweeps that mix every key and learner with hard plants, and what must hold of each.

`plants` and `sweeps` draw one from its seed, and `checks` runs it. A new key joins `sweeps`.
"""
