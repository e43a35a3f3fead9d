"""The plot that `fastkf filter` draws."""

from pathlib import Path

import numpy as np

from fastkf.cli.filter.scorecard import Scorecard
from fastkf.cli.filter.targets import PLOT_MARK
from fastkf_analysis.figures import drawing, lettering

_CHANNELS = 8


def draw(card: Scorecard, names: list[str], kind: str, path: Path) -> None:
    shown = names[:_CHANNELS]
    middles, (errors, baseline) = card.history()
    recent = np.arange(card.rows - len(card.recent), card.rows)
    blue, orange = drawing.COLOURS[:2]
    with drawing.style():
        figure, panels = drawing.canvas(len(shown), 2, height=1.5 if len(shown) > 1 else 2.4)
        for k, (name, left, right) in enumerate(zip(shown, panels[::2], panels[1::2], strict=True)):
            left.plot(recent, card.recent[:, 0, k], ".", color="black", label="measured")
            left.plot(recent, card.recent[:, 1, k], color=blue, linewidth=1, label=kind)
            right.plot(middles, baseline[:, k], color=orange, label="last value")
            right.plot(middles, errors[:, k], color=blue)
            lettering.literal(left.yaxis.label, name, 18)
            left.locator_params(axis="x", nbins=4)
            right.locator_params(axis="x", nbins=5)
            drawing.fit_scale(right, ratio=30)
        of = f" ({len(shown)} of {len(names)} columns)" * (len(shown) < len(names))
        panels[0].set_title(f"The last {len(recent)} rows{of}")
        panels[1].set_title("RMSE along the file")
        for axes in panels[-2:]:
            axes.set_xlabel("row")
        handles = [*panels[0].lines, panels[1].lines[0]]
        figure.legend(handles=handles, loc="outside lower center", ncols=3)
        figure.savefig(path, format="png", metadata={"Software": PLOT_MARK})
