"""A class that takes some steps in Python: its numbers, its bits, its checks and what is said."""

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
from fastkf.engine import backlog
from fastkf.engine.runner import run_sweep
from fastkf.lanes.tracer.operations import functions
from fastkf.store.writer import Shard
from fastkf.sweep.workload import load_sweep
from fastkf.usercode.stepping import trial
from fastkf.usercode.stepping.sizes import Sizes
from fastkf.usercode.stepping.trial import Trial
from helpers import RANDOM, assert_same_bits, assert_same_numbers, read, stop_midway, sweep
from marks import slow
from traced import compare, script_of


def of(kind, horizon=700, trials=9, task="output", **keys):
    keys |= {"period": 3} if task == "state" else {}
    return sweep(task, RANDOM, [horizon], trials, {"a": {"method": kind, "lags": 3} | keys})


def plain_predictions(kind, y, labels):
    learner, found = kind(Sizes(labels.shape[1], 6, 2, 0, 3, 1, len(y), 1)), []
    for z, label in zip(naive.lagged(y, 3), labels, strict=True):
        found.append(np.array(learner.predict(z.copy())))
        if np.isfinite(label).all():
            learner.update(z.copy(), label.copy())
    return np.array(found)


@pytest.fixture
def python_steps(monkeypatch):
    """The steps at which trials have called their real objects."""
    steps, take = [], Trial.take
    monkeypatch.setattr(Trial, "take", lambda *given: (steps.append(given[2]), take(*given)))
    return steps


@pytest.mark.parametrize(
    "kind",
    [
        *(learners.IsTrue, learners.TypeOf, learners.HasAttr, learners.Hypot, learners.TwoNames),
        *(learners.Truths, learners.Outgrows, learners.FollowsValue, learners.Moody),
        *map(slow, (*learners.REFITTING, *learners.SETTLING, *learners.QUEUEING, learners.Rereads)),
    ],
)
def test_a_sweep_has_the_numbers_of_the_plain_class(kind, caplog):
    stored = read(fastkf.run(table := of(kind), "out.h5"))
    trace = fastkf.trace("out.h5", trial=5, sweep=table)
    expected = plain_predictions(kind, trace["y"], trace["label"])
    np.testing.assert_allclose(trace["prediction"], expected, 1e-7, 1e-8)
    excess = naive.scores(trace, "output", expected)[1][-1]
    assert stored["excess"][0, 0, 5, -1] == pytest.approx(excess)
    assert "other numbers" not in caplog.text


@pytest.mark.parametrize("kind", [*learners.REFITTING, *learners.SETTLING])
def test_only_the_steps_that_need_it_are_taken_in_python(kind, python_steps, caplog):
    fastkf.run(of(kind, 1100, compile=True), "out.h5")
    assert {step for step in python_steps if step > 50} <= {499, 500, 999}
    assert "plain Python" not in caplog.text


@pytest.mark.parametrize("compile", [None, False])
@pytest.mark.parametrize(
    "kind", [learners.ClassList, learners.DefaultArgument, learners.GlobalSeed, learners.LateDraws]
)
def test_trials_that_would_share_state_are_refused(kind, compile):
    with pytest.raises(ValueError, match="cannot be repeated"):
        fastkf.run(of(kind, **{} if compile is None else {"compile": compile}), "out.h5")


SHARING = """
import numpy as np
from learners import Paced

FIRST, CACHE, LOG, TOTAL, RNG = [True], {}, [], np.zeros(2), np.random.default_rng(0)
HELPER = Paced.__new__(Paced)
HELPER.size = 0.0


class Mine(Paced):
    def start(self):
        self.level, self.total, self.helper = 0, TOTAL[:1], HELPER
        self.mean, self.past = self.w.mean, []
        self.push = self.past.append

    def rate(self, z):
        self.level, rare = 0.5 * self.level, self.t > 300 and z[0] > 3.5
        %s
        return 0.1 / (1 + self.level**2)
"""


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("if rare and FIRST[0]: FIRST[0], self.level = False, 1.0", "FIRST"),
        ("if rare: self.level = CACHE.setdefault(0, z[1])", "CACHE"),
        ("self.level = CACHE.setdefault(self.t, z[1])", "a dict that trials share"),
        ("if rare: self.total += 1; self.level = TOTAL[0]", "TOTAL"),
        ("if rare: self.helper.size += 1; self.level = self.helper.size", "HELPER"),
        ("if rare: self.level = RNG.random()", "RNG"),
        ("if rare: self.level = np.random.rand()", "a global generator"),
    ],
)
def test_what_only_some_trials_would_share_is_refused_by_name(line, named):
    Path("mine.py").write_text(SHARING % line)
    with pytest.raises(ValueError, match=f"cannot be repeated: .*({named}|differ by step)"):
        fastkf.run(of("mine.py:Mine", 1000, 24), "out.h5")


@pytest.mark.parametrize(
    "line",
    [
        "self.level = CACHE.setdefault(self.t, 1 / self.t)",
        "if rare: LOG.append(z)",
        "if rare: self.level = self.mean() + self.total[0]",
        "if rare: self.push(z[1]); self.level = self.past[-1]",
    ],
)
def test_a_cache_a_log_and_a_stored_method_are_no_sharing(line):
    Path("mine.py").write_text(SHARING % line)
    fastkf.run(of("mine.py:Mine", 1000, 24), "out.h5")
    assert_same_numbers("out.h5", fastkf.run(of("mine.py:Mine", 1000, 24, compile=False), "b.h5"))


def test_a_stopped_trial_keeps_what_its_own_pickling_would_drop(monkeypatch):
    class Forgetful(learners.Rereads):
        def __getstate__(self):
            return vars(self) | {"w": 0 * self.w}

    stop_midway(table := of(Forgetful), "out.h5", monkeypatch)
    assert_same_bits(fastkf.run(table, "out.h5"), fastkf.run(table, "whole.h5"))


FAILING = {
    "overflow": lambda self, z: 0.1 + 1e-300 * float(2 + z[0] ** 2) ** (self.t / 2),
    "exp": lambda self, z: 0.1 / (1 + __import__("math").exp(self.t * z[0] / 2)),
    "zero": lambda self, z: 0.1 / int(1 + abs(z[0]) + (self.t < 300) - (z[1] > 1 > abs(z[0]))),
    "numpy's zero": lambda self, z: min(0.1, 1 / np.floor(abs(z[0]))),
    "singular": lambda self, z: 0.1 + 0 * np.linalg.inv(1 + np.eye(2) * (z[0] < 3)).sum(),
    "unstable": lambda self, z: 30.0 * (self.t > 200),
}


@pytest.mark.parametrize("name", FAILING)
def test_compiled_and_plain_agree_on_which_trials_diverge_and_when(name):
    def rate(self, z):
        return failing(self, z) if self.t > 140 else 0.1

    failing, kind = FAILING[name], type("Failing", (learners.Paced,), {"rate": rate})
    compiled, plain = (
        read(fastkf.run(of(kind, trials=16, **keys) | {"checkpoints": 700}, f"{len(keys)}.h5"))
        for keys in ({"compile": True}, {"compile": False, "doubling": False})
    )
    assert (plain["status"] == 2).any() == (name != "numpy's zero")
    np.testing.assert_array_equal(compiled["status"], plain["status"])
    np.testing.assert_array_equal(np.isnan(compiled["regret"]), np.isnan(plain["regret"]))


@pytest.mark.slow
@pytest.mark.parametrize("task", ["output", "state"])
@pytest.mark.parametrize(
    "kind", [learners.Moody, learners.FillsUp, learners.Outgrows, learners.Replays]
)
def test_a_trials_bits_do_not_depend_on_how_it_is_run(kind, task, monkeypatch):
    table = of(kind, 1000, 19, task)
    fastkf.run(table, "whole.h5", threads=1)
    stop_midway(table, "stopped.h5", monkeypatch)
    assert_same_bits(fastkf.run(table, "stopped.h5", threads=2), "whole.h5")
    fastkf.run(table | {"trials": 3}, "grown.h5")
    assert_same_bits(fastkf.run(table, "grown.h5"), "whole.h5")
    for number in range(2):
        run_sweep(load_sweep(table), Path("shards.h5"), shard=Shard(number, 2))
    assert_same_bits("shards.h5", "whole.h5")
    monkeypatch.setattr(backlog.Backlog, "_width", lambda *_: 4)
    assert_same_bits(fastkf.run(table, "narrow.h5"), "whole.h5")
    trace = fastkf.trace("whole.h5", trial=11, sweep=table)
    np.testing.assert_array_equal(trace["regret"], read("whole.h5")["regret"][0, 0, 11])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [learners.Moody, learners.FillsUp, *learners.QUEUEING])
def test_a_filter_has_the_same_bits_stepped_pickled_or_in_a_sweep(kind):
    trace = fastkf.trace(fastkf.run(table := of(kind, 400), "out.h5"), sweep=table)
    keys = {"lags": 3, "method": kind, "scale": False, "intercept": False, "horizon": 400}
    whole, stepped, found = fastkf.OnlineFilter(2, **keys), fastkf.OnlineFilter(2, **keys), []
    for t, row in enumerate(trace["y"]):
        found.append(stepped.predict())
        stepped.update(row)
        stepped = pickle.loads(pickle.dumps(stepped)) if t in (0, 10, 250) else stepped
    np.testing.assert_array_equal(found, whole.run(trace["y"]))
    np.testing.assert_array_equal(found, trace["prediction"])


class Spawns(learners.Paced):
    """Its generators share their bits, and one is replaced by its child."""

    def start(self):
        self.bits = np.random.PCG64(1)
        self.rng, self.other = np.random.Generator(self.bits), np.random.Generator(self.bits)

    def rate(self, z):
        if self.t % 100 == 0:
            self.bits.advance(3)
            self.rng = self.rng.spawn(1)[0] if self.t > 200 else self.rng
        return 0.1 * (self.rng.random() + self.other.random())


class RealPart(learners.Rooted):
    def is_due(self):
        return self.t % 100 == 0

    def fit(self):
        return np.fft.ifft(np.fft.fft(super().fit())).real


@pytest.mark.parametrize("kind", [Spawns, RealPart])
def test_a_copy_of_an_object_does_what_it_would_have(kind, monkeypatch, caplog):
    stop_midway(table := of(kind), "stopped.h5", monkeypatch)
    assert_same_bits(fastkf.run(table, "stopped.h5"), fastkf.run(table, "whole.h5"))
    trace = fastkf.trace("whole.h5", trial=3, sweep=table)
    expected = plain_predictions(kind, trace["y"], trace["label"])
    np.testing.assert_allclose(trace["prediction"], expected, 1e-7, 1e-8)
    assert ("plain Python" in caplog.text) == (kind is Spawns) and "starts again" not in caplog.text
    test_a_filter_has_the_same_bits_stepped_pickled_or_in_a_sweep(kind)


def test_loading_a_filter_leaves_the_live_class_alone():
    class Live(learners.Linear):
        def predict(self, z):
            return super().predict(z)

    saved = pickle.dumps(fastkf.OnlineFilter(1, method=Live))
    Live.predict = edited = lambda self, z: np.ones(1)
    before = learners.Linear.update
    assert not pickle.loads(saved).predict().any()
    assert Live.predict is edited and learners.Linear.update is before


class Late(learners.Paced):
    def rate(self, z):
        return 0.1 / (1 + np.median(z**2)) if self.t > 300 else 0.1


class Drifting(learners.Paced):
    """Its one way gives the same with either function, until late in the run."""

    def rate(self, z):
        return 0.1 / (1 + np.median(np.r_[1.0, 1.0, np.maximum(1, self.t - 300)]))


@pytest.fixture
def _faulty_tracer(monkeypatch):
    monkeypatch.setitem(functions.FUNCTIONS, np.median, np.mean)


@pytest.mark.usefixtures("_faulty_tracer")
@pytest.mark.parametrize(("kind", "step"), [(Late, 300), (Drifting, 699)])
def test_a_case_that_fails_a_check_is_computed_again_as_plain_python(kind, step, caplog):
    table = of(kind)
    table["learners"]["b"] = {}
    fastkf.run(table | {"horizons": [100]}, "out.h5")
    fastkf.run(table := table | {"horizons": [100, 700]}, "out.h5")
    assert caplog.text.count(f"gives other numbers when compiled, at step {step}") == 1
    plain = table | {"learners": table["learners"] | of(kind, compile=False)["learners"]}
    assert_same_bits("out.h5", fastkf.run(plain, "plain.h5"))

    caplog.clear()  # the result remembers
    more = {"trials": 12}
    assert_same_bits(fastkf.run(table | more, "out.h5"), fastkf.run(plain | more, "plain.h5"))
    fastkf.trace("out.h5", "a", sweep=table)
    assert not caplog.text
    with pytest.raises(ValueError, match=r"compile is true, but .* other numbers"):
        fastkf.run(of(kind, compile=True), "strict.h5")


def test_a_redo_trusts_the_class_again(monkeypatch):
    def plain_cases():
        with h5py.File("out.h5") as file:
            return json.loads(file.attrs["fastkf_cases"]).get("plain")

    with monkeypatch.context() as patch:
        patch.setitem(functions.FUNCTIONS, np.median, np.mean)
        for number in range(2):
            run_sweep(load_sweep(of(Late, trials=16)), Path("out.h5"), shard=Shard(number, 2))
    assert plain_cases() == ["a"]
    shutil.copy("out.h5", "plain.h5")
    assert_same_numbers(fastkf.run(of(Late, trials=16), "out.h5", redo="a"), "plain.h5")
    assert not plain_cases()


@pytest.mark.usefixtures("_faulty_tracer")
def test_a_filter_that_fails_a_check_goes_on_in_python(caplog):
    class Predicting(learners.Linear):
        def predict(self, z):
            return self.w @ z + (np.median(z) if self.t >= 300 else 0.0)

    y = np.random.default_rng(0).normal(size=(500, 2))
    for kind in (Late, Predicting):
        whole, stepped, plain = (
            fastkf.OnlineFilter(2, method=kind, lags=3, horizon=500, **keys)
            for keys in ({}, {}, {"compile": False})
        )
        np.testing.assert_allclose(whole.run(y), expected := plain.run(y), 1e-9, 1e-12)
        for row, prediction in zip(y, expected, strict=True):
            np.testing.assert_allclose(stepped.predict(), prediction, 1e-9, 1e-12)
            stepped.update(row)
    # Its own count leaves out the first four labels, which the filter has dropped.
    assert caplog.text.count("gives other numbers when compiled, at step 304") == 4


@pytest.mark.slow
@pytest.mark.usefixtures("_faulty_tracer")
def test_workers_leave_the_lanes_and_check_as_this_machine_does(monkeypatch):
    import distributed

    monkeypatch.setenv("FASTKF_SAVE_SECONDS", "0.01")  # so that trials travel in mid-run
    table = of(learners.Moody, 1500)
    table["learners"] |= {"late": {"method": Late, "lags": 3}}
    table["learners"] |= {"queues": {"method": learners.Replays, "lags": 3}}
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(**local) as client:
        fastkf.run(table, "out.h5", scheduler=client)
    assert_same_bits("out.h5", fastkf.run(table, "here.h5"))


@pytest.mark.parametrize(
    ("kind", "words", "line"),
    [
        (learners.Slots, ["Slots is compiled."], None),
        (learners.Rooted, ["compiled, but for", "uses scipy.linalg.sqrtm"], "linalg.sqrtm"),
        (learners.Logs, ["Logs is compiled."], None),
        (learners.Dithers, ["Dithers is compiled."], None),
        (learners.Rereads, ["plain Python, at about", "self.sizes_seen", "maxlen"], "sizes_seen"),
        (learners.Skewed, ["uses self.rng", "hundreds at once"], "self.rng.gamma("),
        (learners.IsTrue, ["where == would compile"], "is True"),
    ],
)
def test_plan_and_the_notice_say_how_a_class_runs(kind, words, line, caplog):
    caplog.set_level(logging.INFO, "fastkf")
    planned = str(fastkf.plan(of(f"{learners.__file__}:{kind.__name__}")))
    for text in (planned, caplog.text) if line else (planned,):
        assert all(word in text for word in [kind.__name__, *words]), text
        if line:
            number = int(text.partition("learners.py, line ")[2].partition(":")[0])
            assert line in Path(learners.__file__).read_text().splitlines()[number - 1]


class Alternates(learners.Swap):
    """Its two arrays are one after every other step."""

    def update(self, z, label):
        super().update(z, label)
        self.t += 1
        if self.t % 2:
            self.before = self.w


def test_compile_true_refuses_a_class_that_needs_python_at_most_steps():
    for kind in (Alternates, learners.Rereads, learners.Skewed):
        with pytest.raises(ValueError, match="compile is true"):
            fastkf.run(of(kind, compile=True), "refused.h5")


class Resizes(learners.Linear):
    """It has another number of lags after every 40 steps."""

    def predict(self, z):
        return self.w @ z[: self.w.shape[1]]

    def update(self, z, label):
        super().update(z[: self.w.shape[1]], label)
        if self.t % 40 == 0:
            self.w = np.pad(self.w[:, :2], ((0, 0), (0, self.t // 40 % 3)))


def test_an_array_that_keeps_changing_shape_has_one_form_for_each():
    script = script_of(Resizes)
    assert compare(Resizes, 2000, script=script) > 0.9
    assert len(script.examples) < 8


def test_compiling_new_forms_stops_once_it_has_outweighed_the_steps(monkeypatch):
    monkeypatch.setattr(trial, "_FREE_EFFORT", 0)
    script = script_of(Resizes)
    assert compare(Resizes, 500, script=script) < 0.5
    assert len(script.examples) == 1


def test_a_class_whose_objects_are_all_unlike_says_so(caplog):
    class Nested(learners.Paced):
        def start(self):
            self.helper = type("Helper", (), {"rate": 0.1})()

        def rate(self, z):
            return self.helper.rate

    fastkf.run(of(Nested, 50, 1), "out.h5")
    assert caplog.text.count("no two of its objects are alike") == 1


def test_a_class_that_stays_in_python_late_in_a_run_says_so(caplog):
    fastkf.run(of(learners.HasAttr, 6000, 1), "out.h5")
    assert caplog.text.count("runs as plain Python") == 1 and "uses hasattr" in caplog.text
