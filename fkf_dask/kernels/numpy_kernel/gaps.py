"""The NumPy kernel: one packed sort, then the cheapest exact way through the sorted rows."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import by_column, order_keys
from fkf_dask.kernels.exact import Gaps, gaps_between
from fkf_dask.kernels.layout import MOST_CELLS, Layout, Placed, by_data_row, groups_of
from fkf_dask.kernels.numpy_kernel.bands import band_gaps
from fkf_dask.kernels.numpy_kernel.bounds import ceilings
from fkf_dask.kernels.numpy_kernel.groups import sweep_groups
from fkf_dask.kernels.numpy_kernel.many_classes import running_envelopes
from fkf_dask.kernels.numpy_kernel.marked import marked_gaps
from fkf_dask.kernels.numpy_kernel.packed_sort import sort_cells

__all__ = ["ceilings", "dense_gaps", "marked_gaps", "shared_gaps", "sparse_gaps", "sweep_groups"]

TILE_VALUES = 2**20
_TALL = 1000  # From here on, the columns sorted at once span too little of a row-major cache line.


def dense_gaps(block: np.ndarray, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """The statistics of a (rows, columns) block. With `omit`, `sizes` counts observed rows."""
    n, width = block.shape
    if layout.n_cells > MOST_CELLS and len(groups := groups_of(layout)) > 1:
        gaps = Gaps.zeros(len(sizes), width)
        for schemes, own_layout in groups:
            found = dense_gaps(block, own_layout, sizes[schemes], omit)
            gaps.numerator[schemes], gaps.denominator[schemes] = found[:2]
        return gaps
    gaps, step = Gaps.zeros(len(sizes), width), max(1, _tile_values(layout, n) // n)
    turned = block.T if n < _TALL else by_column(block)
    for part in (slice(start, start + step) for start in range(0, width, step)):
        columns, cells = turned[part], layout.cells
        if omit:
            cells = np.where(np.isnan(columns), cells.dtype.type(layout.n_cells), cells)
        observed = [size[:, part] for size in sizes] if omit else None
        gaps.put(part, _search(columns, cells, layout, observed))
    return _simplified(gaps)


def _simplified(gaps: Gaps) -> Gaps:
    shared = (gaps.denominator == gaps.denominator[:, :1]).all()
    return gaps._replace(denominator=gaps.denominator[:, :1]) if shared else gaps


def shared_gaps(block: np.ndarray, responses: Sequence[Placed]) -> list[Gaps]:
    """Each response's statistics, from one sort. A row that it does not use lies in no slice."""
    n, width = block.shape
    found = [Gaps.zeros(len(layout.edges), width) for layout, _ in responses]
    cells = [by_data_row(layout.cells, rows, n, layout.n_cells) for layout, rows in responses]
    step = max(1, min(_tile_values(layout, n) for layout, _ in responses) // n)
    turned = block.T if n < _TALL else by_column(block)
    for part in (slice(start, start + step) for start in range(0, width, step)):
        order, run_ends = sort_cells(turned[part], np.arange(n, dtype=np.min_scalar_type(n)))
        order = order.astype(np.intp)
        for (layout, _), own, gaps in zip(responses, cells, found, strict=True):
            gaps.put(part, band_gaps(own.take(order, mode="wrap"), run_ends, layout, None))
    return list(map(_simplified, found))


def sparse_gaps(block: Any, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """The statistics of a CSC block, from its stored values alone.

    A gap is the same counted from either end. So the negative values are swept upwards and the
    positive ones downwards, and the run of zeros between them is never visited.
    """
    halves = [Gaps.zeros(len(sizes), block.shape[1]) for _ in range(2)]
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
            observed = [size[:, columns] for size in sizes] if omit else None
            halves[half].put(columns, _search(~keys if half else keys, cells, layout, observed))
    upper = halves[1].values() > halves[0].values()
    return Gaps(*np.where(upper, halves[1][:2], halves[0][:2]))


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
    if layout.n_cells > MOST_CELLS:
        return TILE_VALUES // 4 * n // (n + layout.n_cells)
    return TILE_VALUES * n // (n + 4 * layout.n_cells) // -(-layout.n_cells // 64)


def _search(
    columns: np.ndarray, cells: np.ndarray, layout: Layout, observed: Sequence[np.ndarray] | None
) -> Gaps:
    ordered, run_ends = sort_cells(columns, cells)
    if layout.n_cells <= MOST_CELLS:
        return band_gaps(ordered, run_ends, layout, observed)
    sizes = observed or layout.sizes
    return gaps_between(running_envelopes(ordered, run_ends, layout, sizes), sizes)
