"""Widen the smooth statistic's null for a column that goes with how long the rows were watched.

A row that is censored early has marks near their mean. If a column's extreme values lie in the rows
that were watched longest, its statistic varies more than shuffling the rows would suggest.
"""

from typing import Any

import numpy as np

from fkf_dask.kernels.genotypes import unpacked
from fkf_dask.kernels.numpy_kernel.smooth import smooth_sums
from fkf_dask.kernels.smooth import STRIP, RowTable, whole_numbers
from fkf_dask.scorers.smooth.batches import Statistics
from fkf_dask.scorers.smooth.missing import Spectrum


class FollowUp:
    """Each row's variance, given how long it was watched, as a share of the mean."""

    def __init__(self, variances: np.ndarray) -> None:
        n = len(variances)
        weights, scale = whole_numbers(np.r_[variances / variances.mean(), 0])
        self._table = RowTable(n, 1, np.zeros((n + 1, STRIP)), weights=weights)
        self._divisor = scale * (n - 1)

    def widened(
        self, statistics: Statistics, spectrum: Spectrum, panel: Any, omit: bool
    ) -> Statistics:
        """Return one target's statistics, with eigenvalues no lower than these variances give.

        A column whose statistic is under its null's mean is far from significant, and is skipped.
        """
        means = statistics.eigenvalues.sum(axis=1) * spectrum.total
        columns = np.flatnonzero(statistics.totals > means)
        if not len(columns):
            return statistics
        (sums,) = smooth_sums(unpacked(panel[:, columns]), [self._table], omit)
        eigenvalues = statistics.eigenvalues.copy()
        weighted = np.linalg.eigvalsh(sums.squares / self._divisor)
        eigenvalues[columns] = np.maximum(eigenvalues[columns], weighted)
        is_usual = statistics.is_usual.copy()
        is_usual[columns] = False
        return statistics._replace(eigenvalues=eigenvalues, is_usual=is_usual)
