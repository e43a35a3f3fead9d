"""`python sample_complexity.py sample-complexity.h5 figure.png`: least squares beside theory."""

import sys
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import fastkf
import fastkf_analysis


def above_floor(result: Any, case: str) -> tuple[np.ndarray, np.ndarray]:
    """The test excess less the floor, by horizon and trial, and its limit m·tr S/T."""
    k, T, plant = result.cases.index(case), result.horizons, result.sweep["system"]
    floor, features = result.floor[k] / T, result.lags[k] * len(plant["C"])
    S = result.expected_loss[k] / T + floor  # the trace, for the best filter with these lags
    return result.test_excess[k] - floor[:, None], features * S / T


def taps_error(result: Any, case: str) -> tuple[np.ndarray, np.ndarray]:
    """‖Θ − the Kalman filter's Θ‖², by horizon and trial, and its limit tr S · tr Γ⁻¹/T."""
    k, T = result.cases.index(case), result.horizons
    steps, lags = fastkf.trace(result, case), result.lags[k, -1]
    A, C, W, V, y = (steps[name] for name in "ACWVy")
    L = fastkf.steady_state(fastkf.LinearSystem(A, C, W, V)).gain
    target = np.hstack([C @ np.linalg.matrix_power(A - L @ C, s) @ L for s in range(lags)])
    errors = [result.learned(case, "taps", horizon) - target for horizon in T]
    z = np.hstack([y[s : s - lags] for s in range(lags)])
    S, spread = result.expected_loss[k] / T, np.trace(np.linalg.inv(z.T @ z / len(z)))
    return np.square(errors).sum(axis=(2, 3)), S * spread / T


def main(path: str, image: str) -> None:
    result = fastkf_analysis.load(path)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
    T = result.horizons
    for case in ("rls", "short"):
        found, theory = above_floor(result, case)
        bars = 1.96 * found.std(axis=1) / np.sqrt(result.trials)
        label = f"{case}, {result.lags[result.cases.index(case), -1]} lags"
        left.errorbar(T, found.mean(axis=1), bars, fmt="o", label=label)
        left.loglog(T, theory, "k:", label="theory" if case == "short" else None)
    squares, theory = taps_error(result, "rls")
    right.loglog(T, np.sqrt(squares.mean(axis=1)), "o", T, np.sqrt(theory), "k:")
    left.set(xlabel="length of training $T$", ylabel="test excess above the floor")
    right.set(xlabel="length of training $T$", ylabel="RMS error of the taps")
    left.legend()
    figure.savefig(image, dpi=150)


if __name__ == "__main__":
    main(*sys.argv[1:])
