"""Regress each column's normal scores on those of a few chosen columns, for the residuals.

A value's *normal score* is the standard normal quantile of its rank in its column. The fit is in
whole numbers, so each sum is exact in float64. A column's residuals are therefore the same in any
block, and rows that agree in it and in the chosen columns still tie.
"""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import by_column, is_sparse
from fkf_dask.kernels.numpy_kernel.packed_sort import sort_cells

CACHED_VALUES = 2**14
_CACHE_LINE_VALUES = 16
_COLLINEAR = 1e-4  # Directions with a singular value no greater than this are dropped.


@lru_cache(maxsize=1)
def _known_quantiles(n: int) -> np.ndarray:
    """Return the lower tail's quantiles by doubled rank, for `normal_quantiles` to fill in."""
    return np.full(n + 2, np.nan)


def normal_quantiles(ranks: np.ndarray, n: int) -> np.ndarray:
    """Return the standard normal quantiles of `ranks / (n + 1)`, for whole or half ranks.

    Each quantile is computed once, for both tails.
    """
    doubled = (2 * np.minimum(ranks, n + 1 - ranks)).astype(np.intp)
    table = _known_quantiles(n)
    needed = np.flatnonzero(np.bincount(doubled.reshape(-1)))
    needed = needed[np.isnan(table[needed])]
    table[needed] = np.fromiter(map(NormalDist().inv_cdf, (needed / (2 * n + 2)).tolist()), float)
    return np.copysign(table[doubled], 2 * ranks - n - 1)


def by_average_rank(values: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Look up each value's rank in its column, in a `table` for the ranks 1, 1.5, 2, ..., n.

    The result is transposed, to (columns, rows). Equal values share their average rank, and missing
    ones are the lowest.
    """
    n, width = values.shape
    rows, run_ends = sort_cells(by_column(values), np.arange(n, dtype=np.min_scalar_type(n)))
    if run_ends.all():
        ordered = table[::2]
    else:
        lasts = np.flatnonzero(run_ends)
        lengths = np.diff(lasts, prepend=-1)
        ordered = table[2 * (lasts % n) + 1 - lengths].repeat(lengths).reshape(width, n)
    looked_up = np.empty((width, n))
    looked_up.reshape(-1)[rows + np.arange(0, looked_up.size, n)[:, None]] = ordered
    return looked_up


class NormalScoreFit:
    """Least-squares regression of normal scores on an intercept and those of the chosen columns.

    `chosen` holds those columns' values, and has shape (rows, columns).
    """

    def __init__(self, chosen: np.ndarray) -> None:
        self.n = n = len(chosen)
        #: The whole number that stands for 1.
        self.unit = 2.0 ** ((51 - math.ceil(math.log2(n))) // 2)
        #: The normal scores of the ranks 1, 1.5, 2, ..., n, in units.
        self.by_rank = np.rint(normal_quantiles(np.arange(2, 2 * n + 1) / 2, n) * self.unit)
        design = np.r_[np.ones((1, n)), by_average_rank(chosen, self.by_rank) / self.unit]
        design = design[design.any(axis=1)]
        design /= np.linalg.norm(design, axis=1, keepdims=True)
        rotation, singular_values, _ = np.linalg.svd(design, full_matrices=False)
        independent = singular_values > _COLLINEAR
        weights = (rotation / singular_values.clip(_COLLINEAR))[:, independent]
        weights = weights * (n**0.5 * self.unit)
        #: An orthogonal basis of the regressors, in units: (vectors, rows). It is added up term by
        #: term, since a product of matrices may round equal rows differently.
        self.vectors = np.rint(sum(map(np.outer, weights, design)))

    def residuals(self, panel: Any) -> np.ndarray:
        """Return what is left of each column's normal scores after regression on the chosen ones.

        The result is float32, has the panel's shape, and is scaled by `unit` squared. It is all 0
        for a column that the chosen ones determine, where only rounding is left.
        """
        residuals = np.empty(panel.shape[::-1], np.float32)
        step = max(1, CACHED_VALUES // self.n)
        if not is_sparse(panel) and step < _CACHE_LINE_VALUES:  # Fetch each line of it only once.
            panel = by_column(panel).T
        noise = 2 * len(self.vectors) * self.unit * self.n
        for start in range(0, len(residuals), step):
            columns = slice(start, start + step)
            part = panel[:, columns]
            scores = by_average_rank(part.toarray() if is_sparse(part) else part, self.by_rank)
            slopes = np.rint(scores @ self.vectors.T / (self.unit * self.n))
            scores *= self.unit
            scores -= slopes @ self.vectors
            residuals[columns] = scores
            determined = np.abs(scores, out=scores).sum(axis=1) <= noise
            residuals[columns][determined] = 0
        return residuals.T
