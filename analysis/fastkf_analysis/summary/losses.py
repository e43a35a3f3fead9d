"""The columns of losses in a table, where a sweep is about more than regret."""

from fastkf_analysis.reading.datasets import DONE, Datasets
from fastkf_analysis.statistics.averages import average
from fastkf_analysis.wording import estimate, in_decibels, with_error

_NAMES = {"loss": "loss a step", "test_loss": "test loss", "test_excess": "test excess"}


def loss_columns(result: Datasets, case: str, decibels: bool) -> dict[str, list[str]]:
    """By heading, a cell for each horizon."""
    wanted, columns = decibels or result.sweep.keys() & {"test", "current", "data"}, {}
    done = (result.status[result.cases.index(case)] == DONE).sum(axis=1)
    for dataset in list(_NAMES)[: 3 if "test" in result.sweep else 1] if wanted else ():
        steps = result.horizons if dataset == "loss" else 1
        found = average([result.final(case, dataset).T / steps], result.has_intervals)
        if decibels:
            cells = map(estimate, *map(in_decibels, (found.mean, *found.band())))
        else:
            cells = map(with_error, found.mean, found.error)
        columns[_NAMES[dataset] + (", dB [95%]" if decibels else " ± s.e.")] = [
            cell + f" ({known:,} trials)" * (0 < known < count)  # the others are of release 1.1
            for cell, known, count in zip(cells, found.trials.tolist(), done.tolist(), strict=True)
        ]
    return columns
