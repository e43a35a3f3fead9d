"""Bring the state of a pickled `OnlineFilter` up to date."""

from typing import Any

import numpy as np

from fastkf.common import unpickling
from fastkf.common.errors import InputError
from fastkf.lanes import weights
from fastkf.online.channels import CHANNEL
from fastkf.online.correction import FIRST_SEARCH, memory

VERSION = 4


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    if state["version"] > VERSION:
        raise InputError("This filter was pickled by a newer fastkf. Upgrade to load it.")
    if "whole" in state:  # which wraps that of a user's class
        state = unpickling.loads(state["whole"])
        if state["arguments"].get("compile"):  # it must load, however the class now runs
            del state["arguments"]["compile"]
        return state
    if state["version"] == 1:
        step = int(state["learners"]["learning"]["clock"][0])
        gaps = state["gaps"] | {"predictor": _scaling(state["gaps"]["predictor"])}
        state = state | {"step": step, "learners": _scaling(state["learners"]), "gaps": gaps}
    if state["version"] == 2:
        state = state | {"learners": _auto(state["learners"], state["step"])}
    return state


def _auto(saved: Any, step: int) -> Any:
    """`auto` has gained a safeguard, a learner of changes, and a history, which begins here."""
    learning = saved["learning"]
    for fields in learning["learners"]:
        if "next_search" in fields:
            fields["fit"] = fields["good"] = fields["taps"]
    if "drift" not in saved:
        return saved
    fresh = {"learners": [{"check": step + 1}], "owner": 0, "origin": np.nan}
    tracks = _tracks(saved["drift"][0], learning["window"][-1], step)
    correction = step, step + FIRST_SEARCH, tracks, 0, np.zeros((1, 0, 1))
    return saved | {"correction": correction, "changes": {"learning": learning | fresh}}


def _tracks(drift: np.ndarray, newest: np.ndarray, step: int) -> np.ndarray:
    """A state's regression on its recent errors goes on. `newest` ends with the last labels."""
    tracks, means = memory.blank(len(drift), step), len(memory.RATES)
    for track, old, label in zip(tracks, drift, newest[-len(drift) :], strict=True):
        if old["count"]:
            track["count"], track["power"], track["means"] = 1, old["power"], old["means"]
            track["held"] = track["newest"] = track["mean"] = label
            track["coefficients"][:means] = old["weights"]
            track["covariance"][:means, :means] = old["inverse"]
            track["record"][weights.DEFICITS + 1 :] = weights.OUT
    return tracks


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
