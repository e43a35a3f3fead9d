import time

import numpy as np


def seconds(run, pause=0.02):
    time.sleep(pause)  # an OpenMP pool spins for a while after its last job
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def interleaved(runs, rounds=5):
    """Each one's seconds in each round, after a round that compiles."""
    times = np.array([[seconds(run) for run in runs] for _ in range(rounds + 1)])
    return times[1:].T


def ratio(slower, faster, rounds=5):
    """The median over pairs."""
    return float(np.median(np.divide(*interleaved([slower, faster], rounds))))
