"""What all methods have in common: lags, the paper's constants, queries and epochs."""

import math
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol

import numpy as np

from fastkf.common.errors import InputError
from fastkf.common.settings import FLAG, Table, choice, positive, whole
from fastkf.lanes.memory import BLOCK, Batch, Buffer, Fixed
from fastkf.lanes.program import Stage
from fastkf.learners.taps import SPAN, Signals

MAX_HORIZON = 10**12
EPOCH_ENDS = (2, 4, 16, 256, 2**16, 2**32, 2**64)
SCHEMES = ("block", "bernoulli", "periodic")
QUERY_KEYS = ("period", "queries")


class ProblemLike(Protocol):
    """What a learner may know: the sizes, and constants with one entry or one for each trial."""

    @property
    def task(self) -> str: ...
    @property
    def states(self) -> int: ...
    @property
    def outputs(self) -> int: ...
    @property
    def alpha0(self) -> np.ndarray: ...
    @property
    def sigma_bar(self) -> np.ndarray: ...
    @property
    def psi(self) -> np.ndarray: ...


def rows(problem: ProblemLike) -> int:
    return problem.outputs if problem.task == "output" else problem.states


class Epoch(NamedTuple):
    """A stretch of time with one freshly started learner. Without doubling there is only one."""

    number: int
    begin: int
    length: int  # the T that the learner is tuned for; the run may stop sooner
    lags: int = 0
    period: int = 0


class Demand(NamedTuple):
    """Roughly what a method takes for one trial."""

    operations: float  # multiply-adds a step
    numbers: int  # in memory


class Method(Table):
    """A way to predict. The base class stands for those with no lags and no labels."""

    method: str
    learns: ClassVar[bool] = False

    def check(self, task: str) -> None:
        """Refuse settings that make no sense for the task."""

    def resolved(self, task: str) -> dict[str, Any]:
        """Every setting in force, fit for JSON."""
        table = self.model_dump(exclude_none=True, exclude=set(QUERY_KEYS * (task == "output")))
        return {key: "inf" if value == math.inf else value for key, value in table.items()}

    def epochs(self, problem: ProblemLike, horizon: int) -> list[Epoch]:
        return [Epoch(0, 0, horizon)]

    def memory(self, problem: ProblemLike, epoch: Epoch) -> int:
        """How many past outputs the kernel reads."""
        return epoch.lags

    def ball(self, problem: ProblemLike) -> np.ndarray:
        """The radius of the projection."""
        return np.array([math.inf])

    def demand(self, problem: ProblemLike, epoch: Epoch) -> Demand:
        size = rows(problem) * epoch.lags * problem.outputs
        return Demand(size, size)

    def stage(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> Stage:
        """A fresh learner."""
        raise NotImplementedError

    def prediction(self, task: str, stage: Stage) -> Buffer:
        """Where the stage puts what is scored."""
        return stage.signals.prediction


class Tapped(Method):
    """A method that predicts from the last `lags` outputs."""

    lags: Annotated[int | str, whole(1, 100_000, "log", "theorem")] = "log"
    alpha0: Annotated[float | None, positive()] = None
    sigma_bar: Annotated[float | None, positive()] = None
    max_features: ClassVar[int] = 20_000

    def constant(self, problem: ProblemLike, name: str, user: str) -> np.ndarray:
        """The stated constant, or else the plant's. `user` is the key that needs it."""
        if (stated := getattr(self, name)) is not None:
            return np.array([stated])
        try:
            return np.asarray(getattr(problem, name))
        except InputError as error:
            reason = str(error).rstrip(".")
            raise InputError(f"{user} needs {name}, but {reason}. State {name}.") from None

    def contraction(self, problem: ProblemLike, user: str) -> np.ndarray:
        """1 − γ = α₀/(2σ̄)."""
        alpha0, sigma_bar = (self.constant(problem, n, user) for n in ("alpha0", "sigma_bar"))
        if (alpha0 >= 2 * sigma_bar).any():
            raise InputError(
                f"{user} needs alpha0 below 2·sigma_bar, but they are {alpha0.max():.4g} and "
                f"{sigma_bar.min():.4g}. State a smaller alpha0 or a larger sigma_bar."
            )
        return alpha0 / (2 * sigma_bar)

    def lags_by_trial(self, problem: ProblemLike, length: int) -> np.ndarray:
        if isinstance(self.lags, int):
            lags = np.array([float(self.lags)])
        else:
            rate = np.ones(1)
            if self.lags == "theorem":
                rate = -np.log1p(-self.contraction(problem, "lags = 'theorem'"))
            lags = np.maximum(1, np.floor(math.log(length) / rate))
        if lags.max() * problem.outputs > self.max_features:
            raise InputError(
                f"lags = {self.lags!r} gives {lags.max():,.0f} lags of {problem.outputs} outputs, "
                f"past the limit of {self.max_features:,} numbers for '{self.method}'. Give fewer."
            )
        return lags.astype(np.int64)

    def epochs(self, problem: ProblemLike, horizon: int) -> list[Epoch]:
        return [Epoch(0, 0, horizon, int(self.lags_by_trial(problem, horizon).max()))]


class Learner(Tapped):
    """A method that needs no model, and learns from labels."""

    period: Annotated[int | str, whole(1, 1000 * MAX_HORIZON, "sqrt")] = "sqrt"
    queries: Annotated[str, choice(*SCHEMES)] = "block"
    doubling: Annotated[bool, FLAG] = False
    learns: ClassVar[bool] = True

    def check(self, task: str) -> None:
        for key in QUERY_KEYS:
            if task == "output" and key in self.model_fields_set:
                raise InputError(
                    f"{key} is for the state task: the output task has a label at every step. "
                    "Remove it."
                )

    def epochs(self, problem: ProblemLike, horizon: int) -> list[Epoch]:
        ends = EPOCH_ENDS if self.doubling else (horizon,)
        epochs = []
        for number, (begin, end) in enumerate(zip((0, *ends), ends, strict=False)):
            if begin < horizon:
                lags = int(self.lags_by_trial(problem, end - begin).max())
                period = self.period if isinstance(self.period, int) else math.isqrt(end - begin)
                period = period if problem.task == "state" else 1
                epochs.append(Epoch(number, begin, end - begin, lags, period))
        return epochs


def blank_signals(batch: Batch, rows: int, past: Buffer, steps: int = BLOCK) -> Signals:
    """Room for a learner's labels and predictions. `features` is still to be filled in."""
    size = batch.size(rows)
    label, prediction = batch.lanes(steps, size), batch.lanes(steps, size)
    asked, push = batch.integers(steps), batch.lanes(SPAN, size)
    return Signals(size, batch.group(rows, SPAN), 0, Fixed(0), past, asked, label, prediction, push)
