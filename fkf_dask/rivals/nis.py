"""Nonparametric independence screening (Fan, Feng and Song 2011): R squared of a spline fit."""

import numpy as np

from fkf_dask.rivals.base import Rival, standardized
from fkf_dask.rivals.splines import orthonormal_basis


class Scorer(Rival):
    copies = 48

    def statistic(self, columns: np.ndarray) -> np.ndarray:
        coefficients = standardized(self.y) @ orthonormal_basis(columns)
        return (coefficients**2).sum(axis=1) / self.n_rows
