"""Find the widest gaps between running sums of marks: sort, and add up one slice at a time.

Marks are the rows' covariate-adjusted weights. `fkf_dask.kernels.marks` explains them.
"""

from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import by_column, is_sparse
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.marks import Marks, SortedRows, sort_with_merged_zeros
from fkf_dask.kernels.numpy_kernel.marked_bands import banded_gaps
from fkf_dask.kernels.numpy_kernel.packed_sort import sort_cells

_CACHED_VALUES = 2**14  # Values at a time, without bands.
_BANDED_VALUES = 2**18  # Sums of bands at a time.
_SHORTEST_BAND, _TALLEST_BAND = 4, 64  # Rows.
_FEWEST_SLICES = 4  # For which bands pay.


def ordered_rows(panel: Any) -> SortedRows:
    """Sort each column's rows by value. One entry stands for all the zeros of a sparse column."""
    if is_sparse(panel):
        return sort_with_merged_zeros(panel)
    n, width = panel.shape
    rows, ends = sort_cells(by_column(panel), np.arange(n, dtype=np.min_scalar_type(n)))
    return SortedRows(np.arange(width + 1) * n, rows.reshape(-1).astype(np.int32), ends.reshape(-1))


def running_sums(marks: np.ndarray, ordered: SortedRows, rows: np.ndarray) -> np.ndarray:
    """Return the cumulative sums of one slice's marks along the sorted rows, column after column.

    The sums are back at 0 after each column. `rows` is `ordered.rows`, converted to intp.
    """
    sums = marks.take(rows, mode="clip")
    if ordered.zeros is not None:
        sums[ordered.zeros] = -np.add.reduceat(sums, ordered.starts[:-1])
    return sums.cumsum(out=sums)


def marked_gaps(panel: Any, marks: Marks) -> np.ndarray:
    """Compute each column's covariate-adjusted statistics: the widest gaps between sums of marks.

    The result is (schemes, columns), on the marks' scale.
    """
    width = panel.shape[1]
    n_values = max(1, panel.size)
    n_slices = max(strip.firsts[-1] for strip in marks.strips)
    height = min(int((n_values / width) ** 0.5 / 5), _TALLEST_BAND)
    banded = height >= _SHORTEST_BAND and n_slices >= _FEWEST_SLICES
    values_at_once = _BANDED_VALUES * height // n_slices if banded else _CACHED_VALUES
    step = max(1, width * values_at_once // n_values)
    parts = (ordered_rows(panel[:, start : start + step]) for start in range(0, width, step))
    if banded:
        return np.hstack([banded_gaps(ordered, marks, height) for ordered in parts])
    return np.hstack([_unbanded_gaps(ordered, marks) for ordered in parts])


def marked_ceilings(block: np.ndarray, layout: Layout, marks: Marks) -> None:
    """Give no bounds: NumPy cannot add up marks by bucket for less than scoring them costs."""


def _unbanded_gaps(ordered: SortedRows, marks: Marks) -> np.ndarray:
    """Return the widest gaps between running sums of marks, by looking at every sorted row.

    The result is (schemes, columns), on the marks' scale.
    """
    widest = []
    rows = ordered.rows.astype(np.intp)
    tied = not ordered.ends.all()
    for scheme in marks.schemes:
        first, *others = marks.by_slice[scheme]
        gaps = running_sums(first, ordered, rows)
        if others:
            high, low = np.maximum(gaps, 0), np.minimum(gaps, 0)
            for slice_marks in others:
                sums = running_sums(slice_marks, ordered, rows)
                np.maximum(high, sums, out=high)
                np.minimum(low, sums, out=low)
            np.subtract(high, low, out=gaps)
        else:
            np.abs(gaps, out=gaps)
        widest.append(
            np.maximum.reduceat(gaps * ordered.ends if tied else gaps, ordered.starts[:-1])
        )
    return np.array(widest)
