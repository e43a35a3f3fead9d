"""Turn a statement for each NumPy call into few loops, with few passes over memory."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from fastkf.lanes.tracer.statements import (
    STATE,
    TEMPORARY,
    Assign,
    Call,
    Expression,
    Node,
    Place,
    Statement,
    Storage,
    places,
    replaced,
)

_MOST_FUSED = 24  # arrays in one loop


def optimise(body: Node) -> Node:
    body = _prune(_fuse(body, {}, Counter()))[0]  # only copies
    body = _reuse_state(body)
    uses = Counter(node.test.storage for node in body.walk() if node.test)
    for statement in body.all_statements():
        if isinstance(statement, Assign):
            uses.update(place.storage for place in set(places(statement.value)))
        else:
            uses.update(statement.arrays * 2)
        uses.update(list(statement.writes))
    return _prune(_fuse(body, {}, uses))[0]


def _prune(node: Node) -> tuple[Node, set[Storage]]:
    """Without the statements whose results nothing needs. Also returns what it reads."""
    pruned = [_prune(way) for way in node.ways]
    needed = {node.test.storage} if node.test else set()
    needed.update(*(reads for _, reads in pruned))
    kept = []
    for statement in reversed(node.statements):
        idle = (
            isinstance(statement, Assign)
            and statement.target == statement.value
            and not statement.fold
        )
        if not idle and any(s.role != TEMPORARY or s in needed for s in statement.writes):
            kept.append(statement)
            needed |= statement.reads
    return node._replace(statements=tuple(kept[::-1]), ways=tuple(w for w, _ in pruned)), needed


def _is_safe(statement: Assign) -> bool:
    """Whether it reads from its own storage only the entry that it is about to write."""
    read = [p for p in places(statement.value) if p.storage == statement.target.storage]
    return all(place == statement.target and not statement.fold for place in read)


def _fuse(node: Node, ready: dict[Storage, Assign], uses: Counter[Storage]) -> Node:
    """Put a temporary's formula where it is read, if it is a copy or is read once. `ready` has
    those whose formulas still hold.
    """
    statements: list[Statement] = []
    for statement in node.statements:
        if isinstance(statement, Assign):
            for place in dict.fromkeys(places(statement.value)):
                if place.storage in ready:
                    statement = _substitute(statement, place, ready[place.storage])
        written = statement.writes
        stale = [s for s, source in ready.items() if s in written or source.reads & written]
        for storage in stale:
            del ready[storage]
        if isinstance(statement, Assign) and statement.fills and not statement.fold:
            storage, value = statement.target.storage, statement.value
            once = uses[storage] == 2 and storage.size > 1  # written once, and read once
            cheap = isinstance(value, Place | str)
            if storage.role == TEMPORARY and storage not in statement.reads and (cheap or once):
                ready[storage] = statement
                if len(ready) > 64:
                    del ready[next(iter(ready))]
        statements.append(statement)
    ways = tuple(_fuse(way, dict(ready), uses) for way in node.ways)
    return node._replace(statements=tuple(statements), ways=ways)


def _substitute(statement: Assign, place: Place, source: Assign) -> Assign:
    cheap = isinstance(source.value, Place | str)
    if not cheap and math.prod(statement.shape) > math.prod(source.shape):
        return statement
    if (formula := _seen_through(source, place, statement.shape)) is None:
        return statement
    value = replaced(statement.value, lambda p: formula if p == place else p)
    fused = statement._replace(value=value)
    return fused if _is_safe(fused) and len(list(places(fused.value))) <= _MOST_FUSED else statement


def _seen_through(source: Assign, place: Place, shape: tuple[int, ...]) -> Expression | None:
    """The source's formula in the loops of its reader, if each of those is a straight line."""

    def index(offset: int) -> list[int]:
        offset -= source.target.offset
        pairs = zip(source.shape, source.target.strides, strict=True)
        return [offset // stride % n if stride else 0 for n, stride in pairs]

    if min(source.target.strides, default=0) < 0:
        return None
    first = index(place.offset)
    steps = [
        [a - b for a, b in zip(index(place.offset + s), first, strict=True)] for s in place.strides
    ]
    for axis, n in enumerate(source.shape):
        reaches = [step[axis] * (length - 1) for step, length in zip(steps, shape, strict=True)]
        low, high = (first[axis] + sum(f(reach, 0) for reach in reaches) for f in (min, max))
        if low < 0 or high >= n:
            return None

    def move(inner: Place) -> Place:
        def distance(step: Sequence[int]) -> int:
            return sum(a * b for a, b in zip(step, inner.strides, strict=True))

        return Place(inner.storage, inner.offset + distance(first), tuple(map(distance, steps)))

    return replaced(source.value, move)


def _reuse_state(node: Node) -> Node:
    """Make a temporary that ends up copied to some state in that state's own memory."""
    homes = {
        statement.value.storage: statement.target.storage
        for statement in node.all_statements()
        if isinstance(statement, Assign) and isinstance(statement.value, Place)
        if statement.target.storage.role == STATE and statement.value.storage.role == TEMPORARY
        if statement.value[1:] == statement.target[1:] and statement.fills
        if statement.value.storage.size == statement.target.storage.size > 1
    }
    return _rehouse(node, homes)


def _rehouse(node: Node, homes: dict[Storage, Storage]) -> Node:
    for at in range(len(node.statements)):
        first = node.statements[at]
        if isinstance(first, Assign) and (old := first.target.storage) in homes:
            new, rest = homes[old], node._replace(statements=node.statements[at:])
            homes = {temporary: home for temporary, home in homes.items() if temporary != old}
            later = rest._replace(statements=rest.statements[1:])
            called = any(isinstance(s, Call) and old in s.writes for s in later.all_statements())
            fits = first.fills and _is_safe(_renamed(first, old, new))
            if fits and not called and _is_dead(later, old, new):
                rest = _rename(rest, old, new)
                node = rest._replace(statements=node.statements[:at] + rest.statements)
        elif not homes.keys().isdisjoint(first.writes):
            homes = {key: home for key, home in homes.items() if key not in first.writes}
    return node._replace(ways=tuple(_rehouse(way, homes) for way in node.ways))


def _is_dead(node: Node, temporary: Storage, state: Storage) -> bool:
    """Whether every way replaces the state without reading it, and is done with the temporary."""
    for at, statement in enumerate(node.statements):
        if state in statement.reads:
            return False
        if state in statement.writes:
            rest = node._replace(statements=node.statements[at + 1 :])
            fills = isinstance(statement, Assign) and statement.fills
            safe = fills and _is_safe(_renamed(statement, temporary, state))
            return safe and temporary not in rest.reads() | rest.writes()
    forks = node.test and node.test.storage != state
    return node.leaves or (bool(forks) and all(_is_dead(w, temporary, state) for w in node.ways))


def _moved(place: Place, old: Storage, new: Storage) -> Place:
    return place._replace(storage=new) if place.storage == old else place


def _renamed(statement: Any, old: Storage, new: Storage) -> Any:
    if isinstance(statement, Call):
        return statement._replace(arrays=tuple(new if a == old else a for a in statement.arrays))
    value = replaced(statement.value, lambda place: _moved(place, old, new))
    return statement._replace(target=_moved(statement.target, old, new), value=value)


def _rename(node: Node, old: Storage, new: Storage) -> Node:
    statements = tuple(_renamed(statement, old, new) for statement in node.statements)
    ways = tuple(_rename(way, old, new) for way in node.ways)
    return Node(statements, node.test and _moved(node.test, old, new), ways, node.leaves)
