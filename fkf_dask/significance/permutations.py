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
    """A virtual matrix of uniform random numbers, whose columns' scores are a permutation null.

    Each of its `count` columns sorts the `n` rows into a random order. A column depends only on the
    seed and its position, so it is the same whichever task reads it.
    """

    read_copies = 2

    def __init__(self, n: int, count: int, seed: int) -> None:
        self.shape = (n, count)
        self.dtype = np.dtype(np.float64)
        self.seed = seed
        self.chunks = (n, 1)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        n = self.shape[0]
        stream = np.random.PCG64(self.seed).advance(columns.start * n)
        return np.random.Generator(stream).random((columns.stop - columns.start, n)).T[rows]


class QuickOrders(RandomOrders):
    """A virtual matrix of random float32 columns, whose scores are a permutation null.

    It takes half the time of `RandomOrders`, and its rare ties change next to no score.
    """

    MOST_ROWS = 2**17

    def __init__(self, n: int, count: int, seed: int) -> None:
        super().__init__(n, count, seed)
        self.dtype = np.dtype(np.float32)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        n = self.shape[0]
        width = columns.stop - columns.start
        words = (n + 1) // 2  # For each column: one 64-bit draw gives two values.
        stream = np.random.PCG64(self.seed).advance(columns.start * words)
        return stream.random_raw((width, words)).view(np.int32)[:, :n].astype(self.dtype).T[rows]


def check_permutation_count(count: int, p: int, level: float) -> None:
    """Check the number of permutations that the user asked for.

    Raise `InputError` if they are too many. Warn if they are too few for a lone column among `p` to
    be a discovery at the false discovery rate `level`.
    """
    if count > _MOST_ON_REQUEST:
        raise InputError(f"permutations is limited to {_MOST_ON_REQUEST:,}. Ask for fewer.")
    together = math.ceil(p / (level * (count + 1)))
    if together > 1:
        warn(
            f"With {count:,} permutations, no p-value is below {1 / (count + 1):.2g}. Among "
            f"{p:,} columns at level {level:g}, nothing can be found unless {together:,} or more "
            "are significant together. Leave permutations out to find a lone one."
        )


def pvalues_of(scores: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Return each score's permutation p-value: the share of the sorted `null` at or above it.

    The column itself counts as a permutation, so no p-value is 0.
    """
    return (1 + len(null) - np.searchsorted(null, scores, "left")) / (1 + len(null))
