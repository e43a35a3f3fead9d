from pathlib import Path

import numpy as np

from fastkf.files import open_series
from fastkf.files.columns import Request


def read(path, names, **options):
    """All the values, and the time as a list for each of its columns."""
    with open_series(Path(path), Request(names, **options)) as series:
        chunks = list(series.chunks)
    times = zip(*(chunk.time for chunk in chunks), strict=True)
    time = [[cell for piece in column for cell in piece] for column in times]
    return np.vstack([chunk.values for chunk in chunks]), time
