"""Asymptotic p-values for two slices, adjusted for covariates.

In random order, the running sums of the rows' marks (see `fkf_dask.kernels.marks`) tend to a
Brownian bridge. Real sums are seen at fewer places and have lighter tails, so these p-values are
conservative.
"""

import numpy as np

from fkf_dask.kernels.marks import Marks
from fkf_dask.significance.two_groups import SMALLEST

_TERMS = 16  # Of Kolmogorov's series.
_CERTAIN = 0.25  # The bridge passes this height on either side with a chance of 1, to 8 digits.


def bridge_pvalues(statistics: np.ndarray, marks: Marks, n: int, both: bool = True) -> np.ndarray:
    """Return p-values for covariate-adjusted two-sample statistics, from a Brownian bridge.

    The marks are those of `n` rows. The test is two-sided with `both`, and else one-sided.
    """
    heights = statistics / (marks.spreads()[0] * (n / (n - 1)) ** 0.5)
    one_sided = np.exp(-2 * heights**2)
    if not both:
        return np.clip(one_sided, SMALLEST, 1)
    series = sum(2 * (-1) ** (term - 1) * one_sided ** (term**2) for term in range(1, _TERMS + 1))
    return np.clip(np.where(heights < _CERTAIN, 1, series), SMALLEST, 1)
