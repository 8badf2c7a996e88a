"""P-values for a response of two groups: exact where that is affordable, and each found once."""

import numpy as np

from fkf_dask.significance import crossing, lattice
from fkf_dask.significance.ties import Ties

SMALLEST = 1e-300
#: Every p-value is exact up to this many rows.
EXACT_ROWS = 4000
#: Past that, a column's is if it has few ends; or some, and p is above exp(-`_RARE`).
_FEW_ENDS, _SOME_ENDS, _RARE = 3, 255, 50
_ROWS_FOR_A_JUMP = 20  # A step over a run costs about as much as this many over a row.
_MOST_REMEMBERED, _ENDS_AT_ONCE = 2**18, 2**17


class TwoSampleKSTest:
    """One serves all of a process's tasks, so columns with the same ties share the work."""

    def __init__(self, n: int, side: int = 0, peers: int = 1) -> None:
        """With a `side`, a statistic is how far the first function lies above (1) or below (-1).

        So many `peers` share the memory for known p-values.
        """
        self.n, self._side, self._room = n, side, _MOST_REMEMBERED // peers
        self._known = np.zeros(1, np.uint64), np.ones(1)  # Sorted keys, and their p-values.

    def pvalues(self, statistics: np.ndarray, ties: Ties, sizes: np.ndarray) -> np.ndarray:
        """By column and by split of the rows, whose first groups have these `sizes`.

        Each is negative if it was approximated.
        """
        gaps = np.rint(statistics * (sizes * (self.n - sizes))).astype(np.int64)
        runs = np.r_[np.uint64(0), _mixed(ties.before * self.n + ties.rows).cumsum()]
        keys = np.diff(runs[ties.starts])[:, None] + _mixed(~sizes) + gaps.astype(np.uint64)
        keys = (_mixed(keys) * (gaps > 0)).reshape(-1)
        keys, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        known, values = self._known
        at = np.searchsorted(known, keys, "right")
        found, new = values[at - 1], np.flatnonzero(known[at - 1] != keys)
        if len(new):
            columns, splits = np.divmod(firsts[new], len(sizes))
            found[new] = self._worked_out(sizes[splits], gaps[columns, splits], ties, columns)
            self._remember(keys[new], found[new])
        return found[places].reshape(gaps.shape)

    def _remember(self, keys: np.ndarray, found: np.ndarray) -> None:
        known, values = self._known  # Another thread may have added to them.
        if len(known) + len(keys) <= self._room:
            at = np.searchsorted(known, keys)
            self._known = np.insert(known, at, keys), np.insert(values, at, found)

    def _worked_out(
        self, sizes: np.ndarray, gaps: np.ndarray, ties: Ties, columns: np.ndarray
    ) -> np.ndarray:
        smaller = np.minimum(sizes, self.n - sizes)
        sides = np.where(sizes == smaller, self._side, -self._side)
        found, rarities = np.empty((2, len(gaps)))
        for size in np.unique(sizes).tolist():
            at = np.flatnonzero(sizes == size)
            m, side = int(smaller[at[0]]), int(sides[at[0]])
            found[at], rarities[at] = _unless_by_runs(m, side, gaps[at], ties.take(columns[at]))
        for side in set(
            sides.tolist()
        ):  # A step over runs costs much, so all sizes take it at once.
            left = np.flatnonzero(np.isnan(found) & (sides == side))
            shares = ties.end_counts[columns[left]].cumsum() // _ENDS_AT_ONCE
            for at in np.split(left, np.flatnonzero(np.diff(shares)) + 1) if len(left) else ():
                own = ties.take(columns[at])
                exact = lattice.by_runs(smaller[at], own, gaps[at], rarities[at], side)
                found[at] = np.clip(exact, SMALLEST, 1)
        return found


def _unless_by_runs(
    m: int, side: int, gaps: np.ndarray, ties: Ties
) -> tuple[np.ndarray, np.ndarray]:
    """P-values, with NaN for those that `lattice.by_runs` should find; and their rarities."""
    n, ends = ties.n, ties.end_counts
    longest, before = np.divmod(ties.greatest(ties.rows * n + ties.before, 0), n)
    found, rarities, short = np.full(len(gaps), np.nan), np.full(len(gaps), np.inf), n <= EXACT_ROWS
    at = np.flatnonzero(short | (ends <= _SOME_ENDS))
    rarities[at] = lattice.rarity(m, ties.take(at), gaps[at], side)
    exact = short | (ends <= _FEW_ENDS) | (rarities <= _RARE)
    if len(at := np.flatnonzero(short & (ends > _FEW_ENDS + (n - longest) // _ROWS_FOR_A_JUMP))):
        found[at] = lattice.by_rows(m, ties.take(at), gaps[at], rarities[at], side)
    if len(at := np.flatnonzero(~exact & (ends <= _SOME_ENDS))):
        found[at] = lattice.union_bound(m, ties.take(at), gaps[at], side)
    left, after = np.flatnonzero(~exact & (ends > _SOME_ENDS)), n - before - longest
    for at in (left[start : start + 256] for start in range(0, len(left), 256)):
        found[at] = crossing.approximate(n, m, gaps[at], before[at], after[at], side)
    return np.clip(found, SMALLEST, 1) * np.where(exact, 1, -1), rarities


def _mixed(numbers: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each, with the constants of SplitMix64."""
    mixed = numbers.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed
