"""P-values for a response of two groups: exact where that is affordable, and each computed once.

A column's *ends* are the ranks at which its sorted value changes. A *gap* is the KS statistic times
the product of the groups' sizes, which makes it a whole number.
"""

import numpy as np

from fkf_dask.significance import crossing, lattice
from fkf_dask.significance.ties import Ties

SMALLEST = 1e-300
#: Every p-value is exact up to this many rows.
EXACT_ROWS = 4000
#: Past that, a column's is exact if it has few ends; or some ends, and p is above exp(-`_RARE`).
_FEW_ENDS = 3
_SOME_ENDS = 255
_RARE = 50
_ROWS_FOR_A_JUMP = 20  # A step over a run costs about as much as this many over a row.
_MOST_CACHED = 2**18  # P-values.
_ENDS_AT_ONCE = 2**17
_APPROXIMATED_AT_ONCE = 512  # Columns.


class TwoSampleKSTest:
    """Two-sample KS p-values for `n` rows with ties: exact where affordable, and cached.

    One instance serves all of a process's tasks, so columns with the same ties share the work.
    """

    def __init__(self, n: int, side: int = 0, peers: int = 1) -> None:
        """Set up a test of `n` rows, which is two-sided unless `side` is 1 or -1.

        With a `side`, a statistic is how far the first group's distribution function lies above (1)
        or below (-1) the other's. `peers` is the number of tests that share the cache's memory.
        """
        self.n = n
        self._side = side
        self._capacity = _MOST_CACHED // peers
        self._cache = np.zeros(1, np.uint64), np.ones(1)  # Sorted keys, and their p-values.

    def pvalues(self, statistics: np.ndarray, ties: Ties, sizes: np.ndarray) -> np.ndarray:
        """Return the p-value of each KS statistic, negated if it is only approximate.

        `statistics` and the result are (columns, splits). A split divides the rows into two groups,
        and `sizes` has the size of each split's first group.
        """
        gaps = np.rint(statistics * (sizes * (self.n - sizes))).astype(np.int64)
        # A key is a hash of the column's runs, the group's size and the gap. A gap of 0 has key 0.
        run_hashes = np.r_[np.uint64(0), _hash(ties.before * self.n + ties.rows).cumsum()]
        keys = np.diff(run_hashes[ties.starts])[:, None] + _hash(~sizes) + gaps.astype(np.uint64)
        keys = (_hash(keys) * (gaps > 0)).reshape(-1)
        keys, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
        cached_keys, cached_pvalues = self._cache
        positions = np.searchsorted(cached_keys, keys, "right") - 1
        pvalues = cached_pvalues[positions]
        new = np.flatnonzero(cached_keys[positions] != keys)
        if len(new):
            columns, splits = np.divmod(firsts[new], len(sizes))
            pvalues[new] = self._compute(sizes[splits], gaps[columns, splits], ties, columns)
            self._remember(keys[new], pvalues[new])
        return pvalues[inverse].reshape(gaps.shape)

    def _remember(self, keys: np.ndarray, pvalues: np.ndarray) -> None:
        """Add p-values to the cache under their sorted keys, if it has room for them all."""
        cached_keys, cached_pvalues = self._cache  # Another thread may have added to them.
        if len(cached_keys) + len(keys) <= self._capacity:
            positions = np.searchsorted(cached_keys, keys)
            self._cache = (
                np.insert(cached_keys, positions, keys),
                np.insert(cached_pvalues, positions, pvalues),
            )

    def _compute(
        self, sizes: np.ndarray, gaps: np.ndarray, ties: Ties, columns: np.ndarray
    ) -> np.ndarray:
        """Compute p-values without the cache, negating those that are only approximate.

        Each test has one entry in `sizes` (its first group's), `gaps` (its statistic, as a whole
        number) and `columns` (its column in `ties`).
        """
        smaller = np.minimum(sizes, self.n - sizes)
        sides = np.where(sizes == smaller, self._side, -self._side)
        pvalues, rarities = np.empty((2, len(gaps)))
        for size in np.unique(sizes).tolist():
            tests = np.flatnonzero(sizes == size)
            m = int(smaller[tests[0]])
            side = int(sides[tests[0]])
            pvalues[tests], rarities[tests] = _pvalues_for_size(
                m, side, gaps[tests], ties, columns[tests]
            )
        # A step over runs costs much, so all sizes take it at once.
        for side in set(sides.tolist()):
            pending = np.flatnonzero(np.isnan(pvalues) & (sides == side))
            if not len(pending):
                continue
            batch_numbers = ties.end_counts[columns[pending]].cumsum() // _ENDS_AT_ONCE
            for tests in np.split(pending, np.flatnonzero(np.diff(batch_numbers)) + 1):
                batch = ties.take(columns[tests])
                exact = lattice.by_runs(smaller[tests], batch, gaps[tests], rarities[tests], side)
                pvalues[tests] = np.clip(exact, SMALLEST, 1)
        return pvalues


def _pvalues_for_size(
    m: int, side: int, gaps: np.ndarray, ties: Ties, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Compute two-sample KS p-values for a smaller group of `m` rows, each by the best method.

    `gaps` are the KS statistics of these `columns` times the product of the two sizes, and `side`
    is 0 for a two-sided test, or else 1 or -1. An approximate p-value is negated, and one that is
    left for `lattice.by_runs` is NaN. Also return their rarities: upper bounds on -log p.
    """
    n = ties.n
    n_ends = ties.end_counts[columns]
    longest, before = ties.longest_runs[:, columns]
    after = n - before - longest
    short = n <= EXACT_ROWS
    pvalues = np.full(len(gaps), np.nan)
    rarities = np.full(len(gaps), np.inf)
    if len(tests := np.flatnonzero(short | (n_ends <= _SOME_ENDS))):
        rarities[tests] = lattice.rarity(m, ties.take(columns[tests]), gaps[tests], side)
    exact = short | (n_ends <= _FEW_ENDS) | (rarities <= _RARE)

    has_many_ends = n_ends > _FEW_ENDS + (n - longest) // _ROWS_FOR_A_JUMP
    if len(tests := np.flatnonzero(short & has_many_ends)):
        pvalues[tests] = lattice.by_rows(
            m, ties.take(columns[tests]), gaps[tests], rarities[tests], side
        )

    if len(tests := np.flatnonzero(~exact & (n_ends <= _SOME_ENDS))):
        pvalues[tests] = lattice.union_bound(m, ties.take(columns[tests]), gaps[tests], side)

    remaining = np.flatnonzero(~exact & (n_ends > _SOME_ENDS))
    for start in range(0, len(remaining), _APPROXIMATED_AT_ONCE):
        tests = remaining[start : start + _APPROXIMATED_AT_ONCE]
        pvalues[tests] = crossing.approximate(n, m, gaps[tests], before[tests], after[tests], side)
    return np.clip(pvalues, SMALLEST, 1) * np.where(exact, 1, -1), rarities


def _hash(numbers: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash of each integer, with the constants of SplitMix64."""
    mixed = numbers.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed
