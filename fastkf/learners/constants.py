"""The paper's constants α₀ and σ̄, which a method takes from the plant unless they are stated."""

from typing import Annotated

import numpy as np

from fastkf.common.errors import InputError
from fastkf.common.settings import positive
from fastkf.learners.base import Tapped
from fastkf.model.problem import Problem


def is_alpha0(variances: np.ndarray, problem: Problem) -> bool:
    """Whether defaults that rest on these are what they were when all rested on the plant's α₀."""
    plain = not (problem.scales_vary or problem.inputs) and has_alpha0(problem)
    return plain and bool((variances == problem.alpha0).all())


def has_alpha0(problem: Problem) -> bool:
    """Singular noise makes it zero."""
    try:
        return problem.alpha0 is not None
    except InputError:
        return False


class Constants(Tapped):
    """A method that takes the paper's constants from the plant, unless they are stated."""

    alpha0: Annotated[float | str | None, positive("curvature")] = None
    sigma_bar: Annotated[float | None, positive()] = None

    def constant(self, problem: Problem, name: str, user: str) -> np.ndarray:
        """The stated constant, or else the plant's. `user` is the key that needs it."""
        if isinstance(stated := getattr(self, name), float):
            return np.array([stated])
        try:
            return np.asarray(getattr(problem, name))
        except InputError as error:
            reason = str(error).rstrip(".")
            raise InputError(f"{user} needs {name}, but {reason}. State {name}.") from None

    def convexity(self, problem: Problem, lags: int) -> np.ndarray:
        """α, the loss's curvature, which sets the step and the ridge."""
        if self.alpha0 is None:
            return problem.scales(lags).least
        if isinstance(self.alpha0, float):
            return np.array([self.alpha0])
        try:
            return problem.curvature(lags)
        except InputError as error:
            reason = str(error).rstrip(".")
            raise InputError(f"alpha0 is 'curvature', but {reason}. State a number.") from None

    def contraction(self, problem: Problem, user: str) -> np.ndarray:
        alpha0, sigma_bar = (self.constant(problem, n, user) for n in ("alpha0", "sigma_bar"))
        if (alpha0 >= 2 * sigma_bar).any():
            raise InputError(
                f"{user} needs alpha0 below 2·sigma_bar, but they are {alpha0.max():.4g} and "
                f"{sigma_bar.min():.4g}. State a smaller alpha0 or a larger sigma_bar."
            )
        return alpha0 / (2 * sigma_bar)
