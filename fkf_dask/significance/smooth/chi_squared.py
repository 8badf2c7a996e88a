"""The saddlepoint tail of a weighted sum of chi-squared variables."""

import numpy as np

_ITERATIONS = 7
_LEAST_TILT = 1e-3  # The formula is 0 / 0 at the mean, so this stands in for anything nearer.


def normal_equivalent(totals: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the normal quantile whose tail is the chance that the sum reaches each total.

    Parameters
    ----------
    totals : array of shape (m,)
    weights : array of shape (terms, m) or (terms, 1)
        Each sum has a positive one.
    counts : array of shape (terms, 1)
        The degrees of freedom of each term.
    """
    largest = weights.max(axis=0)
    weights = weights / largest
    totals = np.maximum(totals / largest, 1e-9)
    # With u = 1 - 2 t, one over the cumulants' slope is concave in u. So Newton's steps rise to the
    # saddlepoint from below.
    u = 1 / totals
    for _ in range(_ITERATIONS):
        means = weights / (1 + weights * (u - 1))
        slope = (counts * means).sum(axis=0)
        u = u + slope * (slope / totals - 1) / (counts * means**2).sum(axis=0)
    u = np.where(np.abs(1 - u) < _LEAST_TILT, 1 - _LEAST_TILT, u)
    denominators = 1 + weights * (u - 1)
    means = weights / denominators
    tilt = (1 - u) / 2
    exponent = (counts * (2 * tilt * means + np.log(denominators))).sum(axis=0)
    root = np.sign(tilt) * np.sqrt(exponent)
    standardised = tilt * np.sqrt(2 * (counts * means**2).sum(axis=0))
    return root + np.log(standardised / root) / root
