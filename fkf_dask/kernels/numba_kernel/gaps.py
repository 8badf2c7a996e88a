"""The numba kernel: a network for short columns, buckets for tall and sparse ones.

It compiles for float32 and float64 only. What those cannot hold exactly, and slicings of more than
255 cells, go to the NumPy kernel.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fkf_dask.kernels.exact import Gaps, gaps_between
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.numba_kernel import buckets
from fkf_dask.kernels.numba_kernel.jit import buffer, entry
from fkf_dask.kernels.numba_kernel.network import network_gaps
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    advance,
    infinity_bits,
    pointer,
    pointer_at,
    store,
)
from fkf_dask.kernels.numba_kernel.tiles import copy_tile, to_keys
from fkf_dask.kernels.numpy_kernel import gaps as numpy_kernel
from fkf_dask.kernels.values import float_type

_MOST_NETWORK_BYTES = 12_000  # In a column. Beyond this, buckets were measured to be faster.


def dense_gaps(block: np.ndarray, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """The statistics of a (rows, columns) block. With `omit`, `sizes` counts observed rows."""
    values = _as_floats(block, layout)
    if values is None:
        return numpy_kernel.dense_gaps(block, layout, sizes, omit)
    n, width = values.shape
    if not omit and n * values.itemsize <= _MOST_NETWORK_BYTES and layout.scales is not None:
        return network_gaps(values, layout)
    steps = tuple(stride // values.itemsize for stride in values.strides)
    return _bucket_gaps(
        values, (*steps, n), np.empty(0, np.int64), layout.cells, width, layout, sizes, omit
    )


def sparse_gaps(block: Any, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """The statistics of a CSC block, from its stored values alone."""
    values = _as_floats(np.ascontiguousarray(block.data), layout)
    if values is None:
        return numpy_kernel.sparse_gaps(block, layout, sizes, omit)
    starts = block.indptr.astype(np.int64)
    steps = (1, 0, int(np.diff(starts).max()))
    cells = layout.cells.take(block.indices)
    return _bucket_gaps(values, steps, starts, cells, block.shape[1], layout, sizes, omit)


def _as_floats(values: np.ndarray, layout: Layout) -> np.ndarray | None:
    exact = float_type(values)
    if exact is None or layout.n_cells > 255 or len(layout.edges) > buckets.MOST_SCHEMES:
        return None
    return np.require(values, exact, "A")


def _bucket_gaps(
    values: np.ndarray,
    steps: tuple[int, ...],
    starts: np.ndarray,
    cells: np.ndarray,
    width: int,
    layout: Layout,
    sizes: Sequence[np.ndarray],
    omit: bool,
) -> Gaps:
    """`steps` is (row step, column step, most values in a column); `starts` is empty if dense."""
    work = buckets.workspace(layout, steps[2], np.dtype(f"i{values.itemsize}"))
    all_sizes = np.concatenate(sizes).T
    weights = np.ascontiguousarray((all_sizes > 0) / np.maximum(all_sizes, 1))
    found = np.empty((3, len(sizes), width))  # Highest and lowest functions, and missing counts.
    lanes = 1 if len(starts) else min(LANES, width)
    scratch = (
        buffer(lanes * work.capacity, work.keys.dtype),
        buffer(work.capacity, work.keys.dtype),
        buffer(work.capacity, np.uint8),
    )
    _search_columns(
        (values.ctypes.data, *steps), starts, cells, weights, omit, work, scratch, found
    )
    return gaps_between(found[:2], sizes)._replace(missing=found[2, 0])


@entry
def _search_columns(
    block: Any,
    starts: Any,
    all_cells: Any,
    weights: Any,
    omit: bool,
    work: Any,
    scratch: Any,
    found: Any,
) -> None:
    address, row_step, column_step, n = block
    tile, kept_keys, kept_cells = pointer(scratch[0]), pointer(scratch[1]), pointer(scratch[2])
    source, width, sparse = pointer_at(tile, address), found.shape[2], len(starts) > 0
    lowest_kept = -infinity_bits(tile) - (0 if omit else 1)
    for column in range(width):
        keys, cells, count = tile, pointer(all_cells), n
        if sparse:
            cells, count = advance(cells, starts[column]), starts[column + 1] - starts[column]
            stored = advance(source, starts[column])
            for index in range(count):
                keys[index] = stored[index]
        else:
            if column % LANES == 0:
                corner, lanes = advance(source, column * column_step), min(LANES, width - column)
                copy_tile(corner, row_step, column_step, n, lanes, tile, work.capacity)
            keys = advance(tile, column % LANES * work.capacity)
        store(keys, count, 0)  # So that the last vector's spare lanes hold no NaN.
        store(kept_keys, 0, to_keys(keys, count))
        found[2, 0, column] = 0
        for lane in range(LANES):
            found[2, 0, column] += kept_keys[lane]
        for scheme in range(work.n_schemes):
            work.floor[scheme] = work.found[2 * scheme] = work.found[2 * scheme + 1] = 0
        own_weights = advance(pointer(weights), column * weights.shape[1] if omit else 0)
        # A gap is the same counted from either end. So a sparse column's negative values are
        # searched upwards and its positive ones downwards, and its zeros are never visited.
        for half in range(2 if sparse else 1):
            own_keys, own_cells, kept = keys, cells, count
            if sparse or omit:
                own_keys, own_cells, kept = kept_keys, kept_cells, 0
                for index in range(count):
                    key = -keys[index] if half else keys[index]
                    kept_keys[kept], kept_cells[kept] = key, cells[index]
                    kept += (keys[index] >= lowest_kept) & (key < 0 or not sparse)
            if kept:
                buckets.search(work, own_weights, own_keys, own_cells, kept)
        for scheme in range(work.n_schemes):
            found[0, scheme, column] = work.found[2 * scheme]
            found[1, scheme, column] = work.found[2 * scheme + 1]
