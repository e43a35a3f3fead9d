"""What a traced step consists of. Every number is a float64 in each lane; truth is 1 or 0."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

STATE, CONSTANT, TEMPORARY, SIGNAL, FLAGS = range(5)
"""A storage lasts for ever in each lane; or is shared by all; or lasts for one step; or is that
step's row of a signal; or is that step's truth in each lane."""


class Storage(NamedTuple):
    role: int
    name: Any  # a temporary's begins with the branch that it was made in
    size: int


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
    fold: str = ""  # an operation, or "cumsum" to keep every partial sum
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
