"""Empirical likelihood screening (Chang, Tang and Wu 2013).

The score is -2 log of the empirical likelihood ratio for a covariance of zero.
"""

import numpy as np

from fkf_dask.scorers.rivals.base import Rival, standardized

#: Stands for an infinite score, where every product has one sign, and which JSON cannot hold.
INFINITE_SCORE = 1e300
_MOST_ITERATIONS = 500
_TOLERANCE = 1e-14  # Newton's method stops once a step promises no more gain than this.


class Scorer(Rival):
    """Scores each column by the empirical likelihood ratio for no covariance with the response."""

    def statistic(self, columns: np.ndarray) -> np.ndarray:
        products = standardized(columns) * standardized(self.y)
        both_signs = (products.min(axis=1) < 0) & (products.max(axis=1) > 0)
        scores = np.where(products.any(axis=1), INFINITE_SCORE, 0)
        products = products[both_signs]
        multipliers = _lagrange_multiplier(products)
        scores[both_signs] = 2 * np.log1p(multipliers[:, None] * products).sum(axis=1)
        return scores


def _lagrange_multiplier(products: np.ndarray) -> np.ndarray:
    """Return the Lagrange multiplier of the empirical likelihood for each row g of `products`.

    That is the lambda at which the sum of g / (1 + lambda g) is 0. Newton's method finds it, kept
    inside a bracket. Each row must have both signs.
    """
    slack = 1 - 1 / products.shape[1]  # No weight may exceed 1.
    low, high = -slack / products.max(axis=1), -slack / products.min(axis=1)
    root = np.zeros(len(products))
    active = np.arange(len(products))  # The rows that have not converged.
    for _ in range(_MOST_ITERATIONS):
        terms = products[active] / (1 + root[active, None] * products[active])
        total = terms.sum(axis=1)
        step = total / (terms * terms).sum(axis=1)
        low[active] = np.where(total > 0, root[active], low[active])
        high[active] = np.where(total > 0, high[active], root[active])
        trial = root[active] + step
        inside = (low[active] <= trial) & (trial <= high[active])
        root[active] = np.where(inside, trial, (low[active] + high[active]) / 2)
        active = active[step * total > _TOLERANCE]
        if not len(active):
            break
    return root
