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
    text = MARKS[row.verdict_log4].format(format(row.regret, ",.0f" if row.regret < 1e7 else ".0e"))
    return text + "†" * ("log4" in row.or_power)


def main(folder):
    defaults, tuning = (run(name, folder / f"{name}.h5") for name in ("rivals", "rivals-tuning"))
    best = tuning.summary().query("diverged == 0").groupby(["learner", "preset"]).regret.idxmin()
    cases = tuning.sweep["learners"]
    learners = {case: {"system": tuning.sweep["system"]} | cases[case] for case in best}
    tuned = run(defaults.sweep | {"learners": learners}, folder / "rivals-best.h5")
    usual, chosen = defaults.summary(), tuned.summary()
    for (learner, plant), case in best.items():
        default = usual.loc[f"{learner}[preset={plant}]"]
        print(f"{case:60} {cell(default):>12} → {cell(chosen.loc[case])}")
    print("Paired rankings:", tuned.report(folder / "rivals-best-report"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
