"""Which changes to a class, its keys and its files a result notices, however late they act."""

import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import fastkf
import learners
from helpers import assert_same_bits, python, sweep

FILES = {
    "mine.py": """
import functools, importlib
import numpy as np
import tools

ORDER = np.vectorize(lambda x: x + 1.5)


@functools.singledispatch
def factor(x):
    return importlib.import_module("named").FACTOR * tools.Base.__subclasses__()[0].FACTOR


@factor.register
def _(x: int):
    return 2.25


class Mine:
    def __init__(self, sizes, key=None, name="fast", seed=7):
        import sibling

        self.w, self.t, self.name = np.zeros((sizes.rows, sizes.features)), 0, name
        self.early, self.key, self.seed = sibling.first(), key, seed
        self.table = np.loadtxt("table" + str(1) + ".txt")

    def predict(self, z):
        return self.w @ z + 1e-3 * self.seed

    def ratio(self, a, b):
        return a / b

    def update(self, z, label):
        self.t += 1
        self.w += self.early * np.outer(label - self.w @ z, z) / (1 + z @ z)
        if self.t == 10**9:
            from sibling import later

            self.w *= getattr(tools, self.name)() * later() * np.loadtxt("late.txt") * ORDER(1)
            self.w *= self.ratio(*self.table) * factor(1)
""",
    "tools.py": "def fast():\n    return 0.25\nclass Base: pass\nclass Sub(Base): FACTOR = 3.5\n",
    "named.py": "FACTOR = 4.5\n",
    "sibling.py": "def first():\n    return 0.1\n\n\ndef later():\n    return 0.75\n",
    "table1.txt": "1e12 0.125\n",
    "late.txt": "0.625\n",
    "key.txt": "0.375\n",
}


@pytest.fixture(autouse=True)
def _users_files():
    write()


def write(old="", new=""):
    for name, text in FILES.items():
        Path(name).write_text(text.replace(old, new))


def of(trials=3, method="mine.py:Mine", **keys):
    return sweep(trials=trials, learners={"a": {"method": method} | keys})


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *[(value, "0.5") for value in ("0.25", "0.75", "0.125", "0.625", "0.375", "1.5")],
        *[(value, "0.5") for value in ("2.25", "3.5", "4.5")],
        ("self, a, b", "self, b, a"),
    ],
)
def test_an_edit_that_acts_late_is_refused(old, new):
    fastkf.run(of(key=Path("key.txt")), "out.h5")
    write(old, new)
    with pytest.raises(ValueError, match="--redo a"):
        fastkf.run(of(4, key=Path("key.txt")), "out.h5")


KEYS = {
    "plant": lambda x: fastkf.LinearSystem(x, 1, 1, 1),
    "series": lambda x: pd.Series([1.0, x]),
    "index": lambda x: pd.DataFrame({str(x): [1.0]}),
    "sparse": lambda x: scipy.sparse.csr_array([[0, x]]),
    "path": lambda x: Path(f"{x}.npy"),
    "lambda": lambda x: lambda: x,
    "generator": lambda x: np.random.default_rng(int(10 * x)),
}


@pytest.mark.parametrize("name", KEYS)
def test_a_key_counts_by_its_values(name):
    fastkf.run(of(key=KEYS[name](0.5)), "out.h5")
    fastkf.run(of(4, key=KEYS[name](0.5)), "out.h5")
    with pytest.raises(ValueError, match="--redo a"):
        fastkf.run(of(5, key=KEYS[name](0.6)), "out.h5")


def test_comments_layout_and_a_clock_are_no_edits():
    clock = "self.t, self.began = 0, __import__('time').time_ns()\n        self.table ="
    write("self.table =", clock)
    fastkf.run(of(), "out.h5")
    for name in ("mine.py", "tools.py", "sibling.py"):
        text = Path(name).read_text().replace("():\n", '():\n    """New."""\n')
        Path(name).write_text("# A comment.\n\n" + text.replace(" / ", "/"))
    assert_same_bits(fastkf.run(of(4), "out.h5"), fastkf.run(of(4), "fresh.h5"))


def test_a_cache_that_a_new_horizon_adds_to_is_no_edit():
    write("import sibling", "import sibling; tools.fast.__dict__[sizes.horizon] = 1")
    fastkf.run(of(), "out.h5")
    longer = of() | {"horizons": [100, 200]}
    assert_same_bits(fastkf.run(longer, "out.h5"), fastkf.run(longer, "fresh.h5"))


def test_an_installed_library_counts_by_its_version_wherever_it_is(monkeypatch):
    def install(version, text):
        shutil.rmtree(place := Path(f"libraries-{version}"), ignore_errors=True)
        (info := place / f"vast-{version}.dist-info").mkdir(parents=True)
        (info / "METADATA").write_text(f"Name: vast\nVersion: {version}\n")
        (info / "RECORD").write_text("vast/__init__.py,,\n")
        (place / "vast").mkdir()
        (place / "vast/__init__.py").write_text(f"def fast():\n    return {text}\n")
        monkeypatch.delitem(sys.modules, "vast", raising=False)
        monkeypatch.syspath_prepend(place.resolve())

    write("import tools", "import vast as tools")
    install("1.0", "1")
    fastkf.run(of(), "out.h5")
    install("1.0", "'code that is never looked into'")
    fastkf.run(of(4), "out.h5")
    install("1.1", "1")
    with pytest.raises(ValueError, match="--redo a"):
        fastkf.run(of(5), "out.h5")


def test_a_filter_takes_its_seed_its_lambda_and_its_siblings_to_another_process():
    write(" * factor(1)", "")  # which no pickle can hold
    y, made = np.random.default_rng(0).normal(size=(60, 2)), {}
    for seed in (None, 7, 0):
        made[seed] = fastkf.OnlineFilter(2, method="mine.py:Mine", key=lambda x: x, seed=seed)
    first = {seed: learner.run(y[:30]) for seed, learner in made.items()}
    assert (first[None] == first[7]).all() and (first[0] != first[7]).all()
    Path("saved").write_bytes(pickle.dumps([*made.values(), y[30:]]))
    for name in ("mine.py", "tools.py", "sibling.py"):
        Path(name).unlink()
    python(
        "import pickle, numpy; *filters, y = pickle.load(open('saved', 'rb'));"
        "numpy.save('later', [one.run(y) for one in filters])"
    )
    np.testing.assert_array_equal(np.load("later.npy"), [one.run(y[30:]) for one in made.values()])


def test_a_pickle_has_the_state_by_name():
    learner = fastkf.OnlineFilter(2, method="vaw", lags=1)
    learner.run(np.random.default_rng(0).normal(size=(200, 2)))
    (saved,) = learner.__getstate__()["review"]["line"]["learning"]["learners"]
    assert saved["state"].keys() == {"taps", "gram.upper", "gram.diagonal"}


@pytest.mark.parametrize("name", ["scale", "horizon", "intercept"])
def test_a_key_that_the_filter_takes_for_itself_is_named(name, caplog):
    exec(
        f"def __init__(self, sizes, {name}=5): Linear.__init__(self, sizes)",
        vars(learners),
        found := {},
    )
    kind = type("Clashing", (learners.Linear,), found)
    fastkf.OnlineFilter(2, method=kind, horizon=100)
    assert f"takes {name}" in caplog.text
