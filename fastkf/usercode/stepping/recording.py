"""The attributes of a class's objects that a sweep records."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError, nearest
from fastkf.usercode.stepping.script import Code

_MOST = 2**20  # numbers, of one attribute in one trial


class Recording(NamedTuple):
    names: Sequence[str] = ()
    test: int = 0  # the steps that the objects take after they have been read

    def read(self, code: Code, learner: Any) -> dict[str, np.ndarray]:
        """Copies. One that is None is NaN, and so are all where the `learner` has failed."""
        return {name: _numbers(code, learner, name) for name in self.names}


def _numbers(code: Code, learner: Any, name: str) -> np.ndarray:
    try:
        value = None if learner is None else attrgetter(name)(learner)
    except AttributeError:
        known = [key for key in dir(learner) if not key.startswith("__")]
        raise InputError(
            f"record has '{name}', but {code.name} has no such attribute. The nearest is "
            f"'{nearest(name, known)}'. One that comes late can start as None in __init__."
        ) from None
    except Exception as error:
        raise code.mistake(error, name) from error
    try:
        array = np.array(np.nan if value is None else value)
    except ValueError:  # its items are of several shapes
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        what = "complex" if array.dtype.kind == "c" else f"a {type(value).__name__}"
        raise InputError(
            f"record has '{name}', but in {code.name} that is {what}, and not a real array. "
            "Record a property that gives one."
        )
    if array.size > _MOST:
        raise InputError(
            f"record has '{name}', which holds {array.size:,} numbers in {code.name}, past the "
            f"limit of {_MOST:,}. Record a property that gives fewer."
        )
    return array.astype(float)
