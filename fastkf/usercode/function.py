"""A user's function that draws a trial's plant, or its data."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from fastkf.common.errors import InputError, shorten
from fastkf.usercode.code import UsersCode


class Function(UsersCode):
    """It is a callable, "file.py:function" from `folder`, or "package.module:function"."""

    key = "draw"

    @classmethod
    def given(cls, draw: Any, folder: Path, loaded: dict[Any, Any]) -> "Function":
        """`loaded` has those that the sweep has named so far."""
        if isinstance(draw, Function):
            return draw
        if not (":" in draw if isinstance(draw, str) else callable(draw)):
            raise InputError(
                f"draw is {shorten(draw)}. Give 'file.py:function', or in Python the function."
            )
        if (key := (cls, draw if isinstance(draw, str) else id(draw))) not in loaded:
            loaded[key] = cls(draw, folder)
            _ = loaded[key].resolved  # before a call can fill a cache
        return loaded[key]

    def require_signature(self, *names: str, **more: Any) -> None:
        try:
            with suppress(ValueError):  # it has no signature
                inspect.signature(self.kind).bind(*names, **more)
        except TypeError:
            hint = " It can be given the plant only with a [system]." * self.takes("plant")
            raise InputError(f"draw: {self.title} must take ({', '.join(names)}).{hint}") from None

    def takes(self, name: str) -> bool:
        """Whether it has such a parameter, which its owner has not filled."""
        with suppress(ValueError):
            filled = getattr(self.kind, "keywords", ())
            return name in inspect.signature(self.kind).parameters and name not in filled
        return False

    @property
    def may_read(self) -> bool:
        """Whether its numbers may come of files, which its fingerprint would not follow."""
        return self._meaning.may_read

    def _require_members(self) -> None:
        pass

    def line(self, name: str) -> tuple[str, int] | None:
        """Where it is defined."""
        codes = (part.__code__ for part in self.parts if isinstance(part, FunctionType))
        return next(((code.co_filename, code.co_firstlineno) for code in codes), None)

    @property
    def title(self) -> str:
        return f"{self.name} ({self.place(None)})"

    @cached_property
    def resolved(self) -> dict[str, Any]:
        return {"draw": self.name, "code": self.identity({})}

    def rng(self, seed: int, trial: int, stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(trial, stream)))

    @contextmanager
    def calling(self, trial: int) -> Iterator[None]:
        """Around a call, or a step of the generator that it has returned."""
        try:
            with self.running():
                yield
        except (Exception, SystemExit) as error:
            raise self.mistake(error, step=f", in trial {trial}") from error

    def fault(self, trial: int, what: object) -> InputError:
        return InputError(f"{self.title}, in trial {trial}: {what}")

    def unrepeatable(self, sign: str = "") -> InputError:
        return InputError(
            f"{self.title} gives other numbers when it is called again for the same trial. "
            "Draw only from the rng that it is given, and keep no state between calls."
        )
