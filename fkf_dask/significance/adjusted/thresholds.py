"""Choose the few values of each column at which its gaps are tested."""

from typing import NamedTuple

import numpy as np

#: The share of the rows beyond each threshold, over that beyond the one nearest the median. Chance
#: gives wide gaps only in this range. The uneven steps keep a periodic effect from hiding.
_SHARES = np.array([0.28, 0.62, 1])
_SHARES_OF_A_SMALL_SIDE = np.array([0.5, 1, 1])
_SMALL_SIDE = 0.2  # Of the rows.
_CLOSE = 0.04  # Of the rows. Two middle thresholds this close count as one.
_NEGLIGIBLE = 0.1  # A threshold with this share of the best one's smaller side is dropped.
MOST_THRESHOLDS = 2 * len(_SHARES)


class Thresholds(NamedTuple):
    """Each column's thresholds, rising, in arrays of shape (columns, `MOST_THRESHOLDS`)."""

    values: np.ndarray
    rows_below: np.ndarray  # At or below the value. 0 where a column has no more thresholds.


def thresholds_of(keys: np.ndarray) -> Thresholds:
    """Return the thresholds of columns given as (columns, rows), with no NaN.

    They depend on the lengths of the runs alone, so increasing transforms change nothing.
    """
    width, n = keys.shape
    ordered = np.sort(keys, axis=1).reshape(-1)
    is_border = np.ones(len(ordered) + 1, bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_border[1:-1])
    is_border[::n] = True
    borders = np.flatnonzero(is_border)
    starts = np.arange(width)[:, None] * n
    lower = borders[np.searchsorted(borders, starts + n // 2, "right") - 1] - starts
    upper = starts + n - borders[np.searchsorted(borders, starts + (n + 1) // 2)]
    wanted = starts + np.hstack([_spread(lower, n), n - _spread(upper, n)[:, ::-1]])
    after = np.maximum(np.searchsorted(borders, wanted), 1)
    before, beyond = borders[after - 1], borders[after]
    below = np.where(wanted - before <= beyond - wanted, before, beyond) - starts

    smaller_side = np.minimum(below, n - below)
    is_kept = smaller_side > _NEGLIGIBLE * smaller_side.max(axis=1, keepdims=True)
    is_kept[:, 1:] &= below[:, 1:] != below[:, :-1]
    is_kept[:, len(_SHARES)] &= (n - upper - lower)[:, 0] > max(_CLOSE * n, 1) * (lower[:, 0] > 0)
    below = np.sort(np.where(is_kept, below, n), axis=1) % n
    return Thresholds(ordered[starts + np.maximum(below - 1, 0)], below)


def _spread(side: np.ndarray, n: int) -> np.ndarray:
    """Return where thresholds are wanted on one side of the median, which has so many rows."""
    shares = np.where(side > _SMALL_SIDE * n, _SHARES, _SHARES_OF_A_SMALL_SIDE)
    return np.rint(side * shares).astype(np.intp)
