"""The fused score's null distribution, by plain permutation.

Without ties, a column's score depends only on the order in which it puts the rows' labels, and
under independence every order is as likely. So one set of random orders serves every column. Ties
only remove points from each maximum, which makes these p-values conservative.
"""

import math

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import warn
from fkf_dask.data.matrix import Matrix

_MOST_ON_REQUEST = 500_000_000


class RandomOrders(Matrix):
    """Uniform columns, each of which sorts into one random permutation, whoever draws it."""

    read_copies = 2

    def __init__(self, n: int, count: int, seed: int) -> None:
        self.shape, self.dtype, self.seed = (n, count), np.dtype(np.float64), seed
        self.chunks = (n, 1)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        n = self.shape[0]
        stream = np.random.PCG64(self.seed).advance(columns.start * n)
        return np.random.Generator(stream).random((columns.stop - columns.start, n)).T[rows]


class QuickOrders(RandomOrders):
    """The same in 32 bits, which takes half the time. The rare ties change next to no score."""

    MOST_ROWS = 2**17

    def __init__(self, n: int, count: int, seed: int) -> None:
        super().__init__(n, count, seed)
        self.dtype = np.dtype(np.float32)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        n, width = self.shape[0], columns.stop - columns.start
        stream = np.random.PCG64(self.seed).advance(columns.start * (words := (n + 1) // 2))
        return stream.random_raw((width, words)).view(np.int32)[:, :n].astype(self.dtype).T[rows]


def check_count(count: int, p: int, level: float) -> None:
    """Of the permutations that the user asked for."""
    if count > _MOST_ON_REQUEST:
        raise InputError(f"permutations is limited to {_MOST_ON_REQUEST:,}. Ask for fewer.")
    if (together := math.ceil(p / (level * (count + 1)))) > 1:
        warn(
            f"With {count:,} permutations, no p-value is below {1 / (count + 1):.2g}. Among "
            f"{p:,} columns at level {level:g}, nothing can be found unless {together:,} or more "
            "are significant together. Leave permutations out to find a lone one."
        )


def pvalues_of(scores: np.ndarray, null: np.ndarray) -> np.ndarray:
    """`null` is sorted. The column itself counts as a permutation, so no p-value is 0."""
    return (1 + len(null) - np.searchsorted(null, scores, "left")) / (1 + len(null))
