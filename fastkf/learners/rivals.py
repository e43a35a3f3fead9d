"""What the published rivals have in common: a ridge, whose default follows the signals' units."""

from typing import Annotated, Any, ClassVar

import numpy as np

from fastkf.common.settings import positive
from fastkf.learners.base import Epoch
from fastkf.learners.scripted import Scripted
from fastkf.model.problem import Problem


class Rival(Scripted):
    """Its class is given `ridges`, one for each entry of z."""

    ridge: Annotated[float | None, positive()] = None
    max_features: ClassVar[int] = 2000
    usual_ridge: ClassVar[dict[str, float]]  # by task, over p times an output's innovations
    on_series: ClassVar[dict[str, Any]] = {"ridge": 1.0}  # whose channels have been scaled

    @classmethod
    def series_defaults(cls, given: dict[str, Any], task: str, scaled: bool) -> dict[str, Any]:
        return cls.on_series

    def is_scaled(self) -> bool:
        return self.ridge is None

    def revision(self, problem: Problem, epoch: Epoch) -> int:
        return any(getattr(self, key) is None for key in self.on_series)

    def constants(self, problem: Problem, epoch: Epoch) -> dict[str, np.ndarray]:
        sizes = self.sizes(problem, epoch)
        if self.ridge is not None:
            return {"ridges": np.full((1, sizes.features), self.ridge)}
        scales = problem.scales(epoch.lags)
        channels = scales.by_channel(self.usual_ridge[problem.task] * problem.outputs * scales.news)
        return {"ridges": problem.by_feature(channels, epoch.lags)[:, sizes.order]}
