"""Slow, obvious NumPy versions of everything that the kernels do. They share no code with them."""

import itertools
import math

import numpy as np
import scipy.linalg


def words(seed, trial, stream, count):
    sequence = np.random.SeedSequence(seed, spawn_key=(trial, stream))
    return np.random.SFC64(sequence).random_raw(count)


def normals(raw):
    radius = np.sqrt(-2 * np.log(1 - (raw[0::2] >> 12) / 2.0**52))
    angle = 2 * np.pi * ((raw[1::2] >> 11) / 2.0**53 - 0.25)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]).ravel()


def inputs(plant, y):
    """The controller's u_t, carried to the state by B."""
    if "K" in plant:
        return y @ plant["K"].T @ plant["B"].T
    pushes = np.zeros((len(y), len(plant["A"])))
    if "A_K" in plant:
        s = np.zeros(len(plant["A_K"]))
        for t in range(len(y)):
            pushes[t] = plant["B"] @ plant["C_K"] @ s
            s = plant["A_K"] @ s + plant["B_K"] @ y[t]
    return pushes


def noises(trace):
    """The w and v that would explain a traced trajectory."""
    x, y = trace["x"], trace["y"]
    return x[1:] - (x @ trace["A"].T + inputs(trace, y))[:-1], y - x @ trace["C"].T


def steady(plant):
    A, C, W, V = (plant[name] for name in "ACWV")
    covariance = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
    return covariance, A @ covariance @ C.T @ np.linalg.inv(C @ covariance @ C.T + V)


def kalman(plant, y, constant=False):
    A, C, W, V = (plant[name] for name in "ACWV")
    covariance = steady(plant)[0] if constant else np.zeros_like(A)
    states, pushes = np.zeros((len(y) + 1, len(A))), inputs(plant, y)
    for t in range(len(y)):
        gain = A @ covariance @ C.T @ np.linalg.inv(C @ covariance @ C.T + V)
        states[t + 1] = A @ states[t] + pushes[t] + gain @ (y[t] - C @ states[t])
        covariance = (A - gain @ C) @ covariance @ (A - gain @ C).T + W + gain @ V @ gain.T
    return states[:-1]


def lagged(y, lags):
    """Row t is z_t = [y_{t−1}; …; y_{t−h}]."""
    padded = np.vstack([np.zeros((lags, y.shape[1])), y])
    return np.hstack([padded[lags - s : lags - s + len(y)] for s in range(1, lags + 1)])


def truncated(plant, y, lags):
    """The taps are the steady filter's response to an impulse in each output."""
    impulses = np.zeros((y.shape[1], lags + 1, y.shape[1]))
    impulses[:, 0] = np.eye(y.shape[1])
    responses = np.stack([kalman(plant, impulse, constant=True)[1:] for impulse in impulses], 1)
    return lagged(y, lags) @ responses.reshape(lags * y.shape[1], -1)


def constants(plant, task, settings):
    p, n = plant["C"].shape
    alpha0 = settings.get("alpha0") or min(np.linalg.eigvalsh(plant[name])[0] for name in "WV")
    sigma_bar = settings.get("sigma_bar") or np.linalg.norm(steady(plant)[0], 2)
    psi = settings.get("psi") or np.linalg.norm(plant["C"], 2)
    gamma = 1 - alpha0 / (2 * sigma_bar)
    size = math.sqrt(p) * psi if task == "output" else math.sqrt(min(p, n))
    return alpha0, gamma, size * sigma_bar / alpha0 / (1 - gamma)


def ogd(z, labels, step_size, radius):
    taps, j, projections = np.zeros((labels.shape[1], z.shape[1])), 0, 0
    predictions = np.zeros_like(labels)
    for t in range(len(z)):
        predictions[t] = taps @ z[t]
        if not np.isnan(labels[t]).any():
            taps = taps + 2 * step_size(j, z[t]) * np.outer(labels[t] - predictions[t], z[t])
            j += 1
            if np.linalg.norm(taps) > radius:
                taps, projections = taps * radius / np.linalg.norm(taps), projections + 1
    return predictions, projections


def step_sizes(settings, task, horizon, alpha0):
    c, schedule = settings.get("step", 1), settings.get("schedule", "implicit")

    def size(j, z):
        if schedule == "implicit":
            return 1 / (2 * (alpha0 * (j + 1) / c + z @ z))
        if j == 0:
            return 0
        paper = c / (j * math.log(horizon) ** 2) if task == "output" else c / j
        sizes = {"paper": paper, "theorem": 2 / alpha0 * paper}
        return (sizes | {"inverse": c / j, "sqrt": c / math.sqrt(j)})[schedule]

    return size


def ridge(z, labels, penalties):
    """The batch solution, as taps."""
    return np.linalg.solve(z.T @ z + np.diag(penalties), z.T @ labels).T


def rls(z, labels, penalties):
    predictions, taps = np.zeros_like(labels), np.zeros((labels.shape[1], z.shape[1]))
    seen = ~np.isnan(labels).any(axis=1)
    for t in range(len(z)):
        predictions[t] = taps @ z[t]
        if seen[t]:
            taps = ridge(z[: t + 1][seen[: t + 1]], labels[: t + 1][seen[: t + 1]], penalties)
    return predictions, 0


def canonical_basis(y, lags, future, order):
    """Rows that take w = [y_{t−h}; …; y_{t+f−1}] to the variates, and each one's penalty."""
    steps, m = lags + future, lags * y.shape[1]
    products = [y[d:].T @ y[: max(len(y) - d, 0)] / len(y) for d in range(steps)]
    blocks = [
        [products[i - k] if i >= k else products[k - i].T for k in range(steps)]
        for i in range(steps)
    ]
    covariance = np.block(blocks)
    past, cross = covariance[:m, :m], covariance[m:, :m]
    forecast = cross @ np.linalg.inv(past)
    residual = covariance[m:, m:] - forecast @ cross.T
    white_past, white_residual = (np.linalg.inv(scipy.linalg.sqrtm(c)) for c in (past, residual))
    left, values, right = np.linalg.svd(white_residual @ cross @ white_past)
    variates = np.hstack([right[:order] @ white_past, np.zeros((order, len(residual)))])
    controls = left[:, :order].T @ white_residual @ np.hstack([-forecast, np.eye(len(residual))])
    penalties = np.append(1 / (values[:order] ** 2 + 1e-3), [4] * order)
    return np.vstack([variates, controls]), penalties


def subspace(y, labels, begin, lags, penalties, settings):
    """`y` starts at step 0, and `labels` at step `begin`."""
    p, n, m = y.shape[1], labels.shape[1], len(penalties)
    order = settings.get("order", n)
    future = settings.get("future", max(4, math.ceil(order / p) + 2))
    order = min(order, p * future, m)
    padded = np.vstack([np.zeros((lags, p)), y])[begin:]
    penalties = penalties[::-1]  # the oldest output comes first here
    basis, shrink = np.zeros((2 * order, m + p * future)), np.ones(2 * order)
    windows, known = np.zeros((0, m + p * future)), np.zeros((0, n))
    evidence, predictions = np.zeros((2, n)), np.zeros_like(labels)
    for t in range(len(labels)):
        plain = ridge(windows[:, :m], known, penalties)
        fitted = ridge(windows @ basis.T, known, shrink)[:, :order] @ basis[:order, :m]
        weight = np.clip(np.divide(*evidence, out=np.ones(n), where=evidence[1] > 0), 0, 1)[:, None]
        predictions[t] = (weight * fitted + (1 - weight) * plain) @ padded[t : t + lags].ravel()
        if t >= 4 * m and math.log2(t / (4 * m)).is_integer():
            basis, shrink = canonical_basis(y[begin : begin + t], lags, future, order)
        if t >= future and not np.isnan(label := labels[t - future]).any():
            w = padded[t - future : t + lags].ravel()
            terms = ridge(windows @ basis.T, known, shrink) * (basis @ w)
            windows, known = np.vstack([windows, w]), np.vstack([known, label])
            cleaned, rival = label - terms[:, order:].sum(axis=1), plain @ w[:m]
            gap = terms[:, :order].sum(axis=1) - rival
            evidence += len(known) * gap * np.array([cleaned - rival, gap])
    return predictions, 0


def epochs(horizon, doubling):
    """The first step of each, and the T that it is tuned for."""
    edges = [0, 2, 4, 16, 256, 65536, 2**32] if doubling else [0, horizon]
    return [(a, b - a) for a, b in itertools.pairwise(edges) if a < horizon]


def predict(trace, task, settings):
    """A case's predictions and its count of projections, from the outputs and labels alone."""
    y, labels, method = trace["y"], trace["label"], settings.get("method", "ogd")
    readout = trace["C"] if task == "output" else np.eye(len(trace["A"]))
    if method == "zero":
        return np.zeros_like(labels), 0
    if method == "kalman":
        model = trace | {key: np.array(value) for key, value in settings.get("model", {}).items()}
        readout = model["C"] if task == "output" else readout
        return kalman(model, y, settings.get("steady", False)) @ readout.T, 0

    alpha0, gamma, radius = constants(trace, task, settings)
    results = []
    for begin, length in epochs(len(y), settings.get("doubling")):
        rules = {"log": math.log(length), "theorem": math.log(length) / math.log(1 / gamma)}
        lags = settings.get("lags", "log")
        lags = max(1, int(rules.get(lags, lags)))
        if method == "truncated":
            return truncated(trace, y, lags) @ readout.T, 0
        z, own = lagged(y, lags)[begin : begin + length], labels[begin : begin + length]
        decay = settings.get("lag_decay", 1.0) ** (-2.0 * np.arange(lags))
        penalties = np.repeat(settings.get("ridge", alpha0 * z.shape[1]) * decay, y.shape[1])
        if method == "ogd":
            sizes = step_sizes(settings, task, length, alpha0)
            results.append(ogd(z, own, sizes, settings.get("radius", radius)))
        elif method == "rls":
            results.append(rls(z, own, penalties))
        else:
            results.append(subspace(y, own, begin, lags, penalties, settings))
    return np.vstack([rows for rows, _ in results]), sum(count for _, count in results)


def scores(trace, task, predictions):
    """Regret and excess after each step."""
    truth, comparator = trace["x"], kalman(trace, trace["y"])
    if task == "output":
        truth, comparator = trace["y"], comparator @ trace["C"].T

    def total(errors):
        return np.cumsum((errors**2).sum(axis=1))

    regret = total(truth - predictions) - total(truth - comparator)
    return regret, total(predictions - comparator)
