"""The attributes of a class's objects that a sweep records."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError, nearest
from fastkf.learners.base import MAX_RECORDED
from fastkf.learners.scripted.script import Source


class Recording(NamedTuple):
    names: Sequence[str] = ()
    test: int = 0  # the steps that the objects take after they have been read

    def read(self, source: Source, learner: Any) -> dict[str, np.ndarray]:
        """Copies. One that is None is NaN, and so are all where the `learner` has failed."""
        return {name: _numbers(source, learner, name) for name in self.names}


def _numbers(source: Source, learner: Any, name: str) -> np.ndarray:
    try:
        value = None if learner is None else attrgetter(name)(learner)
    except AttributeError:
        known = [key for key in dir(learner) if not key.startswith("__")]
        raise InputError(
            f"record has '{name}', but {source.name} has no such attribute. The nearest is "
            f"'{nearest(name, known)}'. One that comes late can start as None in __init__."
        ) from None
    except Exception as error:
        raise source.mistake(error, name) from error
    try:
        array = np.array(np.nan if value is None else value)
    except ValueError:  # its items are of several shapes
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        what = "complex" if array.dtype.kind == "c" else f"a {type(value).__name__}"
        raise InputError(
            f"record has '{name}', but in {source.name} that is {what}, and not a real array. "
            "Record a property that gives one."
        )
    if array.size > MAX_RECORDED:
        raise InputError(
            f"record has '{name}', which holds {array.size:,} numbers in {source.name}, past the "
            f"limit of {MAX_RECORDED:,}. Record a property that gives fewer."
        )
    return array.astype(float)
