"""Compiled classes against the same classes in NumPy."""

import copy
import itertools

import numpy as np
import pytest

import learners
from fastkf.lanes.tracer import errors
from fuzz import programs
from marks import slow
from traced import compare, script_of


@pytest.mark.parametrize("kind", learners.COMPILED)
def test_what_compiles(kind):
    assert compare(kind, 300) > 0.97


@pytest.mark.parametrize("kind", learners.LEAVING)
def test_what_leaves_the_lanes_for_a_while(kind):
    assert 0.8 < compare(kind, 700) < 1


@pytest.mark.parametrize("kind", learners.PLAIN)
def test_what_is_left_to_python(kind):
    assert compare(kind, 600) < 0.5


def acting(action):
    class Acting(learners.Linear):
        def __init__(self, sizes):
            super().__init__(sizes)
            self.order, self.counts, self.log = np.array([1, 0]), np.zeros(2, int), []

        def update(self, z, label):
            action(self, z)
            super().update(z, label + 0.01 * self.counts)

    return Acting


def complain(self, z):
    if z[self.order][0] > 9:
        raise ValueError("the type of an error decides, and not its words")


def match(self, z):
    match z[0]:
        case float():
            self.step = 0.1


def catch(self, z):
    try:
        self.step = z.missing
    except AttributeError:
        self.step = 0.1


@pytest.mark.parametrize(
    ("action", "kind"),
    [
        (lambda self, z: np.argsort(z), errors.Unsupported),
        (lambda self, z: z[: int(z[0])], errors.DependsOnData),
        (lambda self, z: self.log.append(z), errors.Reshapes),
        (lambda self, z, seen=[]: seen.append(1), errors.HiddenState),
        (lambda self, z: [z * k for k in range(9000)], errors.TooLarge),
        (complain, errors.Raises),
        (lambda self, z: z[self.order] + z, errors.Raises),
        (lambda self, z: z is self.w, errors.Unsupported),
        (lambda self, z: z.__class__, errors.Unsupported),
        (lambda self, z: getattr(z[0], "shape", 0), errors.Unsupported),
        (lambda self, z: np.isscalar(z[0]), errors.Unsupported),
        (lambda self, z: id(z), errors.Unsupported),
        (lambda self, z: copy.copy(z[z > 0]), errors.DependsOnData),
        (lambda self, z: z[z > 0].sum(keepdims=True), errors.DependsOnData),
        (lambda self, z: np.split(z, indices_or_sections=int(z[0])), errors.DependsOnData),
        (match, errors.Unsupported),
        (catch, errors.Unsupported),
    ],
)
def test_each_way_to_fail_has_its_type_whatever_its_words(action, kind):
    assert {type(exit) for exit in script_of(acting(action)).first.obstacles} == {kind}


@pytest.mark.parametrize("step", [lambda z: 1, lambda z: z[:2] > 0])
def test_an_array_of_whole_numbers_is_state_once_it_is_written_to(step):
    def count(self, z):
        np.add(self.counts, step(z[self.order]), out=self.counts)

    assert compare(acting(count), 50) == 1


@pytest.mark.parametrize("place", range(7))
def test_a_constant_array_that_python_replaces_is_followed_wherever_it_stands(place):
    class Masked(learners.Linear):
        def __init__(self, sizes):
            vars(self).update(dict.fromkeys("abcdef"[:place], 0), mask=np.ones(6, bool))
            super().__init__(sizes)

        def predict(self, z):
            return self.w[:, self.mask] @ z[self.mask]

        def update(self, z, label):
            super().update(z, label)
            if self.t == 20:
                self.mask = np.argsort(np.arange(6)) < 2

    assert compare(Masked, 100) > 0.8


@pytest.mark.parametrize(
    ("line", "compiles"),
    [
        ("u = z[3:] > 0; self.b[u] *= z[:3][u] - z[0]", False),
        ("self.b[z[3:] > 0] = np.sqrt(z[3:][z[3:] > 0])", False),
        ("u = z[:3] > 0; x = y = self.b[u]; x += z[4]; self.b[0] = 1; self.a[u] = y", False),
        ("self.s = z[z > 1].mean()", False),
        ("self.pair = (0.1, z[:3][self.mask]); self.s = len(self.pair[1]) * z[0]", True),
        ("u = z[:3] > 0; x = self.a[u]; u[:] = u[::-1]; self.b[u] = x", False),
        ("self.s = (z[z > 0] * z[::-1][z[::-1] > 0]).sum()", False),
        ("u = z > np.median(z); self.b = z[u] + self.a", False),
        ("self.s = z[z > 0] @ z[z > 0]", False),
        ("self.added = z[z > 0]", False),
        ("self.long += z; self.long[1:] = self.long[:-1]", True),
        ("self.m += w; self.m[1] = self.m[:, 1]", True),
        ("self.m[:, self.count % 3] += v; self.m[:, 0] = self.m[:, self.count % 3]", True),
        ("self.ring[self.count % 20] += v; self.ring[3] = self.ring[-self.count % 20]", True),
        ("self.long += z; self.long[::2] = self.long[:3]", False),
        ("self.long += z; self.long[np.arange(6) % 2 == 0] = self.long[:3]", False),
        ("self.long += z; np.copyto(self.long[::2], self.long[:3])", False),
        ("self.m += w; np.fill_diagonal(self.m, self.m.ravel()[2:5])", False),
        ("self.m += w; self.m[1] = self.m[:, self.count % 3]", False),
        ("self.m += w; self.m[self.count % 3] = self.m[:, 2]", False),
        ("self.m += w; self.m[self.count % 3][:] = self.m[:, 2]", False),
        ("self.s = linalg.norm(z * 1e-170) * 1e170", False),
        ("self.b = linalg.eigvalsh(w > 0) * np.ones(3)", False),
    ],
)
def test_masks_overlaps_and_extremes(line, compiles):
    share = compare(programs.kind_of(programs.text(update=f"        {line}")), 60)
    assert share > 0.9 if compiles else share < 0.5


FORMS = [
    (kind, form, table is programs.FORMS)
    for table in (programs.FORMS, programs.IN_PYTHON)
    for kind, forms in table.items()
    for form in forms
]


@pytest.mark.parametrize(("kind", "form", "compiles"), FORMS)
def test_each_form_has_pythons_numbers(kind, form, compiles):
    operands = {
        "F": ["z[0]", "float(z[4])", "z[2]"],
        "J": ["self.count", "int(3 * z[1])"],
        "B": ["(z[1] > 0)", "(self.count > 1)"],
        "N": ["z[3]", "self.count"],
        "V": ["z[:3]", "z[::-2]"],
        "K": ["(3 * z[3:]).astype(int)"],
        "M": ["np.outer(z[:3], z[3:])", "(self.n * z[1:4])"],
    }
    cycles = {name: itertools.cycle(texts) for name, texts in operands.items()}
    value = programs.filled(form, lambda name: next(cycles[name]))
    place = {"V": "self.b[...]", "K": "self.b[...]", "M": "self.m[...]"}.get(kind, "self.b[0]")
    source = programs.text(update=f"        {place} = {value}")
    assert (compare(programs.kind_of(source), 5) == 1) == compiles


@pytest.mark.parametrize("seeds", [range(8), slow(range(8, 120))], ids=["some", "more"])
def test_generated_programs(seeds):
    """Over 400 programs, the lanes take 53% of the steps."""
    shares = np.array([programs.check(seed) for seed in seeds])
    assert shares.mean() > 0.53 - 3 * shares.std() / np.sqrt(len(shares))
