"""The plant as its user states it, and as one closed loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.model import matrices


class Controller(NamedTuple):
    """u = C s, with s ← A s + B y."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray


@dataclass(frozen=True, eq=False, init=False)
class LinearSystem:
    """y = C x + v and x ← A x + B u + w, with w ~ (0, W), v ~ (0, V) and u = 0 or K y.

    A is (n, n), C is (p, n), B is (n, k) and K is (k, p). A covariance is one variance, a
    diagonal or a matrix. `controller={"A": …, "B": …, "C": …}` gives dynamic feedback in place
    of K. The first state has the mean `x0` and the covariance `P0`, which default to zero.
    A known input η adds to u, and adds `D` η to y.

    `LinearSystem(model, W=…, V=…)` takes A, B, C and D from a discrete-time state-space object of
    python-control or scipy.signal.
    """

    A: np.ndarray
    C: np.ndarray
    W: np.ndarray
    V: np.ndarray
    B: np.ndarray | None
    K: np.ndarray | None
    controller: Controller | None
    D: np.ndarray | None  # None for zero
    x0: np.ndarray
    P0: np.ndarray
    states_zero: ClassVar[bool] = False  # true of one that was given a start of zero
    is_plain: ClassVar[bool] = True  # so that a class which keeps one can be compiled

    def __init__(
        self,
        A: Any,
        C: Any = None,
        W: Any = None,
        V: Any = None,
        B: Any = None,
        K: Any = None,
        *,
        controller: Any = None,
        D: Any = None,
        x0: Any = None,
        P0: Any = None,
    ) -> None:
        if hasattr(A, "dt"):
            if C is not None and V is None:  # LinearSystem(model, W, V)
                C, W, V = None, C, W
            if C is not None or B is not None or D is not None:
                raise InputError(
                    "B, C and D come from the state-space object. Give W and V by name."
                )
            A, B, C, D = _from_state_space(A, feedback=K is not None or controller is not None)
        for name, value in {"A": A, "C": C, "W": W, "V": V}.items():
            if value is None:
                raise InputError(f"{name} is missing. A plant needs A, C, W and V.")
        A = matrices.square("A", A)
        n, by_states = len(A), f"A is {matrices.describe(A)}"
        C = matrices.shaped("C", C, None, n, by_states)
        p, by_outputs = len(C), f"C has {len(C)} row{'s' * (len(C) > 1)}"
        W = matrices.covariance("W", W, n, by_states)
        V = matrices.covariance("V", V, p, by_outputs)
        if K is not None and controller is not None:
            raise InputError("K and controller are both given. Give one kind of feedback.")
        D = D if D is not None and matrices.numeric("D", D).any() else None
        if B is not None:
            B = matrices.shaped("B", B, n, None, by_states)
            k, by_both = B.shape[1], f"B has {B.shape[1]} columns and {by_outputs}"
            if K is not None:
                K = np.zeros((k, p)) if np.isscalar(K) and K == 0 else K
                K = matrices.shaped("K", K, k, p, by_both)
            if controller is not None:
                controller = _controller(controller, k, p, by_both)
            if D is not None:
                D = matrices.shaped("D", D, p, k, by_both)
        elif K is not None or controller is not None:
            raise InputError("B is missing, so the feedback cannot reach the plant. Give B.")
        elif D is not None:
            raise InputError(
                "D is given without B. Give B too, as zeros if no input moves x, or D = 0."
            )
        stated = x0 is not None or P0 is not None
        x0 = matrices.vector("x0", 0 if x0 is None else x0, n, by_states)
        P0 = np.zeros((n, n)) if P0 is None else matrices.covariance("P0", P0, n, by_states)
        for array in (A, C, W, V, B, K, D, x0, P0, *(controller or ())):
            if array is not None:
                array.flags.writeable = False
        vars(self).update(A=A, C=C, W=W, V=V, B=B, K=K, controller=controller, D=D, x0=x0, P0=P0)
        if stated and not (x0.any() or P0.any()):
            vars(self)["states_zero"] = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles up to release 1.1 have no start, and may have a `_D`."""
        n, D = len(state["A"]), state.pop("_D", None)
        D = D if D is None else D.reshape(len(state["C"]), -1)
        vars(self).update(state)
        for name, default in {"D": D, "x0": np.zeros(n), "P0": np.zeros((n, n))}.items():
            vars(self).setdefault(name, default)


def _from_state_space(model: Any, feedback: bool) -> tuple[Any, Any, Any, Any]:
    if not all(hasattr(model, name) for name in "ABCD"):
        raise InputError("The model has no states. Convert it to state-space form first.")
    if model.dt is None and not hasattr(model, "to_discrete"):  # SciPy's None is continuous time
        raise InputError(
            "The model has dt=None, which leaves open whether its time is discrete or continuous. "
            "State dt: True or a sampling period if A is one step, and 0 if A is a derivative."
        )
    if not model.dt:
        raise InputError(
            "The model is in continuous time. Discretise it first, "
            "with model.sample(dt) or model.to_discrete(dt)."
        )
    if feedback and np.any(model.D):
        raise InputError(
            "D is not zero, so feedback would enter y directly. Give a model with D = 0."
        )
    return model.A, model.B if np.size(model.B) else None, model.C, model.D


def _controller(value: Any, inputs: int, outputs: int, why: str) -> Controller:
    value = value._asdict() if isinstance(value, Controller) else value
    if not isinstance(value, Mapping) or set(value) != set("ABC"):
        raise InputError("controller must be a table with exactly the matrices A, B and C.")
    A = matrices.square("controller.A", value["A"])
    why = f"controller.A is {matrices.describe(A)}, {why}"
    B = matrices.shaped("controller.B", value["B"], len(A), outputs, why)
    return Controller(A, B, matrices.shaped("controller.C", value["C"], inputs, len(A), why))


@dataclass(frozen=True, eq=False)
class Loop:
    """y = H ξ + D η + v and ξ ← F ξ + G v + B η + w, where ξ is x and then the controller's
    state, and η ~ (0, U) is the known input. The first ξ is drawn from N(x0, P0).

    Every matrix is a stack along its first axis: of one, or of one for each trial.
    """

    A: np.ndarray  # the plant without its feedback
    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    W: np.ndarray  # padded with zeros to the size of ξ
    V: np.ndarray
    B: np.ndarray  # with no columns if there is no known input
    U: np.ndarray
    D: np.ndarray
    x0: np.ndarray  # a column. Both are padded as W is
    P0: np.ndarray

    @property
    def inputs(self) -> int:
        return self.B.shape[-1]

    @property
    def states(self) -> int:
        return self.A.shape[-1]

    @property
    def outputs(self) -> int:
        return self.V.shape[-1]

    @property
    def size(self) -> int:
        return self.F.shape[-1]

    @property
    def count(self) -> int:
        return max(len(self.F), len(self.H), len(self.W), len(self.V))

    @cached_property
    def start(self) -> np.ndarray:
        """E[ξ_0 ξ_0ᵀ]."""
        return self.x0 @ self.x0.mT + self.P0

    @cached_property
    def radius(self) -> float:
        return float(matrices.spectral_radius(self.F).max())

    @property
    def stationary(self) -> bool:
        """Whether the state has a stationary law."""
        return self.radius < 1 - 1e-12

    @cached_property
    def singular_V(self) -> bool:
        return bool(matrices.is_singular(self.V).any())

    @cached_property
    def singular_W(self) -> bool:
        return bool(matrices.is_singular(self.W[:, : self.states, : self.states]).any())

    @property
    def kind(self) -> tuple[object, ...]:
        """Equal for loops that can be stacked, and then take the same arithmetic."""
        return self.states, self.size, self.outputs, self.inputs, self.singular_V, self.singular_W

    def some(self, plants: np.ndarray) -> "Loop":
        """These of its plants, which keep the arithmetic that they had among all."""
        stacks = (getattr(self, field.name) for field in fields(Loop))
        part = Loop(*(stack if len(stack) == 1 else stack[plants] for stack in stacks))
        vars(part).update(singular_V=self.singular_V, singular_W=self.singular_W)
        return part

    def pad(self, covariance: np.ndarray) -> np.ndarray:
        """From x to ξ, for a covariance in which the controller's state has no part."""
        return _pad(covariance, self.size, self.size)

    def with_early_input(self) -> "Loop":
        """The same stationary plant, whose input at step t is η_{t+1}. It holds η_t after ξ."""
        size, k = self.size + self.inputs, self.inputs
        F = _pad(matrices.joined([[self.F, self.B]]), size, size)
        G, H = _pad(self.G, size, self.outputs), matrices.joined([[self.H, self.D]])
        W, P0 = (_pad(covariance, size, size) for covariance in (self.W, self.P0))
        B, x0 = np.eye(size, k, k - size)[None], _pad(self.x0, size, 1)
        return Loop(self.A, F, G, H, W, self.V, B, self.U, 0 * self.D, x0, P0)


def stacked(loops: Sequence[Loop]) -> Loop:
    """Of single plants of one kind."""
    names = [field.name for field in fields(Loop)]
    return Loop(*(np.concatenate([getattr(loop, name) for loop in loops]) for name in names))


def _pad(stack: np.ndarray, rows: int, columns: int) -> np.ndarray:
    padded = np.zeros((len(stack), rows, columns))
    padded[:, : stack.shape[1], : stack.shape[2]] = stack
    return padded


def close_loop(system: LinearSystem, U: np.ndarray | None = None, /, **stacks: np.ndarray) -> Loop:
    """`stacks` replace A, C, W or V with one matrix for each trial."""
    A, C, W, V = (stacks.get(name, getattr(system, name)[None]) for name in "ACWV")
    n, p = system.C.shape[1], len(system.C)
    size = n + (len(system.controller.A) if system.controller else 0)
    F, G, H = _pad(A, size, size), np.zeros((1, size, p)), _pad(C, p, size)
    if system.B is not None and system.K is not None:
        G[0] = system.B @ system.K
    if system.B is not None and system.controller:
        F[:, :n, n:], F[:, n:, n:] = system.B @ system.controller.C, system.controller.A
        G[0, n:] = system.controller.B
    U = np.zeros((0, 0)) if U is None else U
    B, D = np.zeros((1, size, len(U))), np.zeros((1, p, len(U)))
    if U.size:
        B[0, :n], D[0] = system.B, 0 if system.D is None else system.D
    start = _pad(system.x0[None, :, None], size, 1), _pad(system.P0[None], size, size)
    return Loop(A, F + G @ H, G, H, _pad(W, size, size), V, B + G @ D, U[None], D, *start)
