"""The widest gaps between sums of marks: sort, and add up one slice at a time."""

from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import by_column, is_sparse
from fkf_dask.kernels.marks import Marks, Ordered, without_zeros
from fkf_dask.kernels.numpy_kernel.marked_bands import banded_gaps
from fkf_dask.kernels.numpy_kernel.packed_sort import sort_cells

_CACHED_VALUES, _BANDED_VALUES = 2**14, 2**18
_SHORTEST_BAND, _TALLEST_BAND, _FEWEST_SLICES = 4, 64, 4


def ordered_rows(panel: Any) -> Ordered:
    if is_sparse(panel):
        return without_zeros(panel)
    n, width = panel.shape
    rows, ends = sort_cells(by_column(panel), np.arange(n, dtype=np.min_scalar_type(n)))
    return Ordered(np.arange(width + 1) * n, rows.reshape(-1).astype(np.int32), ends.reshape(-1))


def running_sums(marks: np.ndarray, ordered: Ordered, rows: np.ndarray) -> np.ndarray:
    """Of one slice. They are back at 0 after each column. `rows` are the ordered ones, as intp."""
    sums = marks.take(rows, mode="clip")
    if ordered.zeros is not None:
        sums[ordered.zeros] = -np.add.reduceat(sums, ordered.starts[:-1])
    return sums.cumsum(out=sums)


def marked_gaps(panel: Any, marks: Marks) -> np.ndarray:
    """By scheme and column, on the marks' scale."""
    values, slices = max(1, panel.size), max(own.firsts[-1] for own in marks.strips)
    height = min(int((values / panel.shape[1]) ** 0.5 / 5), _TALLEST_BAND)
    banded = height >= _SHORTEST_BAND and slices >= _FEWEST_SLICES
    at_once = _BANDED_VALUES * height // slices if banded else _CACHED_VALUES
    step = max(1, panel.shape[1] * at_once // values)
    parts = (ordered_rows(panel[:, at : at + step]) for at in range(0, panel.shape[1], step))
    return np.hstack(
        [banded_gaps(own, marks, height) if banded else _gaps(own, marks) for own in parts]
    )


def _gaps(ordered: Ordered, marks: Marks) -> np.ndarray:
    found = []
    rows, tied = ordered.rows.astype(np.intp), not ordered.ends.all()
    for scheme in marks.schemes:
        first, *others = marks.by_slice[scheme]
        gaps = running_sums(first, ordered, rows)
        if others:
            high, low = np.maximum(gaps, 0), np.minimum(gaps, 0)
            for own in others:
                np.maximum(high, sums := running_sums(own, ordered, rows), out=high)
                np.minimum(low, sums, out=low)
            np.subtract(high, low, out=gaps)
        else:
            np.abs(gaps, out=gaps)
        found.append(
            np.maximum.reduceat(gaps * ordered.ends if tied else gaps, ordered.starts[:-1])
        )
    return np.array(found)
