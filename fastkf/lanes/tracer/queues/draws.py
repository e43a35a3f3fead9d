"""A NumPy generator whose draws are all normal, or all uniform.

Each call then takes the next numbers of one stream, whatever its shape, so they can be drawn ahead.
"""

import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastkf.lanes.tracer import errors
from fastkf.lanes.tracer.operations import routines, ufuncs
from fastkf.lanes.tracer.operations.forbidden import Forbidden
from fastkf.lanes.tracer.operations.functions import fitted, traced
from fastkf.lanes.tracer.queues.base import Queue
from fastkf.lanes.tracer.recorder import refuse
from fastkf.lanes.tracer.values import copied, has_values, leave_where, shadow

GENERATORS = (np.random.Generator, np.random.RandomState)
_STEPS, _FEWEST, _MOST = 512, 2048, 32768  # a queue should last so long, within these sizes
_REMEMBERED = 8  # stretches of a stream, as the lanes of a tile most often need the same

_Law = tuple[str, Any, Any, Any]  # the stream, its shift and its scale, and a shape


def _normal(loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> _Law:
    return "standard_normal", loc, scale, size


def _uniform(low: Any = 0.0, high: Any = 1.0, size: Any = None) -> _Law:
    return "random", low, np.subtract(high, low), size


_LAWS: dict[str, Callable[..., _Law]] = {
    "normal": _normal,
    "standard_normal": lambda size=None: _normal(size=size),
    "randn": lambda *shape: _normal(size=shape or None),
    "uniform": _uniform,
    "random": lambda size=None: _uniform(size=size),
    "rand": lambda *shape: _uniform(size=shape or None),
}


def bits_of(generator: Any) -> Any:
    return generator._bit_generator


class Draws(Queue):
    def __init__(self, places: tuple[int, ...], kind: type) -> None:
        super().__init__(places)
        self._spare, self._stream = kind(np.random.PCG64(0)), ""
        self._drawn: dict[tuple[bytes, int], tuple[np.ndarray, Any]] = {}

    @property
    def capacity(self) -> int:
        return min(max(_STEPS << self.most.bit_length() >> 1, _FEWEST), _MOST)

    def stand_in(self, name: str, real: Any) -> Any:
        found, taken = Forbidden(name, real), list[int]()
        for law in (law for law in _LAWS if hasattr(real, law)):
            vars(found)[law] = partial(self._draw, f"{name}.{law}", _LAWS[law], taken)
        return found

    def _draw(self, name: str, law: Any, taken: list[int], /, *given: Any, **keys: Any) -> Any:
        stream, shift, scale, size = fitted(law, name, *given, **keys)
        if has_values(size):
            refuse(f"gives {name} a size that changes", errors.DependsOnData)
        like = self._spare.normal(shadow(shift), np.ones(np.shape(shadow(scale))), size)
        taken.append(count := np.size(like))
        if self._stream not in ("", stream):
            refuse(f"uses {name}, and another kind of draw too", errors.RandomDraws)
        if sum(taken) > _MOST // 2 or not count:
            refuse(f"draws {sum(taken):,} numbers", errors.RandomDraws)
        if has_values(scale) or np.any(np.signbit(scale) | ~np.isfinite(scale)):
            leave_where("draws with a scale that is not positive", ufuncs.is_not_positive, scale)
        capacity, self._stream, self.most = self.capacity, stream, max(self.most, sum(taken))
        if capacity != self.capacity:
            raise errors.Learned
        (rows, counts), draws = self.traced(), traced(np.zeros(np.shape(like)))
        routines.get_run(draws, rows, counts[0], n=capacity - count + 1, k=count)
        counts[0] += count
        return copied(np.add(shift, np.multiply(scale, draws)), like)

    def _next(self, real: Any, count: int) -> tuple[np.ndarray, Any]:
        """So many numbers, and its state after them. It is left as it was."""
        if (key := (pickle.dumps(state := _state(real)), count)) not in self._drawn:
            if len(self._drawn) >= _REMEMBERED:
                self._drawn.clear()
            self._drawn[key] = getattr(real, self._stream)(count), _state(real)
            _set_state(real, state)
        return self._drawn[key]

    def load(self, real: Any, rows: np.ndarray, counts: np.ndarray) -> None:
        rows[:] = self._next(real, self.capacity)[0]

    def store(self, real: Any, rows: np.ndarray, counts: np.ndarray) -> None:
        if counts[0]:
            _set_state(real, self._next(real, int(counts[0]))[1])

    def ending(self, real: Any) -> tuple[Any, list[Any]]:
        return self._next(real, 2)[0].tobytes(), []


def _state(real: Any) -> Any:
    """The older kind also keeps the second of a pair of normals."""
    return real.get_state(legacy=False) if hasattr(real, "get_state") else bits_of(real).state


def _set_state(real: Any, state: Any) -> None:
    if hasattr(real, "set_state"):
        real.set_state(state)
    else:
        bits_of(real).state = state
