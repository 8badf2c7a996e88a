"""Rank scores: Legendre polynomials of a value's rank, averaged over its ties.

With P_k the Legendre polynomials that are orthonormal on [0, 1], and F a column's distribution
function, a value x has the score k that is the mean of P_k / sqrt(k) from F(x-) to F(x).
"""

from functools import lru_cache
from typing import Any

import numpy as np

N_SCORES = 6


def mean_polynomials(low: Any, high: Any) -> tuple[Any, ...]:
    """Return the six scores of the stretch from `low` to `high`, for numbers or for arrays.

    numba compiles this too, so both kernels round alike.
    """
    a = 2 * low - 1
    b = 2 * high - 1
    # The mean of x^j from a to b is (a^j + a^(j-1) b + ... + b^j) / (j + 1). No digits cancel.
    b2 = b * b
    b3 = b2 * b
    sum1 = a + b
    sum2 = a * sum1 + b2
    sum3 = a * sum2 + b3
    sum4 = a * sum3 + b2 * b2
    sum5 = a * sum4 + b2 * b3
    sum6 = a * sum5 + b3 * b3
    return (
        sum1 * (3**0.5 / 2),
        (sum2 - 1) * ((5 / 2) ** 0.5 / 2),
        (5 * sum3 - 6 * sum1) * ((7 / 3) ** 0.5 / 8),
        (7 * sum4 - 10 * sum2 + 3) * (1.5 / 8),
        (21 * sum5 - 35 * sum3 + 15 * sum1) * ((11 / 5) ** 0.5 / 16),
        (33 * sum6 - 63 * sum4 + 35 * sum2 - 5) * ((13 / 6) ** 0.5 / 16),
    )


def rank_scores(low: np.ndarray, high: np.ndarray, axis: int = -1) -> np.ndarray:
    """Return the scores of stretches of [0, 1], along a new `axis`."""
    return np.stack(mean_polynomials(low, high), axis)


def scores_of_runs(lengths: np.ndarray, axis: int = -1) -> np.ndarray:
    """Return the scores of consecutive runs, whose `lengths` lie along the last axis."""
    stops = lengths.cumsum(axis=-1)
    totals = np.maximum(stops[..., -1:], 1)
    return rank_scores((stops - lengths) / totals, stops / totals, axis)


@lru_cache(maxsize=2)
def untied_scores(n: int) -> np.ndarray:
    """Return the scores of `n` distinct values in rising order, as (scores, n)."""
    return scores_of_runs(np.ones(n), axis=0)


@lru_cache(maxsize=2)
def untied_squares(n: int) -> np.ndarray:
    """Return the cross-products of the `untied_scores`, as (scores, scores)."""
    return untied_scores(n) @ untied_scores(n).T
