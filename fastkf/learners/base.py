"""What a method provides: `Method`, and `Learner` for those that take labels."""

import math
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.common.settings import ATTRIBUTES, FLAG, Schema, choice, whole
from fastkf.lanes.memory import WIDTH, Batch, Buffer
from fastkf.lanes.program import Stage
from fastkf.learners.taps import Signals, frozen_stage
from fastkf.model.problem import Problem, newest_first

MAX_HORIZON = 10**12
MAX_AHEAD = 10_000
EPOCH_ENDS = (2, 4, 16, 256, 2**16, 2**32, 2**64)
SCHEMES = ("block", "bernoulli", "periodic")
QUERY_KEYS = ("period", "queries")
FORGETS = "with forgetting, a fit never slows down"  # why its outputs cannot be thinned


Learned = dict[str, list[np.ndarray]]
"""By attribute, its value in each trial."""


class Epoch(NamedTuple):
    """A stretch of time with one freshly started learner. Without doubling there is only one."""

    number: int
    begin: int
    length: int  # the T that the learner is tuned for; the run may stop sooner
    lags: int = 0
    period: int = 0
    gap: int = 0  # the steps that are run for each period, if they are fewer
    switches: tuple[int, ...] | None = None  # if outputs are thinned: where the weight doubles
    test: int = 0  # steps after its end, on which it is scored but does not learn
    reach: int = 0  # past rows that it reads, beyond its lags
    tuned: bool = False  # whether `length` changes its steps, so that a shorter run is no prefix

    @property
    def weighted(self) -> bool:
        """Whether its labels come with weights."""
        return self.switches is not None

    @property
    def steps(self) -> float:
        """Roughly those that are run."""
        if self.switches:
            return self.switches[-1] - self.begin + self.length / 2 ** (len(self.switches) + 1)
        return self.length * (self.gap / self.period if self.gap else 1)

    @property
    def labelled(self) -> float:
        """Roughly the share of steps at which some lane of a tile has a label."""
        return min(1, WIDTH / (self.gap or self.period))


class Demand(NamedTuple):
    """Roughly what a method takes for one trial."""

    operations: float  # multiply-adds a step
    numbers: int  # in memory
    compiled: bool = True
    in_python: float = 0  # of those operations, the ones that stand for steps outside the lanes
    recorded: int | None = None  # numbers that `record` stores, if those are not its taps
    seeded: bool = False  # whether its trials would differ even on the same signals and labels
    manner: str | None = None  # how a user's class will run, in words


class Running(NamedTuple):
    """A method in the lanes. What it keeps is the `state` of its stages."""

    stages: list[Stage]
    prediction: Buffer
    learned: Callable[[], Learned] = dict  # what `record` names, once the stages have ended


Idling = Literal["idle", "holds", "remembers"]
"""Between labels, a method may go by z alone, or also hold its last label, or else change."""


class Load(NamedTuple):
    """After j labels, one more corrects the share `size`/j^`power` of its own error."""

    size: float
    power: float = 1.0


class Needs(NamedTuple):
    """What a learner asks of the steps that `OnlineFilter` puts around it."""

    guard: Literal["scales", "wild values", "none"] = "scales"
    intercept: Literal["feature", "output", "label mean"] = "feature"  # how it is given one
    lags: int | None = 24  # unless they are stated. None leaves them to the method
    scaled_labels: bool = False  # predicted outputs come to it in the units of z
    keeps_fit: bool = False  # behind "scales": its fit outlasts a channel's new scale


class Method(Schema):
    """A way to predict. Its fields are its keys in a sweep."""

    method: str

    learns: ClassVar[bool] = False
    uses_taps: ClassVar[bool] = False  # it learns the Θ of Θ z, which is `taps` in its state
    may_lag: ClassVar[bool] = False  # those can stay far from the best filter's for ever
    floor: ClassVar[str | None] = "best"  # the filter of its lags that it cannot beat

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> Running:
        """A fresh one, which reads z and its labels from `signals`."""
        raise NotImplementedError

    def demand(self, problem: Problem, epoch: Epoch) -> Demand:
        """Raises if its settings cannot be met on this problem."""
        size = problem.rows * problem.features(epoch.lags)
        return Demand(size, size)

    def epochs(self, problem: Problem, horizon: int, test: int = 0) -> list[Epoch]:
        return [Epoch(0, 0, horizon)]

    def check(self, task: str) -> None:
        """Refuse settings that make no sense for the task."""

    def resolved(self, task: str) -> dict[str, Any]:
        """Every setting in force, fit for JSON."""
        keys = self.model_dump(exclude_none=True, exclude=set(QUERY_KEYS * (task == "output")))
        return {
            k: "inf" if value == math.inf else value for k, value in keys.items() if value != []
        }

    def revision(self, problem: Problem, epoch: Epoch) -> int:
        """How often a release has changed its numbers on this problem."""
        return 0

    def is_scaled(self) -> bool:
        """Whether any of its defaults rests on the problem's `Scales`."""
        return False

    def figures(self, problem: Problem) -> dict[str, float]:
        """For a result: its ball's `radius`, and the plant's `alpha0` if its step rests on that."""
        return {"radius": math.inf, "alpha0": math.nan}

    def warnings(self, truth: Problem, epoch: Epoch, horizon: int, curvature: float) -> list[str]:
        """The trouble that theory predicts for it."""
        return []

    @property
    def recorded(self) -> list[str]:
        """The attributes that are stored at the end of each horizon."""
        return getattr(self, "record", None) or []

    # The rest is asked only for thinned rollouts.

    def between_labels(self, problem: Problem, epoch: Epoch) -> Idling:
        return "idle"

    def cannot_weigh(self) -> str | None:
        """Why one output cannot stand for many, if it cannot."""
        return None

    def load(self, problem: Any, epoch: Epoch) -> Load:
        """On the output task, and on the plant where it is largest."""
        return Load(0)

    def resting_excess(self, truth: Any, belief: Any, epoch: Epoch) -> np.ndarray:
        """In one step on stationary outputs. It is NaN where it cannot be computed well."""
        return truth.stationary.excess(self.floor or "best", epoch.lags)


class Tapped(Method):
    """A method that predicts from the last `lags` outputs."""

    lags: Annotated[int | str, whole(1, 100_000, "log", "theorem")] = "log"
    record: Annotated[list[str] | None, ATTRIBUTES] = None
    max_features: ClassVar[int] = 20_000
    no_taps: ClassVar[str] = ""  # why it has none to record

    def check(self, task: str) -> None:
        for name in self.recorded:
            if self.no_taps or name != "taps":
                has = f"no taps, as {self.no_taps}" if self.no_taps else "only 'taps'"
                raise InputError(f"record has '{name}', but '{self.method}' has {has}. Remove it.")

    def contraction(self, problem: Problem, user: str) -> np.ndarray:
        """1 − γ = α₀/(2σ̄). `user` is the key that needs it."""
        raise InputError(f"{user} needs the plant's constants, which this method does not take.")

    def chooses_lags(self) -> bool:
        """Whether it has been left to find how far back to look."""
        return False

    def wanted_lags(self, problem: Problem, length: int) -> np.ndarray:
        if isinstance(self.lags, int):
            return np.array([float(self.lags)])
        rate = np.ones(1)
        if self.lags == "theorem":
            rate = -np.log1p(-self.contraction(problem, "lags = 'theorem'"))
        return np.maximum(1, np.floor(math.log(length) / rate))

    def lags_by_trial(self, problem: Problem, length: int) -> np.ndarray:
        lags = self.wanted_lags(problem, length)
        if (count := problem.features(lags.max())) > self.max_features:
            raise InputError(
                f"lags = {self.lags!r} gives {lags.max():,.0f} lags and {count:,.0f} features, "
                f"past the limit of {self.max_features:,} for '{self.method}'. Give fewer."
            )
        return lags.astype(np.int64)

    def epochs(self, problem: Problem, horizon: int, test: int = 0) -> list[Epoch]:
        return [Epoch(0, 0, horizon, int(self.lags_by_trial(problem, horizon).max()))]


class Learner(Tapped):
    """A method that needs no model, and learns from labels."""

    period: Annotated[int | str, whole(1, 1000 * MAX_HORIZON, "sqrt")] = "sqrt"
    queries: Annotated[str, choice(*SCHEMES)] = "block"
    doubling: Annotated[bool, FLAG] = False
    learns: ClassVar[bool] = True
    uses_taps: ClassVar[bool] = True
    takes_weights: ClassVar[bool] = False
    needs: ClassVar[Needs] = Needs()

    @classmethod
    def series_defaults(cls, given: dict[str, Any], task: str, scaled: bool) -> dict[str, Any]:
        """Of its other keys on a measured series, where there is no model and T is not known."""
        return {}

    def depends_on_horizon(self, task: str) -> bool:
        return self.lags in ("log", "theorem")

    def arguments(self, task: str) -> dict[str, Any]:
        """Keys that give this learner again, even after a change of defaults."""
        return self.resolved(task)

    def with_code(self, item: Any) -> bytes | None:
        """A pickle of `item` that holds this learner's code, if fastkf itself does not have it."""
        return None

    def cannot_weigh(self) -> str | None:
        return None if self.takes_weights else f"'{self.method}' takes no weights on its labels"

    def load(self, problem: Any, epoch: Epoch) -> Load:
        """That of least squares."""
        return Load(problem.features(epoch.lags))

    def note_unused(self, stage: Stage, unused: np.ndarray) -> None:
        """These rows are left to other learners, and get no real labels here."""

    def note_shifts(self, stage: Stage, sizes: np.ndarray, passed: int) -> None:
        """Behind "wild values": levels have shifted, by a size for each channel and each extra
        feature. The shifts will have left z by step `passed`. It is then called with no steps.
        """

    def check(self, task: str) -> None:
        for key in QUERY_KEYS:
            if task == "output" and key in self.model_fields_set:
                raise InputError(
                    f"{key} is for the state task: the output task has a label at every step. "
                    "Remove it."
                )
        super().check(task)

    def epochs(self, problem: Problem, horizon: int, test: int = 0) -> list[Epoch]:
        """A schedule of queries knows where its last whole period ends."""
        asks, ends = problem.task == "state", EPOCH_ENDS if self.doubling else (horizon,)
        epochs = []
        for number, (begin, end) in enumerate(zip((0, *ends), ends, strict=False)):
            if begin < horizon:
                lags = int(self.lags_by_trial(problem, end - begin).max())
                period = self.period if isinstance(self.period, int) else math.isqrt(end - begin)
                period = period if asks else 1
                epochs.append(Epoch(number, begin, end - begin, lags, period, tuned=asks))
        return epochs

    def stage(self, batch: Batch, problem: Problem, epoch: Epoch, signals: Signals) -> Stage:
        """A kernel that predicts from `past` with its state's `taps`, and learns."""
        raise NotImplementedError

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> Running:
        late, own = problem.ahead > 1, signals
        if late:  # so what the kernel predicts is only for its own errors
            own = signals._replace(
                prediction=batch.scratch("unscored", signals.prediction.rows, signals.rows)
            )
        taps = (learn := self.stage(batch, problem, epoch, own)).state.taps
        stages = [frozen_stage(taps, signals)._replace(paired=True), learn] if late else [learn]
        return Running(
            stages, signals.prediction, lambda: as_learned(taps.by_trial(), problem, epoch)
        )


def as_learned(taps: np.ndarray, problem: Problem, epoch: Epoch) -> Learned:
    """Of a Θ for each lane, or one for all."""
    sizes = taps.shape[-1], epoch.lags, problem.channels, problem.inputs, problem.ahead
    return {"taps": list(taps[..., newest_first(*sizes)])}
