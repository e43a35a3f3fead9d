"""No start-up cost earns a "within", and every "undecided" says why and what to run."""

import json
import re

import numpy as np
import pytest

import fastkf
from fastkf_analysis import fit, load
from fastkf_analysis.reading import grid
from fastkf_analysis.summary.baseline import zero_regret
from helpers import BOEING, RANDOM, SCALAR, UNSTABLE, sweep
from results import HORIZONS, made_up

ENVELOPES = {
    "log4": lambda T: np.log(T) ** 4,
    "sqrt": np.sqrt,
    "sqrt_log2": lambda T: np.sqrt(T) * np.log(T) ** 2,
}


def scatter(rng, rows, trials, size=0.1):
    return 1 + size * (rng.normal(size=trials) + rng.normal(size=(rows, trials)))


def assert_explained(found):
    if "undecided" in found["verdicts"].values():
        assert any(re.search(r"\b[Rr]un ", note) for note in found["notes"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ENVELOPES)
def test_no_start_up_cost_hides_growth_that_stands_above_the_noise(name):
    rng, fooled = np.random.default_rng(1), 0
    for _ in range(200):
        first, count = 10 ** rng.uniform(1, 10), rng.integers(2, 10)
        inner = np.sort(rng.uniform(0.2, 0.8, count - 2))
        T = first * 10 ** (rng.uniform(1, 2) * np.array([0, *inner, 1]))
        k = np.polyfit(np.log(T), np.log(ENVELOPES[name](T)), 1)[0] + rng.uniform(0.2, 0.7)
        start = 10 ** rng.uniform(-3, 6) * rng.lognormal(size=64)
        found = fit(T, start + (T[:, None] / T[-1]) ** k * scatter(rng, count, 64, 0.05))
        assert found["verdicts"][name] != "within"
        assert_explained(found)
        fooled += found["envelope_slopes"][name]["interval"][1] < 0.05
    assert fooled > 100  # the slope test alone


@pytest.mark.parametrize(
    ("law", "names"),
    [(np.log, ENVELOPES), (ENVELOPES["log4"], ENVELOPES), (np.sqrt, ["sqrt", "sqrt_log2"])],
)
def test_true_laws_are_still_within(law, names):
    rng = np.random.default_rng(2)
    for first in [1e3, *10 ** rng.uniform(3, 10, 40)]:
        T = first * np.geomspace(1, 100, count := rng.integers(3, 10))
        start = rng.choice([0, 1, 1000]) * law(T[0])
        found = fit(T, start + law(T)[:, None] * scatter(rng, count, 64))
        # A start-up cost of the curve's own size straightens it into a plain power.
        straightened = start == law(T[0]) and "a plain power of T fits" in str(found["notes"])
        assert {found["verdicts"][name] for name in names} == {"within"} or straightened


@pytest.mark.parametrize(
    ("T", "a", "k", "verdicts", "reason"),
    [
        ([2900, 3000], 0, 0.1, "uuu", "less than a decade"),
        ([10, 10_000, 90_000], 0, 1, "uuu", "less than a decade"),
        ([10, 30, 100], 0, 1, "ueu", "linear regret would pass"),
        ([30, 300, 3000], 0, 0.7, "ueu", "exceeds √T"),
        (HORIZONS, 1e6, 1, "uuu", "between the longer horizons"),
        ([1000, 100_000], 1e6, 1, "uuu", "Run T = 10,000 too"),
        ([1000, 99_999, 100_000], 1e6, 1, "uuu", "no horizon well between"),
        (HORIZONS, 0, 0.55, "euw", "on both sides of 0.05"),
    ],
)
def test_each_doubt_has_its_note(T, a, k, verdicts, reason):
    noise = scatter(np.random.default_rng(3), len(T), 25)
    found = fit(T, a + np.array(T)[:, None] ** k * np.hstack([noise, 2 - noise]))
    assert "".join(verdict[0] for verdict in found["verdicts"].values()) == verdicts
    assert reason in " ".join(found["notes"])
    assert_explained(found)


def judged(result):
    row = result.summary().iloc[0]
    return "".join(row[f"verdict_{name}"][0] for name in ENVELOPES), row["notes"]


def test_losing_to_zero_is_not_within_whichever_way_zero_is_known():
    def curve(k, t):
        return 1e-3 * t if k else 1e3 + np.log(t)

    table = sweep(system=SCALAR, horizons=HORIZONS, trials=20)
    assert judged(made_up(table, curve))[0] == "www"
    for result in (
        made_up(table, curve, "stored.h5", zero_regret=np.array([[1.0, 10, 100]])),
        made_up(table | {"learners": {"a": {}, "b": {"method": "zero"}}}, curve, "measured.h5"),
        made_up(table | {"system": SCALAR | {"A": 0.05}}, curve, "matrices.h5"),
    ):
        verdicts, notes = judged(result)
        assert verdicts == "uuu"
        assert "that predicting 0 has" in notes


@pytest.mark.parametrize(
    ("task", "system"), [("output", RANDOM), ("state", BOEING), ("output", UNSTABLE)]
)
def test_the_stored_matrices_give_the_regret_that_zero_has(task, system):
    table = sweep(task, system, [200_000], 16, {"zero": {"method": "zero"}})
    measured = load(fastkf.run(table, "out.h5")).final("zero")
    result = made_up(table | {"learners": {"a": {}}}, lambda k, t: t)
    exact = zero_regret(result, grid.points(result), ["a"])
    assert exact[0] == pytest.approx(measured.mean(), rel=0.02)


@pytest.mark.parametrize("horizons", [HORIZONS, HORIZONS[::2]])
def test_late_losses_tell_a_start_up_cost_from_slow_growth(horizons):
    def hidden(k, t):  # a start-up cost that grows slowly with T, as lags do, over a linear loss
        return 1e3 * np.log(t[..., -1:]) + 0.01 * t

    table = sweep(system=SCALAR, horizons=horizons, trials=20)
    verdicts, notes = judged(made_up(table, hidden))
    assert verdicts == "eee"
    assert "what each run adds after it grows faster" in notes
    verdicts, notes = judged(made_up(table, lambda k, t: 1e3 + np.log(t), "slow.h5"))
    assert verdicts == "www"
    assert "Undecided" not in notes


def test_a_cost_that_falls_does_not_make_a_logarithm_look_like_hidden_growth():
    T, noise = np.geomspace(1e3, 1e5, 5), scatter(np.random.default_rng(0), 5, 64, 0.05)
    falling = 100 * (1e3 / T[:, None]) ** 2
    assert fit(T, (falling + 0.3 * np.log(T[:, None]) ** 3) * noise)["verdicts"]["log4"] == "within"
    assert fit(T, (falling + 200 + 0.002 * T[:, None]) * noise)["verdicts"]["log4"] != "within"


@pytest.mark.parametrize(("power", "key"), [(0.37, "log4"), (0.12, "log4"), (0.66, "sqrt_log2")])
def test_a_plain_power_that_the_data_can_tell_is_not_within(power, key):
    T = np.geomspace(1e3, 1e5, 9)
    found = fit(T, T[:, None] ** power * (1 + 0.01 * np.random.default_rng(0).normal(size=(9, 64))))
    assert found["envelope_slopes"][key]["interval"][1] < 0.05  # the slope test alone
    assert found["verdicts"][key] == "undecided"
    assert "a plain power of T fits the horizons clearly better" in str(found["notes"])


def test_a_small_power_exceeds_log4_at_the_horizon_that_is_named():
    def judge(top):
        T = top * np.array([0.01, 0.1, 1])
        return fit(T, T[:, None] ** 0.3 * scatter(np.random.default_rng(0), 3, 8))

    found = judge(1e5)
    assert found["verdicts"]["log4"] == "within" and found["or_power"] == ["log4"]
    deciding = found["log4_deciding_horizon"]
    assert f"by T = {deciding:,.0f} its slope would tell" in " ".join(found["notes"])
    assert judge(deciding / 100)["verdicts"]["log4"] != "exceeds"
    assert judge(deciding * 100)["verdicts"]["log4"] == "exceeds"


def test_every_headline_says_where_the_data_cannot_tell_a_power_from_a_logarithm():
    def curve(k, t):
        return 10 * (np.log(t + 1) ** 2 if k else t**0.2)

    table = sweep(system=SCALAR, horizons=HORIZONS[::2], trials=20, learners={"a": {}})
    result = made_up(table, curve)
    folder = result.report("r").parent
    assert "within, or $T^{0.20}$" in result.to_latex()
    assert ">within, or T^0.20</td>" in (folder / "index.html").read_text()
    assert result.summary().or_power.item() == "log4"
    assert (folder / "summary.csv").read_text().endswith(",log4\n")
    told = made_up(table | {"horizons": HORIZONS}, lambda k, t: curve(1, t), "told.h5")
    assert judged(told)[0] == "www" and "within, or" not in told.to_latex()


def test_a_floor_that_outgrows_the_envelope_rules_within_out():
    learners = {"a": {"method": "rls", "lags": 4}, "b": {"method": "rls", "lags": 12}}
    plant = {"A": 0.9, "C": 1, "W": 1, "V": 1}
    table = sweep("output", plant, np.geomspace(1e3, 1e5, 7).round(), 64, learners)
    found = load(fastkf.run(table, "out.h5")).summary()
    assert found.exponent["a"] < 0.3 and list(found.verdict_log4) == ["exceeds", "within"]
    assert "its exact floor grows faster" in found.notes["a"]


@pytest.mark.parametrize(("x0", "verdict"), [(1e4, "exceeds"), (1e11, "undecided")])
def test_linear_regret_after_a_far_start_is_not_within(x0, verdict):
    learners = {"a": {"method": "kalman", "model": {"A": 0.5}}}
    table = sweep("output", SCALAR | {"x0": x0}, HORIZONS, 16, learners)
    row = load(fastkf.run(table, "out.h5")).summary().loc["a"]
    assert row.exponent < 0.01 and row.verdict_log4 == verdict
    assert "a start-up cost is nearly all of the regret" in row.notes


def test_the_power_of_log_t_has_an_interval_that_covers_it():
    T, rng, covered = np.geomspace(1e3, 1e12, 10), np.random.default_rng(0), 0
    for _ in range(100):
        law = fit(T, 3 * np.log(T)[:, None] ** 2.5 * scatter(rng, 10, 64))["overall"]["log_k"]
        low, high = law["k_interval"]
        covered += low < 2.5 < high
        assert high - low < 0.5
    assert covered >= 88


def test_the_report_tells_of_floors_rollouts_and_code():
    source = "<script>raise SystemExit</script>"

    def changes(stored):
        stored.update(rollout="thinned", gap=256, ahead=3, horizons=[10**12])
        code = {"source": source, "digest": "abc"}
        stored["learners"]["b"] = {"method": "f.py:<C>", "steady": [1], "code": code}

    exact = {"floor": [[9e8], [1e8]], "curvature": [[2.0], [2.0]], "alpha0": [[0.1], [np.nan]]}
    table = sweep("state", learners={"a": {}, "b": {}}, trials=20)
    result = made_up(table, lambda k, t: t / 1000, changes=changes, notes=["No Γ: ρ = 1."], **exact)
    page = result.report("r").read_text()
    summary = json.loads((result.path.parent / "r/summary.json").read_text())
    assert [summary[key] for key in ("rollout", "gap", "ahead")] == ["thinned", 256, 3]
    assert summary["notes"] == ["No Γ: ρ = 1."]
    a, b = (" ".join(summary["cases"][name]["notes"]) for name in "ab")
    assert re.search(r"floor is 9\d% of the excess", a) and "floor" not in b
    for words in ("No Γ: ρ = 1.", "run as 256 steps", "3-step Kalman", "f.py:&lt;C&gt;"):
        assert words in page
    assert not re.search("script|<C>", page)
