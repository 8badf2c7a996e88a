"""P-values for a response of two groups: exact where that is affordable, and each found once."""

import numpy as np

from fkf_dask.kernels.ties import Ties
from fkf_dask.significance import crossing, lattice

SMALLEST = 1e-300
#: Every p-value is exact up to this many rows.
EXACT_ROWS = 4000
#: Past that, a column's is if it has few ends; or some, and p is above exp(-`_RARE`).
_FEW_ENDS, _SOME_ENDS, _RARE = 3, 255, 50
_ROWS_FOR_A_JUMP = 20  # A step over a run costs about as much as this many over a row.
_MOST_REMEMBERED = 2**18


class TwoGroups:
    """One serves all of a process's tasks, so columns with the same ties share the work."""

    def __init__(self, first: int, second: int, side: int = 0, peers: int = 1) -> None:
        """With a `side`, a statistic is how far the first function lies above (1) or below (-1).

        So many `peers` share the memory for known p-values.
        """
        self.n, self.m = first + second, min(first, second)
        self._room = _MOST_REMEMBERED // peers
        self._side = side if first <= second else -side
        self._known = np.zeros(1, np.uint64), np.ones(1)  # Sorted keys, and their p-values.

    def pvalues(self, statistics: np.ndarray, ties: Ties) -> np.ndarray:
        """Each is negative if it was approximated."""
        gaps = np.rint(statistics * (self.m * (self.n - self.m))).astype(np.int64)
        runs = np.r_[np.uint64(0), _mixed(ties.before * self.n + ties.rows).cumsum()]
        keys = _mixed(np.diff(runs[ties.starts]) + gaps.astype(np.uint64)) * (gaps > 0)
        keys, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        known, values = self._known
        at = np.searchsorted(known, keys, "right")
        found, new = values[at - 1], np.flatnonzero(known[at - 1] != keys)
        if len(new):
            found[new] = self._worked_out(gaps[firsts[new]], ties.take(firsts[new]))
            self._remember(keys[new], found[new])
        return found[places]

    def _remember(self, keys: np.ndarray, found: np.ndarray) -> None:
        known, values = self._known  # Another thread may have added to them.
        if len(known) + len(keys) <= self._room:
            at = np.searchsorted(known, keys)
            self._known = np.insert(known, at, keys), np.insert(values, at, found)

    def _worked_out(self, gaps: np.ndarray, ties: Ties) -> np.ndarray:
        n, m, ends = self.n, self.m, ties.end_counts
        longest, before = np.divmod(ties.greatest(ties.rows * n + ties.before, 0), n)
        found, rarities, short = np.ones(len(gaps)), np.full(len(gaps), np.inf), n <= EXACT_ROWS
        at = np.flatnonzero(short | (ends <= _SOME_ENDS))
        rarities[at] = lattice.rarity(m, ties.take(at), gaps[at], self._side)
        exact = short | (ends <= _FEW_ENDS) | (rarities <= _RARE)
        stepped = short & (ends > _FEW_ENDS + (n - longest) // _ROWS_FOR_A_JUMP)
        for way, chosen in ((lattice.by_rows, stepped), (lattice.by_runs, exact & ~stepped)):
            if len(at := np.flatnonzero(chosen)):
                found[at] = way(m, ties.take(at), gaps[at], rarities[at], self._side)
        at = np.flatnonzero(~exact & (ends <= _SOME_ENDS))
        found[at] = lattice.union_bound(m, ties.take(at), gaps[at], self._side)
        left, after = np.flatnonzero(~exact & (ends > _SOME_ENDS)), n - before - longest
        for at in (left[start : start + 256] for start in range(0, len(left), 256)):
            found[at] = crossing.approximate(n, m, gaps[at], before[at], after[at], self._side)
        return np.clip(found, SMALLEST, 1) * np.where(exact, 1, -1)


def _mixed(numbers: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each, with the constants of SplitMix64."""
    mixed = numbers.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed
