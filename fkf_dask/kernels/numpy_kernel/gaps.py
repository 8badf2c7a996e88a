"""The NumPy kernel's entry points: sort each column once, and find each scheme's widest gap.

Each takes the cheapest exact way through the sorted rows.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import by_column, order_keys
from fkf_dask.kernels.exact import Gaps, gaps_between
from fkf_dask.kernels.genotypes import count_packed
from fkf_dask.kernels.layout import (
    MOST_CELLS,
    Layout,
    ResponseLayout,
    expand_to_all_rows,
    scheme_batches,
)
from fkf_dask.kernels.numpy_kernel.bands import band_gaps
from fkf_dask.kernels.numpy_kernel.bounds import ceilings
from fkf_dask.kernels.numpy_kernel.groups import sweep_groups
from fkf_dask.kernels.numpy_kernel.many_classes import running_envelopes
from fkf_dask.kernels.numpy_kernel.marked import marked_ceilings, marked_gaps
from fkf_dask.kernels.numpy_kernel.packed_sort import sort_cells
from fkf_dask.kernels.numpy_kernel.smooth import smooth_sums

__all__ = [
    "ceilings",
    "count_packed",
    "dense_gaps",
    "marked_ceilings",
    "marked_gaps",
    "shared_gaps",
    "smooth_sums",
    "sparse_gaps",
    "sweep_groups",
]

TILE_VALUES = 2**20  # The most values in a *tile*: the columns that are scored together.
_TALL = 1000  # From here on, the columns sorted at once span too little of a row-major cache line.


def dense_gaps(block: np.ndarray, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """Compute each scheme's Kolmogorov statistic for each column of a dense (rows, columns) block.

    `sizes` holds each scheme's slice sizes. With `omit`, missing values are left out, and `sizes`
    counts the observed rows of each column.
    """
    n, width = block.shape
    gaps = Gaps.zeros(len(sizes), width)
    if layout.n_cells > MOST_CELLS:
        batches = scheme_batches(layout)
        if len(batches) > 1:
            for schemes, batch_layout in batches:
                batch_gaps = dense_gaps(block, batch_layout, sizes[schemes], omit)
                gaps.numerator[schemes] = batch_gaps.numerator
                gaps.denominator[schemes] = batch_gaps.denominator
            return gaps
    step = max(1, _tile_values(layout, n) // n)
    transposed = block.T if n < _TALL else by_column(block)
    for start in range(0, width, step):
        part = slice(start, start + step)
        columns = transposed[part]
        cells = layout.cells
        if omit:
            cells = np.where(np.isnan(columns), cells.dtype.type(layout.n_cells), cells)
        observed = [size[:, part] for size in sizes] if omit else None
        gaps.put(part, _tile_gaps(columns, cells, layout, observed))
    return _share_denominator(gaps)


def _share_denominator(gaps: Gaps) -> Gaps:
    """Return the gaps with one column of denominators, if all columns have the same ones."""
    shared = (gaps.denominator == gaps.denominator[:, :1]).all()
    return gaps._replace(denominator=gaps.denominator[:, :1]) if shared else gaps


def shared_gaps(block: np.ndarray, responses: Sequence[ResponseLayout]) -> list[Gaps]:
    """Compute a dense block's Kolmogorov statistics for each of several responses, from one sort.

    A row that a response does not use lies in none of its slices.
    """
    n, width = block.shape
    results = [Gaps.zeros(len(layout.edges), width) for layout, _ in responses]
    all_cells = [
        expand_to_all_rows(layout.cells, rows, n, layout.n_cells) for layout, rows in responses
    ]
    step = max(1, min(_tile_values(layout, n) for layout, _ in responses) // n)
    transposed = block.T if n < _TALL else by_column(block)
    for start in range(0, width, step):
        part = slice(start, start + step)
        order, run_ends = sort_cells(transposed[part], np.arange(n, dtype=np.min_scalar_type(n)))
        order = order.astype(np.intp)
        for (layout, _), cells, gaps in zip(responses, all_cells, results, strict=True):
            gaps.put(part, band_gaps(cells.take(order, mode="wrap"), run_ends, layout, None))
    return list(map(_share_denominator, results))


def sparse_gaps(block: Any, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """Compute each scheme's Kolmogorov statistic for each column of a CSC block.

    Only stored values are read. A gap is the same counted from either end, so the negative values
    are swept upwards and the positive ones downwards, and the run of zeros between them is never
    visited. With `omit`, missing values are left out, and `sizes` counts the observed rows.
    """
    negative = Gaps.zeros(len(sizes), block.shape[1])
    positive = Gaps.zeros(len(sizes), block.shape[1])
    below_zero = block.data < 0 if omit else ~(block.data >= 0)
    for gaps, mask, downwards in ((negative, below_zero, False), (positive, block.data > 0, True)):
        stored = np.flatnonzero(mask)
        starts = np.searchsorted(stored, block.indptr)
        lengths = np.diff(starts)
        for columns in _batch_by_length(lengths, layout):
            offsets = np.arange(lengths[columns[0]])
            real = offsets < lengths[columns, None]
            # Padding repeats a column's first value, in no slice, so it changes nothing.
            entries = stored[starts[columns, None] + offsets * real]
            keys = order_keys(block.data[entries])
            cells = layout.cells[block.indices[entries]]
            cells[~real] = layout.n_cells
            observed = [size[:, columns] for size in sizes] if omit else None
            gaps.put(columns, _tile_gaps(~keys if downwards else keys, cells, layout, observed))
    positive_is_wider = positive.values() > negative.values()
    return Gaps(*np.where(positive_is_wider, positive[:2], negative[:2]))


def _batch_by_length(lengths: np.ndarray, layout: Layout) -> Iterator[np.ndarray]:
    """Yield the indices of the non-empty columns in batches of similar length, longest first.

    Padding a batch's columns to its longest at most doubles the work.
    """
    order = np.argsort(-lengths)[: np.count_nonzero(lengths)]
    while len(order):
        longest = int(lengths[order[0]])
        batch = order[: max(1, _tile_values(layout, longest) // 2 // longest)]
        batch = batch[2 * lengths[batch] >= longest]
        yield batch
        order = order[len(batch) :]


def _tile_values(layout: Layout, n: int) -> int:
    """Return how many values to score at a time, in columns of `n` rows.

    They are fewer where the tables of cells outweigh the values.
    """
    if layout.n_cells > MOST_CELLS:
        return TILE_VALUES // 4 * n // (n + layout.n_cells)
    return TILE_VALUES * n // (n + 4 * layout.n_cells) // -(-layout.n_cells // 64)


def _tile_gaps(
    columns: np.ndarray, cells: np.ndarray, layout: Layout, observed: Sequence[np.ndarray] | None
) -> Gaps:
    """Sort a (columns, rows) array, and return each scheme's Kolmogorov statistic for each column.

    `observed` holds each slice's size in each column, if missing values are omitted.
    """
    ordered, run_ends = sort_cells(columns, cells)
    if layout.n_cells <= MOST_CELLS:
        return band_gaps(ordered, run_ends, layout, observed)
    sizes = observed or layout.sizes
    return gaps_between(running_envelopes(ordered, run_ends, layout, sizes), sizes)
