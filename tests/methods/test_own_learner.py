"""A user's class in sweeps: its numbers, mistakes and edits, and what a result does with it."""

import json
import logging
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import fastkf
import learners
import naive
from fastkf.lanes.tracer.codegen.emit import compile_body
from fastkf.usercode.stepping import storing
from fastkf.usercode.stepping.sizes import Sizes
from helpers import RANDOM, assert_same_bits, read, save, stop_midway, sweep

SOURCE = '''
import numpy as np

from tools import push

RATE = 0.3


class Mine:
    """Normalised gradient descent."""

    def __init__(self, sizes, step=1.0):
        self.step, self.t = step, 0
        self.taps = np.zeros((sizes.rows, sizes.features))

    def predict(self, z):
        return self.taps @ z

    def update(self, z, label):
        self.t += 1
        self.taps += RATE * self.step * push(label - self.predict(z), z)
'''
TOOLS = "import numpy as np\ndef push(error, z):\n    return np.outer(error, z) / (1 + z @ z)\n"


def write(old="", new="", folder="project", horizons=(300,), **keys):
    Path(folder).mkdir(exist_ok=True)
    for name, text in {"mine.py": SOURCE, "tools.py": TOOLS}.items():
        Path(folder, name).write_text(text.replace(old, new))
    return save(
        sweep(horizons=horizons, learners={"a": {"method": "mine.py:Mine"} | keys}),
        f"{folder}/sweep.toml",
    )


@pytest.mark.parametrize("task", ["output", "state"])
@pytest.mark.parametrize("kind", [learners.Refit, learners.Late, learners.Growing])
def test_the_numbers_are_those_of_the_plain_class(kind, task):
    keys = {"method": kind, "doubling": True} | ({"period": 2} if task == "state" else {})
    table = sweep(task, RANDOM, [700], 9, {"a": keys})
    stored = read(fastkf.run(table, "out.h5"))
    trace, expected = fastkf.trace("out.h5", trial=8, sweep=table), []
    for begin, length in naive.restarts(700, True):
        lags, rows = max(1, int(np.log(length))), trace["label"].shape[1]
        learner = kind(Sizes(rows, 2 * lags, 2, 0, lags, 1, length, 1))
        for z, label in list(zip(naive.lagged(trace["y"], lags), trace["label"], strict=True))[
            begin : begin + length
        ]:
            expected.append(learner.predict(z))
            if np.isfinite(label).all():
                learner.update(z, label)
    np.testing.assert_allclose(trace["prediction"], expected, 1e-8, 1e-9)
    assert stored["excess"][0, 0, 8, -1] == pytest.approx(
        naive.scores(trace, task, np.array(expected))[1][-1]
    )


def test_a_grid_compiles_once_and_agrees_with_the_built_in_learner():
    steps = np.geomspace(1e-3, 2, 50).tolist()
    methods = {
        "own": {"method": learners.Projected, "radius": 0.5},
        "ogd": {"schedule": "inverse", "radius": 0.5},
    }
    table = sweep(
        horizons=[200], learners=methods, grid={f"learners.{name}.step": steps for name in methods}
    )
    before = compile_body.cache_info().misses
    excess = read(fastkf.run(table, "out.h5"))["excess"]
    assert compile_body.cache_info().misses - before <= 1
    np.testing.assert_allclose(excess[:50], excess[50:], 1e-7, 1e-12)


@pytest.mark.parametrize(
    ("old", "new", "keys", "named"),
    [
        ("self.taps @ z\n", "self.taps @ z[1:]\n", {}, "mine.py, line 17: ValueError"),
        (
            "self.taps @ z\n",
            "self.taps * z\n",
            {},
            "mine.py, line 16: ValueError: predict returned shape (2, 10)",
        ),
        ("return self.taps @ z", "self.taps @ z", {}, "predict returned None"),
        ("np.outer(", "np.outre(", {}, "tools.py, line 3: AttributeError"),
        ("sizes.rows", "sizes.row", {}, "mine.py, line 14: AttributeError"),
        (
            "",
            "",
            {"stpe": 1},
            "stpe is not a key of mine.py:Mine (project/mine.py, line 12). The nearest is 'step'",
        ),
        ("step=1.0", "step", {}, "step is missing"),
        ("def update", "def learn", {}, "has no update"),
        ("class Mine:", "class Mine", {}, "mine.py, line 9 has a SyntaxError"),
        ("RATE = 0.3", "RATE = 1 / 0", {}, "mine.py, line 6 raises ZeroDivisionError"),
        ("class Mine", "class Mien", {}, "The nearest is 'Mien'"),
        ("RATE *", "np.random.rand() *", {}, "cannot be repeated"),
        ("self.t += 1", "global RATE; RATE *= 0.9", {}, "keeps state outside self"),
        ("self.t += 1", "np.argsort(z)", {"compile": True}, "mine.py, line 20: it uses np.argsort"),
    ],
)
def test_a_mistake_is_named_before_any_work(old, new, keys, named, refused):
    assert named in refused("run", write(old, new, **keys))


def test_what_cannot_be_compiled_runs_with_one_notice(cli):
    printed = cli(
        "run",
        write("self.t += 1", "np.argsort(z)", horizons=[50, 300]),
        "-o",
        "plain.h5",
        "--no-report",
    )
    assert printed.count("runs as plain Python") == printed.count("mine.py, line 20") == 1
    assert "plain Python" not in cli("run", write(compile=False), "-o", "asked.h5", "--no-report")
    compiled = read(fastkf.run(write(), "compiled.h5"))["regret"][0, 0]
    for name in ("plain.h5", "asked.h5"):
        np.testing.assert_allclose(read(name)["regret"][0, -1], compiled, 1e-9, 1e-12)


def test_a_late_mistake_names_its_line_and_step(cli):
    path = write("self.t += 1", "self.t += 1 if self.t < 200 else misspelt")
    assert "mine.py, line 20, at step 200: NameError" in cli("run", path, status=2)


@pytest.mark.parametrize("compile", [True, False])
def test_a_late_failure_of_arithmetic_is_a_divergence(compile):
    stored = read(
        fastkf.run(write("RATE *", "1 / (self.t - 200) ** 2 *", compile=compile), "out.h5")
    )
    assert (stored["status"] == 2).all()
    np.testing.assert_array_equal(np.isnan(stored["regret"][0, 0, 0]), stored["t"][0] > 200)


@pytest.mark.parametrize(
    ("old", "new"), [("RATE = 0.3", "RATE = 0.31"), ("(1 + z", "(2 + z"), ("step=1.0", "step=2.0")]
)
def test_an_edited_learner_is_never_mixed_with_its_old_numbers(old, new):
    fastkf.run(write(), "out.h5")
    with pytest.raises(ValueError, match=r"the code of learners\.a has changed"):
        fastkf.run(write(old, new, horizons=[300, 400]), "out.h5")
    fastkf.run(
        write('"""Normalised gradient descent."""', "# moved\n", "elsewhere", [300, 400]), "out.h5"
    )
    assert_same_bits("out.h5", fastkf.run(write(horizons=[300, 400]), "fresh.h5"))


def test_nor_is_one_whose_data_has_changed():
    path = write("step, 0", "float(open('step.txt').read()), 0")
    Path("step.txt").write_text("1")
    fastkf.run(path, "out.h5")
    Path("step.txt").write_text("2")
    with pytest.raises(ValueError, match=r"learners\.a now gives other numbers"):
        fastkf.run(path, "out.h5")


def test_a_result_never_runs_code(cli):
    path = write("RATE = 0.3", "RATE = 0.3; open('ran', 'w').close()")
    fastkf.run(path, "out.h5")
    Path("ran").unlink()
    with h5py.File("out.h5", "r+") as file:
        table = json.loads(file.attrs["sweep"])
        assert "def push" in table["learners"]["a"]["code"]["source"]
        table["learners"]["a"]["method"] = str(Path("project/mine.py").resolve()) + ":Mine"
        file.attrs["sweep"] = json.dumps(table)
    for command in ("status", "collect", "report"):
        cli(command, "out.h5")
    assert "--sweep" in cli("trace", "out.h5", "-o", "trace.h5", status=2)
    assert not Path("ran").exists()
    cli("trace", "out.h5", "-o", "trace.h5", "--sweep", path)
    assert "has changed" in cli(
        "trace", "out.h5", "-o", "trace.h5", "--sweep", write("1 + z", "2 + z"), status=2
    )


def test_a_saved_state_can_name_no_code():
    with pytest.raises(pickle.UnpicklingError, match="names"):
        storing.read(pickle.dumps(shutil.copy), storing.DATA)


@pytest.mark.parametrize("kind", [learners.Views, learners.Growing])
def test_a_stopped_run_resumes_with_the_same_bits(kind, monkeypatch):
    table = sweep(horizons=[200], trials=9, learners={"a": {"method": kind, "compile": False}})
    stop_midway(table, "out.h5", monkeypatch)
    assert_same_bits(fastkf.run(table, "out.h5"), fastkf.run(table, "whole.h5"))


@pytest.mark.slow
def test_dask_workers_need_none_of_the_users_files(caplog):
    import distributed

    caplog.set_level(logging.ERROR)
    write()
    methods = {"file": {"method": "project/mine.py:Mine"}, "plain": {"method": learners.Growing}}
    methods |= {"unsaved": {"method": learners.Seeded}}
    table = sweep(horizons=[300], trials=9, learners=methods, rollout="innovations")
    thinned = table | {"task": "state", "rollout": "thinned", "gap": 4}
    with distributed.Client(
        n_workers=1, threads_per_worker=2, dashboard_address=None, host="127.0.0.1"
    ) as client:
        for name, keys in {"out": table, "thin": thinned}.items():
            write()
            fastkf.run(keys, f"{name}-here.h5")
            fastkf.run(
                keys,
                f"{name}.h5",
                scheduler=client,
                progress=lambda *_: shutil.rmtree("project", True),
            )
            assert_same_bits(f"{name}.h5", f"{name}-here.h5")


def test_a_pickled_filter_carries_its_class():
    write()
    y = np.random.default_rng(0).normal(size=(200, 2))
    expected = fastkf.OnlineFilter(2, method="project/mine.py:Mine", step=0.5).run(y)
    learner = fastkf.OnlineFilter(2, method="project/mine.py:Mine", step=0.5)
    learner.run(y[:100])
    saved = pickle.dumps(learner)
    shutil.rmtree("project")
    np.testing.assert_array_equal(pickle.loads(saved).run(y[100:]), expected[100:])
