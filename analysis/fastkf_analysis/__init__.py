"""Load fastkf's results and fit how regret scales. Needs neither fastkf's kernels nor Numba."""

from fastkf_analysis.result import load
from fastkf_analysis.scaling import fit

__all__ = ["fit", "load"]
