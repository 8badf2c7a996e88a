"""Approximate two-sample KS p-values closely, at a cost that does not grow with the rows.

`lattice` has the exact ones, and explains the *path*, its *gap* and its *side*.

A column is taken to have no ties but its longest run, which can only raise the answer. A path that
stands on a straight boundary after t rows, c from the mean, is there for the first time with chance
c / t (the hitting-time theorem). So the chance of reaching it is a sum of hypergeometric terms.
"""

import math
from functools import cache
from typing import Any

import numpy as np

#: How many terms of a sum are computed, each standing for its neighbours: a few where the terms
#: change slowly, and many where they have a sharp peak.
_FEW_NODES = 16
_MANY_NODES = 128
_BLUNT = 4  # Standard errors. A gap of no more makes no sharp peak.
_SHORT_SIDE = 0.3  # Of the rows. In so few, the terms only rise, and the peak is at a known place.
#: A gap of fewer standard errors is all but certain: in a whole column, and outside its run.
_LEAST_WHOLE = 0.6
_LEAST_OUTSIDE = 0.25
_LONG_RUN = 0.99  # A run is ignored unless less than this share of the rows lies outside it.
_LEFT_OVER = (1 - math.log(2 * math.pi)) / 2  # Of the constants in nine log factorials.
_TERMS = 11  # Of Kolmogorov's series.


def approximate(
    n: int, m: int, gaps: np.ndarray, before: np.ndarray, after: np.ndarray, side: int
) -> np.ndarray:
    """Return approximate two-sample KS p-values, allowing for each column's longest run of ties.

    The first group is the smaller, and has `m` of the `n` rows. `gaps` are the statistics times
    m (n - m). `before` and `after` count the rows on either side of the longest run. `side` is 1
    or -1 for a one-sided test, and 0 for both sides.
    """
    offset = (gaps + (m - math.gcd(m, n)) / 2) / n  # With the mean overshoot.
    inner = np.minimum(np.maximum(before, after), n / 2)
    spread = np.sqrt(inner * (n - inner) * m * (n - m) / n)
    is_blunt = gaps <= _BLUNT * spread
    sides = [side] if side else [1, -1]
    few_nodes = 2 * _FEW_NODES // len(sides)  # On one side alone, early crossings count for more.
    outside_run = np.zeros(len(gaps))  # The chance of a crossing before or after the longest run.
    for rows, direction in ((before, 1), (after, -1)):
        is_tested = (before + after < _LONG_RUN * n) & (rows > 0)
        needs_few = is_blunt | (rows <= _SHORT_SIDE * n)
        for n_nodes, chosen in ((few_nodes, needs_few), (_MANY_NODES, ~needs_few)):
            if len(columns := np.flatnonzero(is_tested & chosen)):
                outside_run[columns] += sum(
                    _crossing_within(n, m, offset[columns], rows[columns], way * direction, n_nodes)
                    for way in sides
                )
    pvalues = np.where(outside_run > 0, outside_run / len(sides), np.inf)
    # Ignoring the run gives another bound. It is about 1 for a gap that is small for the whole
    # column, and its nodes would miss so early a crossing.
    may_gain = gaps >= _LEAST_WHOLE * math.sqrt(n * m * (n - m) / 4)
    may_gain &= (before + after > _SHORT_SIDE * n) | ~is_blunt | (outside_run == 0)
    for n_nodes, chosen in ((2 * few_nodes, is_blunt), (_MANY_NODES, ~is_blunt)):
        if len(columns := np.flatnonzero(may_gain & chosen)):
            anywhere = _crossing_anywhere(n, m, offset[columns, None], n_nodes)
            pvalues[columns] = np.minimum(pvalues[columns], anywhere)
    if not side:  # Kolmogorov's series takes away the paths that reach both sides.
        terms = np.arange(1, _TERMS + 1)
        signs = -((-1) ** terms)
        pvalues = 2 * (np.minimum(pvalues, 0.8)[:, None] ** (terms**2) * signs).sum(axis=1)
    return np.where(gaps < _LEAST_OUTSIDE * spread, 1, np.minimum(pvalues, 1))


def _crossing_anywhere(n: int, m: int, offset: np.ndarray, n_nodes: int) -> np.ndarray:
    """Approximate the chance that a group's running count ever gets `offset` above its mean.

    The group has `m` of the `n` rows, in random order. The sum runs over the count at which the
    path last comes back from above.
    """
    stride = np.maximum(1, np.ceil((m - offset) / n_nodes))
    count = m - stride * np.arange(n_nodes) - (stride - 1) // 2
    t = (count - offset) * n / m
    possible = (count >= offset) & (t >= count - 0.5)
    t = np.clip(t, np.maximum(count, 0), n - 0.5)
    terms = _hypergeometric(n, m, t, np.minimum(count.clip(0), t)) * offset / (n - t)
    return (terms * stride * possible).sum(axis=1) * n / m


def _crossing_within(
    n: int, m: int, offset: np.ndarray, rows: np.ndarray, side: int, n_nodes: int
) -> np.ndarray:
    """Approximate the chance that a group's running count strays by `offset` in the first `rows`.

    The group has `m` of the `n` rows, in random order, and strays above its mean if `side` is 1 or
    below if it is -1. The nodes of the sum crowd towards the last of the rows, where a far boundary
    is likeliest reached.
    """
    # Where counts are few, half a count beyond their range stands for the last of them.
    rising, falling = (n - m, m) if side > 0 else (m, n - m)
    beyond = np.maximum(offset - 0.5, 0) * n
    first = np.minimum(beyond / rising, rows)
    length = np.maximum(np.minimum(rows, n - beyond / falling) - first, 0)
    shares, weights = _nodes(n_nodes)
    t = first[:, None] + length[:, None] * shares
    count = t * m / n + side * offset[:, None]
    nearest = np.clip(count, np.maximum(0, t - (n - m)), np.minimum(t, m))
    terms = _hypergeometric(n, m, t, nearest) / t
    return (terms * weights).sum(axis=1) * offset * length


def _hypergeometric(n: int, m: int, t: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the chance that `t` random rows of `n` hold `count` of the `m`; neither need be whole.

    It uses Burnside's form of Stirling's series, which is within about 1% even for 0!.
    """

    def log_factorial(x: Any) -> Any:
        """Return log(x!) but for terms that cancel."""
        shifted = x + 0.5
        return shifted * np.log(shifted) - 1 / 24 / shifted

    logs = log_factorial(t) + log_factorial(n - t)
    logs += log_factorial(m) + log_factorial(n - m) - log_factorial(n) + _LEFT_OVER
    others = t - count
    for cell in (count, m - count, others, np.maximum(n - m - others, 0)):
        logs -= log_factorial(cell)
    return np.exp(logs)


@cache
def _nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes between 0 and 1 that crowd towards 1, and their weights in an integral."""
    roots, weights = np.polynomial.legendre.leggauss(count)
    u = (roots + 1) / 2
    return 1 - u * u, weights * u
