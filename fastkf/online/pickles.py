"""Bring the state of a pickled `OnlineFilter` up to date."""

from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.online.channels import CHANNEL

VERSION = 2


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    if state["version"] > VERSION:
        raise InputError("This filter was pickled by a newer fastkf. Upgrade to load it.")
    if state["version"] == 1:
        step = int(state["learners"]["learning"]["clock"][0])
        gaps = state["gaps"] | {"predictor": _scaling(state["gaps"]["predictor"])}
        return state | {"step": step, "learners": _scaling(state["learners"]), "gaps": gaps}
    return state


def _scaling(saved: Any) -> Any:
    return saved and saved | {key: _learning(saved[key]) for key in ("learning", "start")}


def _learning(saved: Any) -> Any:
    """Version 1 knew less of each channel, and `ogd` counted its own projections."""
    if not saved:
        return saved
    old = saved["outputs"]
    channels = np.zeros(len(old), CHANNEL)
    for name in old.dtype.names:
        channels[name] = old[name]
    channels["rows"] = np.where(old["count"] > 0, saved["clock"][0], 0)
    channels["first"] = old["mean"]
    for fields in saved["learners"]:
        fields.pop("projections", None)
    return saved | {"clock": np.append(saved["clock"], 0), "outputs": channels}
