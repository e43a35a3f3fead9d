"""Slow, obvious NumPy versions of everything that the kernels do. They share no code with them."""

import functools
import itertools
import math
from types import SimpleNamespace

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


def root(covariance):
    sizes = np.sqrt(np.diag(covariance))
    scaled = covariance / np.outer(sizes + (sizes == 0), sizes + (sizes == 0))
    values, vectors = np.linalg.eigh(scaled)
    return sizes[:, None] * vectors * np.sqrt(values * (values > 1e-13))


def steady(plant, filtered=False):
    """SciPy cannot take an output that repeats others, noise and all, so those get no gain."""
    A, C, W, V = (plant[name] for name in "ACWV")
    sensors = np.hstack([C, root(V)])
    for axis in (1, 0):
        sensors = sensors / (np.abs(sensors).max(axis, keepdims=True) + 1e-300)
    ranks = [np.linalg.matrix_rank(sensors[: k + 1], 1e-12) for k in range(len(C))]
    new = np.eye(len(C))[np.diff(ranks, prepend=0) > 0]
    C, V = new @ C, new @ V @ new.T
    covariance = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
    gain = covariance @ C.T @ np.linalg.inv(C @ covariance @ C.T + V) @ new
    return covariance, gain if filtered else A @ gain


def gains(plant, steps, filtered=False):
    """The error is a matrix times white noise. An output takes out the noise that it reveals."""
    A, C, W, V = plant["A"], plant["C"], root(plant["W"]), root(plant["V"])
    error, found = root(plant.get("P0", np.zeros_like(A))), []
    sizes = np.abs(error).sum(axis=1)
    for _ in range(steps):
        scale = np.abs(C) @ sizes + np.abs(V).sum(axis=1)
        scale[scale == 0] = 1
        left, values, right = np.linalg.svd(np.hstack([C @ error, V]) / scale[:, None])
        rank, now = (values > 1e-9).sum(), np.hstack([error, np.zeros(C.T.shape)])
        moved = A @ now
        told = (now if filtered else moved) @ right[:rank].T
        found.append(told / values[:rank] @ left[:, :rank].T / scale)
        sizes = np.abs(A) @ np.abs(error).sum(axis=1) + np.abs(W).sum(axis=1)
        error = np.linalg.qr(np.hstack([moved @ right[rank:].T, W]).T, mode="r").T
        error[np.abs(error).sum(axis=1) < 1e-12 * sizes] = 0
    return found


def outputs(plant, x, u):
    """Without noise."""
    return plant["C"] @ x + (plant["D"] @ u if "D" in plant and u is not None else 0)


def _advance(plant, x, s, y, u):
    """Without process noise. s is the controller's state."""
    x = plant["A"] @ x + (0 if u is None else plant["B"] @ u)
    if "K" in plant:
        x = x + plant["B"] @ plant["K"] @ y
    if "A_K" in plant:
        x, s = x + plant["B"] @ plant["C_K"] @ s, plant["A_K"] @ s + plant["B_K"] @ y
    return x, s


def _at_rest(plant, like):
    return (np.zeros((len(plant.get(name, ())), *like.shape[2:])) for name in ("A", "A_K"))


def kalman(plant, y, constant=False, u=None, ahead=1, filtered=False, x0=None):
    """Signals may have a third axis, of runs side by side, and then so must any `x0`."""

    def table(filtered):
        return [steady(plant, filtered)[1]] * len(y) if constant else gains(plant, len(y), filtered)

    u, (x, s), onward = [None] * len(y) if u is None else u, _at_rest(plant, y), table(False)
    known, states, surprises = [(x + (plant.get("x0", 0) if x0 is None else x0), s)], [], []
    for t in range(len(y)):
        x, s = known[first := max(t - ahead + 1, 0)]
        for k in range(first, t):
            x, s = _advance(plant, x, s, outputs(plant, x, u[k]), u[k])
        states.append(x)
        surprises.append(y[t] - outputs(plant, known[t][0], u[t]))
        x, s = _advance(plant, *known[t], y[t], u[t])
        known.append((x + onward[t] @ surprises[t], s))
    if filtered:
        states = [x + M @ e for x, M, e in zip(states, table(True), surprises, strict=True)]
    return np.array(states)


def read_out(plant, task, states, u):
    """What a row of states for each step predicts."""
    if task == "state":
        return states
    return np.array([outputs(plant, x, None if u is None else u[t]) for t, x in enumerate(states)])


def comparator(trace, task, ahead=1, current=False):
    """Without a plant it is the last output, or 0."""
    if "A" not in trace:
        return last(trace["y"], ahead) if task == "output" else 0 * trace["x"]
    u, filtered = trace.get("u"), current and task == "state"
    return read_out(trace, task, kalman(trace, trace["y"], False, u, ahead, filtered), u)


def last(labels, ahead=1):
    predictions, held = np.zeros_like(labels), 0
    for t in range(ahead, len(labels)):
        predictions[t] = held = held if np.isnan(labels[t - ahead, 0]) else labels[t - ahead]
    return predictions


def impulses(plant, steps, input_noise=None):
    """x, y and u, with a run for each draw of noise alone. Sums over runs are expectations.

    Where the plant has a start, the last runs are for P0, and the very last for x0.
    """
    roots = [root(m) for m in (plant["W"], plant["V"], input_noise) if m is not None]
    mixed, n = scipy.linalg.block_diag(*roots), len(plant["A"])
    draws = np.kron(np.eye(steps), mixed).reshape(steps, len(mixed), -1)
    draws = np.pad(draws, ((0, 0), (0, 0), (0, (n + 1) * ("x0" in plant))))
    w, v, u = np.split(draws, np.cumsum([len(m) for m in roots[:2]]), axis=1)
    (x, s), path, seen, known = _at_rest(plant, w), [], [], u if u.size else [None] * steps
    if "x0" in plant:
        x[:, -n - 1 :] = np.column_stack([root(plant["P0"]), plant["x0"]])
    for t in range(steps):
        path.append(x)
        seen.append(outputs(plant, x, known[t]) + v[t])
        x, s = _advance(plant, x, s, seen[t], known[t])
        x = x + w[t]
    return np.array(path), np.array(seen), u if u.size else None


def mean_start(plant, runs):
    """The `x0` of a filter that is given those impulses."""
    return np.outer(plant.get("x0", 0), np.arange(runs) == runs - 1)


def lagged(y, lags):
    """Row t is z_t = [y_{t−1}; …; y_{t−h}]."""
    padded = np.vstack([np.zeros((lags, y.shape[1])), y])
    return np.hstack([padded[lags - s : lags - s + len(y)] for s in range(1, lags + 1)])


def truncated(plant, y, lags, u=None, ahead=1, task="state", current=False):
    """The steady filter's prediction, given nothing older than its lags."""
    filtered, early = current and task == "state", current and task == "output"
    steps, signals = lags + ahead - filtered, []
    for signal in (y, y[:, :0] if u is None else u):
        padded = np.pad(signal, ((steps - 1, 0), (0, 0)))
        signals.append(np.array([padded[k : k + len(y)].T for k in range(steps)]))
    if early:  # the oldest lag has the next step's input
        signals[1][0] = 0
    known = None if u is None else signals[1]
    states = kalman(plant, signals[0], True, known, ahead, filtered, x0=0)[-1].T
    return read_out(plant, task, states, u)


def is_singular(covariance):
    return np.linalg.matrix_rank(
        root(covariance) / (np.sqrt(np.diag(covariance))[:, None] + 1e-300), 1e-9
    ) < len(covariance)


def least_eigenvalue(covariance):
    return 0 if is_singular(covariance) else 1 / np.linalg.norm(np.linalg.inv(covariance), 2)


def constants(plant, task, settings):
    """α₀, γ and the radius. Singular noise has no α₀, and so no ball."""
    (p, n), alpha0 = plant["C"].shape, settings.get("alpha0", "curvature")
    if alpha0 == "curvature":
        alpha0 = min(least_eigenvalue(plant[name]) for name in "WV")
    if not alpha0:
        return None, None, math.inf
    sigma_bar = settings.get("sigma_bar") or np.linalg.norm(steady(plant)[0], 2)
    psi = settings.get("psi") or np.linalg.norm(plant["C"], 2)
    size = math.sqrt(p) * psi if task == "output" else math.sqrt(min(p, n))
    return alpha0, 1 - alpha0 / (2 * sigma_bar), 2 * size * (sigma_bar / alpha0) ** 2


def _states_ball(settings):
    stated = (settings.get(key) for key in ("alpha0", "sigma_bar", "psi", "radius"))
    return settings.get("radius") != math.inf and any(isinstance(x, int | float) for x in stated)


def radius(plant, task, settings):
    """But for the paper's schedules, the theorem's is for outputs in units that match W's."""
    if settings.get("radius") or "A" not in plant:
        return settings.get("radius") or math.inf
    W, V = (least_eigenvalue(plant[name]) for name in "WV")
    if settings.get("schedule") in ("paper", "theorem") or _states_ball(settings) or not W * V:
        return constants(plant, task, settings)[2]
    k = math.sqrt(W / V)
    found = constants(plant | {"C": k * plant["C"], "V": k * k * plant["V"]}, task, settings)[2]
    return found * k if task == "state" else found


def _positive(variances, otherwise=1):
    return np.where(variances > 0, variances, variances.max(initial=0) or otherwise)


def model_scales(plant, lags, input_noise, query_noise=0):
    """As docs/learners.md has them. `errors` are the states'. A plant may be called `unsteady`."""
    A, C, V, (covariance, gain) = plant["A"], plant["C"], plant["V"], steady(plant)
    lasting = [value for value in np.linalg.eigvals(A) if abs(value) > 1 - 1e-9]
    if plant.get("unsteady") or any(
        np.linalg.matrix_rank(np.r_[A - value * np.eye(len(A)), C], 1e-9) < len(A)
        for value in lasting
    ):
        covariance = plant["W"]  # as there is no steady filter
        gain = A @ covariance @ C.T @ np.linalg.pinv(C @ covariance @ C.T + V)
    if not (lasting or plant["W"].any()):
        covariance = 0 * covariance  # where SciPy leaves its rounding
    S, step = C @ covariance @ C.T + V, _stationary_step(plant, input_noise)[0]
    stable, least = np.abs(np.linalg.eigvals(step)).max() < 1 - 1e-9, least_eigenvalue(V)
    inputs = np.zeros(0) if input_noise is None else np.diag(input_noise)
    effects = np.zeros(inputs.size)
    if is_singular(S):  # y = 0 may then be impossible, so it matters which gain it is: the least
        scale = np.sqrt(_positive(np.diag(abs(C) @ abs(covariance) @ abs(C).T + V)))
        inverse = np.linalg.pinv(S / np.outer(scale, scale), 1e-12) / np.outer(scale, scale)
        gain = A @ covariance @ C.T @ inverse
    for k in range(inputs.size):  # the steady filter's answer to a pulse, with y at 0
        pulse = np.zeros((len(A) + len(plant.get("A_K", ())) + 1, inputs.size))
        pulse[0, k] = 1
        (x, s), states = _at_rest(plant, y := np.zeros((len(pulse), len(C)))), []
        for u in pulse:
            states.append(x)
            surprise, (x, s) = -outputs(plant, x, u), _advance(plant, x, s, y[0], u)
            x = x + gain @ surprise
        effects[k] = (read_out(plant, "output", np.array(states), pulse) ** 2).sum()
    news = _positive(np.diag(S), effects @ inputs or (C**2).sum() or 1)
    if not least_eigenvalue(S) < 10 * least:
        known = stable and not inputs.size and not is_singular(S)
        below = (least_eigenvalue(S) or news.min()) / 4
        least = max(least, curvature(plant, lags) if known else below)
    gains, powers = effects + least / inputs, np.r_[news, inputs]
    if stable:
        _, seen, _, spread = _stationary(plant, input_noise)
        powers = np.maximum(powers, ((seen @ spread) ** 2).sum(axis=1))
    brief = 1e3 * covariance
    for _ in range(min(-(-lags // 2), 32)):
        gain = brief @ C.T @ np.linalg.pinv(C @ brief @ C.T + V)
        brief = A @ (brief - gain @ C @ brief) @ A.T + plant["W"]
    errors = _positive(np.maximum(np.diag(brief), np.diag(covariance)) + query_noise)
    return SimpleNamespace(least=least, news=news, gains=gains, powers=powers, errors=errors)


def starts(trace, end):
    """Pairs of the first jump, with the names of the arrays that made it, and where it settled."""
    arrays = {name: trace[name][:end] for name in "yux" if name in trace}
    largest, usual, found = {}, {}, []
    for name, values in arrays.items():
        changes = np.abs(np.diff(values, axis=0, prepend=values[:1]))
        largest[name] = np.maximum.accumulate(changes * (changes > 1e-12 * np.abs(values)))
        usual[name] = 0
    for t in range(end):
        since = t - found[-1][1] if found else t + 8
        names = [name for name in arrays if (largest[name][t] > 10 * usual[name]).any()]
        if names and since >= 8 and len(found) < 32:
            moves = len(found) > 1 and since < 16
            found.append((found.pop()[0] if moves else (t, names), t))
        elif since % 8 == 7:
            for name in arrays:
                limit = np.where((usual[name] > 0) & (since > 8), 2 * usual[name], np.inf)
                usual[name] = np.minimum(_positive(largest[name][t], 0), limit)
    return found


def data_scales(trace, windows, rows):
    """Of each array's last window that is not all 0. There may be fewer than `rows` in it."""
    powers, news = {}, {}
    for name in "yux":
        array = trace.get(name, trace["y"][:, :0])
        values = [array[:1], *(array[window] for window in windows if array[window].any())][-1]
        power = news[name] = (values**2).mean(axis=0)
        if len(values) > 1:
            changes = (np.diff(values, axis=0) ** 2).mean(axis=0)
            news[name] = np.where(changes > 0, np.minimum(power, changes), power)
        powers[name], news[name] = _positive(256 / rows * power), _positive(news[name])
    least, powers = news["y"].min(), np.r_[powers["y"], powers["u"]]
    found = {"news": news["y"], "gains": least / news["u"], "powers": powers, "errors": news["x"]}
    return SimpleNamespace(least=least / 4, **found)


def by_feature(scales, outputs, lags, ahead):
    """From a variance for each output."""
    inputs = np.min(outputs) / scales.gains
    return np.r_[np.tile(inputs, ahead - 1), np.tile(np.r_[outputs, inputs], lags)]


def _stationary_step(plant, input_noise):
    """Of (x, s, w, v, u): its step, its (y, u), and a root of its new draws."""
    n, p, k = len(plant["A"]), len(plant["C"]), 0 if input_noise is None else len(input_noise)
    size = n + len(plant.get("A_K", ()))
    x, s, w, v, u = np.split(np.eye(size + n + p + k), np.cumsum([n, size - n, n, p]))
    seen = np.vstack([outputs(plant, x, u if k else None) + v, u])
    x, s = _advance(plant, x, s, seen[:p], u if k else None)
    step = np.vstack([x + w, s, np.zeros((n + p + k, len(seen.T)))])
    noises = [np.zeros((size, size)), plant["W"], plant["V"], *[input_noise] * bool(k)]
    return step, seen, root(scipy.linalg.block_diag(*noises))


def _stationary(plant, input_noise):
    """Those three, and a root of its covariance."""
    step, seen, fresh = _stationary_step(plant, input_noise)
    spread = fresh
    for power in itertools.accumulate(range(40), lambda m, _: m @ m, initial=step):
        spread = np.linalg.qr(np.hstack([spread, power @ spread]).T, "r").T
    return step, seen, fresh, spread


def stationary_covariance(plant, input_noise=None):
    spread = _stationary(plant, input_noise)[-1][: len(plant["A"])]
    return spread @ spread.T


def curvature(plant, lags, input_noise=None, early_input=False):
    """λ_min(Γ), from a root of it: a slow plant's Γ itself loses that to rounding."""
    step, seen, fresh, spread = _stationary(plant, input_noise)
    p, k, z = len(plant["C"]), len(seen) - len(plant["C"]), seen[:0] @ spread
    for _ in range(lags + early_input):  # a column for each draw of noise so far
        z = np.pad(np.vstack([z, seen @ spread]), ((0, 0), (0, len(fresh))))
        spread = np.hstack([step @ spread, fresh])
    if early_input:  # neither the oldest input nor the newest output
        z = np.delete(z, np.r_[p : p + k, len(z) - p - k : len(z) - k], axis=0)
    return np.linalg.norm(np.linalg.inv(np.linalg.qr(z.T, "r")), 2) ** -2


def features(y, u, lags, ahead, current=None):
    """Row t is the inputs from t − 1 back to t − H + 1, and then (y, u) from t − H back.

    `current` is a task. Inputs are then a step newer, and for states so are outputs.
    """
    u = y[:, :0] if u is None else u
    if current:
        y = np.pad(y, ((0, 1) if current == "state" else (1, 0), (0, 0)))
        return features(y, np.pad(u, ((0, 1), (0, 0))), lags, ahead)[1:]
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
        if schedule == "theorem":
            return 2 / alpha0 * paper
        return {"paper": paper, "inverse": c / j, "sqrt": c / math.sqrt(j)}[schedule]

    return size


def ridge(z, labels, penalties):
    """The batch solution, as taps. A Gram matrix would round the penalty away beside a large z."""
    Q, R = np.linalg.qr(np.vstack([z, np.diag(np.sqrt(penalties))]))
    return scipy.linalg.solve_triangular(R, Q[: len(z)].T @ labels, check_finite=False).T


def rls(z, labels, penalties, ahead=1):
    predictions, taps = np.zeros_like(labels), np.zeros((labels.shape[1], z.shape[1]))
    seen = ~np.isnan(labels).any(axis=1)
    for t in range(len(z)):
        predictions[t], end = taps @ z[t], t - ahead + 2
        if end > 0 and seen[end - 1]:
            taps = ridge(z[:end][seen[:end]], labels[:end][seen[:end]], penalties)
    return predictions, 0


def _ridge_steps(z, labels, penalties, count=lambda t: None, shrink=False, ahead=1):
    """The fit on all labels that have come, with the first `count(t)` features."""
    gram, cross = np.diag(penalties * 1.0), np.zeros((z.shape[1], labels.shape[1]))
    predictions = np.zeros_like(labels)
    for t, row in enumerate(z):
        k, s = count(t), t - ahead + 1
        solved = np.linalg.solve(gram[:k, :k], row[:k])
        predictions[t] = solved @ cross[:k] / (1 + shrink * solved @ row[:k])
        if s >= 0 and not np.isnan(labels[s, 0]):
            gram += np.outer(z[s], z[s])
            cross += np.outer(z[s], labels[s])
    return predictions


def vaw(z, labels, ridge=1.0, ahead=1):
    return _ridge_steps(z, labels, np.full(z.shape[1], ridge), shrink=True, ahead=ahead)


def ons(z, labels, step=4, ridge=1000, ahead=1):
    """`step` may be by row, and `ridge` by row and feature."""
    predictions, shape = np.zeros_like(labels), (labels.shape[1], z.shape[1])
    steps, ridges = np.broadcast_to(step, shape[:1]), np.broadcast_to(ridge, shape)
    for i in range(labels.shape[1]):
        theta, gram = np.zeros(z.shape[1]), np.diag(ridges[i] * 1.0)
        for t, row in enumerate(z):
            predictions[t, i], s = theta @ row, t - ahead + 1
            if s >= 0 and not np.isnan(labels[s, i]):
                gradient = -2 * (labels[s, i] - theta @ z[s]) * z[s]
                gram += np.outer(gradient, gradient)
                theta -= steps[i] * np.linalg.solve(gram, gradient)
    return predictions


def epochs(
    y, labels, u=None, ahead=1, warmup=60, beta=2.5, lag_decay=1.0, ridge=1.0, current=None, test=0
):
    def lags(t):
        doublings = max(0, math.floor(math.log2(max(min(t, len(y) - test - 1), 1) / warmup)))
        return math.ceil(beta * math.log(warmup * 2**doublings))

    z, k = features(y, u, most := lags(len(y)), ahead, current), 0 if u is None else u.shape[1]
    newer, q = (ahead - 1) * k, y.shape[1] + k
    ridge = ridge(most) if callable(ridge) else ridge
    penalties = ridge * np.r_[np.ones(newer), np.repeat(lag_decay ** (-2.0 * np.arange(most)), q)]
    return _ridge_steps(z, labels, penalties, lambda t: newer + lags(t) * q, ahead=ahead)


@functools.cache
def spectral_filters(horizon, filters):
    sums = np.add.outer(np.arange(horizon), np.arange(horizon))
    top = [horizon - filters, horizon - 1]
    values, vectors = scipy.linalg.eigh(np.where(sums % 2, 0, 1 / (sums + 1)), subset_by_index=top)
    return (values**0.25 * vectors).T


def slip(y, labels, filters=20, ridge=1.0):
    bank = spectral_filters(len(y), filters)
    z = np.array([(bank[:, :t] @ y[:t][::-1]).ravel() for t in range(len(y))])
    return _ridge_steps(z, labels, np.resize(ridge, z.shape[1]))


def auto(y, labels, lags, points, task):
    """Θ after all the labels, averaged over the priors at these points of the lattice."""
    seen, q, d = ~np.isnan(labels[:, 0]), y.shape[1], labels.shape[1]
    z, known, count = lagged(y, lags)[seen], labels[seen], seen.sum()
    heard = lagged(y, 1)
    heard[:, : d * (task == "output")] = y[:, : d * (task == "output")]
    padded = np.pad(heard, ((2, 0), (0, 0)))
    steps = len(y) - (heard != 0).argmax(axis=0)  # since each channel first moved
    powers = [(np.diff(padded, k, axis=0) ** 2).sum(axis=0) / steps for k in range(3)]
    sizes = np.min(powers, axis=0)
    if task == "state":
        for c, moments in enumerate(np.transpose(powers)):
            covariances = np.linalg.solve([[1, 0, 0], [2, -2, 0], [6, -8, 2]], moments)
            sizes[c] = min(sizes[c], 1 / np.linalg.inv(scipy.linalg.toeplitz(covariances))[0, 0])
        sizes /= 1.05 - sizes / powers[0]
    means = [(0, np.zeros((d, lags * q)))]
    if task == "output":
        last, smooth = np.eye(d, lags * q), (powers[2] < powers[1])[:d, None]
        means = [(2, smooth * (2 * last - np.eye(d, lags * q, q))), (0, last)]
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
            evidence.append(fit + odds - 4 * decay - smooth * (1 + 1e-5) - 1e-4 * j)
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


def subspace(y, labels, begin, lags, penalties, settings, test=0):
    """`y` starts at step 0, and `labels` at step `begin`. It is frozen for the last `test`."""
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
        if t >= len(labels) - test:
            continue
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


def arrived(labels, test, ahead):
    """A label that is still on its way when the test phase begins never comes."""
    known = np.arange(len(labels)) <= len(labels) - test - ahead
    return np.where(known[:, None] | (test == 0), labels, np.nan)


def predict(trace, task, settings, ahead=1, input_noise=None, current=False, test=0):
    """A case's predictions and its count of projections, from the outputs and labels alone.

    `settings` may have the `query_noise` of each state.
    """
    how = ahead, input_noise, current, test
    if "A" in trace:
        noise = settings.get("query_noise", 0)
        scales = functools.cache(lambda lags: model_scales(trace, lags, input_noise, noise))
        return _predict(trace, task, settings, *how, scales)
    end, used = len(trace["y"]) - test, []
    jumps = starts(trace, end)

    def measured(rows, count):
        windows = [slice(at - 1, min(at + rows, end)) for _, at in jumps[:count]]
        scales = data_scales(trace, windows, rows)
        return _predict(trace, task, settings, *how, lambda _: used.append(1) or scales)

    last_ones, projections = measured(64, len(jumps))
    if not used:
        return last_ones, projections
    plain = comparator(trace, task, ahead)
    found, delays = plain.copy(), {"y": ahead - (current and task == "state"), "u": 1 - current}
    for k, ((jump, names), at) in enumerate(jumps):
        first = jump + min(delays.get(name, ahead) for name in names)
        found[first:] = plain[first:]
        for rows, wait in ((8, 16 if k else 8), (64, 64)):
            first = at + wait + ahead - 1
            found[first:] = measured(rows, k + 1)[0][first:]
    found[end:] = last_ones[end:]
    return found, projections


def _predict(trace, task, settings, ahead, input_noise, current, test, scales):
    y, u, method = trace["y"], trace.get("u"), settings.get("method", "ogd")
    labels, timing = arrived(trace["label"], test, ahead), current and task
    if method == "zero":
        return np.zeros_like(labels), 0
    if method == "last" and task == "output" and not settings.get("doubling"):
        return last(y, ahead), 0
    if method == "kalman":
        model = trace | {key: np.array(value) for key, value in settings.get("model", {}).items()}
        states = kalman(model, y, settings.get("steady", False), u, ahead, timing == "state")
        return read_out(model, task, states, u), 0

    def rivals_ridge(lags):
        usual = _RIDGES[method][task == "state"] * y.shape[1]
        return settings.get("ridge") or by_feature(
            scales(lags), usual * scales(lags).news, lags, ahead
        )

    keys = {key: settings[key] for key in _OWN_KEYS.get(method, ()) if key in settings}
    if method == "epochs":
        return epochs(y, labels, u, ahead, **keys, ridge=rivals_ridge, current=timing, test=test), 0
    if method == "slip":
        return slip(y, labels, **keys, ridge=rivals_ridge(1)), 0

    results, spans = [], restarts(len(y) - test, settings.get("doubling"))
    for begin, length in spans:
        if isinstance(lags := settings.get("lags", "log"), str):
            rate = 1 if lags == "log" else -math.log(constants(trace, task, settings)[1])
            lags = max(1, int(math.log(length) / rate))
        if method == "truncated":
            return truncated(trace, y, lags, u, ahead, task, current), 0
        tested = test * (begin == spans[-1][0])
        steps = slice(begin, None if tested else begin + length)
        z, own = features(y, u, lags, ahead, timing)[steps], labels[steps]
        if (alpha0 := settings.get("alpha0")) == "curvature" and "ridge" not in settings:
            alpha0 = curvature(trace, lags, input_noise, timing == "output")
        if method == "last":
            results.append((last(y, ahead)[steps] if task == "output" else last(own, ahead), 0))
        elif method == "vaw":
            results.append((vaw(z, own, rivals_ridge(lags), ahead), 0))
        elif method == "ons":
            step, ridge = settings.get("step"), rivals_ridge(lags)
            if not (step and "ridge" in settings):
                errors = scales(lags).errors if task == "state" else scales(lags).news
                step = step or (14 if task == "state" else 4.2) * math.sqrt(y.shape[1]) * errors
                if "ridge" not in settings:
                    ridge = np.outer(errors, ridge) * (lags if task == "state" else 1)
            results.append((ons(z, own, step, ridge, ahead), 0))
        elif method == "ogd":
            given = settings | {"alpha0": alpha0}
            sizes, metric = _descent(trace, task, given, length, lags, ahead, scales)
            ball = radius(trace, task, settings)
            results.append(ogd(z * np.sqrt(metric), own, sizes, ball, ahead))
        else:
            q = y.shape[1] + (0 if u is None else u.shape[1])
            decay = np.repeat(settings.get("lag_decay", 1.0) ** (-2.0 * np.arange(lags)), q)
            if not (ridge := settings.get("ridge") or (alpha0 or 0) * z.shape[1]):
                least = np.maximum(scales(lags).least, scales(lags).news / 30)
                ridge = z.shape[1] * by_feature(scales(lags), least, lags, ahead)
            penalties = ridge * np.r_[np.ones(z.shape[1] - len(decay)), decay]
            if method == "rls":
                results.append(rls(z, own, penalties, ahead))
            else:
                by_age = penalties.reshape(lags, q)[:, ::-1].ravel()  # which is turned round
                results.append(subspace(y, own, begin, lags, by_age, settings, tested))
    return np.vstack([rows for rows, _ in results]), sum(count for _, count in results)


def _descent(trace, task, settings, length, lags, ahead, scales):
    """Its step sizes, and the metric by feature."""
    schedule, alpha0, metric = settings.get("schedule", "implicit"), settings["alpha0"], 1
    plain = schedule in ("inverse", "sqrt")
    scaled = "step" not in settings if plain else schedule == "implicit" and not alpha0
    if scaled and not _states_ball(settings):
        metric = 1 / by_feature(scales(lags), np.ones(len(scales(lags).news)), lags, ahead)
    if scaled and plain:
        p, powers = len(scales(lags).news), scales(lags).powers
        powers = np.r_[np.tile(powers[p:], ahead - 1), np.tile(powers, lags)]
        c = 0.5 if task == "state" else {"inverse": 1.8, "sqrt": 1}[schedule]
        settings = settings | {"step": c / (metric * powers).sum()}
    elif scaled:
        alpha0 = scales(lags).least
    elif schedule == "theorem" and not alpha0:
        alpha0 = constants(trace, task, {"sigma_bar": 1})[0] if "A" in trace else 0.05
    return step_sizes(settings, task, length, alpha0), metric


_RIDGES = {"vaw": (10, 10), "ons": (1000, 440), "epochs": (12, 17), "slip": (4, 10)}
_OWN_KEYS = {"epochs": ["warmup", "beta", "lag_decay"], "slip": ["filters"]}


def plain(learner, z, labels, ahead=1, test=0):
    """The predictions of an object of a user's class."""
    predictions = np.zeros_like(labels)
    for t, row in enumerate(z):
        if t == len(z) - test and hasattr(learner, "freeze"):
            learner.freeze()
        predictions[t], s = learner.predict(row.copy()), t - ahead + 1
        if s >= 0 and not np.isnan(labels[s, 0]):
            learner.update(z[s].copy(), labels[s].copy())
    return predictions


def scores(trace, task, predictions, ahead=1, current=False):
    """Regret and excess after each step."""
    truth = trace["y" if task == "output" else "x"]
    return sums(truth, comparator(trace, task, ahead, current), predictions)


def sums(truth, comparator, predictions):
    def total(errors):
        return np.cumsum((errors**2).sum(axis=1))

    regret = total(truth - predictions) - total(truth - comparator)
    return regret, total(predictions - comparator)


def best_filter(plant, lags, ahead=1, input_noise=None, steps=120, current=None):
    """The taps of the best filter on stationary signals, its excess in one step, and Γ.

    It predicts outputs, unless `current` is "state".
    """
    plant = {key: value for key, value in plant.items() if key not in ("x0", "P0")}
    _, y, u = impulses(plant, steps, input_noise)
    states = kalman(plant, y, u=u, ahead=ahead, filtered=current == "state")
    comparator = read_out(plant, current or "output", states, u)[-1].T
    runs = ((y[..., k], None if u is None else u[..., k]) for k in range(y.shape[2]))
    z = np.array([features(*run, lags, ahead, current)[-1] for run in runs])
    taps = np.linalg.lstsq(z, comparator)[0]
    return taps.T, ((z @ taps - comparator) ** 2).sum(), z.T @ z


def weights(pace, steps):
    """Each step's. They double at the first whole block of 32 after which j/pace allows it."""
    found, k = [], 1
    while len(found) < steps:
        k *= 2 if sum(found) >= 2 * k * pace else 1
        found += [k] * 32
    return np.array(found[:steps], float)


def thinned(y, comparator, z, best, k, learn, ahead=1):
    """Regret and excess. `learn(z, labels, k, ahead)` gives the predictions, and any frozen Θ."""
    (taps, floor, gram), root = best, np.sqrt(k)
    b = z @ taps.T
    label, shrunk = (b + (signal - b) / root[:, None] for signal in (y, comparator))
    p, frozen = learn(z, label, k, ahead)
    if frozen is not None:
        lag = frozen - taps
        mean, found = np.einsum("tij,jk,tik->t", lag, gram, lag), np.einsum("tij,tj->ti", lag, z)
        floor = floor + mean - (found**2).sum(axis=1)

    def apart(first, second):
        return ((first - second) ** 2).sum(axis=1)

    regret = k * (apart(label, p) - apart(label, shrunk))
    regret += (root - 1) * (apart(y, b) - apart(y, comparator))
    excess = k * apart(p, shrunk) + (root - 1) * apart(b, comparator)
    return [(each + (k - root) * floor).sum() for each in (regret, excess)]


def weighted_ogd(twice_eta, z, labels, k, ahead):
    """`twice_eta` is given j at the middle of the k steps, k, and ‖z‖²."""
    taps, predictions, j = np.zeros((labels.shape[1], z.shape[1])), np.zeros_like(labels), 0
    frozen = np.zeros((len(z), *taps.shape))
    for t in range(len(z)):
        predictions[t], frozen[t] = taps @ z[t], taps if k[t] > k[t - 1] else frozen[t - 1]
        if (s := t - ahead + 1) >= 0:
            size = twice_eta(j + (k[t] - 1) / 2, k[t], z[s] @ z[s])
            taps, j = taps + size * np.outer(labels[s] - taps @ z[s], z[s]), j + k[t]
    return predictions, frozen


def weighted_ridge(z, labels, k, ahead, shrink=False):
    """With the penalty 1."""
    gram, cross = np.eye(z.shape[1]), np.zeros((z.shape[1], labels.shape[1]))
    predictions = np.zeros_like(labels)
    for t, row in enumerate(z):
        solved = np.linalg.solve(gram, row)
        predictions[t] = solved @ cross / (1 + shrink * solved @ row)
        if (s := t - ahead + 1) >= 0:
            gram += k[t] * np.outer(z[s], z[s])
            cross += k[t] * np.outer(z[s], labels[s])
    return predictions, None
