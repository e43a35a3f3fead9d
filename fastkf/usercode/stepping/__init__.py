"""Take the steps of a plain class with `predict` and `update`. Start at `trials`, its stage.

A `script` is such a class at some `sizes`, with the forms in which it has been compiled.
Each `trial` runs in the lanes where it can, and otherwise as a real object. `block`
takes a tile through steps that have both, and `checks` compares the two along the run. `saving` has
the trials' stored form, in which `storing` writes the objects, and `recording` reads the attributes
that a sweep records.
"""
