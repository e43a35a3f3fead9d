"""`subspace`: least squares on the few directions of z that predict the future.

Start at `algorithm`, the kernel. Its keys and its memory are here.
"""

from typing import Annotated, ClassVar

from fastkf.common.errors import InputError
from fastkf.common.settings import whole
from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Stage
from fastkf.learners.base import Demand, Epoch, Idling, Needs
from fastkf.learners.rls import Ridge
from fastkf.learners.subspace import algorithm
from fastkf.learners.taps import Signals
from fastkf.model.matrices import MAX_SIZE
from fastkf.model.problem import Problem


class Subspace(Ridge):
    order: Annotated[int | None, whole(1, MAX_SIZE)] = None
    future: Annotated[int | None, whole(1, 1000)] = None
    max_features: ClassVar[int] = 1000
    needs: ClassVar[Needs] = Needs(intercept="output")  # as all its features must be lags

    def check(self, task: str) -> None:
        if task != "state":
            raise InputError("method 'subspace' is for the state task. For outputs, use 'rls'.")
        super().check(task)

    def sizes(self, problem: Problem, epoch: Epoch) -> tuple[int, int, int]:
        """The order, the steps of future, and the length of the window (z, future)."""
        if problem.inputs and problem.ahead > 1:
            raise InputError("'subspace' takes known inputs or ahead, but not both. Use 'auto'.")
        order, p = (self.order or problem.states) + problem.constant_outputs, problem.channels
        future = self.future or max(4, -(-order // p) + 2)
        if future * p > self.max_features:
            raise InputError(
                f"future is {future} steps of {p} outputs, past the limit of "
                f"{self.max_features:,} numbers. Give a smaller future."
            )
        return min(order, p * future, p * epoch.lags), future, p * (epoch.lags + future)

    def between_labels(self, problem: Problem, epoch: Epoch) -> Idling:
        return "remembers"

    def epochs(self, problem: Problem, horizon: int, test: int = 0) -> list[Epoch]:
        return [
            e._replace(reach=self.sizes(problem, e)[1]) for e in super().epochs(problem, horizon)
        ]

    def demand(self, problem: Problem, epoch: Epoch) -> Demand:
        order, _, window = self.sizes(problem, epoch)
        operations, numbers, *_ = super().demand(problem, epoch)
        per_label = window * (window + 3 * order + order * problem.states) + 4 * order**3
        operations += window * problem.channels + per_label * epoch.labelled
        return Demand(operations, numbers + 3 * window**2)

    def stage(self, batch: Batch, problem: Problem, epoch: Epoch, signals: Signals) -> Stage:
        order, future, window = self.sizes(problem, epoch)
        n, p, m = problem.rows, problem.channels, signals.features
        both = 2 * order  # variates, of the past and of the future
        lanes, plain = batch.lanes, self.start(batch, problem, epoch, signals)
        settings = algorithm.Settings(
            begin=epoch.begin,
            outputs=batch.size(p),
            output_group=batch.group(p),
            future=future,
            window=window,
            order=order,
            factor=lanes(window, window),
            rotated=lanes(future * p, window),
            system=lanes(both, both),
            variates=lanes(both),
            gain=lanes(m),
        )
        state = algorithm.State(
            taps=lanes(n, m),
            next_fit=batch.integers(1),
            products=lanes(p, window),
            waiting=batch.integers(future),
            waiting_label=lanes(future, n),
            count=lanes(1),
            moments=lanes(window * (window + 1) // 2),
            label_moments=lanes(n, window),
            basis=lanes(both, window),
            penalty=lanes(both),
            gram=lanes(both, both),
            label_gram=lanes(n, both),
            coefficients=lanes(n, both),
            evidence=lanes(n, 2),
            plain=plain.taps,
            upper=plain.upper,
            diagonal=plain.diagonal,
        )
        state.next_fit.data[:] = 4 * m
        return Stage(algorithm.learn, settings, state, signals)
