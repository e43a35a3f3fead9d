"""The stand-in for anything that cannot be traced. To use it is to leave the lanes."""

from typing import Any, NoReturn

from fastkf.lanes.tracer.errors import RandomDraws, Reshapes, Unsupported, Untraceable
from fastkf.lanes.tracer.recorder import refuse

_OPERATORS = ("add", "sub", "mul", "truediv", "matmul", "pow", "floordiv", "mod")
_OTHERS = ("neg", "abs", "float", "int", "lt", "le", "gt", "ge", "delitem", "delattr", "next")


class Forbidden:
    """Takes the place of something whose use would be missed, or could not be repeated."""

    what: tuple[str, type[Untraceable], tuple[int, ...]]

    def __init__(self, name: str, real: Any = None, blame: tuple[int, ...] = ()) -> None:
        """Only something that is set aside has `blame`."""
        kind = RandomDraws if "random" in type(real).__module__.split(".") else Unsupported
        reason = f"uses {name}" + ", whose shape changes" * bool(blame)
        object.__setattr__(self, "what", (reason, Reshapes if blame else kind, blame))

    def _use(self, *_: Any, **__: Any) -> NoReturn:
        refuse(*self.what)

    __getattr__ = __setattr__ = __call__ = __bool__ = __eq__ = __hash__ = __repr__ = _use
    __getitem__ = __setitem__ = __iter__ = __len__ = __contains__ = __array__ = _use
    _length: Any = _use  # what `len` gives, which `__len__` could not: a stand-in


for _name in (f"__{side}{name}__" for name in _OPERATORS for side in ("", "r")):
    setattr(Forbidden, _name, Forbidden._use)
for _name in (*_OTHERS, "reduce_ex"):
    setattr(Forbidden, f"__{_name}__", Forbidden._use)
