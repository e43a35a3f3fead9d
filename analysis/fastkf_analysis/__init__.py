"""Load fastkf's results and fit how regret scales. Needs neither fastkf's kernels nor Numba.

Start at `result`, the public front. Data passes through the folders in this order, and each imports
only from earlier ones:

    reading → statistics → summary → figures → report
"""

from fastkf_analysis.result import load
from fastkf_analysis.statistics.scaling import fit

__all__ = ["fit", "load"]
