"""Bring the state of a pickled `OnlineFilter` up to date."""

from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.online.channels import CHANNEL

VERSION = 3


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    if state["version"] > VERSION:
        raise InputError("This filter was pickled by a newer fastkf. Upgrade to load it.")
    if state["version"] == 1:
        step = int(state["learners"]["learning"]["clock"][0])
        gaps = state["gaps"] | {"predictor": _scaling(state["gaps"]["predictor"])}
        state = state | {"step": step, "learners": _scaling(state["learners"]), "gaps": gaps}
    if state["version"] == 2 and "whole" not in state:  # which wraps that of a user's class
        state = state | {"learners": _auto(state["learners"], state["step"])}
    return state


def _auto(saved: Any, step: int) -> Any:
    """`auto` has gained a safeguard and a learner of changes. Its correction starts afresh."""
    learning = saved["learning"]
    for fields in learning["learners"]:
        if "next_search" in fields:
            fields["fit"] = fields["good"] = fields["taps"]
    if "drift" not in saved:
        return saved
    fresh = {"learners": [{"check": step + 1}], "owner": 0, "origin": np.nan}
    return saved | {"correction": None, "changes": {"learning": learning | fresh}}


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
