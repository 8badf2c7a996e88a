"""The NumPy kernel: sweep short columns, count tall ones into buckets, and sort sparse ones."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fkf_dask.kernels.exact import Gaps, gaps_between, widest
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.numpy_kernel import sweep
from fkf_dask.kernels.numpy_kernel.buckets import bucket_gaps
from fkf_dask.kernels.numpy_kernel.many_classes import running_envelopes
from fkf_dask.kernels.numpy_kernel.packed_sort import sort_cells
from fkf_dask.kernels.numpy_kernel.tallies import ceilings
from fkf_dask.kernels.numpy_kernel.windows import bound_and_refine
from fkf_dask.kernels.values import order_keys

__all__ = ["ceilings", "dense_gaps", "gaps_after_ceilings", "sparse_gaps"]

TILE_VALUES = 2**20
_MOST_WINDOWED_CELLS = 255


def dense_gaps(block: np.ndarray, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """The statistics of a (rows, columns) block. With `omit`, `sizes` counts observed rows."""
    n, width = block.shape
    if omit or not sweep.suits(layout):
        return bucket_gaps(block, layout, sizes, omit)
    assert layout.scales is not None
    step = max(1, sweep.TILE_VALUES // n)
    tiles = (block[:, start : start + step].T for start in range(0, width, step))
    parts = [sweep.sweep(*sort_cells(columns, layout.cells), layout) for columns in tiles]
    return Gaps(np.concatenate(parts, axis=1), layout.scales[:, None] * 1.0)


def gaps_after_ceilings(block: np.ndarray, layout: Layout) -> Gaps:
    return dense_gaps(block, layout, layout.sizes, omit=False)


def sparse_gaps(block: Any, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """The statistics of a CSC block, from its stored values alone.

    A gap is the same counted from either end. So the negative values are swept upwards and the
    positive ones downwards, and the run of zeros between them is never visited.
    """
    width = block.shape[1]
    found = np.zeros((2, 2, len(sizes), width))
    lower = block.data < 0 if omit else ~(block.data >= 0)
    for half, chosen in enumerate((lower, block.data > 0)):
        stored = np.flatnonzero(chosen)
        starts = np.searchsorted(stored, block.indptr)
        lengths = np.diff(starts)
        for columns in _similar_lengths(lengths, layout):
            offsets = np.arange(lengths[columns[0]])
            real = offsets < lengths[columns, None]
            # Padding repeats a column's first value, in no slice, so it changes nothing.
            entries = stored[starts[columns, None] + offsets * real]
            keys = order_keys(block.data[entries])
            cells = layout.cells[block.indices[entries]]
            cells[~real] = layout.n_cells
            own = [size[:, columns] for size in sizes] if omit else sizes
            ordered, run_ends = sort_cells(~keys if half else keys, cells)
            found[:, half][:, :, columns] = _search(ordered, run_ends, layout, own)
    return gaps_between(widest(found[0], found[1], axis=0), sizes)


def _similar_lengths(lengths: np.ndarray, layout: Layout) -> Iterator[np.ndarray]:
    """Groups of non-empty columns, longest first, in which padding at most doubles the work."""
    order = np.argsort(-lengths)[: np.count_nonzero(lengths)]
    while len(order):
        longest = int(lengths[order[0]])
        group = order[: max(1, _tile_values(layout, longest) // 2 // longest)]
        group = group[2 * lengths[group] >= longest]
        yield group
        order = order[len(group) :]


def _tile_values(layout: Layout, n: int) -> int:
    """Fewer values at a time where the tables of cells outweigh them."""
    if layout.n_cells > _MOST_WINDOWED_CELLS:
        return TILE_VALUES // 4 * n // (n + layout.n_cells)
    return TILE_VALUES * n // (n + 4 * layout.n_cells)


def _search(
    ordered: np.ndarray, run_ends: np.ndarray, layout: Layout, sizes: Sequence[np.ndarray]
) -> np.ndarray:
    search = bound_and_refine if layout.n_cells <= _MOST_WINDOWED_CELLS else running_envelopes
    return search(ordered, run_ends, layout, sizes)
