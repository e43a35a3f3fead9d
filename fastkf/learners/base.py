"""What all methods have in common: lags, the paper's constants, queries and epochs."""

import math
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.common.settings import ATTRIBUTES, FLAG, Schema, choice, positive, whole
from fastkf.lanes.memory import WIDTH, Batch, Buffer
from fastkf.lanes.program import Stage
from fastkf.learners.taps import Signals, frozen_stage, newest_first
from fastkf.model.problem import BareProblem

MAX_HORIZON = 10**12
MAX_AHEAD = 10_000
EPOCH_ENDS = (2, 4, 16, 256, 2**16, 2**32, 2**64)
SCHEMES = ("block", "bernoulli", "periodic")
QUERY_KEYS = ("period", "queries")
FORGETS = "with forgetting, a fit never slows down"  # why its outputs cannot be thinned
MAX_RECORDED = 2**20  # numbers, of one attribute in one trial

Learned = dict[str, list[np.ndarray]]
"""By attribute, its value in each trial."""


def is_alpha0(variances: np.ndarray, problem: BareProblem) -> bool:
    """Whether defaults that rest on these are what they were when all rested on the plant's α₀."""
    plain = not (problem.scales_vary or problem.inputs) and has_alpha0(problem)
    return plain and bool((variances == problem.alpha0).all())


def has_alpha0(problem: BareProblem) -> bool:
    """Singular noise makes it zero."""
    try:
        return problem.alpha0 is not None
    except InputError:
        return False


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
    """A way to predict. The base class stands for those with no lags and no labels."""

    method: str
    learns: ClassVar[bool] = False
    sees_only_lags: ClassVar[bool] = True  # so that their floor binds it
    papers_lags: ClassVar[bool] = False  # its lags are the h of the paper's theorems
    may_lag: ClassVar[bool] = False  # its `taps` can stay far from the best filter's for ever
    needs_model: ClassVar[bool] = False

    def revision(self, problem: BareProblem, epoch: Epoch) -> int:
        """How often a release has changed its numbers on this problem."""
        return 0

    def is_scaled(self) -> bool:
        """Whether any of its defaults rests on the problem's `Scales`."""
        return False

    def is_random(self, problem: BareProblem, epoch: Epoch) -> bool:
        """Whether its trials would differ even on the same signals and labels."""
        return False

    def check(self, task: str) -> None:
        """Refuse settings that make no sense for the task."""

    def resolved(self, task: str) -> dict[str, Any]:
        """Every setting in force, fit for JSON."""
        keys = self.model_dump(exclude_none=True, exclude=set(QUERY_KEYS * (task == "output")))
        return {
            k: "inf" if value == math.inf else value for k, value in keys.items() if value != []
        }

    def epochs(self, problem: BareProblem, horizon: int) -> list[Epoch]:
        return [Epoch(0, 0, horizon)]

    def tested(self, problem: BareProblem, epoch: Epoch, horizon: int, test: int) -> Epoch:
        """Its last epoch, where a test phase follows."""
        return epoch._replace(test=test)

    def tuning(self, problem: BareProblem, epoch: Epoch) -> Epoch:
        """The epoch without what the method ignores. Runs that agree in this start alike."""
        return epoch._replace(length=0)

    def idle_between_labels(self, problem: BareProblem, epoch: Epoch) -> bool:
        """Whether it learns nothing, and remembers nothing, from a step without a label."""
        return True

    def holds_label(self, problem: BareProblem, epoch: Epoch) -> bool:
        """Whether its last label goes into its predictions, whatever z is."""
        return False

    def cannot_weigh(self) -> str | None:
        """Why one output cannot stand for many, if it cannot."""
        return None

    def load(self, problem: Any, epoch: Epoch) -> Load:
        """On the output task, and on the plant where it is largest."""
        return Load(0)

    def resting_excess(self, truth: Any, belief: Any, epoch: Epoch) -> np.ndarray:
        """In one step on stationary outputs: a filter's own, or the least that a learner's lags
        allow. It is NaN where it cannot be computed well.
        """
        return truth.stationary.excess("best", epoch.lags)

    def manner(self, problem: BareProblem, epoch: Epoch) -> str | None:
        """How a user's class will run, in words."""
        return None

    def distrust(self, distrusted: bool) -> None:
        """Whether a user's class must run as plain Python, as it failed a check when compiled."""

    def rests_on_alpha0(self) -> bool:
        """Whether its step comes from the plant's own α₀."""
        return False

    def memory(self, problem: BareProblem, epoch: Epoch) -> int:
        """How many past outputs the kernel reads."""
        return epoch.lags

    def ball(self, problem: BareProblem) -> np.ndarray:
        """The radius of the projection."""
        return np.array([math.inf])

    def demand(self, problem: BareProblem, epoch: Epoch) -> Demand:
        size = problem.rows * problem.features(epoch.lags)
        return Demand(size, size)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        """A fresh learner."""
        raise NotImplementedError

    def prediction(self, problem: BareProblem, stages: list[Stage]) -> Buffer:
        """Where the stages put what is scored."""
        return stages[0].signals.prediction

    @property
    def recorded(self) -> list[str]:
        """The attributes that are stored at the end of each horizon."""
        return []

    def recorded_sizes(self, problem: BareProblem, epoch: Epoch) -> list[int]:
        """Roughly, their numbers. Raises for one that it does not have."""
        return []

    def learned(self, problem: Any, epoch: Epoch, stages: list[Stage]) -> Learned:
        """Their values at the end of the epoch, which the stages have passed."""
        return {}


class Tapped(Method):
    """A method that predicts from the last `lags` outputs."""

    lags: Annotated[int | str, whole(1, 100_000, "log", "theorem")] = "log"
    record: Annotated[list[str] | None, ATTRIBUTES] = None
    max_features: ClassVar[int] = 20_000
    no_taps: ClassVar[str] = ""  # why it has none to record

    @property
    def recorded(self) -> list[str]:
        return self.record or []

    def recorded_sizes(self, problem: BareProblem, epoch: Epoch) -> list[int]:
        for name in self.recorded:
            if self.no_taps or name != "taps":
                has = f"no taps, as {self.no_taps}" if self.no_taps else "only 'taps'"
                raise InputError(f"record has '{name}', but '{self.method}' has {has}. Remove it.")
        return [problem.rows * problem.features(epoch.lags)] * len(self.recorded)

    def learned(self, problem: Any, epoch: Epoch, stages: list[Stage]) -> Learned:
        taps, lags = self.last_taps(problem, epoch, stages), epoch.lags
        order = newest_first(taps.shape[-1], lags, problem.channels, problem.inputs, problem.ahead)
        return {"taps": list(taps[..., order])}

    def last_taps(self, problem: Any, epoch: Epoch, stages: list[Stage]) -> np.ndarray:
        """By lane, or one Θ for all."""
        return stages[-1].state.taps.by_trial()

    def contraction(self, problem: BareProblem, user: str) -> np.ndarray:
        """1 − γ = α₀/(2σ̄). `user` is the key that needs it."""
        raise InputError(f"{user} needs the plant's constants, which this method does not take.")

    def chooses_lags(self) -> bool:
        """Whether it has been left to find how far back to look."""
        return False

    def wanted_lags(self, problem: BareProblem, length: int) -> np.ndarray:
        if isinstance(self.lags, int):
            return np.array([float(self.lags)])
        rate = np.ones(1)
        if self.lags == "theorem":
            rate = -np.log1p(-self.contraction(problem, "lags = 'theorem'"))
        return np.maximum(1, np.floor(math.log(length) / rate))

    def lags_by_trial(self, problem: BareProblem, length: int) -> np.ndarray:
        lags = self.wanted_lags(problem, length)
        if (count := problem.features(lags.max())) > self.max_features:
            raise InputError(
                f"lags = {self.lags!r} gives {lags.max():,.0f} lags and {count:,.0f} features, "
                f"past the limit of {self.max_features:,} for '{self.method}'. Give fewer."
            )
        return lags.astype(np.int64)

    def epochs(self, problem: BareProblem, horizon: int) -> list[Epoch]:
        return [Epoch(0, 0, horizon, int(self.lags_by_trial(problem, horizon).max()))]


class Constants(Tapped):
    """A method that takes the paper's constants from the plant, unless they are stated."""

    alpha0: Annotated[float | str | None, positive("curvature")] = None
    sigma_bar: Annotated[float | None, positive()] = None
    papers_lags: ClassVar[bool] = True

    def constant(self, problem: BareProblem, name: str, user: str) -> np.ndarray:
        """The stated constant, or else the plant's. `user` is the key that needs it."""
        if isinstance(stated := getattr(self, name), float):
            return np.array([stated])
        try:
            return np.asarray(getattr(problem, name))
        except InputError as error:
            reason = str(error).rstrip(".")
            raise InputError(f"{user} needs {name}, but {reason}. State {name}.") from None

    def convexity(self, problem: BareProblem, lags: int) -> np.ndarray:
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

    def contraction(self, problem: BareProblem, user: str) -> np.ndarray:
        alpha0, sigma_bar = (self.constant(problem, n, user) for n in ("alpha0", "sigma_bar"))
        if (alpha0 >= 2 * sigma_bar).any():
            raise InputError(
                f"{user} needs alpha0 below 2·sigma_bar, but they are {alpha0.max():.4g} and "
                f"{sigma_bar.min():.4g}. State a smaller alpha0 or a larger sigma_bar."
            )
        return alpha0 / (2 * sigma_bar)


class Learner(Tapped):
    """A method that needs no model, and learns from labels."""

    period: Annotated[int | str, whole(1, 1000 * MAX_HORIZON, "sqrt")] = "sqrt"
    queries: Annotated[str, choice(*SCHEMES)] = "block"
    doubling: Annotated[bool, FLAG] = False
    learns: ClassVar[bool] = True
    uses_taps: ClassVar[bool] = True  # it predicts Θ z, with Θ in its state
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

    def epochs(self, problem: BareProblem, horizon: int) -> list[Epoch]:
        ends = EPOCH_ENDS if self.doubling else (horizon,)
        epochs = []
        for number, (begin, end) in enumerate(zip((0, *ends), ends, strict=False)):
            if begin < horizon:
                lags = int(self.lags_by_trial(problem, end - begin).max())
                period = self.period if isinstance(self.period, int) else math.isqrt(end - begin)
                period = period if problem.task == "state" else 1
                epochs.append(Epoch(number, begin, end - begin, lags, period))
        return epochs

    def tuning(self, problem: BareProblem, epoch: Epoch) -> Epoch:
        """A query schedule knows where its last whole block ends."""
        return epoch if problem.task == "state" else epoch._replace(length=0)

    def stage(self, batch: Batch, problem: BareProblem, epoch: Epoch, signals: Signals) -> Stage:
        """A kernel that predicts from `past` with its state's `taps`, and learns."""
        raise NotImplementedError

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        if problem.ahead == 1:
            return [self.stage(batch, problem, epoch, signals)]
        # The labels come late, so what the kernel predicts is only for its own errors.
        unscored = batch.scratch("unscored", signals.prediction.rows, signals.rows)
        learn = self.stage(batch, problem, epoch, signals._replace(prediction=unscored))
        return [frozen_stage(learn.state.taps, signals)._replace(paired=True), learn]
