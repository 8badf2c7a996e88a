"""Add up the lattice paths that leave, one row at a time."""

import numpy as np

from fkf_dask.significance.lattice.paths import (
    batch_by_height,
    followed_gap,
    largest_deviation,
    tested_sides,
)
from fkf_dask.significance.ties import Ties, concatenated_ranges

_STEPS_AT_ONCE = 32


def by_rows(m: int, ties: Ties, gaps: np.ndarray, rarities: np.ndarray, side: int) -> np.ndarray:
    """Compute exact two-sample KS p-values, stepping over one row at a time.

    This suits columns with many distinct values. The first group has `m` rows, and `rarities` has
    an upper bound on each -log p.
    """
    n, before, rows = ties.n, ties.before, ties.rows
    # A column read from its other side has the same answer, and no step is spent on the first run.
    lowest_run = ties.greatest(rows * (before == 0), 1)
    highest_run = ties.greatest(rows * (before == n - rows), 1)
    flipped = highest_run > lowest_run
    before = np.where(flipped[ties.run_columns], n - before - rows, before)
    first_end = np.maximum(lowest_run, highest_run)
    longest = ties.greatest(rows * (before > 0), 1)

    is_end = np.ones((len(gaps), n + 1), bool)
    later = np.flatnonzero(before)
    is_end.flat[  # The ranks inside each run but the first.
        concatenated_ranges((ties.run_columns * (n + 1) + before + 1)[later], rows[later] - 1)
    ] = False
    is_end &= np.arange(n + 1) >= first_end[:, None]

    pvalues = np.empty(len(gaps))
    beyond = np.minimum(longest / 2, largest_deviation(longest, m / n, rarities))
    heights = 2 * (followed_gap(n, m, gaps, side) / n + beyond) + 4
    order = np.argsort(first_end)
    sides = np.where(flipped, -side, side)[order]
    for batch_side in set(sides.tolist()):
        for height, batch in batch_by_height(heights, order[sides == batch_side]):
            pvalues[batch] = _step_by_rows(
                m, is_end[batch].T, gaps[batch], first_end[batch], height, batch_side
            )
    return pvalues


def _step_by_rows(
    m: int, is_end: np.ndarray, gaps: np.ndarray, first_end: np.ndarray, height: int, side: int
) -> np.ndarray:
    """Compute one batch's exact two-sample KS p-values, by a recursion over the rows.

    For each count i in a window of this `height` around the mean, it keeps the share of the paths
    to i that have reached the gap. Any path from beyond a tested side has. Viehmann (2021) gives
    this for untied values. `is_end` is (n + 1, columns), and `first_end` must be sorted.
    """
    n = len(is_end) - 1
    middle = height // 2
    first_ends = set(first_end.tolist())
    crossed = np.ones((height + 2, len(gaps)))  # The window, and one more count on either side.
    crossed[0] = side <= 0
    crossed[-1] = side >= 0
    window = crossed[1:-1]
    terms = np.empty((2, height, len(gaps)))
    safe = max(0, gaps.min() // n - 1)  # No count this near the mean reaches any column's gap.
    below, above = slice(middle - safe + 1), slice(middle + safe, None)
    rims = [above if tested > 0 else below for tested in tested_sides(side)]
    for start in range(first_end[0], n + 1, _STEPS_AT_ONCE):
        t = np.arange(start, min(n + 1, start + _STEPS_AT_ONCE))[:, None, None]
        i = t * m // n + np.arange(height)[:, None] - middle
        joined = np.clip(i / t, 0, 1)  # The chance that row t is in the first group, given i.
        path_gaps = (i * n - t * m).astype(np.int32)
        path_gaps *= side or np.sign(path_gaps)
        others = 1 - joined
        limits = np.where(is_end[t[:, 0, 0]], gaps, n * n).astype(np.int32)
        for step, rank in enumerate(range(start, start + len(t))):
            shift = rank * m // n - (rank - 1) * m // n
            np.multiply(crossed[shift : shift + height], joined[step], out=terms[0])
            np.multiply(crossed[shift + 1 : shift + 1 + height], others[step], out=terms[1])
            np.add(terms[0], terms[1], out=window)
            if rank in first_ends:
                window[:, first_end == rank] = 0
            for rim in rims:
                np.putmask(window[rim], path_gaps[step, rim] >= limits[step], 1)
    return window[middle]
