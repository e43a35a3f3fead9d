"""Predictors that take no labels. Each serves as a comparator, and as a learner of a wrong model.

Start at `base`, for what a filter provides, and then read `kalman`. `blind` has those that need no
model.
"""

import pkgutil

from fastkf.filters.base import Filter

FILTERS = {"kalman": "kalman:Kalman", "zero": "blind:Zero", "last": "blind:LastOutput"}
"""By the name that a sweep gives: its module here, and its class."""


def filter_named(name: str) -> type[Filter]:
    return pkgutil.resolve_name(f"{__name__}.{FILTERS[name]}")
