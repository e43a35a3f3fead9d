"""`make bench`: fastkf beside its peers. With no rows named, it rewrites docs/performance.md."""

import functools
import logging
import re
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import fastkf
from benchmarks import claims, commits, jobs, peers, timing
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


def claim(name, first, second, low, high, factor=1):
    found = factor * timing.ratio(first, second)
    return row(name, f"{found:,.{2 if found < 10 else 0}f}", bound(low, high))


def since_first_release():
    """Each has a fresh process, as this one has JAX's threads and much garbage to collect."""
    if not (folder := commits.checkout(commits.FIRST_RELEASE)):
        sys.exit("The comparison with release 1.0 needs a git checkout.")
    yield "\n" + row("job", "seconds", "times faster than 1.0", "`plan` / actual")
    yield row("---", *["---:"] * 3)
    ready = []
    with (
        commits.timer(folder, jobs.__file__) as old,
        commits.timer(commits.ROOT, jobs.__file__) as new,
    ):
        for name in (*jobs.SWEEPS, jobs.GAPS):
            rounds = 2 if name in jobs.READY else 7
            then, now = np.array([(old(name), new(name)) for _ in range(1 + rounds)])[1:].T
            gain, seconds = np.median(then / now), np.median(now)
            planned = name in jobs.SWEEPS and fastkf.plan(jobs.SWEEPS[name]).seconds / seconds
            ready += [gain] * (name in jobs.READY)
            shown = f"`{name}`" if name in jobs.READY else name
            yield row(shown, f"{seconds:.2g}", f"{gain:.2f}", f"{planned:.2f}" if planned else "–")
    yield row("the ready sweeps' geometric mean", "", f"{np.exp(np.log(ready).mean()):.2f}", "")


def report(names, folder):
    peak, name = peak_rate(), processor()[0]
    vectors = "AVX-512" if has_avx512() else "no AVX-512"
    yield (
        f"Measured on {peers.threads()} cores of `{name}` ({vectors}), "
        f"whose peak is {peak / 1e9:.0f}·10⁹ multiply-adds a second.\n"
    )
    head = ["shape", "10⁶ trial-steps/s", "of peak", *entries(SHAPES["yardstick"])]
    yield row(*head)
    yield row("---", *["---:"] * (len(head) - 1))
    for name, shape in SHAPES.items():
        if name in names:
            yield row(name, *compare(shape, folder, peak))
    yield f"\n{row('ratio of times', 'measured', 'aim')}\n{row('---', '---:', '---')}"
    for name, group in claims.GROUPS.items():
        if name in names:
            yield from (claim(title, *terms) for title, terms in group(folder))
    if "release" in names:
        yield from since_first_release()


def main():
    if not shutil.which("gcc"):
        sys.exit("The C peer and the peak rate need gcc.")
    logging.getLogger("fastkf").setLevel(logging.ERROR)
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        for line in report(sys.argv[1:] or [*SHAPES, *claims.GROUPS, "release"], Path(folder)):
            print(line, flush=True)
            lines.append(line)
    if not sys.argv[1:]:
        tables, between = "\n".join(lines), r"(?s)(?<=<!-- make bench -->\n).*?(?=\n<!-- end -->)"
        PAGE.write_text(re.sub(between, lambda _: tables, PAGE.read_text()))


main()
