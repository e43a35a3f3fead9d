"""Print the findings' table of rivals: each at its defaults, and at its best of twelve settings.

The best is chosen on the seed of `rivals-tuning`, and then run on the seed of `rivals`.
"""

import sys
from pathlib import Path

import fastkf
import fastkf_analysis

MARKS = {"within": "**{}**", "exceeds": "{}", "undecided": "{}?"}


def run(sweep, path):
    return fastkf_analysis.load(fastkf.run(sweep, path))


def cell(row):
    return MARKS[row.verdict_log4].format(
        f"{row.regret:,.0f}" if row.regret < 1e7 else f"{row.regret:.0e}"
    )


def main(folder):
    defaults, tuning = (run(name, folder / f"{name}.h5") for name in ("rivals", "rivals-tuning"))
    tried = tuning.summary().query("diverged == 0")
    best = tried.groupby(["learner", "preset"]).regret.idxmin()
    cases = tuning.sweep["learners"]
    learners = {case: {"system": tuning.sweep["system"]} | cases[case] for case in best}
    tuned = run(defaults.sweep | {"learners": learners}, folder / "rivals-best.h5")
    usual, chosen = defaults.summary(), tuned.summary()
    for (learner, plant), case in best.items():
        default = f"{learner}[preset={plant}]"
        ratio = tuned.final(case)[-1].mean() / defaults.final(default)[-1].mean()
        print(f"{case:60} {cell(usual.loc[default]):>12} {cell(chosen.loc[case]):>12} {ratio:8.2g}")
    tuned.report(folder / "rivals-best-report")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
