"""Seeded sweeps that mix every key and learner with hard plants, and what must hold of each.

`plants` and `sweeps` draw one from its seed, and `experiments` adds the keys that change what is
asked. `checks` runs it, and compares its `cases` with the references. A new key joins one of those.
"""
