"""The regret of predicting 0: as stored, or from what else a result holds."""

import warnings
from typing import Any

import numpy as np

from fastkf_analysis.reading.datasets import Datasets
from fastkf_analysis.reading.grid import Point
from fastkf_analysis.statistics.averages import average


def zero_regret(result: Datasets, points: dict[str, Point], cases: list[str]) -> np.ndarray:
    """By horizon, on the one plant of these cases. NaN where nothing tells."""
    first = points[cases[0]]
    found = np.fmax.reduce(result.zero_regret[[result.cases.index(case) for case in cases]])
    for case, point in points.items():
        measured = point.settings.get("method") == "zero" and point.plant == first.plant
        if measured and np.isnan(found).any():
            found = np.where(np.isnan(found), average([result.final(case).T]).mean, found)
    plain = not result.sweep.keys() & {"ahead", "current", "data"}
    if np.isnan(found).all() and plain:
        return result.horizons * _stationary(first.settings["system"], result.task)
    return found


def _stationary(system: dict[str, Any], task: str) -> float:
    """The mean square of the steady filter's prediction, which predicting 0 loses at each step."""
    from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov

    if not {*"ACWV"} <= system.keys() or system["noise"] == "sinusoid" or "input_noise" in system:
        return np.nan
    A, C, W, V = (np.array(system[name]) for name in "ACWV")
    n, p = len(A), len(C)
    F, G = A, np.zeros((n, p))  # the closed loop, and how the output noise enters it
    if "K" in system:
        G = np.array(system["B"]) @ system["K"]
        F = A + G @ C
    elif "controller" in system:
        A_K, B_K, C_K = (np.array(system["controller"][name]) for name in "ABC")
        F, G = np.block([[A, system["B"] @ C_K], [B_K @ C, A_K]]), np.vstack([G, B_K])
    noise = block_diag(W, np.zeros((len(F) - n,) * 2)) + G @ V @ G.T
    try:
        with warnings.catch_warnings(action="error"):
            if np.abs(np.linalg.eigvals(F)).max() > 1 - 1e-9:
                return np.nan
            seen = solve_discrete_lyapunov(F, noise)[:n, :n] - solve_discrete_are(A.T, C.T, W, V)
    except (ValueError, Warning):
        return np.nan
    return max(float(np.trace(C @ seen @ C.T if task == "output" else seen)), 0)
