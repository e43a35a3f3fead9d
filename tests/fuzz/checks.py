"""What must hold of any sweep. Each check is counted, so that one that never applies shows."""

import json
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pytest

import fastkf
import fastkf_analysis
from fastkf.common import identity
from fastkf.common.errors import InputError
from fastkf.engine.runner import run_sweep
from fastkf.engine.thinning import require_thinning_agrees
from fastkf.store.writer import Shard
from fastkf.sweep.workload import load_sweep
from fastkf_analysis.figures.kinds import KINDS
from fastkf_analysis.result import ResultError
from fuzz import experiments, sense
from fuzz.cases import Case
from fuzz.plants import pick
from helpers import assert_same_bits, read, stop_midway


def check(seed, figures=True):
    """In the current folder. Returns the count of each check that was made."""
    table, rng = experiments.draw(seed), np.random.default_rng([seed, 1])
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        made = Counter(powers=sense.no_power_is_within(np.random.default_rng([seed, 3])))
        if seed % 10 == 1:
            sense.thinned_agrees_with_full(np.random.default_rng([seed, 4]))
            made["thinned beside full"] += 1
        try:
            require_thinning_agrees(load_sweep(table))
        except InputError as error:
            assert "\n" not in str(error) and ". " in str(error), error  # a cause, and a remedy
            return made + Counter(refused=1)
        made["ran"], stored = 1, read(fastkf.run(table, "out.h5", threads=1))
        sense.excess_is_not_negative(stored)
        made["in other units"] += sense.units_change_only_units(table)
        assert not stored["suspect"].any()
        with fastkf_analysis.load("out.h5") as result:
            for case in result.cases:
                Case(table, result, stored, case, rng).check(made)
            made[_carry_on(table, rng)] += 1
            _tabulate(result)
            if figures:
                _draw(result)
        assert str(fastkf.plan(table, threads=1))
    return made


def _carry_on(table, rng):
    way = pick(rng, "resumed", "on another build", "in shards", "redone")
    fewer = table | {"trials": max(table["trials"] // 2, 1)}
    if way == "in shards":
        for number in rng.permutation(3).tolist():
            run_sweep(load_sweep(table), Path("again.h5"), threads=1, shard=Shard(number, 3))
    elif way == "redone":
        other = {"a": {"method": "zero"}, "grid": {}}
        grid = {key: values for key, values in table["grid"].items() if ".a." not in key}
        earlier = fewer | {"learners": table["learners"] | {"a": other["a"]}, "grid": grid}
        with suppress(InputError):  # `a` may have had a plant of its own
            fastkf.run(earlier, "again.h5", threads=1)
        fastkf.run(table, "again.h5", threads=1, redo="a")
    else:
        build = identity.build() if way == "resumed" else "another"
        with mock.patch.object(identity, "build", lambda: build), pytest.MonkeyPatch.context() as p:
            stop_midway(fewer, "again.h5", p)
        fastkf.run(table, "again.h5", threads=1)
    assert_same_bits("again.h5", "out.h5")
    return way


def _tabulate(result):
    assert len(result.summary()) == len(result.cases)
    assert len(result.to_dataframe()) == result.status.size
    assert result.to_latex() and result._repr_html_()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert len(result.compare(result.cases[0], result.cases[-1])) == len(result.horizons)


def _draw(result):
    folder = result.report("report").parent
    assert list(json.loads((folder / "summary.json").read_text())["cases"]) == result.cases
    for kind in KINDS.keys() - {path.stem for path in folder.glob("*.png")}:
        try:
            np.ravel(result.plot(kind))[0].figure.draw_without_rendering()
        except ResultError as error:
            assert KINDS[kind].needs and KINDS[kind].needs in str(error)
        plt.close("all")
