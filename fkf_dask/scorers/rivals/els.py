"""Empirical likelihood screening (Chang, Tang and Wu 2013).

The score is -2 log of the empirical likelihood ratio for a covariance of zero.
"""

import numpy as np

from fkf_dask.scorers.rivals.base import Rival, standardized

#: Stands for an infinite score, where every product has one sign, and which JSON cannot hold.
IMPOSSIBLE = 1e300


class Scorer(Rival):
    def statistic(self, columns: np.ndarray) -> np.ndarray:
        products = standardized(columns) * standardized(self.y)
        possible = (products.min(axis=1) < 0) & (products.max(axis=1) > 0)
        scores = np.where(products.any(axis=1), IMPOSSIBLE, 0)
        products = products[possible]
        scores[possible] = 2 * np.log1p(_multiplier(products)[:, None] * products).sum(axis=1)
        return scores


def _multiplier(products: np.ndarray) -> np.ndarray:
    """The root of the sum of g / (1 + lambda g), by Newton's method kept inside a bracket."""
    slack = 1 - 1 / products.shape[1]  # No weight may exceed 1.
    low, high = -slack / products.max(axis=1), -slack / products.min(axis=1)
    root, going = np.zeros(len(products)), np.arange(len(products))
    for _ in range(500):
        terms = products[going] / (1 + root[going, None] * products[going])
        total = terms.sum(axis=1)
        step = total / (terms * terms).sum(axis=1)
        low[going] = np.where(total > 0, root[going], low[going])
        high[going] = np.where(total > 0, high[going], root[going])
        trial = root[going] + step
        inside = (low[going] <= trial) & (trial <= high[going])
        root[going] = np.where(inside, trial, (low[going] + high[going]) / 2)
        if not len(going := going[step * total > 1e-14]):
            break
    return root
