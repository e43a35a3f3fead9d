"""Load fastkf's results and fit how regret scales. Needs neither fastkf's kernels nor Numba.

Start at `result`, the public front. Each folder imports only from those before it:

    reading → statistics → summary → figures → report
"""

from fastkf_analysis.result import load
from fastkf_analysis.statistics.scaling import fit

__all__ = ["fit", "load"]
