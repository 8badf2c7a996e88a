"""The numba kernel's entry points, which choose the algorithm for each block of columns.

Short columns are sorted by a network, and tall and sparse ones are searched in buckets. Columns
that the network leaves *unsettled*, because their values lie too close together, are done again
another way. What float64 cannot hold exactly, and schemes of more than 255 slices, go to the NumPy
kernel.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import float_type, is_sparse
from fkf_dask.kernels.backend import MOST_SORTED
from fkf_dask.kernels.exact import Ceilings, Gaps, gaps_between
from fkf_dask.kernels.layout import MOST_CELLS, Layout, ResponseLayout, scheme_batches
from fkf_dask.kernels.marks import Marks, SortedRows
from fkf_dask.kernels.numba_kernel import buckets, marked, marked_bounds
from fkf_dask.kernels.numba_kernel.bounds import bucket_ceilings
from fkf_dask.kernels.numba_kernel.buckets import Rows
from fkf_dask.kernels.numba_kernel.groups import sweep_groups
from fkf_dask.kernels.numba_kernel.jit import buffer, entry
from fkf_dask.kernels.numba_kernel.network import RUN_START, network_gaps, sorted_rows
from fkf_dask.kernels.numba_kernel.orders import Orders
from fkf_dask.kernels.numba_kernel.packed import count_packed
from fkf_dask.kernels.numba_kernel.several import shared_network_gaps
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    advance,
    as_floats,
    infinity_bits,
    pointer,
    pointer_at,
    store,
)
from fkf_dask.kernels.numba_kernel.smooth import walked_sums
from fkf_dask.kernels.numba_kernel.tiles import FLOAT64, KINDS, Block, copy_tile, to_keys
from fkf_dask.kernels.numpy_kernel import gaps as numpy_kernel
from fkf_dask.kernels.numpy_kernel.marked import ordered_rows
from fkf_dask.kernels.numpy_kernel.smooth import parts_to_sort
from fkf_dask.kernels.smooth import RankSums, RowTable, are_narrow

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


class EntryIndex(NamedTuple):
    """Which column, and which cell of the slicing, each stored value of a block belongs to."""

    starts: np.ndarray  # Where each sparse column's values begin. Empty for a dense block.
    cells: np.ndarray  # By stored value; for a dense block, by row.


class SearchResult(NamedTuple):
    """The two distribution functions at each column's widest gap, and its count of NaNs."""

    functions: np.ndarray  # The highest and the lowest: (2, schemes, columns).
    missing: np.ndarray


def dense_gaps(block: np.ndarray, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """Return each scheme's Kolmogorov statistic for each column of a dense (rows, columns) block.

    `sizes` holds each scheme's slice sizes. With `omit`, missing values are left out, and `sizes`
    counts each column's observed rows.
    """
    values = _as_supported_dtype(block)
    if values is None:
        return numpy_kernel.dense_gaps(block, layout, sizes, omit)
    if omit or len(values) > MOST_SORTED or layout.scales is None:
        return _bucket_gaps(values, layout, sizes, omit)
    gaps, unsettled = network_gaps(values, layout)
    if len(unsettled):
        rescored = _bucket_gaps(values[:, unsettled], layout, sizes, omit)
        gaps.numerator[:, unsettled] = rescored.numerator
    return gaps


def shared_gaps(block: np.ndarray, responses: Sequence[ResponseLayout]) -> Sequence[Gaps | None]:
    """Return a dense block's statistics against each of several responses, from one shared sort.

    A response that is better scored alone gets None.
    """
    values = _as_supported_dtype(block)
    if values is None:
        return numpy_kernel.shared_gaps(block, responses)
    by_response: list[Gaps | None] = [None] * len(responses)
    for response, gaps, unsettled in shared_network_gaps(values, responses):
        layout, rows = responses[response]
        if len(unsettled):
            columns = values[:, unsettled] if rows is None else values[np.ix_(rows, unsettled)]
            gaps.numerator[:, unsettled] = _bucket_gaps(
                columns, layout, layout.sizes, omit=False
            ).numerator
        by_response[response] = gaps
    return by_response


def sparse_gaps(block: Any, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """Return each scheme's Kolmogorov statistic for each column of a sparse (CSC) block.

    Only the stored values are visited. `sizes` and `omit` are as in `dense_gaps`.
    """
    dtype = float_type(block.data)
    if dtype is None:
        return numpy_kernel.sparse_gaps(block, layout, sizes, omit)
    values = copy.copy(block)
    values.data = np.require(block.data, dtype, ["A", "C"])
    return _bucket_gaps(values, layout, sizes, omit)


def marked_gaps(panel: Any, marks: Marks) -> np.ndarray:
    """Return the covariate-adjusted statistics of a dense or sparse panel, by scheme and column.

    Each is the widest gap between the slices' running sums of `marks`, on the marks' scale.
    """
    if (values := _for_network(panel)) is None:
        return marked.widest_gaps(Orders.from_sorted(ordered_rows(panel)), marks)
    by_column, unsettled = sorted_rows(values)
    gaps = marked.widest_gaps(Orders.from_network(by_column, len(values)), marks)
    if len(unsettled):
        settled = Orders.from_sorted(ordered_rows(values[:, unsettled]))
        gaps[:, unsettled] = marked.widest_gaps(settled, marks)
    return gaps


def marked_ceilings(block: np.ndarray, layout: Layout, marks: Marks) -> Ceilings | None:
    """Return an upper bound on each dense column's adjusted score, and its count of NaNs."""
    values = _as_supported_dtype(block)
    return None if values is None else marked_bounds.marked_ceilings(values, layout, marks)


def smooth_sums(panel: Any, tables: Sequence[RowTable]) -> list[RankSums]:
    """Return a dense or CSC panel's sums for the smooth statistic, against each table."""
    has_labels = any(table.values is None for table in tables)
    if has_labels or not (is_sparse(panel) or are_narrow(tables) or tables[0].ranks_by_weight):
        return numpy_kernel.smooth_sums(panel, tables, sort=_sorted_quickly)
    if (values := _for_network(panel)) is None:
        return _smooth_sums_by_numpy_sort(panel, tables)
    by_column, unsettled = sorted_rows(values)
    orders = Orders.from_network(by_column, len(values))
    results = [walked_sums(orders, table, is_dense=True) for table in tables]
    if len(unsettled):
        settled = _smooth_sums_by_numpy_sort(values[:, unsettled], tables)
        for result, part in zip(results, settled, strict=True):
            result.put(unsettled, part)
    return results


def _for_network(panel: Any) -> np.ndarray | None:
    """Return a panel as the sorting network takes it; None if it is sparse, or too tall or fine."""
    return None if is_sparse(panel) or len(panel) > MOST_SORTED else _as_supported_dtype(panel)


def _sorted_quickly(panel: Any) -> SortedRows:
    """Return what `ordered_rows` does, by the network where it can."""
    if (values := _for_network(panel)) is None:
        return ordered_rows(panel)
    n, width = values.shape
    by_column, unsettled = sorted_rows(values)
    rows = (by_column[:, :n] & RUN_START - 1).astype(np.int32)
    ends = by_column[:, 1 : n + 1] >= RUN_START
    ends[:, -1] = True
    if len(unsettled):
        settled = ordered_rows(values[:, unsettled])
        rows[unsettled], ends[unsettled] = settled.rows.reshape(-1, n), settled.ends.reshape(-1, n)
    return SortedRows(np.arange(width + 1) * n, rows.reshape(-1), ends.reshape(-1))


def _smooth_sums_by_numpy_sort(panel: Any, tables: Sequence[RowTable]) -> list[RankSums]:
    results = [RankSums.empty(panel.shape[1], table.width) for table in tables]
    for part, values in parts_to_sort(panel):
        orders = Orders.from_sorted(ordered_rows(values))
        for result, table in zip(results, tables, strict=True):
            result.put(part, walked_sums(orders, table, not is_sparse(panel)))
    return results


def ceilings(block: np.ndarray, layout: Layout) -> Ceilings:
    """Return an upper bound on the score of each column of a dense block, and its count of NaNs."""
    values = _as_supported_dtype(block)
    if values is None:
        return numpy_kernel.ceilings(block, layout)
    return bucket_ceilings(values, layout)


def _as_supported_dtype(values: np.ndarray) -> np.ndarray | None:
    """Return `values`, aligned, in a dtype that the compiled code reads (one of `KINDS`).

    Returns None if float64 cannot hold the values exactly.
    """
    values = values.view(np.uint8) if values.dtype == bool else values
    dtype = values.dtype if values.dtype in KINDS else float_type(values)
    return None if dtype is None else np.require(values, dtype, "A")


def _bucket_gaps(values: Any, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """Return the statistics of dense or sparse columns as exact fractions, by the bucket search.

    The schemes are searched a few at a time. If one has too many slices, the NumPy kernel is used.
    """
    if max(map(len, sizes)) > MOST_CELLS:
        fallback = numpy_kernel.sparse_gaps if is_sparse(values) else numpy_kernel.dense_gaps
        return fallback(values, layout, sizes, omit)
    results = [
        _search_block(values, sublayout, sizes[schemes], omit)
        for schemes, sublayout in scheme_batches(layout)
    ]
    functions = np.concatenate([result.functions for result in results], axis=1)
    if omit or layout.scales is None:
        return gaps_between(functions, sizes)._replace(missing=results[0].missing)
    scales = layout.scales[:, None] * 1.0
    return Gaps(np.rint((functions[0] - functions[1]) * scales), scales, results[0].missing)


def _search_block(
    values: Any, layout: Layout, sizes: Sequence[np.ndarray], omit: bool
) -> SearchResult:
    """Allocate workspace, and find dense or sparse columns' widest gaps by the bucket search."""
    if is_sparse(values):
        starts = values.indptr.astype(np.int64)
        longest = int(np.diff(starts).max())
        key_type = f"i{values.data.itemsize}"
        block = Block.of(values.data[:, None])._replace(n=longest, width=values.shape[1])
        entries = EntryIndex(starts, layout.cells.take(values.indices))
        tile_width = 1
    else:
        key_type = "i4" if float_type(values) is np.float32 else "i8"
        block = Block.of(values)
        entries = EntryIndex(np.empty(0, np.int64), layout.cells)
        tile_width = min(LANES, block.width)
    work = buckets.make_workspace(layout, block.n, np.dtype(key_type))
    all_sizes = np.concatenate(sizes).T
    weights = np.ascontiguousarray((all_sizes > 0) / np.maximum(all_sizes, 1))
    result = SearchResult(
        functions=np.empty((2, len(sizes), block.width)),
        missing=np.zeros(block.width),
    )
    spare = Rows(buffer(max(work.capacity, LANES**2), key_type), buffer(work.capacity, np.uint8))
    tile_buffer = buffer(tile_width * work.capacity, key_type)
    _search_columns(block, entries, weights, omit, work, tile_buffer, spare, result)
    return result


@entry
def _search_columns(
    block: Block,
    entries: EntryIndex,
    weights: Any,
    omit: bool,
    work: buckets.Workspace,
    tile_buffer: Any,
    spare: Rows,
    out: SearchResult,
) -> None:
    """Run the bucket search on each column of `block`, and write its widest gaps into `out`.

    `weights` holds 1 / size for each slice: one row for all columns, or with `omit` one for each.
    `tile_buffer` takes the columns' keys, and `spare` those of a column that are to be searched.
    """
    tile = pointer(tile_buffer)
    spare_keys, spare_cells = pointer(spare.keys), pointer(spare.cells)
    source = pointer_at(tile, block.address)
    starts = entries.starts
    sparse = len(entries.starts) > 0
    integers = block.kind > FLOAT64
    lowest_key = -infinity_bits(tile) - (0 if omit else 1)  # NaN's key is just below -inf's.
    for column in range(block.width):
        keys, cells, count = tile, pointer(entries.cells), block.n
        if sparse:
            cells = advance(cells, starts[column])
            count = starts[column + 1] - starts[column]
            stored = advance(source, starts[column])
            for index in range(count):
                keys[index] = stored[index]
        else:
            if column % LANES == 0:
                copy_tile(block, column, as_floats(tile), work.capacity, as_floats(spare_keys))
            keys = advance(tile, column % LANES * work.capacity)
        store(keys, count, 0)  # So that the last vector's spare lanes hold no NaN.
        store(spare_keys, 0, to_keys(keys, count))  # The count of NaNs in each lane.
        for lane in range(LANES):
            out.missing[column] += spare_keys[lane]
        for scheme in range(work.n_schemes):
            work.floor[scheme] = work.best[2 * scheme] = work.best[2 * scheme + 1] = 0
        column_weights = advance(pointer(weights), column * weights.shape[1] if omit else 0)
        # A gap is the same counted from either end. So a sparse column's negative values are
        # searched upwards and its positive ones downwards, and its zeros are never visited.
        for downwards in range(2 if sparse else 1):
            search_keys, search_cells, n_keys = keys, cells, count
            if sparse or omit:
                search_keys, search_cells, n_keys = spare_keys, spare_cells, 0
                for index in range(count):
                    key = -keys[index] if downwards else keys[index]
                    spare_keys[n_keys], spare_cells[n_keys] = key, cells[index]
                    # A key that is not counted is overwritten by the next.
                    n_keys += (keys[index] >= lowest_key) & (key < 0 or not sparse)
            if n_keys:
                buckets.search(
                    work, column_weights, Rows(search_keys, search_cells), n_keys, integers
                )
        for scheme in range(work.n_schemes):
            out.functions[0, scheme, column] = work.best[2 * scheme]
            out.functions[1, scheme, column] = work.best[2 * scheme + 1]
