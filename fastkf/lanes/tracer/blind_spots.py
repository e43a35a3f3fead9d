"""Stop the tracer where Python would see the stand-in, and not the value that it stands for.

Functions such as `type` have substitutes that do so. This is for what the language does itself:
`is`, `match`, `.__class__`, and catching an exception, which only a stand-in might have raised.
"""

import builtins
import dis
import enum
import functools
import sys
from types import CodeType, FrameType, FunctionType
from typing import Any

from fastkf.common.libraries import codes
from fastkf.lanes.tracer.attributes import is_code, is_constant
from fastkf.lanes.tracer.recorder import refuse
from fastkf.lanes.tracer.values import NUMBERS

_IS = "compares with `is`, where == would compile, as would `is` with None or an enum"


class Watch:
    """While it is entered, it refuses at such a line of any function that it has been given."""

    def __init__(self) -> None:
        self._spots: dict[CodeType, dict[int | None, str]] = {}

    def __enter__(self) -> "Watch":
        self._debugger = sys.gettrace()
        return self

    def __exit__(self, *_: object) -> None:
        if self._spots:
            sys.settrace(self._debugger)

    def add(self, function: FunctionType) -> None:
        for code in codes(function.__code__):
            for line, reason, operand in _spots(code):
                if not _is_no_value(_operand(function, operand)):
                    self._spots.setdefault(code, {})[line] = reason
                    sys.settrace(self._see)

    def _see(self, frame: FrameType, event: str, raised: Any) -> Any:
        if (spots := self._spots.get(frame.f_code)) is None:
            return None
        if event == "line" and frame.f_lineno in spots:
            refuse(spots[frame.f_lineno])
        failed = event == "exception" and issubclass(raised[0], Exception)
        if failed and None in spots and raised[0] is not StopIteration:
            refuse(f"raises {raised[0].__name__} ({raised[1]})")
        return self._see


@functools.lru_cache(maxsize=1024)
def _spots(code: CodeType) -> list[tuple[int | None, str, list[str]]]:
    """Each one's line, or None for a handler; the reason; and a global that `is` compares with."""
    found: list[tuple[int | None, str, list[str]]] = []
    operand: list[str] = []
    is_none = False
    for step in dis.get_instructions(code):
        name, line = step.opname, step.positions and step.positions.lineno
        if step.is_jump_target:
            operand, is_none = [], False
        if name == "IS_OP" and not is_none:
            found.append((line, _IS, operand))
        elif name.startswith("MATCH_"):
            found.append((line, "matches by type", []))
        elif name in ("LOAD_ATTR", "LOAD_METHOD") and step.argval == "__class__":
            found.append((line, "uses .__class__", []))
        elif name == "PUSH_EXC_INFO":
            found.append((None, "", []))
        constant = _constant(step)
        is_none = not isinstance(constant, NUMBERS)
        goes_on = name == "LOAD_ATTR" and bool(operand)
        operand = [*operand * goes_on, step.argval] if goes_on or name == "LOAD_GLOBAL" else []
        if isinstance(constant, bool):
            operand = [str(constant)]
    return found


def _constant(step: dis.Instruction) -> Any:
    """What it loads, or 0 if that is no constant. From 3.14, Python itself compares `all`, `tuple`
    and the like with the real ones, by `is`.
    """
    if step.opname == "LOAD_COMMON_CONSTANT":
        return {"True": True, "False": False, "-1": -1}.get(step.argrepr)
    return step.argval if step.opname == "LOAD_CONST" else 0


def _operand(function: FunctionType, names: list[str]) -> Any:
    """0 if it is not known."""
    first, *attributes = names or [""]
    item = function.__globals__.get(first, vars(builtins).get(first, 0))
    return functools.reduce(lambda x, name: getattr(x, name, 0), attributes, item)


def _is_no_value(item: Any) -> bool:
    """Whether it is a constant, such as a member of an enum, which nothing stands in for."""
    return is_constant(item) and not isinstance(item, NUMBERS)


def identity_test(function: FunctionType) -> tuple[str, int] | None:
    """A line whose `is` may tell a number, an array or a container from its copy.

    `__init__` sees no copies, and the other special methods of a dataclass compare only classes.
    """
    for code in codes(function.__code__):
        special = code.co_name.startswith("__") and code.co_name != "__call__"
        for line, reason, operand in () if special else _spots(code):
            item = _operand(function, operand)
            unique = isinstance(item, bool | enum.Enum) or type(item) is object or is_code(item)
            if reason is _IS and not (unique or item is None):
                return code.co_filename, line or 0
    return None
