"""How long a plant and its Kalman filter can be run before rounding spoils the scores."""

import numpy as np

from fastkf.common.errors import InputError
from fastkf.model import growth, matrices, riccati
from fastkf.model.matrices import power
from fastkf.model.problem import LinearProblem
from fastkf.model.system import Loop

_UNIT = 2.0**-53  # of rounding
_NULL = 1e-13  # what rounding may leave of a zero eigenvalue of W
_CANCELLED = 1e-14  # and of a sum that is zero, beside its terms
_TOLERATED = 1e-4  # rounding's total excess, in units of the comparator's squared error a step
_GAIN_ERROR = 1e-3  # the most, as a share of Σ_t
_AMPLIFIED = 1e4  # a filter that magnifies rounding less than this is not at fault
_DIFFUSE, _FAR = 1e13, 1e24  # the most for P0, and for x0², in units of the innovations' variance
_UNSTABLE = 1e8  # by which a filter that is only given data may magnify them
_FORGETFUL = 0.99  # a plant of smaller spectral radius cannot outgrow its noise


def sensing(loop: Loop) -> np.ndarray:
    """H, with zeros for each output that no noise, input or start ever reaches.

    Else it would carry rounding errors, which a learner that ignores units takes for a signal.
    """
    silent = np.diagonal(loop.V, axis1=1, axis2=2) == 0
    if not silent.any():
        return loop.H
    sources = [matrices.factor(loop.W), loop.G @ matrices.factor(loop.V), loop.B]
    sources += [loop.x0, matrices.factor(loop.P0)]
    rows, terms = loop.H, np.abs(loop.H)
    for _ in range(loop.size):
        for source in sources:
            cancels = np.abs(rows @ source) <= _CANCELLED * (terms @ np.abs(source))
            silent = silent & cancels.all(axis=-1)
        if not silent.any():
            return loop.H
        rows, terms = rows @ loop.F, np.abs(rows) @ np.abs(loop.F)
    return np.where(silent[..., None], 0.0, loop.H)


def require_precise(problem: LinearProblem, filtered: bool) -> None:
    """Refuse a plant that is unstable, or a horizon by which rounding has grown too large.

    Unless `filtered`, the Kalman filter only makes outputs, and is never run on them.
    """
    loop, horizon = problem.loop, problem.horizon
    growth.require_stable(loop)
    _require_modest_start(problem)
    if loop.radius > _FORGETFUL and (longest := _plant_limit(problem)) < horizon:
        raise InputError(
            f"By T = {horizon:,} this plant's outputs are so large that rounding would "
            f"spoil the scores. Use horizons up to {_rounded_down(longest):,}."
        )
    variances = np.diagonal(loop.W, 0, 1, 2)
    excited = not loop.singular_W and (variances.min(1) > 1e-12 * variances.max(1)).all()
    if (excited and loop.stationary) or (longest := _filter_limit(problem, filtered)) >= horizon:
        return
    error = loop.F - problem.gains.by_step[:, min(longest, problem.gains.steps - 1)] @ loop.H
    cause, remedy = _cause(loop, error)
    raise InputError(
        f"{cause}, so by T = {horizon:,} rounding would spoil the comparator. "
        f"Use horizons up to {_rounded_down(longest):,}, or {remedy}."
    )


def require_stable_filter(problem: LinearProblem) -> None:
    """Of a plant that is not run, but only gives the comparator for some data."""
    _require_modest_start(problem)
    error = problem.loop.F - problem.gains.by_step[:, -1] @ problem.loop.H
    pole = float(matrices.spectral_radius(error).max())
    if pole > 1 + 1e-6 and (longest := int(np.log(_UNSTABLE) / np.log(pole))) < problem.horizon:
        cause, remedy = _cause(problem.loop, error)
        raise InputError(
            f"{cause}, so on data it would diverge. Use horizons up to {longest:,}, or {remedy}."
        )


def _require_modest_start(problem: LinearProblem) -> None:
    """The filter has to subtract it from the outputs, which leaves its rounding errors."""
    loop = problem.loop
    if not loop.start.any():
        return
    driven = growth.Doublings(loop.F, loop.W).after(loop.size).last
    seen = matrices.whitener(loop.V + matrices.carried(loop.H, driven)) @ loop.H
    for name, moment, most in (("P0", loop.P0, _DIFFUSE), ("x0", loop.x0 @ loop.x0.mT, _FAR)):
        size = power(seen, growth.remains(loop.F, moment, loop.size)).max() / loop.size
        if not size <= most:
            times = size / most if name == "P0" else np.sqrt(size / most)
            raise InputError(
                f"{name} is so large beside the noise that rounding would spoil the comparator. "
                f"Make it at least {times:.2g} times smaller."
            )


def _rounded_down(steps: int) -> int:
    unit = 10 ** max(len(str(steps)) - 3, 0)
    return int(steps // unit * unit)


def _cause(loop: Loop, error: np.ndarray) -> tuple[str, str]:
    """And its remedy. `error` is F − L H."""
    n = loop.states
    if loop.size > n and (pole := matrices.spectral_radius(error[:, n:, n:]).max()) > 1 - 1e-6:
        return f"The controller alone is not stable (a pole at {pole:.4g})", "a stable controller"
    if loop.singular_W or loop.stationary:
        pole = matrices.spectral_radius(error).max()
        return (
            "With singular noise this plant's Kalman filter knows part of the state exactly, and "
            f"is not stable there (A − LC has a pole at {pole:.4g})",
            "add a little noise to W and V, or give a moving average in its invertible form",
        )
    return "The Kalman filter's covariance grows without bound", "give a detectable (A, C)"


def _plant_limit(problem: LinearProblem) -> int:
    """Each step's rounding adds about 2⁻¹⁰⁶ ‖y‖² to the excess, or more if y is a difference."""
    loop = problem.loop

    def limit(S: np.ndarray) -> int:
        seen = matrices.whitener(S) @ loop.H

        def sound(stretch: growth.Stretch) -> bool:
            moment = stretch.last + matrices.carried(stretch.power, loop.start)
            size, terms = np.abs(power(seen, moment)), power(seen, _diagonal(moment)) / 100
            return bool(stretch.steps * _UNIT**2 * np.maximum(size, terms).max() <= _TOLERATED)

        return growth.longest(loop.F, growth.drive(loop), problem.horizon, sound)

    if not loop.singular_V and (steps := limit(loop.V)) >= problem.horizon:
        return steps  # S is at least V, which spares the gains
    return limit(riccati.innovation_covariance(loop, problem.gains.covariance))


def _filter_limit(problem: LinearProblem, filtered: bool) -> int:
    """Rounding errors move by F − L_t H, those of Σ_t and those of the filter's state alike."""
    loop, gains, reach = problem.loop, problem.gains, problem.forecast[0]
    spread = growth.spread(loop, problem.horizon)
    fresh = _diagonal(spread) * filtered
    least = 1e-12 * power(reach, _diagonal(spread)) * loop.stationary
    floor = np.trace(loop.V, axis1=1, axis2=2) * (problem.task == "output") + least
    scale, harmless = gains.errors.max(axis=1) + floor, _AMPLIFIED * power(reach, fresh)

    so_far = np.maximum.accumulate(gains.errors, axis=1)[:, np.r_[1 : gains.steps, -1]]
    so_far = _GAIN_ERROR * (so_far + np.reshape(floor, (-1, 1)))
    unit = _NULL if loop.singular_W else _UNIT

    def sound(steps: int, drift: np.ndarray) -> bool:
        size = power(reach, drift)
        return bool(((size <= harmless) | (steps * _UNIT**2 * size <= _TOLERATED * scale)).all())

    doubt = drift = np.zeros((loop.count, loop.size, loop.size))
    covariance = drift + loop.P0
    with np.errstate(all="ignore"):
        for t in range(min(gains.steps, problem.horizon)):
            error, leak = loop.F - gains.by_step[:, t] @ loop.H, loop.G - gains.by_step[:, t]
            terms = np.abs(error) @ np.abs(covariance) @ np.abs(error).mT
            covariance = error @ covariance @ error.mT + loop.W + leak @ loop.V @ leak.mT
            doubt = error @ doubt @ error.mT + _diagonal(terms) + _diagonal(covariance)
            covariance, doubt = (riccati.without_controller(loop, m) for m in (covariance, doubt))
            drift = error @ drift @ error.mT + fresh
            if (t < 256 or t % 16 == 0) and not (
                sound(t + 1, drift) and (unit * power(reach, doubt) <= so_far[:, t]).all()
            ):
                return t + 1 if t < 256 else t - 15
    if not filtered or gains.steps >= problem.horizon:
        return problem.horizon

    def later(s: growth.Stretch) -> bool:
        return sound(gains.steps + s.steps, s.power @ drift @ s.power.mT + s.last)

    return gains.steps + growth.longest(error, fresh, problem.horizon - gains.steps, later)


def _diagonal(stack: np.ndarray) -> np.ndarray:
    return np.abs(stack) * np.eye(stack.shape[-1])
