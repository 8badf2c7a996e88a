"""Sorted columns as the compiled walks read them, whichever sort they came from."""

from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.marks import SortedRows
from fkf_dask.kernels.numba_kernel.network import RUN_START

_WIDE_RUN_START = 2**31


class Orders(NamedTuple):
    """Sorted columns' row numbers, with a bit set where a run of equal values begins."""

    rows: np.ndarray  # Flat.
    run_start: int  # That bit.
    starts: np.ndarray  # Where each column's entries begin...
    stops: np.ndarray  # ...and stop.
    #: The one entry for all of a sparse column's zeros, whose row is the blank one. For a dense
    #: column, its last entry.
    zeros: np.ndarray

    @classmethod
    def from_network(cls, by_column: np.ndarray, n: int) -> "Orders":
        """Describe what `network.sorted_rows` gives for columns of `n` rows."""
        starts = np.arange(len(by_column)) * by_column.shape[1]
        return cls(by_column.reshape(-1), RUN_START, starts, starts + n, starts + n - 1)

    @classmethod
    def from_sorted(cls, ordered: SortedRows) -> "Orders":
        """Convert what NumPy has sorted."""
        rows = np.left_shift(np.roll(ordered.ends, 1), 31, dtype=np.uint32)
        rows |= ordered.rows.view(np.uint32)
        starts = ordered.starts.astype(np.int64)
        zeros = starts[1:] - 1 if ordered.zeros is None else ordered.zeros.astype(np.int64)
        return cls(rows, _WIDE_RUN_START, starts[:-1], starts[1:], zeros)
