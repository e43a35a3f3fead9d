"""Plants on which a Kalman filter is hard to get right. They are small, as each shape compiles."""

import numpy as np
import scipy.linalg


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _pole(rng):
    near = 1 - 10 ** rng.uniform(-6, -1.5)
    return pick(rng, 1, 1, 1, -1) * pick(rng, *rng.uniform(0.1, 0.95, 3), near, near, 1, 0)


def _dynamics(rng, n):
    A, kind = np.diag([float(_pole(rng)) for _ in range(n)]), rng.random()
    if kind < 0.25:
        A = rng.normal(size=(n, n))
        return A * abs(_pole(rng)) / np.abs(np.linalg.eigvals(A)).max()
    if kind < 0.5:  # one repeated pole
        return A[0, 0] * np.eye(n) + pick(rng, 1, 0.1, 0) * np.eye(n, k=1)
    if kind < 0.7 and n > 1:
        c, s = np.cos(angle := rng.uniform(0.02, 3)), np.sin(angle)
        A[:2, :2] = A[0, 0] * np.array([[c, -s], [s, c]])
    return A


def covariance(rng, size, singular=0.35):
    rank = rng.integers(size) if rng.random() < singular else size
    level, kind = 10 ** rng.uniform(-3, 1), rng.random()
    if kind < 0.4:
        return level * np.diag(rng.permutation(np.arange(size) < rank) * rng.uniform(0.1, 1, size))
    root = rng.normal(size=(size, rank))
    return level * root @ root.T


def _matrices(rng):
    n, p = rng.integers(1, 4), rng.integers(1, 3)
    A, C, W, V = _dynamics(rng, n), rng.normal(size=(p, n)), covariance(rng, n), covariance(rng, p)
    if rng.random() < 0.2:
        C[:, rng.integers(n)] = 0  # unobservable, unless A mixes it in
    if p > 1 and rng.random() < 0.25:  # two sensors on one quantity, perhaps with one noise
        C[1], V = C[0], V[0, 0] * np.ones((2, 2)) if rng.random() < 0.4 else V
    if n == 3 and rng.random() < 0.2:  # the last state is the difference of two equal ones
        A = np.array([[A[0, 0], 0, 0], [0, A[0, 0], 0], [0.3, -0.3, rng.uniform(-1, 1)]])
        W, C[-1] = rng.uniform(0.1, 1) * np.outer([1, 1, 0], [1, 1, 0]), pick(rng, C[-1], [0, 0, 1])
    if rng.random() < 0.25:
        basis = np.eye(n) + 0.5 * rng.normal(size=(n, n))
        inverse = np.linalg.inv(basis)
        A, C, W = basis @ A @ inverse, C @ inverse, basis @ W @ basis.T
    return {"A": A, "C": C, "W": W, "V": V}


def _close_loop(rng, plant):
    (p, n), kind = plant["C"].shape, rng.random()
    if kind < 0.6:
        return
    B = plant["B"] = rng.normal(size=(n, 1))
    if kind < 0.72:
        K = plant["K"] = 0.3 * rng.normal(size=(1, p))
        plant["A"] = plant["A"] - B @ K @ plant["C"]  # so the closed loop has the drawn poles
    elif kind < 0.82:
        A, C = plant["A"] * rng.uniform(0.8, 1.2), plant["C"]
        try:
            P, S = (
                scipy.linalg.solve_discrete_are(a, b, np.eye(n), np.eye(b.shape[1]))
                for a, b in ((A, B), (A.T, C.T))
            )
        except (ValueError, np.linalg.LinAlgError):
            return
        K = -np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
        L = A @ S @ C.T @ np.linalg.inv(np.eye(p) + C @ S @ C.T)
        plant |= {"A": A, "controller": {"A": A + B @ K - L @ C, "B": L, "C": K}}
    if p == 1 and (kind >= 0.82 or rng.random() < 0.4):
        plant["input_noise"] = np.array([[10 ** rng.uniform(-2, 1)]])


def _change_units(rng, plant):
    x, y = (10 ** rng.uniform(-5, 5, (size, 1)) for size in plant["C"].T.shape)
    scales = {"A": x / x.T, "C": y / x.T, "W": x * x.T, "V": y * y.T, "B": x, "K": 1 / y.T}
    plant |= {name: plant[name] * scale for name, scale in scales.items() if name in plant}
    if "controller" in plant:
        plant["controller"]["B"] = plant["controller"]["B"] / y.T


def _listed(table):
    return {k: _listed(v) if isinstance(v, dict) else v.tolist() for k, v in table.items()}


def _preset(rng):
    if (kind := rng.random()) < 0.35:
        sizes = {"states": int(rng.integers(1, 4)), "outputs": int(rng.integers(1, 3))}
        rest = {"rho": abs(float(_pole(rng))) or 0.5, "instance": pick(rng, 3, *["per-trial"] * 2)}
        return {"preset": "random"} | sizes | rest | pick(rng, {}, {}, {"V": 0}, {"W": 1e-6})
    if kind < 0.6:
        ar, ma = (np.poly([_pole(rng) for _ in range(rng.integers(1, 3))])[1:] for _ in range(2))
        ma = ma * pick(rng, 1, 1, 1.3)  # which may not be invertible
        return {"preset": "arma", "ar": (-ar).tolist(), "ma": ma.tolist()}
    return {"preset": pick(rng, "lower-bound", "unstable", "random-walk", "tracker", "two-mode")}


def draw(rng):
    """A system table."""
    if rng.random() < 0.25:
        return _preset(rng)
    plant = _matrices(rng)
    _close_loop(rng, plant)
    if rng.random() < 0.2:
        _change_units(rng, plant)
    return _listed(plant)
