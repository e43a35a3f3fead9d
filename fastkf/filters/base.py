"""What a filter provides."""

from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from fastkf.common.settings import Schema
from fastkf.lanes.memory import Batch, Buffer
from fastkf.lanes.program import Cost, Stage
from fastkf.model.keys import PLANT
from fastkf.model.problem import Problem


class Estimate(NamedTuple):
    """A filter in the lanes. What it keeps is the `state` of its stages."""

    stages: list[Stage]
    prediction: Buffer  # [step]: of the truth, in its first `problem.rows` entries
    states: Buffer | None = None  # [step]: x as predicted from the rows before, if it has that


class Filter(Schema):
    """Its fields are its keys in a sweep."""

    method: str

    back: ClassVar[int] = 0  # steps by which its rows are older still

    def stages(self, batch: Batch, problem: Any, rows: Buffer) -> Estimate:
        """`rows[step]` is (y, u) of step t − (H − 1), where H is `problem.ahead`. The prediction
        for step t may use the rows before that one, and what `problem.timing` allows besides.
        """
        raise NotImplementedError

    def cost(self, problem: Any) -> Cost:
        return Cost(problem.rows * problem.channels, problem.rows)

    def check(self, problem: Problem) -> None:
        """Refuse a problem that it cannot run on, before any work."""

    def resting_excess(self, truth: Any, belief: Any) -> np.ndarray:
        """In one step on stationary outputs, by plant. Unless it is known, none are thinned."""
        return np.full(1, np.nan)


class ModelFilter(Filter):
    """It is given the problem that it believes in: the true one, unless `model` says not."""

    model: Annotated[dict[str, Any] | None, PLANT] = None
