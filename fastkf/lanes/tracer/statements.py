"""What a traced step consists of. Every number is a float64 in each lane; truth is 1 or 0."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

STATE, CONSTANT, TEMPORARY, SIGNAL, FLAGS, CONTROL = range(6)
"""A storage lasts for ever in each lane; or is shared by all; or lasts for one step; or is that
step's row of a signal; or is that step's truth in each lane; or is one of the two below."""


SUMS = ("sum", "cumsum", "pairwise")
"""Folds that round as NumPy does: term by term, with every partial sum kept, and in PAIRED running
sums. "add" is for products of matrices, whose order and fused steps BLAS leaves open."""
PAIRED = 8


class Storage(NamedTuple):
    role: int
    name: Any  # a temporary's begins with the branch that it was made in
    size: int


EXIT = Storage(CONTROL, "exit", 1)
"""Each way ends by setting this. Unless it is 0, the lane must not take the step."""
WATCHED = Storage(CONTROL, "watched", 0)
"""Entry k is what way k sets it to: −k while that way is to be checked, and otherwise 0."""


class Place(NamedTuple):
    """Where an array's entries are, for each index of a statement's loops."""

    storage: Storage
    offset: int
    strides: tuple[int, ...]


class Operation(NamedTuple):
    name: str
    arguments: tuple[Any, ...]  # expressions


Expression = Place | Operation | str
"""A string is a number, written out so that 0 and −0 differ and NaN equals NaN."""


class Assign(NamedTuple):
    """target = value, over loops of this shape. `fold` combines the last `inner` of them."""

    target: Place
    value: Expression
    shape: tuple[int, ...]
    fold: str = ""  # an operation, or one of SUMS
    inner: int = 0

    @property
    def reads(self) -> set[Storage]:
        return {place.storage for place in places(self.value)}

    @property
    def writes(self) -> set[Storage]:
        return {self.target.storage}

    @property
    def operations(self) -> int:
        return math.prod(self.shape) * (1 if self.fold else 2) + 2

    @property
    def fills(self) -> bool:
        """Whether it writes the whole of its storage."""
        extents = (n for n, stride in zip(self.shape, self.target.strides, strict=True) if stride)
        return math.prod(extents) == self.target.storage.size


class Call(NamedTuple):
    """A compiled routine, on whole storages."""

    routine: Any
    arrays: tuple[Storage, ...]
    sizes: tuple[int, int]

    @property
    def reads(self) -> set[Storage]:
        return set(self.arrays)

    @property
    def operations(self) -> int:
        return self.routine.operations(*self.sizes)

    @property
    def writes(self) -> set[Storage]:
        return set(self.arrays[: self.routine.changes])


Statement = Assign | Call


class Node(NamedTuple):
    """Statements, and then perhaps two ways on: for the lanes where `test` holds, and the rest."""

    statements: tuple[Statement, ...]
    test: Place | None = None
    ways: tuple["Node", ...] = ()
    leaves: bool = False  # it ends a way that could not be traced

    def walk(self) -> Iterator["Node"]:
        yield self
        for way in self.ways:
            yield from way.walk()

    def all_statements(self) -> Iterator[Statement]:
        for node in self.walk():
            yield from node.statements

    def reads(self) -> set[Storage]:
        tests = {node.test.storage for node in self.walk() if node.test}
        return tests.union(*(statement.reads for statement in self.all_statements()))

    def writes(self) -> set[Storage]:
        return set().union(*(statement.writes for statement in self.all_statements()))

    def called(self) -> set[Storage]:
        """Those that routines are given."""
        return set().union(*(s.reads for s in self.all_statements() if isinstance(s, Call)))

    def storages(self) -> Iterator[Storage]:
        """Of this node alone, as they are first used."""
        yield from [self.test.storage] if self.test else []
        for s in self.statements:
            used = [] if isinstance(s, Call) else [s.target, *places(s.value)]
            yield from s.arrays if isinstance(s, Call) else (place.storage for place in used)

    @property
    def is_flagged(self) -> bool:
        """Whether its first way is for the lanes that have a flag."""
        return bool(self.test and self.test.storage.role == FLAGS)

    def without_flags(self) -> "Node":
        return self._replace(ways=tuple(w.without_flags() for w in self.ways[self.is_flagged :]))

    def needs(self) -> set[Storage]:
        """Those that it may read before it has filled them."""
        needed = {self.test.storage} if self.test else set()
        needed.update(*(way.needs() for way in self.ways))
        for s in reversed(self.statements):
            needed = (needed - s.writes if isinstance(s, Assign) and s.fills else needed) | s.reads
        return needed

    def remembers_without_flags(self) -> bool:
        return any(s.role == STATE for s in self.without_flags().writes() & self.needs())

    @property
    def numbers(self) -> int:
        """That a lane holds."""
        return sum(storage.size for storage in self.writes())

    def operations(self, flagged: float) -> float:
        """Roughly, for one step, where a flag is set at that share of them."""
        first = sum(statement.operations for statement in self.statements)
        costs = [way.operations(flagged) for way in self.ways if not way.leaves] or [0]
        if self.is_flagged and len(costs) == 2:
            return first + flagged * costs[0] + (1 - flagged) * costs[1]
        return first + 0.02 * max(costs) + 0.98 * min(costs)


def operation(name: str, *arguments: Expression) -> Operation:
    return Operation(name, arguments)


def places(value: Expression) -> Iterator[Place]:
    if isinstance(value, Place):
        yield value
    elif isinstance(value, Operation):
        for argument in value.arguments:
            yield from places(argument)


def replaced(value: Expression, change: Any) -> Expression:
    """With `change(place)` for each place."""
    if isinstance(value, Operation):
        return Operation(value.name, tuple(replaced(item, change) for item in value.arguments))
    return change(value) if isinstance(value, Place) else value
