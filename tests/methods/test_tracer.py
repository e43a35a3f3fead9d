"""Compiled classes against the same classes in NumPy."""

import copy
import itertools
import random

import numpy as np
import pytest
from fastkf.lanes.tracer.stage import traced_stage

import learners
from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Program
from fastkf.lanes.tracer import errors
from fastkf.lanes.tracer.errors import Untraceable
from fastkf.learners.scripted import Scripted, Sizes, StepSignals
from marks import slow

SIZES = Sizes(rows=2, features=6, outputs=6, inputs=0, lags=1, period=1, horizon=300, ahead=1)


def compare(kind, steps, seed=0, width=4):
    """Each lane has its own data and labelled steps, and so takes its own branches."""

    class Method(Scripted):
        def instance(self, sizes):
            return kind(sizes)

    rng, batch = np.random.default_rng(seed), Batch(width, width)
    z, labels = rng.normal(size=(width, steps, 6)), rng.normal(size=(width, steps, 2))
    asked = rng.random((width, steps)) < 0.8
    now = batch.each(z)
    signals = StepSignals(
        now, now, batch.integers(steps), batch.each(labels), batch.lanes(steps, 2)
    )
    signals.asked.data[0] = 2 ** np.arange(width) @ asked
    trace = Method(method="test").trace_step(SIZES, dense=False)
    Program(batch, [traced_stage(batch, trace, signals)]).call(0, 0, 0, steps)
    for lane, found in enumerate(signals.prediction.by_trial()):
        learner, expected = kind(SIZES), []
        for t in range(steps):
            expected.append(copy.deepcopy(learner.predict(z[lane, t].copy())))
            if asked[lane, t]:
                learner.update(z[lane, t].copy(), labels[lane, t].copy())
        np.testing.assert_allclose(found, expected, 1e-7, 1e-8)


@pytest.mark.parametrize("kind", learners.COMPILED)
def test_what_compiles(kind):
    compare(kind, 300)


@pytest.mark.parametrize("kind", learners.PLAIN)
def test_what_is_left_to_python(kind):
    with pytest.raises(Untraceable):
        compare(kind, 1)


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
        raise ValueError("a read-only array that is not its own cannot be traced")


@pytest.mark.parametrize(
    ("action", "kind"),
    [
        (lambda self, z: np.sort(z), errors.Unsupported),
        (lambda self, z: z[: int(z[0])], errors.DependsOnData),
        (lambda self, z: self.log.append(z), errors.HiddenState),
        (lambda self, z: z in z, errors.FixedArray),
        (lambda self, z: [z * k for k in range(9000)], errors.TooLarge),
        (complain, errors.Raises),
        (lambda self, z: z[self.order] + z, errors.Raises),
    ],
)
def test_each_way_to_fail_has_its_type_whatever_its_words(action, kind):
    with pytest.raises(kind):
        compare(acting(action), 1)


@pytest.mark.parametrize("step", [lambda z: 1, lambda z: z[:2] > 0])
def test_an_array_of_whole_numbers_is_state_once_it_is_written_to(step):
    compare(acting(lambda self, z: np.add(self.counts, step(z), out=self.counts)), 50)


# Each capital S stands for a number, V for a vector of 3, and M for a 3×3 matrix.
# PLACES can be written to.
PLACES = {
    "S": ["self.a[1]", "self.m[2, 0]", "self.long[-1]"],
    "V": [
        *("self.a", "self.b", "self.row", "self.a[::-1]", "self.m[1]", "self.n[:, 2]", "v"),
        *("self.long[1:4]", "self.long[:3]", "self.long[::2]", "z[:3]", "self.m.ravel()[2:5]"),
        *("np.einsum('ii->i', self.n)", "self.long.reshape(2, 3)[1]"),
    ],
    "M": ["self.m", "self.n", "self.n.T", "self.m[::-1]", "self.n[:, ::-1].T", "w"],
}
FORMS = {
    "S": [
        *("self.s", "0.7", "self.k", "self.count % 3", "self.count // 2 * 0.1", "S + S", "S * S"),
        *("V @ V", "V.sum()", "M.max()", "np.trace(M)", "np.linalg.norm(M)", "max(S, S)", "abs(S)"),
        *("min(S, S, 1)", "np.min(V)", "float(V.mean())", "(S if S > S else S)", "np.dot(V, V)"),
        *("math.sqrt(1 + (S) ** 2)", "np.linalg.norm(V, 1)", "V[np.argmax(z[3:])]", "V.std()"),
    ],
    "V": [
        *(
            "z[3:]",
            "V + V",
            "V - S",
            "V * V",
            "V / (1 + abs(V))",
            "M @ V",
            "V @ M",
            "-V",
            "V.copy()",
        ),
        *("np.where(z[3:] > 0, V, S)", "np.clip(V, -0.5, 0.5)", "np.sign(z[3:]) * V", "np.diag(M)"),
        *(
            "np.roll(V, 1)",
            "np.concatenate([V[1:], [S]])",
            "M.sum(axis=0)",
            "M.min(1)",
            "np.tanh(V)",
        ),
        *(
            "np.exp(-abs(V))",
            "np.log(1 + V**2)",
            "np.sqrt(1 + abs(V))",
            "z[3:] % 0.7",
            "V[[2, 0, 0]]",
        ),
        *("np.linalg.solve(np.tanh(M)[::-1] + 4 * np.eye(3)[::-1], V)", "np.cumsum(V)"),
        *("np.array([S, 1, S])", "np.maximum(V, V)", "np.einsum('ij,j,i->i', M, V, V)"),
    ],
    "M": [
        *("np.outer(V, V)", "M + M", "M * V", "M - V[:, None]", "M @ M", "M.T", "S * np.eye(3)"),
        *("np.diag(V)", "np.roll(M, 1, axis=1)", "np.vstack([V, M[:2]])", "np.triu(M)", "M.copy()"),
        *("np.linalg.inv(np.tanh(M) + 4 * np.eye(3))", "M.reshape(9)[::-1].reshape(3, 3)"),
        *(
            "np.linalg.cholesky(np.tanh(M + 1) * 0.1 + np.eye(3))",
            "M.cumsum(0)",
            "np.zeros((3, 3))",
        ),
    ],
}
PROGRAM = """
class Random:
    def __init__(self, sizes):
        self.a, self.b, self.long = np.arange(3.0), np.ones(3), np.linspace(-1, 1, 6)
        self.m, self.n = np.eye(3), np.asfortranarray(np.arange(9.0).reshape(3, 3) / 9)
        self.row, self.s, self.k, self.count = {row}, 0.5, -0.3, 0

    def predict(self, z):
        v, w = np.zeros(3), np.ones((3, 3))
{predict}
        flat = [self.a, self.b, self.row, self.long, self.m.flatten(), self.n.flatten(), v, w[0]]
        everything = np.concatenate(flat)
        return [everything @ np.cos(np.arange(len(everything))), self.s]

    def update(self, z, label):
        self.count += 1
        v, w = z[3:] * label[0], np.outer(z[:3], z[3:])
{update}
"""


def expression(rng, kind, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(PLACES[kind])
    parts = [expression(rng, c, depth - 1) if c in "SVM" else c for c in rng.choice(FORMS[kind])]
    return f"({''.join(parts)})"


def statements(rng, count, indent=2):
    for _ in range(count):
        kind, dice, pad = rng.choice("SVVMM"), rng.random(), "    " * indent
        value, place = f"np.tanh({expression(rng, kind, 2)})", rng.choice(PLACES[kind])
        if dice < 0.15 and indent < 4:
            yield f"{pad}if z[{rng.randrange(6)}] > {rng.choice(['0', 'self.k', 'z[0]'])}:"
            yield from statements(rng, 2, indent + 1)
            yield f"{pad}else:"
            yield from statements(rng, 1, indent + 1)
        elif dice < 0.45:
            names = {"S": ["self.s"], "V": ["v", "v", "self.a", "self.b"], "M": ["w", "self.m"]}
            yield f"{pad}{rng.choice(names[kind])} = {rng.choice([value, value, place])}"
        else:
            value = rng.choice([value, value, rng.choice(PLACES[kind])])
            sign = rng.choice(["=", "=", "+=", "-=", "*="])
            yield f"{pad}{place}{'[...]' * (kind != 'S')} {sign} {value}"


def random_program(seed):
    rng = random.Random(seed)
    row = rng.choice(["self.n[0]", "self.long[2:5]", "np.zeros(3)"])
    predict, update = ("\n".join(statements(rng, count)) for count in (2, 4))
    return program(row, predict, update)


def program(row, predict, update):
    names = {"np": np, "math": __import__("math"), "__name__": "program"}
    exec(text := PROGRAM.format(row=row, predict=predict, update=update), names)
    return names["Random"], text


@pytest.mark.parametrize(("kind", "form"), [(k, form) for k in FORMS for form in FORMS[k]])
def test_each_form_compiles(kind, form):
    operands = {
        "S": itertools.cycle(["z[0]", "z[4]", "z[2]"]),
        "V": itertools.cycle(["z[:3]", "z[::-2]"]),
        "M": itertools.cycle(["np.outer(z[:3], z[3:])", "(self.n * z[1:4])"]),
    }
    value = "".join(next(operands[c]) if c in operands else c for c in form)
    place = {"S": "self.a[1]", "V": "self.a[...]", "M": "self.m[...]"}[kind]
    compare(program("np.zeros(3)", f"        {place} = {value}", "")[0], 4)


@pytest.mark.parametrize("seeds", [range(12), slow(range(12, 60))], ids=["some", "more"])
def test_random_programs(seeds):
    compiled = 0
    for seed in seeds:
        kind, text = random_program(seed)
        try:
            compare(kind, 6, seed)
            compiled += 1
        except Untraceable:
            pass
        except AssertionError as error:
            raise AssertionError(text) from error
    assert compiled >= len(seeds) / 2
