"""Why a way cannot be traced. Code decides by their types, and users read their reasons."""


class Untraceable(BaseException):
    """Not an Exception, so that the traced code does not catch it. A `reason` is like "uses id".

    `blame` has the attributes, by their places in a `Survey`, whose values would have let it go on.
    """

    def __init__(
        self, reason: str, line: tuple[str, int] | None = None, blame: tuple[int, ...] = ()
    ) -> None:
        super().__init__(reason)
        self.reason, self.line, self.blame = reason, line, blame
        self.attribute = ""  # that it is about, where no line is known


class Unsupported(Untraceable):
    """A function, an argument or a type that has no traced form."""


class RandomDraws(Unsupported):
    """That is a random generator."""


class DependsOnData(Untraceable):
    """A shape, a slice or the length of a loop would differ from lane to lane."""


class Reshapes(Untraceable):
    """The way leaves the object in another form."""


class HiddenState(Untraceable):
    """Something carries over from step to step that the lanes would not hold, or not apart."""


class TooLarge(Untraceable):
    """It is past a limit of the tracer."""


class Raises(Untraceable):
    """The way raises an exception."""


class Doubtful(Untraceable):
    """The way is traced, but on some numbers Python may do otherwise, as on a division by zero."""


class Waits(Doubtful):
    """A queue has run short. The lane takes the step once the real object has caught up."""


class Learned(BaseException):
    """No failure: what the tracer had assumed of the object has changed, so it starts again."""
