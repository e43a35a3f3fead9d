"""Small learners, drawn from all that the tracer compiles and some that it must leave to Python.

python -m fuzz.programs FIRST COUNT    # from tests/. With no COUNT, it shows and checks one
"""

import multiprocessing
import random
import re
import sys
from contextlib import contextmanager, suppress
from unittest import mock

import numpy as np

from fastkf.lanes.tracer.codegen import emit
from fastkf.lanes.tracer.queues import draws, lists
from traced import compare

STEPS, LONGER = 12, 60

# F stands for a float, J for a whole number, B for a truth, N for any of those, V for a vector of
# 3, K for one of whole numbers, and M for a 3×3 matrix. PLACES can be written to.
PLACES = {
    "F": ["self.a[1]", "self.m[2, 0]", "self.long[-1]", "self.ring[self.count % 20, 1]"],
    "J": ["self.tally[0]", "self.tally[self.count % 3]"],
    "B": ["self.marks[1]"],
    "V": [
        *("self.a", "self.b", "self.row", "self.a[::-1]", "self.m[1]", "self.n[:, 2]", "v"),
        *("self.long[1:4]", "self.long[:3]", "self.long[::2]", "z[:3]", "self.m.ravel()[2:5]"),
        *("np.einsum('ii->i', self.n)", "self.long.reshape(2, 3)[1]", "self.recent[0]"),
        *(
            "self.also[-1]",
            "self.box['v']",
            "self.part.v",
            "self.pair[1]",
            "self.n[self.count % 3]",
        ),
        *("self.ring[self.count % 20]", "self.ring[-self.count]", "self.m[:, self.count % 3]"),
    ],
    "K": ["self.tally", "self.tally[::-1]"],
    "M": ["self.m", "self.n", "self.n.T", "self.m[::-1]", "self.n[:, ::-1].T", "w"],
}
NAMES = {
    "F": ["self.s", "self.k", "self.part.x", "self.items[0]", "self.any"],
    "J": ["self.whole", "self.box['n']", "self.any", "self.items[1]"],
    "B": ["self.flag", "self.any"],
    "V": ["v", "v", "self.a", "self.b", "self.box['v']", "self.part.v", "self.late"],
    "K": ["self.tally"],
    "M": ["w", "self.m"],
}
FORMS = {
    "F": [
        *("self.s", "0.7", "self.k", "self.part.x", "z[4]", "float(z[5])", "J * 0.1", "F + F"),
        *("F * F", "N + F", "F / (1 + abs(N))", "V @ V", "V.sum()", "M.max()", "np.trace(M)"),
        *("np.linalg.norm(M)", "max(F, F)", "abs(F)", "min(F, F, 1.0)", "np.min(V)"),
        *("np.dot(V, V)", "float(V.mean())", "(F if B else F)", "math.sqrt(1 + F ** 2)"),
        *("np.linalg.norm(V, 1)", "V[np.argmax(z[3:])]", "V.std(ddof=1)", "math.hypot(*V)"),
        *("np.median(V)", "sum(V)", "np.median(np.r_[V, F])"),
        *("np.average(V, weights=1 + z[3:] ** 2)", "V[0].item()"),
        *("np.linalg.det(np.tanh(M)[::-1] + 4 * np.eye(3)[::-1])", "np.mean([F, N, 1.0])"),
        *("self.pair[0]", "0.9 ** self.count", "(1 + abs(F)) ** F", "math.exp(-abs(N))"),
        *("V.tolist()[1]", "np.linalg.norm(M, 2)", "np.linalg.norm(M[:, 1:], 2)"),
        *("special.expit(F)", "max(abs(np.linalg.eigvals(np.tanh(M) + self.n)))"),
        *("np.abs(np.roots([2, F, 1])).min()", "self.old.randn()"),
        *("self.old.normal(F, 1 + z[0] ** 2)", "self.rng.uniform(-1, 2)", "np.arctan2(F, F)"),
        *("math.atan2(F, N)", "math.asin(math.tanh(F))", "np.inner(V, V)"),
        *("np.floor(np.full((8, 8), 49.0) * z[0] // 1 / 49).sum()", "z[0] // -np.inf", "F // 0.3"),
    ],
    "J": [
        *("self.count", "self.whole", "3", "self.count % 3", "J // 2", "J + J", "J * J", "-J"),
        *("J & J", "J | 1", "J ^ 5", "~J", "J << 2", "J >> 1", "int(3 * z[0])", "round(2 * z[1])"),
        *("int(B)", "np.argmin(z)", "K.sum()", "np.sum(z > 0)", "max(J, J)", "min(self.count, 4)"),
        *("divmod(J, 3)[1]", "math.floor(z[2])", "J ** 2", "(self.count > 2) + (self.count > 4)"),
        *("np.searchsorted([-1, 0, 0.5], z[0])", "np.sort(z).searchsorted(z[1], 'right')"),
    ],
    "B": [
        *("self.flag", "z[0] > 0", "float(z[1]) > 0", "z[2] > F", "self.count > 6", "J == 1"),
        *("self.count % 4 == 0", "not B", "(B and B)", "B & B", "B | B", "B ^ B", "bool(J)"),
        *("(z[:3] > V).any()", "np.isfinite(M).all()", "isinstance(N, float)", "True"),
        *("np.allclose(z[:3], V, atol=1.5)", "np.isclose(N, z[0], 0.9)"),
    ],
    "N": [
        *("self.any", "self.items[1]", "F", "J", "B", "max(0, F)", "min(1, F)", "B + B", "N * N"),
        *("N + 1", "sum([B, B, B])", "(N if B else N)", "B * F", "abs(N)"),
    ],
    "V": [
        *("z[3:]", "V + V", "V - N", "V * V", "V / (1 + abs(V))", "M @ V", "V @ M", "-V"),
        *("K * 0.1", "V.copy()", "np.where(z[3:] > 0, V, N)", "np.clip(V, -0.5, 0.5)"),
        *("np.sign(z[3:]) * V", "np.diag(M)", "np.roll(V, 1)", "np.concatenate([V[1:], [N]])"),
        *("M.sum(axis=0)", "M.min(1)", "np.tanh(V)", "np.exp(-abs(V))", "np.log(1 + V**2)"),
        *("np.sqrt(1 + abs(V))", "z[3:] % 0.7", "V[[2, 0, 0]]", "V[self.order]", "np.cumsum(V)"),
        *("np.array([F, 1, N])", "np.maximum(V, V)", "np.einsum('ij,j,i->i', M, V, V)"),
        *("np.sort(V)", "np.nan_to_num(V)"),
        *("np.linalg.solve(np.tanh(M)[::-1] + 4 * np.eye(3)[::-1], V)", "np.mean(self.recent, 0)"),
        *("np.linalg.eigvalsh(np.tanh(M), 'U')", "np.linalg.svd(M, compute_uv=False)"),
        *("np.linalg.lstsq(np.tanh(M) + 4 * np.eye(3), V, rcond=None)[0]",),
        *("np.linalg.lstsq(np.tanh(M)[:, :2] + 4 * np.eye(3, 2), M)[1]", "np.split(z, 2)[1]"),
        *("np.hsplit(M, [1, 2])[1][:, 0]", "(M)[np.triu_indices_from(w, 1)]"),
        *("(M)[np.diag_indices_from(w)]", "self.single * z[:3]", "self.narrow * V"),
        *("V + z[3:][self.mask].sum()", "self.wave", "self.old.standard_normal(3)"),
        *("self.old.normal(V, 0.1)", "self.rng.random(3)", "np.diff(np.r_[V, F])"),
        *("np.tensordot(M, V, 1)", "np.abs([F, F, F])", "np.median(M, 1)"),
        *("linalg.solve_triangular(np.tanh(M) + 2 * np.eye(3), V)", "np.round(3 * z[3:])"),
        *("linalg.solve_triangular(np.tanh(M) + 2 * np.eye(3), V, 'T', True)", "np.asarray(V)"),
        *("linalg.cho_solve(linalg.cho_factor(np.tanh(M) + 4 * np.eye(3)), V)",),
        *("np.c_[V, V][:, 1]",),
    ],
    "K": [
        *("K + K", "K * J", "K % 3", "(3 * z[:3]).astype(int)", "np.array([J, 1, J])"),
        *("K + (V > 0.123)",),
    ],
    "M": [
        *("np.outer(V, V)", "M + M", "M * V", "M - V[:, None]", "M @ M", "M.T", "F * np.eye(3)"),
        *("np.diag(V)", "np.roll(M, 1, axis=1)", "np.vstack([V, M[:2]])", "np.triu(M)", "M.copy()"),
        *("np.linalg.inv(np.tanh(M) + 4 * np.eye(3))", "M.reshape(9)[::-1].reshape(3, 3)"),
        *("np.linalg.cholesky(np.tanh(M + 1) * 0.1 + np.eye(3))", "M.cumsum(0)", "np.sort(M)"),
        *("np.linalg.eigh(np.tanh(M) + z[3:] * z[:3, None]).eigenvectors",),
        *("np.linalg.svd(np.tanh(M)[:2] + z.reshape(2, 3))[2]",),
        *("np.linalg.pinv(np.tanh(M)[:2] + 4 * np.eye(2, 3)) @ (M)[1:]", "np.inner(F, M)"),
        *("np.c_[(M)[None], (M)[None]][0, :, 1:4]", "np.arccos(np.tanh(M) / 2)"),
        *("np.zeros((3, 3))", "np.kron(V[:, None], V)"),
        *("linalg.solve(np.tanh(M) + 4 * np.eye(3), M)", "linalg.inv(np.tanh(M) + 4 * np.eye(3))"),
        *("linalg.solve(np.tanh(M) + 4 * np.eye(3), M, assume_a='pos')",),
        *("linalg.cholesky(np.tanh(M) + 4 * np.eye(3))",),
        *("linalg.cho_factor(np.tanh(M) + 4 * np.eye(3))[0]",),
    ],
}
IN_PYTHON = {
    "F": [
        *("special.logsumexp(V)", "statistics.median(list(V))", "[0.3, F, F][self.count % 3]"),
        *("stats.norm.logpdf(F, N, 2)",),
        *("stats.multivariate_normal.logpdf(V, V, np.tanh(M) + 4 * np.eye(3))", "z[z > F].sum()"),
        *("np.sum(np.abs(z[z > 0]) * N - z[::-1][z > 0] ** 2)", "linalg.norm(M)"),
        *("np.mean((V)[z[:3] >= z[:3].mean()])", "abs(linalg.eigvals(np.tanh(M) + self.n)).max()"),
    ],
    "V": [
        *("stats.norm.pdf(V, scale=1 + z[3:] ** 2)", "distance.cdist(M, V[None])[:, 0]"),
        *("linalg.eigvalsh(np.tanh(M))", "special.softmax(V)", "fft.dct(V)"),
        *("signal.lfilter([1, 0.5], [1, -0.3], V)",),
    ],
    "M": [
        *("linalg.svd(np.diag(z[:3]) + 1)[0]", "linalg.toeplitz(V)"),
        *("linalg.block_diag(F, M[1:, 1:])",),
    ],
}
"""Forms like those, which are not compiled."""
HAZARDS = {  # which leave the lanes, always or on some numbers
    "F": [
        *(
            "1 / (self.count - 7)",
            "1 / F",
            "math.log(F)",
            "math.exp(700 * F)",
            "np.linalg.cond(np.eye(3) + M @ M.T * 0)",
        ),
        *("(0.1 if N is True else 0.2)", "(0.1 if type(N) == int else 0.2)", "10.0 ** (99 * J)"),
        *("(0.1 if hasattr(N, 'shape') else 0.2)", "self.rng.normal()", "sum(self.log)", "F / J"),
        *("self.long[: self.count % 5].sum()", "self.long[: self.whole].sum()", "caught(N, J)"),
    ],
    "J": [
        "J * 1103515245**2 % 7",
        "(self.whole * 94906267 + 1)",
        "7 // J",
        "7 % J",
        "len(self.log)",
    ],
    "V": [
        *("linalg.expm(np.tanh(M))[0]", "(V if self.late is None else self.late)"),
        *("np.linalg.solve(np.outer(self.order, self.order + 1), V)", "V.astype(np.float32) * 1.0"),
        *("np.array([N, N, N]) * 1", "np.full(3, N) * 1"),
    ],
}
ACTIONS = [
    "u = GLOBAL.copy(); u[1, 0] = F; self.m = np.tanh(u)",
    *(
        "self.recent.append(V)",
        "self.also.appendleft(V)",
        "self.recent.rotate()",
        "self.log.append(F)",
    ),
    *("self.a, self.b = self.b, self.a", "self.pair = (F, V)", "self.items.reverse()"),
    *("self.also = deque(self.recent, 2)", "self.also = self.recent", "self.part = Part(F, V)"),
    *("self.log = [*self.log[-1:], F]", "self.kept.append(V)", "self.b = [self.b, *self.kept][-1]"),
    *("u = np.array([N, N, N]); u[0] = 0.5; self.s = u[0] * 1.0", "self.a[self.a > 0.3] = F"),
    *("self.box = {**self.box, 'n': J}", "self.scale = (lambda c: lambda x: c * x)(F)"),
    *("self.mask = np.argsort(z[:3]) > 0", "self.single = z[:3].astype(np.float32)"),
    *("self.narrow = np.argsort(z[3:]).astype(np.int32)", "self.order = np.argsort(z[:3])"),
    *("self.wave = np.fft.fft(V).real", "self.added = np.fft.fft(V); self.wave = self.added.imag"),
    *("u = z[3:] > F; self.a[u] *= (V)[u] - N", "u = self.m > 0.3; self.n.T[u] = F / self.m[u]"),
    *("u = self.b > 0; x = y = self.b[u]; x += N; self.b[0] = F; self.a[u] = np.tanh(y)",),
    *("u = z[:3] > 0; x = self.a[u]; u[:] = u[::-1]; self.b[u] = x", "self.added = z[z > 1]"),
    *("u = z[:3] > 0; self.tally[u] = 3 * z[3:][u]", "np.split(self.long, 3)[1][0] = F"),
    *("self.k = self.scale(F)", "self.late = None", "np.add(V, V, out=self.b)", "self.added = N"),
    *("self.s = getattr(self, 'added', 0.2) * 1.0", "self.a = [self.a, *self.kept][0] + 0.1"),
]
QUEUED = [  # at every step, or in a branch
    *(
        "self.log.append(N)",
        "self.log.append(F); self.k = 1 / len(self.log)",
        "self.kept.append(V)",
    ),
    *("self.kept.append((V).copy())", "u = V + 1; self.kept.append(u); u[0] = F", "self.s = F"),
    *("self.more.append((N, (M).copy(), [B, K + 1]))", "self.more.append(dict(a=V * 2, b=J))"),
    *("u = V + 1; self.more.append(u); self.kept.append(u)", "self.k = 0.5 if self.log else F"),
    *(
        "self.kept.append(self.b); self.b = np.tanh(V)",
        "self.same.append(J)",
        "self.more.append(M)",
    ),
    *("self.b = np.tanh(V); self.kept.append(self.b)", "self.s = self.old.normal(0, abs(F))"),
    "self.batch.append((np.tanh(V), float(F)))\nif len(self.batch) == 4:\n"
    "    self.b = sum(u * x for u, x in self.batch); self.batch.clear()",
    "self.batch.append((np.tanh(V), float(F)))\nif len(self.batch) >= 5:\n"
    "    self.b = self.batch.pop()[0]; self.batch[-1][0][1] = F; self.batch = self.batch[2:]",
    "self.log.append(z[0])\nif len(self.log) > 2:\n    self.s = np.mean(self.log); self.log = []",
    "self.kept.append(z[:3])\nif self.count % 3 == 0:\n"
    "    self.more.append(self.kept[0]); self.b = np.mean(self.kept, 0); del self.kept[:]",
]
PROGRAM = """
import math, statistics
from collections import deque
import numpy as np
from scipy import fft, linalg, signal, special, stats
from scipy.spatial import distance

GLOBAL = np.eye(3)

def caught(a, b):
    try:
        return a / b
    except ZeroDivisionError:
        return 0.5

class Part:
    __slots__ = ("x", "v")

    def __init__(self, x, v):
        self.x, self.v = x, v

class Random:
    flag = False

    def __init__(self, sizes):
        {first}
        self.a, self.b, self.long = np.arange(3.0), np.ones(3), np.linspace(-1, 1, 6)
        self.m, self.n = np.eye(3), np.asfortranarray(np.arange(9.0).reshape(3, 3) / 9)
        self.row, self.s, self.k, self.count = {row}, 0.5, -0.3, 0
        self.whole, self.any, self.items, self.late = 2, {start}, [0.25, 1], None
        self.tally, self.marks = np.arange(3), np.zeros(2, bool)
        self.ring, self.log, self.kept = np.ones((20, 3)), [], []
        self.recent = self.also = deque({recent}, 2)
        self.box, self.part = dict(v=np.ones(3), n=1), Part(0.1, np.ones(3))
        self.pair, self.scale = (0.2, np.zeros(3)), lambda x: x * self.k
        self.rng, self.old = np.random.default_rng(0), np.random.RandomState(0)
        self.batch, self.more = [], []
        self.same = self.more

    def predict(self, z):
        v, w = np.zeros(3), np.ones((3, 3))
{predict}
        return [self.a @ v + self.b[0] + w[0, 1], self.s]

    def update(self, z, label):
        self.count += 1
        v, w = z[3:] * label[0], np.outer(z[:3], z[3:])
{update}
        self.long[0] = v[0] + w[1, 0]
"""


def filled(form, operand):
    """The form, with `operand(kind)` for each capital that stands alone."""
    return re.sub(r"(?<![\w.'])[FJBNVKM](?![\w'])", lambda found: operand(found[0]), form)


def expression(rng, kind, depth):
    if depth <= 0 or rng.random() < 0.2:
        simple = [form for form in FORMS[kind] if form == filled(form, lambda _: "")]
        return f"({rng.choice(PLACES.get(kind, []) + simple)})"
    forms = HAZARDS[kind] if kind in HAZARDS and rng.random() < 0.06 else FORMS[kind]
    return f"({filled(rng.choice(forms), lambda inner: expression(rng, inner, depth - 1))})"


def statements(rng, count, indent=2):
    for _ in range(count):
        kind, dice, pad = rng.choice("FFJBVVVKM"), rng.random(), "    " * indent
        value, place = expression(rng, kind, 2), rng.choice(PLACES[kind])
        value = f"np.tanh({value})" if kind in "VM" and rng.random() < 0.7 else value
        if dice < 0.2 and indent < 4:
            late = rng.choice(["self.count > 6", "self.count == 5", "z[0] > 1.2"])
            yield f"{pad}if {rng.choice([late, expression(rng, 'B', 1)])}:"
            yield from statements(rng, rng.randint(1, 2), indent + 1)
            if rng.random() < 0.5:
                yield f"{pad}else:"
                yield from statements(rng, 1, indent + 1)
        elif dice < 0.35:
            yield pad + filled(rng.choice(ACTIONS), lambda inner: expression(rng, inner, 1))
        elif dice < 0.7:
            yield f"{pad}{rng.choice(NAMES[kind])} = {rng.choice([value, value, value, place])}"
        else:
            value = rng.choice([value, value, rng.choice(PLACES[kind])])
            sign = rng.choice(["=", "=", "+=", "*="] + ["-="] * (kind != "B"))
            yield f"{pad}{place}{'[...]' * (kind in 'VKM' and rng.random() < 0.8)} {sign} {value}"


def queued(rng):
    for form in rng.sample(QUEUED, 2):
        lines = filled(form, lambda inner: expression(rng, inner, 0)).split("\n")
        if rng.random() < 0.3:
            lines = ["if z[0] > -0.8:", *(f"    {line}" for line in lines)]
        yield from (f"        {line}" for line in lines)


def has_queues(seed):
    return seed % 3 == 2


FIXED = [  # until a step in Python replaces them
    "self.mask = np.array([True, False, True])",
    "self.single = np.ones(3, np.float32)",
    "self.narrow = np.ones(3, np.int32)",
    "self.order = np.array([2, 0, 1])",
    "self.wave = np.zeros(3)",
]


def text(
    predict="",
    update="",
    row="np.zeros(3)",
    start="0.5",
    recent="[np.ones(3), np.ones(3)]",
    first="; ".join(FIXED),  # noqa: B008
):
    return PROGRAM.format(**locals())


def drawn(seed):
    rng = random.Random(seed)
    while True:
        predict, update = ("\n".join(statements(rng, count)) for count in (1, 3))
        if has_queues(seed):
            predict, update = "", "\n".join([*queued(rng), *statements(rng, 1)])
        row = rng.choice(["self.n[0]", "self.long[2:5]", "np.zeros(3)", "self.a"])
        start = rng.choice(["0", "0.5", "True", "np.float64(1)", "np.int64(2)"])
        recent = rng.choice(["[np.ones(3), np.zeros(3)]", "[np.ones(3)] * 2", "[self.b]"])
        with suppress(SyntaxError):  # a call cannot be assigned to
            first = "; ".join(rng.sample(FIXED, len(FIXED)))
            compile(source := text(predict, update, row, start, recent, first), "program", "exec")
            return source


def kind_of(source):
    exec(compile(source, "program", "exec"), names := {"__name__": "program"})
    return names["Random"]


@contextmanager
def short_queues():
    with (
        mock.patch.multiple(draws, _STEPS=4, _FEWEST=8),
        mock.patch.multiple(lists, _NUMBERS=1, _MOST_ADDED=6),
    ):
        yield


def check(seed):
    """Returns the share of its steps that the lanes took. Some are compiled as long steps are."""
    try:
        with mock.patch.object(emit, "_LONG", emit._LONG * bool(seed % 8)), short_queues():
            return compare(kind_of(drawn(seed)), LONGER if has_queues(seed) else STEPS, seed)
    except BaseException as error:
        raise AssertionError(f"program {seed}: {error!r}\n{drawn(seed)}") from error


def _verdict(seed):
    try:
        return check(seed)
    except AssertionError as error:
        print(str(error).partition("\n")[0][:300], flush=True)
        return np.nan


def main(first, count=None):
    if count is None:
        print(drawn(first))
        print(f"{check(first):.0%} of its steps were compiled.")
        return
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=4) as pool:  # code is not freed
        shares = np.array(pool.map(_verdict, range(first, first + count), chunksize=50))
    failed = int(np.isnan(shares).sum())
    print(f"{failed} of {count} failed. {np.nanmean(shares):.0%} of the steps were compiled.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
