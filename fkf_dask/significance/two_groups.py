"""P-values for a response of two groups: exact where that is affordable, and each found once."""

import hashlib
from itertools import pairwise

import numpy as np

from fkf_dask.kernels.ties import Ties
from fkf_dask.significance import crossing, lattice

SMALLEST = 1e-300
#: Every p-value is exact up to this many rows.
EXACT_ROWS = 4000
#: Past that, a column's is if it has few ends; or some, and a p-value above exp(-`_RARE`).
_FEW_ENDS, _SOME_ENDS, _RARE = 3, 255, 50
_ROWS_FOR_A_JUMP = 20  # A step over a whole run costs about as much as this many over a row.
_MOST_REMEMBERED = 2**16

Key = tuple[int, bytes]


class TwoGroups:
    """One of these serves all of a process's tasks, so columns with the same ties share the work."""

    def __init__(self, first: int, second: int) -> None:
        self.n, self.m = first + second, min(first, second)
        self._known: dict[Key, float] = {}

    def pvalues(self, statistics: np.ndarray, ties: Ties) -> np.ndarray:
        """Each is negative if it was approximated."""
        gaps = np.rint(statistics * (self.m * (self.n - self.m))).astype(np.int64)
        # Among the untied columns, the first with each gap stands for the others.
        unlike = np.where((np.diff(ties.starts) > 0) & (gaps > 0), ~np.arange(len(gaps)), gaps)
        _, chosen, places = np.unique(unlike, return_index=True, return_inverse=True)
        gaps, ties = gaps[chosen], ties.take(chosen)
        raw = np.c_[ties.before, ties.rows].astype(np.int32).tobytes()
        patterns = (_short(raw[start:stop]) for start, stop in pairwise((8 * ties.starts).tolist()))
        keys = list(zip(gaps.tolist(), patterns, strict=True))
        known = self._known
        new = {key: at for at, key in enumerate(keys) if key not in known}
        at = np.fromiter(new.values(), np.intp)
        found = dict(zip(new, self._worked_out(gaps[at], ties.take(at)).tolist(), strict=True))
        if len(known) < _MOST_REMEMBERED:
            known.update(found)
        return np.array([found.get(key) or known[key] for key in keys])[places]

    def _worked_out(self, gaps: np.ndarray, ties: Ties) -> np.ndarray:
        n, m, ends = self.n, self.m, ties.end_counts
        longest, before = np.divmod(ties.greatest(ties.rows * n + ties.before, 0), n)
        found, rarities, short = np.ones(len(gaps)), np.full(len(gaps), np.inf), n <= EXACT_ROWS
        at = np.flatnonzero(short | (ends <= _SOME_ENDS))
        rarities[at] = lattice.rarity(m, ties.take(at), gaps[at])
        exact = short | (ends <= _FEW_ENDS) | (rarities <= _RARE) | (gaps == 0)
        stepped = short & (ends > _FEW_ENDS + (n - longest) // _ROWS_FOR_A_JUMP)
        for way, chosen in ((lattice.by_rows, stepped), (lattice.by_runs, exact & ~stepped)):
            if len(at := np.flatnonzero(chosen & (gaps > 0))):
                found[at] = way(m, ties.take(at), gaps[at], rarities[at])
        at = np.flatnonzero(~exact & (ends <= _SOME_ENDS))
        found[at] = lattice.union_bound(m, ties.take(at), gaps[at])
        left, after = np.flatnonzero(~exact & (ends > _SOME_ENDS)), n - before - longest
        for at in (left[start : start + 256] for start in range(0, len(left), 256)):
            found[at] = crossing.approximate(n, m, gaps[at], before[at], after[at])
        return np.clip(found, SMALLEST, 1) * np.where(exact, 1, -1)


def _short(pattern: bytes) -> bytes:
    return pattern if len(pattern) <= 24 else hashlib.blake2b(pattern, digest_size=25).digest()
