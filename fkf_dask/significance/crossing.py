"""Approximate two-sample KS p-values closely, at a cost that does not grow with the rows.

`lattice` has the exact ones, and explains the *path*, its *gap* and its *side*.

A column is taken to have no ties but its longest run, which can only raise the answer. A path that
stands on a straight boundary after t rows, c from the mean, is there for the first time with chance
c / t (the hitting-time theorem). So the chance of reaching it is a sum of hypergeometric terms.
"""

import math

import numpy as np

from fkf_dask.significance.counting import log_hypergeometric

_NODES = 128  # The most terms of a sum that are computed. Each stands for its neighbours.
_LONG_RUN = 0.99  # A run is ignored unless less than this share of the rows lies outside it.
_TERMS = 11  # Of Kolmogorov's series.


def approximate(
    n: int, m: int, gaps: np.ndarray, before: np.ndarray, after: np.ndarray, side: int
) -> np.ndarray:
    """Return approximate two-sample KS p-values, allowing for each column's longest run of ties.

    The first group is the smaller, and has `m` of the `n` rows. `gaps` are the statistics times
    m (n - m). `before` and `after` count the rows on either side of the longest run. `side` is 1
    or -1 for a one-sided test, and 0 for both sides.
    """
    offset = (gaps + (m - math.gcd(m, n)) / 2)[:, None] / n  # With the mean overshoot.
    sides = [side] if side else [1, -1]
    outside_run = np.zeros(len(gaps))  # The chance of a crossing before or after the longest run.
    for rows, direction in ((before, 1), (after, -1)):
        columns = np.flatnonzero((before + after < _LONG_RUN * n) & (rows > 0))
        outside_run[columns] += sum(
            _crossing_within(n, m, offset[columns], rows[columns, None], direction * tested)
            for tested in sides
        )
    pvalues = _crossing_anywhere(n, m, offset)
    np.minimum(pvalues, outside_run / len(sides), out=pvalues, where=outside_run > 0)
    if not side:  # Kolmogorov's series takes away the paths that reach both sides.
        terms = np.arange(1, _TERMS + 1)
        signs = -((-1) ** terms)
        pvalues = 2 * (np.minimum(pvalues, 0.8)[:, None] ** (terms**2) * signs).sum(axis=1)
    inner = np.minimum(np.maximum(before, after), n / 2)
    spread = np.sqrt(inner * (n - inner) * m * (n - m) / n)
    # The nodes would miss a crossing as early as a tiny gap's, which is all but certain.
    return np.where(gaps < spread * np.where(inner < n / 2, 0.25, 0.6), 1, pvalues)


def _crossing_anywhere(n: int, m: int, offset: np.ndarray) -> np.ndarray:
    """Approximate the chance that a group's running count ever gets `offset` above its mean.

    The group has `m` of the `n` rows, in random order. The sum runs over the count at which the
    path last comes back from above.
    """
    stride = np.maximum(1, np.ceil((m - offset) / _NODES))
    count = m - stride * np.arange(_NODES) - (stride - 1) // 2
    t = (count - offset) * n / m
    possible = (count >= offset) & (t >= count - 0.5)
    t = np.clip(t, np.maximum(count, 0), n - 0.5)
    terms = np.exp(log_hypergeometric(n, m, t, count)) * offset / (n - t)
    return (terms * stride * possible).sum(axis=1) * n / m


def _crossing_within(n: int, m: int, offset: np.ndarray, rows: np.ndarray, side: int) -> np.ndarray:
    """Approximate the chance that a group's running count strays by `offset` in the first `rows`.

    The group has `m` of the `n` rows, in random order, and strays above its mean if `side` is 1 or
    below if it is -1. The nodes of the sum crowd towards the last of the rows, where a far boundary
    is likeliest reached.
    """
    u = (np.arange(_NODES) + 0.5) / _NODES
    t = np.maximum(rows, 1) * (1 - u * u)
    count = t * m / n + side * offset
    # Where counts are few, half a count beyond their range stands for the last of them.
    nearest = np.clip(count, np.maximum(0, t - (n - m)), np.minimum(t, m))
    terms = np.exp(log_hypergeometric(n, m, t, nearest)) * (np.abs(count - nearest) <= 0.5)
    return (terms * offset / t * 2 * u * rows).mean(axis=1)
