"""Rank correlation screening (Li, Peng, Zhang and Zhu 2012): the absolute Kendall's tau-b."""

import numpy as np

from fkf_dask.base.errors import require
from fkf_dask.scorers.rivals.base import Rival

_MOST_ROWS_BY_PAIRS = 1000


class Scorer(Rival):
    by_order = True
    copies = 4

    def statistic(self, columns: np.ndarray) -> np.ndarray:
        if self.n_rows > _MOST_ROWS_BY_PAIRS:
            kendalltau = require("scipy.stats", "sparse", "Method 'rcs' on tall data").kendalltau
            y = _ranks(self.y)
            return np.abs([kendalltau(_ranks(column), y).statistic for column in columns])
        # SciPy takes one column at a time. On short ones, all pairs at once are ten times faster.
        order = np.argsort(self.y)
        x, y = np.ascontiguousarray(columns.T[order]), self.y[order]
        lower = np.searchsorted(y, y)  # For each row, how many have a smaller response.
        agreement, untied = np.zeros((2, len(columns)), np.int64)
        for row in range(1, self.n_rows):
            signs = (x[row] > x[:row]).view(np.int8) - (x[row] < x[:row]).view(np.int8)
            agreement += signs[: lower[row]].sum(axis=0, dtype=np.int16)
            untied += np.abs(signs).sum(axis=0, dtype=np.int16)
        return np.abs(agreement) / np.sqrt(untied * lower.sum())


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]
