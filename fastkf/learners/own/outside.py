"""Notice when a class changes something outside its objects, which its trials would share."""

from types import CodeType, ModuleType
from typing import Any

from fastkf.learners.own.fingerprint import ATOMS, Walk


class Outside:
    """All that a class reaches, as it is now."""

    def __init__(self, kind: type, home: str) -> None:
        self._walk = Walk(home)
        fixed = (*ATOMS, CodeType, tuple, set, frozenset)
        reached = {id(x): x for x, _ in self._walk.reach(kind) if not isinstance(x, fixed)}
        self._before = [(item, self._held(item)) for item in reached.values()]

    def has_changed(self) -> bool:
        """A container may grow, as a cache or a log does. A twin trial shows if that matters."""
        for item, before in self._before:
            now = self._held(item)
            if len(now) < len(before) or not all(map(_is_same, before, now)):
                return True
        return False

    def _held(self, item: Any) -> list[Any]:
        if not isinstance(item, ModuleType | type):
            return self._walk.parts(item, ())[1]
        own = self._walk.owns(item.__name__ if isinstance(item, ModuleType) else item.__module__)
        return [value for key, value in vars(item).items() if key[:2] != "__"] if own else []


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, (*ATOMS, dict)) and first is not second:
        return repr(first) == repr(second)
    return first is second
