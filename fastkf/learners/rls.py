"""`rls`: exact ridge regression, one label at a time."""

from typing import Annotated, ClassVar

import numpy as np

from fastkf.kernels import rls
from fastkf.kernels.batch import Batch, Stage
from fastkf.kernels.taps import Signals
from fastkf.learners.base import Demand, Epoch, Learner, Setting, rows
from fastkf.settings import positive


class Ridge(Learner):
    """The settings of least squares on z, which `subspace` also falls back on."""

    ridge: Annotated[float | None, positive()] = None
    lag_decay: Annotated[float, positive(most=1)] = 1.0
    max_features: ClassVar[int] = 2000

    def prior(self, setting: Setting, lags: int, features: int) -> np.ndarray:
        """One over each feature's penalty. A feature beyond the lags is an intercept."""
        m = lags * setting.outputs
        if self.ridge is None:
            ridge = m * self.constant(setting, "alpha0", "ridge, if left out,")
        else:
            ridge = np.array([self.ridge])
        weights = np.repeat(self.lag_decay ** (2.0 * np.arange(lags)[::-1]), setting.outputs)
        return np.append(weights, [1e4] * (features - m)) / ridge[:, None]

    def demand(self, setting: Setting, epoch: Epoch) -> Demand:
        m, d = epoch.lags * setting.outputs, rows(setting)
        self.prior(setting, 1, setting.outputs)
        return Demand(
            d * m + (2.5 * m * m + 2 * d * m) * min(1, 8 / epoch.period), m * (m // 2 + d)
        )

    def start(self, batch: Batch, setting: Setting, epoch: Epoch, signals: Signals) -> rls.State:
        m = signals.features
        diagonal = batch.each(self.prior(setting, epoch.lags, m))
        return rls.State(batch.lanes(signals.rows, m), batch.lanes(m * (m - 1) // 2 + 1), diagonal)


class LeastSquares(Ridge):
    forgetting: Annotated[float, positive(most=1)] = 1.0

    def stage(self, batch: Batch, setting: Setting, epoch: Epoch, signals: Signals) -> Stage:
        prior = batch.each(self.prior(setting, epoch.lags, signals.features))
        settings = rls.Settings(prior, self.forgetting, batch.lanes(1, signals.features))
        return Stage(rls.learn, settings, self.start(batch, setting, epoch, signals), signals)
