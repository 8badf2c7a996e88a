"""Nonparametric independence screening (Fan, Feng and Song 2011): R squared of a spline fit."""

import numpy as np

from fkf_dask.scorers.rivals.base import standardized
from fkf_dask.scorers.rivals.splines import SplineRival, orthonormal_basis


class Scorer(SplineRival):
    """Scores each column by the R squared of a spline regression of the response on it."""

    def statistic(self, columns: np.ndarray) -> np.ndarray:
        coefficients = standardized(self.y) @ orthonormal_basis(columns, self.options.spline_degree)
        return (coefficients**2).sum(axis=1) / self.n_rows
