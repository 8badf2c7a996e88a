"""Score what is left of each column's normal scores, once a few chosen columns' are taken out.

The fit is in whole numbers, so each sum is exact in float64. A column's residuals are therefore
the same in any block, and rows that agree in it and in the chosen columns still tie.
"""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import by_column, is_sparse
from fkf_dask.kernels.numpy_kernel.packed_sort import sort_cells

CACHED_VALUES = 2**14
_COLLINEAR = 1e-4


def normal_quantiles(ranks: np.ndarray, n: int) -> np.ndarray:
    """At ranks that are whole or halves. Each is worked out once, for both tails."""
    twice = (2 * np.minimum(ranks, n + 1 - ranks)).astype(np.intp)
    table, needed = np.zeros(n + 2), np.flatnonzero(np.bincount(twice.reshape(-1)))
    table[needed] = np.fromiter(map(NormalDist().inv_cdf, (needed / (2 * n + 2)).tolist()), float)
    return np.copysign(table[twice], 2 * ranks - n - 1)


class Fit:
    """Least squares on an intercept and the normal scores of the `chosen`, by row and column."""

    def __init__(self, chosen: np.ndarray) -> None:
        self.n = n = len(chosen)
        self.unit = 2.0 ** ((51 - math.ceil(math.log2(n))) // 2)
        self.by_rank = np.rint(normal_quantiles(np.arange(2, 2 * n + 1) / 2, n) * self.unit)
        given = np.r_[np.ones((1, n)), self._normal_scores(chosen) / self.unit]
        given = given[given.any(axis=1)]
        given /= np.linalg.norm(given, axis=1, keepdims=True)
        turn, sizes, _ = np.linalg.svd(given, full_matrices=False)
        weights = (turn / sizes.clip(_COLLINEAR))[:, sizes > _COLLINEAR] * (n**0.5 * self.unit)
        # Added up by hand, since a product of matrices may round equal rows differently.
        self.vectors = np.rint(sum(map(np.outer, weights, given)))

    def _normal_scores(self, values: np.ndarray) -> np.ndarray:
        """By column and row, in units. Equal values share their average rank."""
        n, width = values.shape
        rows, ends = sort_cells(by_column(values), np.arange(n, dtype=np.min_scalar_type(n)))
        if ends.all():
            ordered = self.by_rank[::2]
        else:
            lasts = np.flatnonzero(ends)
            lengths = np.diff(lasts, prepend=-1)
            ordered = self.by_rank[2 * (lasts % n) + 1 - lengths].repeat(lengths).reshape(width, n)
        scores = np.empty((width, n))
        scores.reshape(-1)[rows + np.arange(0, scores.size, n)[:, None]] = ordered
        return scores

    def residuals(self, panel: Any) -> np.ndarray:
        """All 0 for a column that the chosen ones determine, where only rounding is left."""
        found = np.empty(panel.shape[::-1], np.float32)
        step, noise = max(1, CACHED_VALUES // self.n), 2 * len(self.vectors) * self.unit * self.n
        for at in range(0, len(found), step):
            part = panel[:, at : at + step]
            left = self._normal_scores(part.toarray() if is_sparse(part) else part)
            slopes = np.rint(left @ self.vectors.T / (self.unit * self.n))
            left *= self.unit
            left -= slopes @ self.vectors
            found[at : at + step] = left
            found[at : at + step][np.abs(left, out=left).sum(axis=1) <= noise] = 0
        return found.T
