"""`python -m fuzz`: check one generated sweep after another, on every core."""

import argparse
import contextlib
import functools
import itertools
import logging
import multiprocessing
import os
import pprint
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter

from fuzz import checks, experiments

_PATIENCE = 900  # seconds for one sweep


def _stalled(*_):
    raise TimeoutError(f"It has not ended after {_PATIENCE} s.")


def _try(seed, figures):
    signal.signal(signal.SIGALRM, _stalled)
    signal.alarm(_PATIENCE)
    logging.getLogger("fastkf").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        try:
            return seed, checks.check(seed, figures), None
        except Exception:
            return seed, Counter(faults=1), traceback.format_exc()
        finally:
            signal.alarm(0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", help="only these, and show their sweeps")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--sweeps", type=int, default=1000)
    parser.add_argument("--minutes", type=float, default=float("inf"), help="stop sooner")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--no-figures", action="store_true", help="which is twice as fast")
    given = parser.parse_args()
    seeds = given.seeds or range(given.first, given.first + given.sweeps)
    deadline, made = time.monotonic() + 60 * given.minutes, Counter()
    with multiprocessing.Pool(given.jobs, maxtasksperchild=200) as pool:
        outcomes = itertools.takewhile(
            lambda _: time.monotonic() < deadline,
            pool.imap(functools.partial(_try, figures=not given.no_figures), seeds),
        )
        for count, (seed, counts, fault) in enumerate(outcomes, 1):
            made += counts
            if given.seeds:
                with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                    pprint.pp(experiments.draw(seed), width=160, compact=True)
            if fault:
                print(f"Seed {seed} found a fault:\n{fault}", flush=True)
            if count % 100 == 0:
                print(f"{count:,} sweeps, {made['faults']} faults", flush=True)
    print(", ".join(f"{name} {count:,}" for name, count in made.items()))
    return bool(made["faults"])


if __name__ == "__main__":
    sys.exit(main())
