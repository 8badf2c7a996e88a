"""Regress indicators on the basis in float32, with results that no block or library can change.

A product of matrices adds in an order that depends on their shapes. Here the matrices hold whole
numbers, small enough for every sum to be exact in any order.
"""

import math

import numpy as np

from fkf_dask.slicing.basis import Basis

_EXACT = 2**23  # float32 holds every whole number and half up to here.
_BASIS_SIZE = 512  # The root mean square of a basis vector's whole numbers, at most.
_LEAST_SIZE = 16


def whole_number_size(n: int) -> float:
    """Return the root mean square that `n` whole numbers may have, for exact sums in float32."""
    return max(_EXACT / n, _LEAST_SIZE)


class WholeNumbers:
    """Vectors of shape (vectors, n) that each add up to 0, scaled and rounded to float32."""

    def __init__(self, vectors: list[np.ndarray], rows: np.ndarray, size: float) -> None:
        n = len(rows)
        lengths = np.array([np.linalg.norm(vector) or 1 for vector in vectors])
        self.scales = size * math.sqrt(n) / lengths
        self.table = np.empty((len(vectors), n), np.float32)
        for whole, vector, scale in zip(self.table, vectors, self.scales, strict=True):
            whole[:] = np.rint(vector[rows] * scale)
        self._means = self.table.mean(axis=1, dtype=np.float64)

    def sums(self, indicators: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return each vector's sum over the rows that each indicator marks, `counts` of them."""
        return (indicators @ self.table.T - counts[:, None] * self._means) / self.scales


class Projection:
    """Takes a basis out of many indicators at once.

    Attributes
    ----------
    rows : int array of shape (n,)
        The order in which the indicators must have the rows: by level of the main factor.
    """

    def __init__(self, basis: Basis) -> None:
        self.rows = np.argsort(basis.factors.main, kind="stable")
        self._factors = basis.factors.reordered(self.rows)
        size = min(whole_number_size(basis.n), _BASIS_SIZE)
        vectors = [vector for block in basis.blocks for vector in block]
        self._vectors = WholeNumbers(vectors, self.rows, size)
        # A sum of a fit's terms is at most the indicator's length times the root of the leverage.
        largest_fit = math.sqrt(basis.n * basis.leverages.max())
        self._unit = 2.0 ** math.floor(math.log2(_EXACT / largest_fit))

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        factors = self._factors
        by_row = self._vectors.table.nbytes + self.rows.nbytes * (2 + len(factors.others))
        return by_row + factors.inverse_root.nbytes

    def identity(self) -> tuple[np.ndarray, ...]:
        """Return the arrays that settle its results."""
        return self._vectors.table, self._factors.main, *self._factors.others

    def subtract_fit(self, indicators: np.ndarray, counts: np.ndarray, spare: np.ndarray) -> None:
        """Replace indicators of shape (m, n), with `counts` of 1s each, by their residuals.

        `spare` is like `indicators`, and is overwritten.
        """
        vectors = self._vectors
        if len(vectors.table):
            slopes = np.rint(vectors.sums(indicators, counts) / vectors.scales * self._unit)
            np.matmul((slopes / self._unit).astype(np.float32), vectors.table, out=spare)
        sizes = self._factors.sizes
        if len(sizes) == 1:
            indicators -= (counts / sizes).astype(np.float32)[:, None]
        else:
            means = np.add.reduceat(indicators, sizes.cumsum() - sizes, axis=1)
            means /= sizes.astype(np.float32)
            indicators -= means.repeat(sizes, axis=1)
        self._factors.subtract_others(indicators)
        if len(vectors.table):
            indicators -= spare
