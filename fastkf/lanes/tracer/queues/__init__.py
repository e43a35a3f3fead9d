"""Growing lists and random generators, which stay in Python. Start at `base`.

A lane has a queue for each: of the items that it has appended, in `lists`, or of numbers that were
drawn ahead for it, in `draws`. When one runs short the lane waits, and the real object catches up.
That takes no step, so no bit depends on when it happens.
"""

from collections import defaultdict

from fastkf.lanes.tracer.attributes import Survey
from fastkf.lanes.tracer.queues.base import Queue
from fastkf.lanes.tracer.queues.draws import GENERATORS, Draws, bits_of
from fastkf.lanes.tracer.queues.lists import Appended

Candidates = tuple[tuple[type, tuple[int, ...]], ...]


def candidates(survey: Survey) -> Candidates:
    """The type of each unseen thing that can have a queue, and all the places that hold it."""
    groups: dict[int, list[int]] = defaultdict(list)
    for at in survey.unseen:
        if type(item := survey.items[at]) is list or type(item) in GENERATORS:
            groups[id(item if type(item) is list else bits_of(item))].append(at)
    found = []
    for places in groups.values():
        item = survey.items[places[0]]
        if places == [at for at, other in enumerate(survey.items) if other is item]:
            found.append((type(item), tuple(places)))
    return tuple(found)


def queues_of(survey: Survey, any_order: bool) -> list[Queue]:
    return [
        Appended(places, any_order) if kind is list else Draws(places, kind)
        for kind, places in candidates(survey)
    ]
