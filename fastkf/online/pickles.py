"""Bring the state of a pickled `OnlineFilter` up to date."""

from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.lanes import weights
from fastkf.online import channels, outages
from fastkf.online.correction import FIRST_SEARCH, memory
from fastkf.online.guard import wild_values
from fastkf.usercode import pickling

VERSION = 5


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    if state["version"] > VERSION:
        raise InputError("This filter was pickled by a newer fastkf. Upgrade to load it.")
    if "whole" in state:  # which wraps that of a user's class
        state = pickling.loads(state["whole"])
        if state["arguments"].get("compile"):  # it must load, however the class now runs
            del state["arguments"]["compile"]
    if state["version"] == 1:
        step = int(state["learners"]["learning"]["clock"][0])
        missing = state["gaps"] | {"predictor": _scaling(state["gaps"]["predictor"])}
        state = state | {"step": step, "learners": _scaling(state["learners"]), "gaps": missing}
    if state["version"] == 2:
        state = state | {"learners": _auto(state["learners"], state["step"])}
    if state["version"] < 5:
        state = state | {"review": {"line": _line(state), "whole": False}}
    return state


def _line(state: dict[str, Any]) -> dict[str, Any]:
    """Before version 5 no rows were kept to look back over."""
    options = state["arguments"]
    saved, missing = (_widened(state[key], options["outputs"]) for key in ("learners", "gaps"))
    known, states = saved["learning"]["outputs"], options.get("states") or 0
    missing["seen"] = known["rows"][: options["outputs"] * bool(states)] > 0
    if "correction" not in saved:
        return saved | {"gaps": missing}
    begin, search, old, made, histories = saved["correction"]
    tracks = _by_name(old, memory.blank(len(old), begin))
    tracks["spacing"] = np.maximum((state["step"] - begin) / np.maximum(tracks["count"], 1), 1)
    tracks["scatter"], tracks["persistence"][:, 2] = 1e3 * tracks["spacing"], 1e-300
    made = _by_name(made, np.zeros(made.shape, memory.MADE))
    columns = _by_name(saved["columns"], wild_values.blank(len(saved["columns"])))
    for end in ("low", "high"):
        columns[end] = np.r_[known[end], tracks[end][:states]]
    learners = {"levels": saved}
    if states:  # the fit of levels is new, so its track leans on that of changes at first
        changes = saved["changes"]["learning"]
        changes = changes | {"window": changes["window"][:, : len(known)]}
        fresh = {"learners": [{"check": state["step"] + 1}], "owner": 0, "reference": 0}
        levels = changes | fresh | {"origin": saved["learning"]["origin"]}
        learners = {"levels": {"learning": levels}, "changes": {"learning": changes}}
        learners["anchored"] = saved
        tracks, made, histories = (np.concatenate([one, one]) for one in (tracks, made, histories))
        deficits = tracks["record"][:states, weights.DEFICITS :]
        deficits[:], deficits[:, memory.SECOND] = weights.OUT, 0
    correction = begin, search, tracks, made, histories
    return learners | {"columns": columns, "gaps": missing, "correction": correction}


def _by_name(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The fields that both have. Regressors have gained four, and hedges a count."""
    kept = np.delete(np.arange(memory.REGRESSORS), slice(memory.PLAIN - 4, memory.PLAIN))
    for name in {*(old.dtype.names or ())} & {*(new.dtype.names or ())}:
        if old[name].shape == new[name].shape:
            new[name] = old[name]
        elif name == "hedges":
            new[name][..., :2], new[name][..., 2] = old[name], 1
        else:
            places: Any = (..., *np.ix_(*[kept] * new.dtype[name].ndim))
            new[name][places] = old[name]
    return new


def _widened(saved: Any, outputs: int) -> Any:
    """With what each `Learning` in it has gained. Its channels keep their scales."""
    if not isinstance(saved, dict):
        return saved
    if "clock" not in saved:
        return {key: _widened(value, outputs) for key, value in saved.items()}
    known = _by_name(saved["outputs"], np.zeros(len(saved["outputs"]), channels.CHANNEL))
    known["scale"], known["slopes"], known["bends"] = known["size"], np.inf, np.inf
    return saved | {"outputs": known, "gaps": np.zeros(outputs, outages.OUTAGE), "usual": 0}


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
    made = np.zeros((len(tracks), 1), memory.MADE)
    correction = step, step + FIRST_SEARCH, tracks, made, np.zeros((len(tracks), 0, 1))
    return saved | {"correction": correction, "changes": {"learning": learning | fresh}}


def _tracks(drift: np.ndarray, newest: np.ndarray, step: int) -> np.ndarray:
    """A state's regression on its recent errors goes on. `newest` ends with the last labels."""
    tracks, means = memory.blank(len(drift), step), len(memory.RATES)
    for track, old, label in zip(tracks, drift, newest[-len(drift) :], strict=True):
        if old["count"]:
            track["count"], track["power"], track["means"] = 1, old["power"], old["means"]
            track["held"] = track["newest"] = track["mean"] = label
            track["held_at"] = step - 1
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
    known = _by_name(saved["outputs"], np.zeros(len(saved["outputs"]), channels.CHANNEL))
    known["rows"] = np.where(known["count"] > 0, saved["clock"][0], 0)
    known["first"] = known["mean"]
    for fields in saved["learners"]:
        fields.pop("projections", None)
    return saved | {"clock": np.append(saved["clock"], 0), "outputs": known}
