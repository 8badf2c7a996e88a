"""P-values for two slices' marks in random order, from the law that their sums tend to.

That is a Brownian bridge. Real sums are seen at fewer places and have lighter tails, so these
p-values lean to the safe side.
"""

import numpy as np

from fkf_dask.kernels.marks import Marks
from fkf_dask.significance.two_groups import SMALLEST

_TERMS = 16
_CERTAIN = 0.25  # Both sides together pass this with a chance of 1, to 8 digits.


def bridge_pvalues(statistics: np.ndarray, marks: Marks, n: int, both: bool = True) -> np.ndarray:
    """The marks are those of n rows."""
    heights = statistics / (marks.spreads()[0] * (n / (n - 1)) ** 0.5)
    found = one = np.exp(-2 * heights**2)
    if both:
        series = sum(2 * (-1) ** (term - 1) * one**term**2 for term in range(1, _TERMS + 1))
        found = np.where(heights < _CERTAIN, 1, series)
    return np.clip(found, SMALLEST, 1)
