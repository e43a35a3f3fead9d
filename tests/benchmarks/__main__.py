"""`make bench`: fastkf beside its peers. With no arguments, it rewrites docs/performance.md."""

import functools
import logging
import re
import shutil
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

import fastkf
from benchmarks import claims, commits, jobs, peers, thinning, timing
from benchmarks.numba_peer import numba_peer
from benchmarks.shapes import SHAPES, fastkf_job
from fastkf.lanes.cache import has_avx512, processor

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"


def entries(shape):
    """Each peer, and the job that it is given: less of it for the slowest, whose rate is steady."""
    brief = replace(shape, horizon=1000)
    return {
        "C": (peers.c_peer, shape),
        "scalar Numba": (numba_peer, shape),
        "JAX": (peers.jax_peer, brief),
        "NumPy": (peers.numpy_peer, brief),
        "padasip + filterpy": (peers.library_peer, replace(brief, trials=2)),
    }


def require_agreement(name, scores, shape, folder):
    """The peer's trials are other draws, so its means may differ by sampling error."""
    own = fastkf_job(replace(shape, trials=max(shape.trials, 64)), folder / "check.h5")()()
    error = own.std(axis=2) * np.sqrt(1 / own.shape[2] + 1 / scores.shape[2])
    if not (np.abs(scores.mean(axis=2) - own.mean(axis=2)) < 5 * error).all():
        sys.exit(
            f"{name} has regret and excess {scores.mean(axis=2)}, but fastkf {own.mean(axis=2)}."
        )


def compare(shape, folder, peak):
    runs, sizes = {"fastkf": fastkf_job(shape, folder / "out.h5")}, [shape.horizon * shape.trials]
    for name, (peer, job) in entries(shape).items():
        if run := peer(job):
            require_agreement(name, run(), job, folder)
            runs[name] = run
            sizes.append(job.horizon * job.trials)
    rates = np.array(sizes)[:, None] / timing.interleaved(runs.values())
    rate, ratios = (
        np.median(rates[0]),
        dict(zip(runs, np.median(rates[0] / rates, axis=1), strict=True)),
    )
    cells = [
        f"{ratios[name]:,.{1 if ratios[name] < 100 else 0}f}" if name in runs else "–"
        for name in entries(shape)
    ]
    return [f"{rate / 1e6:.1f}", f"{rate * shape.multiply_adds / peak:.0%}", *cells]


def peak_rate():
    run = functools.partial(peers.multiply_adds, 10**8, peers.threads())
    return run() / timing.interleaved([run]).min()


def bound(low, high):
    if low and high:
        return f"{low} to {high}"
    return f"at least {low}" if low else f"at most {high}" if high else ""


def row(*cells):
    return f"| {' | '.join(cells)} |"


def claim(name, first, second, low, high, factor=1, rounds=5):
    found = factor * timing.ratio(first, second, rounds)
    return row(name, f"{found:,.{2 if found < 10 else 0}f}", bound(low, high))


def whole_jobs(against):
    """In a fresh process, as this one has JAX's threads and much garbage to collect."""
    folders = [commits.ROOT, *map(commits.checkout, against)]
    if None in folders:
        sys.exit("against= needs a commit of this git checkout.")
    gains = [f"times faster than {commit}" for commit in against]
    yield f"\nWhole jobs, on {machine()}:\n"
    yield row("job", "seconds", "`plan` / actual", *gains)
    yield row("---", *["---:"] * (2 + len(gains)))
    with ExitStack() as stack:
        timers = [stack.enter_context(commits.timer(folder, jobs.__file__)) for folder in folders]
        for name in (*jobs.SWEEPS, jobs.GAPS, *jobs.COLD):
            rounds = 1 if name in jobs.LONG else 2 if name in (*jobs.READY, *jobs.COLD) else 9
            now, *others = np.array([[t(name) for t in timers] for _ in range(1 + rounds)])[1:].T
            seconds = np.median(now)
            planned = name in jobs.SWEEPS and fastkf.plan(jobs.SWEEPS[name]).seconds / seconds
            cells = f"{seconds:.2g}", f"{planned:.2f}" if planned else "–"
            gains = (f"{np.median(then / now):.2f}".replace("nan", "–") for then in others)
            yield row(f"`{name}`" if name in jobs.READY else name, *cells, *gains)


def machine():
    vectors = "AVX-512" if has_avx512() else "no AVX-512"
    return f"{peers.threads()} cores of `{processor()[0]}` ({vectors})"


def report(names, against, folder):
    peak = peak_rate()
    yield f"Measured on {machine()}, whose peak is {peak / 1e9:.0f}·10⁹ multiply-adds a second.\n"
    head = ["shape", "10⁶ trial-steps/s", "of peak", *entries(SHAPES["yardstick"])]
    yield row(*head)
    yield row("---", *["---:"] * (len(head) - 1))
    for name, shape in SHAPES.items():
        if name in names:
            yield row(name, *compare(shape, folder, peak))
    for own, caption in ((False, ""), (True, f"\nYour own classes, on {machine()}:\n")):
        yield f"{caption}\n{row('ratio of times', 'measured', 'aim')}\n{row('---', '---:', '---')}"
        for name, group in claims.GROUPS.items():
            if name in names and own == (group in (claims.own_learners, claims.leaving)):
                yield from (claim(title, *terms) for title, terms in group(folder))
    if "jobs" in names:
        yield from whole_jobs(against)
    if "thinning" in names:
        yield "\nThinned outputs beside the full rollout:\n"
        yield from (row(*cells) for cells in thinning.rows(folder))


def main():
    if not shutil.which("gcc"):
        sys.exit("The C peer and the peak rate need gcc.")
    logging.getLogger("fastkf").setLevel(logging.ERROR)
    against = [word[8:] for word in sys.argv[1:] if word.startswith("against=")]
    names = [word for word in sys.argv[1:] if not word.startswith("against=")]
    names, lines = names or [*SHAPES, *claims.GROUPS, "jobs", "thinning"], []
    with tempfile.TemporaryDirectory() as folder:
        for line in report(names, against, Path(folder)):
            print(line, flush=True)
            lines.append(line)
    if not sys.argv[1:]:
        tables, between = "\n".join(lines), r"(?s)(?<=<!-- make bench -->\n).*?(?=\n<!-- end -->)"
        PAGE.write_text(re.sub(between, lambda _: tables, PAGE.read_text()))


main()
