"""Slow, obvious NumPy versions of everything that the kernels do. They share no code with them."""

import functools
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


def features(y, u, lags, ahead):
    """Row t is the inputs from t − 1 back to t − H + 1, and then (y, u) from t − H back."""
    u = y[:, :0] if u is None else u
    both = np.hstack([y, u])
    newer = lagged(u, ahead)[:, : (ahead - 1) * u.shape[1]]
    return np.hstack([newer, lagged(both, lags + ahead - 1)[:, (ahead - 1) * both.shape[1] :]])


def ogd(z, labels, step_size, radius, ahead=1):
    taps, j, projections = np.zeros((labels.shape[1], z.shape[1])), 0, 0
    predictions = np.zeros_like(labels)
    for t in range(len(z)):
        predictions[t], s = taps @ z[t], t - ahead + 1
        if s >= 0 and not np.isnan(labels[s]).any():
            taps = taps + 2 * step_size(j, z[s]) * np.outer(labels[s] - taps @ z[s], z[s])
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


def rls(z, labels, penalties, ahead=1):
    predictions, taps = np.zeros_like(labels), np.zeros((labels.shape[1], z.shape[1]))
    seen = ~np.isnan(labels).any(axis=1)
    for t in range(len(z)):
        predictions[t], end = taps @ z[t], t - ahead + 2
        if end > 0 and seen[end - 1]:
            taps = ridge(z[:end][seen[:end]], labels[:end][seen[:end]], penalties)
    return predictions, 0


def _ridge_steps(z, labels, penalties, count=lambda t: None, shrink=False):
    """The fit on all earlier labels, with the first `count(t)` features."""
    gram, cross = np.diag(penalties * 1.0), np.zeros((z.shape[1], labels.shape[1]))
    predictions = np.zeros_like(labels)
    for t, (row, label) in enumerate(zip(z, labels, strict=True)):
        k = count(t)
        solved = np.linalg.solve(gram[:k, :k], row[:k])
        predictions[t] = solved @ cross[:k] / (1 + shrink * solved @ row[:k])
        if not np.isnan(label[0]):
            gram += np.outer(row, row)
            cross += np.outer(row, label)
    return predictions


def vaw(y, labels, lags, ridge=1.0):
    return _ridge_steps(lagged(y, lags), labels, np.full(lags * y.shape[1], ridge), shrink=True)


def ons(y, labels, lags, step, ridge):
    z, predictions = lagged(y, lags), np.zeros_like(labels)
    for i in range(labels.shape[1]):
        theta, gram = np.zeros(z.shape[1]), ridge * np.eye(z.shape[1])
        for t, row in enumerate(z):
            predictions[t, i] = theta @ row
            if not np.isnan(labels[t, i]):
                gradient = -2 * (labels[t, i] - predictions[t, i]) * row
                gram += np.outer(gradient, gradient)
                theta -= step * np.linalg.solve(gram, gradient)
    return predictions


def epochs(y, labels, warmup=60, beta=2.5, lag_decay=1.0):
    def lags(t):
        return math.ceil(
            beta * math.log(warmup * 2 ** max(0, math.floor(math.log2(max(t, 1) / warmup))))
        )

    most, p = lags(len(y) - 1), y.shape[1]
    penalties = np.repeat(lag_decay ** (-2.0 * np.arange(most)), p)
    return _ridge_steps(lagged(y, most), labels, penalties, lambda t: lags(t) * p)


@functools.cache
def spectral_filters(horizon, filters):
    sums = np.add.outer(np.arange(horizon), np.arange(horizon))
    top = [horizon - filters, horizon - 1]
    values, vectors = scipy.linalg.eigh(np.where(sums % 2, 0, 1 / (sums + 1)), subset_by_index=top)
    return (values**0.25 * vectors).T


def slip(y, labels, filters=20, ridge=1.0):
    bank = spectral_filters(len(y), filters)
    z = np.array([(bank[:, :t] @ y[:t][::-1]).ravel() for t in range(len(y))])
    return _ridge_steps(z, labels, np.full(z.shape[1], ridge))


def auto(y, labels, lags, points, task):
    """Θ after all the labels, averaged over the priors at these points of the lattice."""
    seen, q, d = ~np.isnan(labels[:, 0]), y.shape[1], labels.shape[1]
    z, known, count = lagged(y, lags)[seen], labels[seen], seen.sum()
    heard = lagged(y, 1)
    heard[:, : d * (task == "output")] = y[:, : d * (task == "output")]
    padded = np.pad(heard, ((2, 0), (0, 0)))
    powers = [(np.diff(padded, k, axis=0) ** 2).sum(axis=0) / len(y) for k in range(3)]
    sizes = np.min(powers, axis=0)
    if task == "state":
        for c, moments in enumerate(np.transpose(powers)):
            covariances = np.linalg.solve([[1, 0, 0], [2, -2, 0], [6, -8, 2]], moments)
            sizes[c] = min(sizes[c], 1 / np.linalg.inv(scipy.linalg.toeplitz(covariances))[0, 0])
        sizes /= 1.05 - sizes / powers[0]
    means = [(0, np.zeros((d, lags * q)))]
    if task == "output":
        means = [(2, means[0][1]), (0, np.eye(d, lags * q))]
    evidence, solutions = [], []
    for i, j, k in points:
        decay, smooth = 1 / (1 + math.exp(1.8 - 0.6 * i)), (0, 0.8, 0.97)[int(k)]
        apart = np.abs(np.subtract.outer(np.arange(lags), np.arange(lags)))
        ridge, prior = 4.0**j * (1 + (10 / count) ** 2 * (task == "output")), 0
        for c, correlation in enumerate(1 - powers[1] / powers[0] / 2):
            rho = smooth * (correlation / np.hypot(correlation, 0.1) if task == "state" else 1)
            spread = rho**apart * decay ** np.add.outer(np.arange(lags), np.arange(lags))
            prior += np.kron(spread, np.diag(np.eye(q)[c] / sizes)) / ridge
        covariance = np.eye(count) + z @ prior @ z.T
        factor = scipy.linalg.cho_factor(covariance)
        for odds, mean in means:
            errors = known - z @ mean.T
            solved = scipy.linalg.cho_solve(factor, errors)
            solutions.append(mean + (prior @ z.T @ solved).T)
            fit = -np.log(np.diag(factor[0])).sum() - count / 2 * np.log(
                (errors * solved).sum(axis=0)
            )
            if task == "state":
                fit += (fit.sum() - fit) * 100 / (100 + count) + smooth - 0.4 * (j - 1.25) ** 2
            evidence.append(fit + odds - 4 * decay - smooth - 1e-4 * j)
    weights = np.exp(evidence - np.max(evidence, axis=0))
    return np.einsum("kd,kdm->dm", weights / weights.sum(axis=0), solutions)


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


def restarts(horizon, doubling):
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
    for begin, length in restarts(len(y), settings.get("doubling")):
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
