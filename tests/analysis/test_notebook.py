"""Tables, comparisons and figures, as they are used from Python."""

import io
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib import font_manager
from matplotlib.figure import Figure

import fastkf
from fastkf_analysis import load
from fastkf_analysis.report.write import write_report
from fastkf_analysis.statistics import paired
from helpers import RANDOM, SCALAR, python, read, sweep
from results import HORIZONS, made_up


def power(k, t):
    return (k + 1) * t**0.75


def gridded(learners, grid, task="output", system=RANDOM, **rest):
    return made_up(sweep(task, system, HORIZONS, 12, learners, grid=grid), power, **rest)


def test_tables_hold_the_files_numbers_and_pairing_narrows_the_interval():
    table = sweep(horizons=[100, 300], trials=40, grid={"learners.a.step": [1, 1.5]})
    result, stored = load(fastkf.run(table, "out.h5")), read("out.h5")
    runs = result.to_dataframe()
    columns = "case learner step horizon trial regret excess status queries"
    assert " ".join(runs) == f"{columns} loss test_loss test_excess"
    chosen = runs.query("step == 1.5 and horizon == 100 and status == 'done'")
    np.testing.assert_array_equal(chosen.excess, stored["excess"][1, 0, :, -1])
    a, b = stored["regret"][:, -1, :, -1]
    np.testing.assert_allclose(result.summary().regret, [a.mean(), b.mean()])

    found = result.compare("a[step=1]", "a[step=1.5]").loc[300]
    ends = found[["difference_low", "difference_high"]]
    np.testing.assert_allclose(ends, scipy.stats.ttest_rel(a, b).confidence_interval())
    assert np.ptp(ends) < np.ptp(scipy.stats.ttest_ind(a, b).confidence_interval()) / 2
    for r in (found.ratio_low, found.ratio_high):
        assert scipy.stats.ttest_1samp(a - r * b, 0).pvalue == pytest.approx(0.05)


@pytest.mark.parametrize("trials", [5, 50])
@pytest.mark.parametrize("unit", [1, 1e300])
def test_paired_intervals_cover_the_truth_95_times_in_100(trials, unit):
    rng = np.random.default_rng(trials)
    shared, *own = np.exp(0.3 * rng.normal(size=(3, 600, trials)) - 0.045)
    pairs = zip(3 * unit * shared * own[0], 2 * unit * shared * own[1], strict=True)
    found = pd.DataFrame([paired.compare(a, b) for a, b in pairs])
    for name, truth in {"difference": unit, "ratio": 1.5}.items():
        assert (
            0.92 < ((found[f"{name}_low"] < truth) & (truth < found[f"{name}_high"])).mean() < 0.98
        )


def test_a_ratio_to_a_mean_that_may_be_zero_has_no_bounds():
    found = paired.compare(np.array([5.0, 6, 7, np.nan]), np.array([-1.0, 2, 0, 1]))
    assert found[3:] == (pytest.approx(18), -np.inf, np.inf, 3)


def test_the_ranking_names_ties_and_leaves_out_what_diverged():
    table = sweep(horizons=[1000], trials=30, learners={name: {} for name in "abcd"})
    status = np.ones((4, 1, 30), np.int8)
    status[3, 0, 5] = 2
    result = made_up(table, lambda k, t: [1.01, 1, 1, 0.1][k] * t, status=status)
    page = write_report(result, result.path.parent / "r").read_text()
    (ranking,) = pd.read_json("r/summary.json", typ="series")["rankings"]
    assert [sorted(ranking["order"][:2]), ranking["order"][2:]] == [["b", "c"], ["a"]]
    assert (ranking["ties"], ranking["unranked"]) == ([ranking["order"][:2]], ["d"])
    assert page.count("cannot be told apart") == 1
    with pytest.warns(UserWarning, match="1 runs of 'd' diverged"):
        assert result.compare("a", "d").trials.item() == 29


def test_grid_keys_become_typed_columns_whatever_the_names():
    np.savez(file := "p,step=1].npz", **SCALAR)
    odd = "x[step=2,lags=3]"
    learners = {odd: {}, "y[lags=9]": {"method": "rls"}, "k": {"method": "kalman"}}
    grid = {
        f"learners.{odd}.step": [1, 0.1 + 0.2],
        f"learners.{odd}.lags": [2, 3],
        f"learners.{odd}.radius": [np.inf, "theorem"],
        f"learners.{odd}.doubling": [True],
        f"learners.{odd}.queries": ["block"],
        f"learners.{odd}.period": [7],
        "learners.k.model.A": [[[0.5]]],
        "system.period": [7],
        "system.file": [file],
        "system.V": [1, 2.5],
    }
    table = gridded(learners, grid, "state", {"noise": "sinusoid"}).summary()
    assert list(table.learner.unique()) == list(learners)
    first, last = table.iloc[0], table.iloc[-1]
    expected = {"step": 1.0, "lags": 2, "radius": np.inf, "doubling": True, "period": 7}
    expected |= {"learner.queries": "block", "system.period": 7, "file": file, "V": 1.0}
    assert first[list(expected)].to_dict() == expected
    assert (last["model.A"], last["system.period"], pd.isna(last.period)) == (((0.5,),), 7, True)
    assert set(table.step.dropna()) == {1, 0.1 + 0.2}
    kinds = [str(table[key].dtype) for key in ("step", "lags", "doubling", "V", "radius")]
    assert kinds == ["float64", "Int64", "boolean", "float64", "object"]


def test_a_users_key_is_not_taken_for_the_plants_nor_text_for_a_number():
    def changes(stored):
        stored["learners"] = {
            f"{name[:-1]},tag={tag}]": keys | {"method": "f.py:C", "rho": 0.5, "tag": tag}
            for name, keys in stored["learners"].items()
            for tag in ("1", "a,b=]")
        }

    table = gridded({"a": {}}, {"system.rho": [0.5, 0.8]}, changes=changes).summary()
    assert table[["rho", "tag"]].values.tolist() == [
        [rho, tag] for rho in (0.5, 0.8) for tag in ("1", "a,b=]")
    ]


def test_names_stay_text_in_latex_and_in_notebooks():
    result = gridded({r"[a_b] 5% & \input{x} <i>": {}}, {})
    row = result.to_latex().splitlines()[5]
    name = r"{[}a\_b{]} 5\% \& \textbackslash{}input\{x\} \textless{}i\textgreater{}"
    assert row.startswith(name + " & $100{,}000$ & ")
    assert "&lt;i&gt;" in result._repr_html_()
    result.close()
    assert result._repr_html_() is None


def axes(count=1):
    return Figure().subplots(count)


def test_a_plot_draws_the_fitted_law_on_the_users_axes_and_changes_nothing_else():
    result, before = gridded({"_$x_$": {}, "b": {}}, {}), matplotlib.rcParams.copy()
    own = axes()
    assert result.plot(cases="_$x_$", ax=own) is own
    own.figure.savefig(io.BytesIO())
    assert dict.items(matplotlib.rcParams) == dict.items(before)
    x, y = own.lines[-1].get_data()
    np.testing.assert_allclose(y, x**0.75, rtol=0.03)
    name, median, law, _ = (text.get_text() for text in own.get_legend().get_texts())
    assert (name, median) == ("_$x_$", "median")
    constant, form = law.strip("$").split(r"\,")
    assert (float(constant), form) == (pytest.approx(y[0] / x[0] ** 0.75, rel=0.01), "T^{0.75}")


def test_grids_are_drawn_against_their_keys_and_plants_get_a_panel_each():
    steps = np.geomspace(0.01, 100, 13)
    result = gridded({"a": {}}, {"learners.a.step": steps, "system.rho": [0.5, 0.8]})
    means = result.summary().pivot(index="rho", columns="step", values="regret")
    np.testing.assert_allclose(result.plot(ax=axes()).collections[0].get_array(), means)
    line = result.plot("grid", result.cases[1::2], axes())
    np.testing.assert_allclose(line.lines[0].get_data(), [steps, means.loc[0.8]])
    assert (line.get_xscale(), line.get_xlabel()) == ("log", "step")
    both = result.plot("excess", "a", axes(2))
    assert [panel.get_title() for panel in both] == ["rho=0.5", "rho=0.8"]
    lost = gridded(
        {"a": {}},
        {"learners.a.step": [1, 2], "system.rho": [0.5, 0.8]},
        path="lost.h5",
        status=np.full((4, 3, 12), 2),
    )
    assert len(lost.plot("grid", ax=axes()).lines[0].get_xdata()) == 4  # crosses
    for arguments, words in [
        (["pie"], "Choose from"),
        (["queries"], "only in period"),
        (["run", "b"], "no case 'b'"),
    ]:
        with pytest.raises(ValueError, match=words):
            result.plot(*arguments)


def test_names_in_other_scripts_find_a_font():
    if not any("CJK" in path for path in font_manager.findSystemFonts()):
        pytest.skip("needs a Noto CJK font")
    drawn = gridded({"卡尔曼 칼만": {}}, {}).plot(ax=axes())
    with warnings.catch_warnings(action="error", category=UserWarning):  # of a missing glyph
        drawn.figure.savefig(io.BytesIO())


def test_pandas_and_matplotlib_wait_for_their_first_use():
    code = "import sys, fastkf_analysis; print({'pandas', 'matplotlib', 'scipy'} & {*sys.modules})"
    assert python(code) == "set()\n"
