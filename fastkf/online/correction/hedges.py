"""Move a prediction part of the way towards a value that it may or may not be about to take.

That is a surprising label, which may be a glitch or a new level, or a pulse that is due. How far it
moves is the least-squares share over earlier such occasions, with a prior. Each counts by its size,
but on average for no more than this one, so that one huge glitch does not settle it for good.
"""

from typing import Any

from numba.extending import register_jitable

_FADE = 0.05  # of the earlier occasions, at each new one


@register_jitable
def hedged(
    past: Any, made: Any, prediction: float, value: float, gate: float, prior: float, weight: float
) -> float:
    """`gate`, from 0 to 1, says how far this is such an occasion.

    `past` has Σ pull · error, Σ pull² and Σ gate², and `made` gets what `add_label` needs.
    """
    pull = gate * (value - prediction) if gate else 0.0
    made[0], made[1], made[2] = pull, prediction, gate
    own = weight * pull * pull
    alike = min(past[2] * pull * pull / past[1], 1.0) if past[1] else 0.0
    share = (alike * past[0] + prior * own) / (alike * past[1] + own) if own else 0.0
    return prediction + pull * min(max(share, 0.0), 1.0)


@register_jitable
def add_label(past: Any, made: Any, label: float) -> None:
    pull, error, kept = made[0], label - made[1], 1 - _FADE * made[2] ** 2
    past[0], past[1] = kept * past[0] + pull * error, kept * past[1] + pull * pull
    past[2] = kept * past[2] + made[2] ** 2
