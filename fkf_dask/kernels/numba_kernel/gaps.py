"""The numba kernel: a network for short columns, buckets for tall and sparse ones.

It compiles for float32 and float64 only. What those cannot hold exactly, and slicings of more than
255 cells, go to the NumPy kernel.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
from fkf_dask.kernels.numba_kernel.tiles import Block, Rows, copy_tile, to_keys
from fkf_dask.kernels.numpy_kernel import gaps as numpy_kernel
from fkf_dask.kernels.values import float_type

_MOST_NETWORK_BYTES = 12_000  # In a column. Beyond this, buckets were measured to be faster.


class Entries(NamedTuple):
    starts: np.ndarray  # Where each sparse column's values begin. Empty for a dense block.
    cells: np.ndarray  # By stored value; for a dense block, by row.


class Found(NamedTuple):
    functions: np.ndarray  # The highest and lowest at each widest gap: (2, schemes, columns).
    missing: np.ndarray


def dense_gaps(block: np.ndarray, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """The statistics of a (rows, columns) block. With `omit`, `sizes` counts observed rows."""
    values = _as_floats(block, layout)
    if values is None:
        return numpy_kernel.dense_gaps(block, layout, sizes, omit)
    if (
        not omit
        and len(values) * values.itemsize <= _MOST_NETWORK_BYTES
        and layout.scales is not None
    ):
        return network_gaps(values, layout)
    entries = Entries(starts=np.empty(0, np.int64), cells=layout.cells)
    return _bucket_gaps(Block.of(values), values.itemsize, entries, layout, sizes, omit)


def sparse_gaps(block: Any, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """The statistics of a CSC block, from its stored values alone."""
    values = _as_floats(np.ascontiguousarray(block.data), layout)
    if values is None:
        return numpy_kernel.sparse_gaps(block, layout, sizes, omit)
    starts = block.indptr.astype(np.int64)
    longest = int(np.diff(starts).max())
    stored = Block(values.ctypes.data, row_step=1, column_step=0, n=longest, width=block.shape[1])
    entries = Entries(starts=starts, cells=layout.cells.take(block.indices))
    return _bucket_gaps(stored, values.itemsize, entries, layout, sizes, omit)


def _as_floats(values: np.ndarray, layout: Layout) -> np.ndarray | None:
    exact = float_type(values)
    if exact is None or layout.n_cells > 255 or len(layout.edges) > buckets.MOST_SCHEMES:
        return None
    return np.require(values, exact, "A")


def _bucket_gaps(
    block: Block,
    itemsize: int,
    entries: Entries,
    layout: Layout,
    sizes: Sequence[np.ndarray],
    omit: bool,
) -> Gaps:
    work = buckets.workspace(layout, block.n, np.dtype(f"i{itemsize}"))
    all_sizes = np.concatenate(sizes).T
    weights = np.ascontiguousarray((all_sizes > 0) / np.maximum(all_sizes, 1))
    found = Found(functions=np.empty((2, len(sizes), block.width)), missing=np.zeros(block.width))
    lanes = 1 if len(entries.starts) else min(LANES, block.width)
    tile = buffer(lanes * work.capacity, work.keys.dtype)
    spare = Rows(keys=buffer(work.capacity, work.keys.dtype), cells=buffer(work.capacity, np.uint8))
    _search_columns(block, entries, weights, omit, work, tile, spare, found)
    return gaps_between(found.functions, sizes)._replace(missing=found.missing)


@entry
def _search_columns(
    block: Block,
    entries: Entries,
    weights: Any,
    omit: bool,
    work: buckets.Workspace,
    columns: Any,
    spare: Rows,
    found: Found,
) -> None:
    tile, kept_keys, kept_cells = pointer(columns), pointer(spare.keys), pointer(spare.cells)
    source, starts, sparse = (
        pointer_at(tile, block.address),
        entries.starts,
        len(entries.starts) > 0,
    )
    lowest_kept = -infinity_bits(tile) - (0 if omit else 1)
    for column in range(block.width):
        keys, cells, count = tile, pointer(entries.cells), block.n
        if sparse:
            cells, count = advance(cells, starts[column]), starts[column + 1] - starts[column]
            stored = advance(source, starts[column])
            for index in range(count):
                keys[index] = stored[index]
        else:
            if column % LANES == 0:
                copy_tile(block, column, tile, work.capacity)
            keys = advance(tile, column % LANES * work.capacity)
        store(keys, count, 0)  # So that the last vector's spare lanes hold no NaN.
        store(kept_keys, 0, to_keys(keys, count))
        for lane in range(LANES):
            found.missing[column] += kept_keys[lane]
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
            found.functions[0, scheme, column] = work.found[2 * scheme]
            found.functions[1, scheme, column] = work.found[2 * scheme + 1]
