"""Rank correlation screening (Li, Peng, Zhang and Zhu 2012): the absolute Kendall's tau-b."""

import numpy as np

from fkf_dask.base.errors import require
from fkf_dask.scorers.rivals.base import Rival

_MOST_ROWS_BY_PAIRS = 1000  # Up to here all pairs of rows are compared; beyond, SciPy is used.


class Scorer(Rival):
    """Scores each column by the absolute value of its Kendall's tau-b with the response."""

    rank_based = True
    panel_copies = 4

    def statistic(self, columns: np.ndarray) -> np.ndarray:
        if self.n_rows > _MOST_ROWS_BY_PAIRS:
            kendalltau = require("scipy.stats", "sparse", "Method 'rcs' on tall data").kendalltau
            y = _ranks(self.y)
            return np.abs([kendalltau(_ranks(column), y).statistic for column in columns])
        # SciPy takes one column at a time. On short ones, all pairs at once are ten times faster.
        order = np.argsort(self.y)
        x, y = np.ascontiguousarray(columns.T[order]), self.y[order]
        n_lower = np.searchsorted(y, y)  # For each row, how many have a smaller response.
        # Concordant minus discordant pairs, and the pairs that are not tied in the column.
        agreement, untied = np.zeros((2, len(columns)), np.int64)
        for row in range(1, self.n_rows):
            signs = (x[row] > x[:row]).view(np.int8) - (x[row] < x[:row]).view(np.int8)
            agreement += signs[: n_lower[row]].sum(axis=0, dtype=np.int16)
            untied += np.abs(signs).sum(axis=0, dtype=np.int16)
        return np.abs(agreement) / np.sqrt(untied * n_lower.sum())


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return each value's dense rank: the number of distinct values below it."""
    return np.unique(values, return_inverse=True)[1]
