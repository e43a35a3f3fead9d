"""The ways in which tracing can fail. Code decides by their types, and users read their reasons."""


class Untraceable(BaseException):
    """Not an Exception, so that the traced code does not catch it. A `reason` is like "uses id"."""

    def __init__(self, reason: str, line: tuple[str, int] | None = None) -> None:
        super().__init__(reason)
        self.reason, self.line = reason, line


class Unsupported(Untraceable):
    """A function, an argument or a type that has no traced form."""


class DependsOnData(Untraceable):
    """A shape, a slice or the length of a loop would differ from lane to lane."""


class HiddenState(Untraceable):
    """Something carries over from step to step that the lanes would not hold, or not apart."""


class FixedArray(Untraceable):
    """Data may have been put into an array that was taken for a constant."""


class TooLarge(Untraceable):
    """It is past a limit of the tracer."""


class Raises(Untraceable):
    """Some way through the step raises an exception."""
