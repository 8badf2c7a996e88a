"""A close approximation to `lattice`, at a cost that does not grow with the rows.

A column is taken to have no ties but its longest run, which can only raise the answer. A path that
stands on a straight boundary after t rows, c from the mean, is there for the first time with chance
c / t (the hitting-time theorem). So the chance of reaching it is a sum of hypergeometric terms.
"""

import math

import numpy as np

from fkf_dask.significance.counting import log_hypergeometric

_NODES = 128


def approximate(
    n: int, m: int, gaps: np.ndarray, before: np.ndarray, after: np.ndarray, side: int
) -> np.ndarray:
    """The first group is the smaller. So many rows lie `before` and `after` the longest run."""
    offset = (gaps + (m - math.gcd(m, n)) / 2)[:, None] / n  # With the mean overshoot.
    ends, sides = np.zeros(len(gaps)), [side] if side else [1, -1]
    for rows, turn in ((before, 1), (after, -1)):
        at = np.flatnonzero((before + after < 0.99 * n) & (rows > 0))
        ends[at] += sum(_within(n, m, offset[at], rows[at, None], turn * own) for own in sides)
    found = _anywhere(n, m, offset)
    np.minimum(found, ends / len(sides), out=found, where=ends > 0)
    if not side:  # Kolmogorov's series takes away the paths that reach both sides.
        terms = np.arange(1, 12)
        found = 2 * (np.minimum(found, 0.8)[:, None] ** terms**2 * -((-1) ** terms)).sum(axis=1)
    inner = np.minimum(np.maximum(before, after), n / 2)
    spread = np.sqrt(inner * (n - inner) * m * (n - m) / n)
    # The nodes would miss a crossing as early as a tiny gap's, which is all but certain.
    return np.where(gaps < spread * np.where(inner < n / 2, 0.25, 0.6), 1, found)


def _anywhere(n: int, m: int, offset: np.ndarray) -> np.ndarray:
    """By the count at which the path last comes back from above."""
    stride = np.maximum(1, np.ceil((m - offset) / _NODES))
    count = m - stride * np.arange(_NODES) - (stride - 1) // 2
    t = (count - offset) * n / m
    possible, t = (count >= offset) & (t >= count - 0.5), np.clip(t, np.maximum(count, 0), n - 0.5)
    terms = np.exp(log_hypergeometric(n, m, t, count)) * offset / (n - t)
    return (terms * stride * possible).sum(axis=1) * n / m


def _within(n: int, m: int, offset: np.ndarray, rows: np.ndarray, side: int) -> np.ndarray:
    """The nodes crowd towards the last of the rows, where a far boundary is likeliest reached."""
    u = (np.arange(_NODES) + 0.5) / _NODES
    t = np.maximum(rows, 1) * (1 - u * u)
    count = t * m / n + side * offset
    # Where counts are few, half a count beyond their range stands for the last of them.
    nearest = np.clip(count, np.maximum(0, t - (n - m)), np.minimum(t, m))
    terms = np.exp(log_hypergeometric(n, m, t, nearest)) * (np.abs(count - nearest) <= 0.5)
    return (terms * offset / t * 2 * u * rows).mean(axis=1)
