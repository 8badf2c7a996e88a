"""Least squares on categorical covariates (*factors*), without a dummy column for any level."""

import copy
from collections.abc import Sequence

import numpy as np

_COLLINEAR = 1e-10  # Of the largest eigenvalue. Smaller ones are rounding errors.
_COUNTS_AT_ONCE = 2**20


class Factors:
    """A fit on an intercept and the levels of some factors.

    The main factor is taken out by its levels' means. The others go through their normal
    equations, which take memory for each pair of levels and not for each row.

    Parameters
    ----------
    main : int array of shape (n,)
        Each row's level of the factor with the most, from 0. All 0 if there is no factor.
    others : sequence of such arrays
    """

    def __init__(self, main: np.ndarray, others: Sequence[np.ndarray] = ()) -> None:
        self.main = main
        self.sizes = np.bincount(main)
        firsts = np.cumsum([0, *(codes.max() + 1 for codes in others)])
        #: The other factors' levels, numbered one after another.
        self.others = [codes + first for codes, first in zip(others, firsts, strict=False)]
        self._width = int(firsts[-1])
        #: Times its own transpose, this is the pseudo-inverse of the normal equations.
        self.inverse_root = np.empty((0, 0))
        if others:
            eigenvalues, vectors = np.linalg.eigh(self._normal_equations())
            kept = eigenvalues > _COLLINEAR * len(main)
            self.inverse_root = vectors[:, kept] / np.sqrt(eigenvalues[kept])
        self.rank = len(self.sizes) + self.inverse_root.shape[1]

    @staticmethod
    def fitting_bytes(other_levels: int) -> int:
        """Return the most memory that the fit takes, if the other factors have so many levels."""
        return 40 * other_levels**2 + 24 * _COUNTS_AT_ONCE * bool(other_levels)

    def _normal_equations(self) -> np.ndarray:
        """Return the cross-products of the other factors' dummies, centred in the main levels."""
        width = self._width
        products = np.zeros((width, width))
        for first in self.others:
            for second in self.others:
                np.add.at(products, (first, second), 1)
        step = max(1, _COUNTS_AT_ONCE // width)
        for start in range(0, len(self.sizes), step):
            sizes = self.sizes[start : start + step]
            rows = np.flatnonzero((self.main >= start) & (self.main < start + step))
            counts = np.zeros((len(sizes), width))
            for codes in self.others:
                np.add.at(counts, (self.main[rows] - start, codes[rows]), 1)
            products -= counts.T @ (counts / sizes[:, None])
        return products

    def reordered(self, rows: np.ndarray) -> "Factors":
        """Return the same fit for the rows in another order."""
        factors = copy.copy(self)
        factors.main = self.main[rows]
        factors.others = [codes[rows] for codes in self.others]
        return factors

    def centre(self, values: np.ndarray) -> np.ndarray:
        """Subtract from each row of one variable the mean of its level of the main factor."""
        if len(self.sizes) == 1:
            return values - values.mean()
        return values - (np.bincount(self.main, values) / self.sizes)[self.main]

    def subtract_others(self, centred: np.ndarray) -> None:
        """Take the other factors out of centred variables of shape (variables, n), in place."""
        if not self.others:
            return
        sums = np.array(
            [
                sum(np.bincount(codes, variable, self._width) for codes in self.others)
                for variable in centred
            ]
        )
        effects = sums @ self.inverse_root @ self.inverse_root.T
        for variable, of_levels in zip(centred, effects, strict=True):
            variable -= self.centre(np.sum([of_levels[codes] for codes in self.others], axis=0))

    def leverages(self) -> np.ndarray:
        """Return each row's weight in its own fit. The other factors' part is an estimate."""
        leverages = 1 / self.sizes[self.main]
        if self.others:
            shares = np.sum([1 / np.bincount(codes)[codes] for codes in self.others], axis=0)
            leverages += shares * (self.inverse_root.shape[1] / self._width)
        return leverages
