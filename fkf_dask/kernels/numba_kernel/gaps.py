"""The numba kernel: a network for short columns, buckets for tall and sparse ones.

What float64 cannot hold exactly, and schemes of more than 255 slices, go to the NumPy kernel.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import float_type, is_sparse
from fkf_dask.kernels.backend import MOST_SORTED
from fkf_dask.kernels.exact import Ceilings, Gaps, gaps_between
from fkf_dask.kernels.layout import MOST_CELLS, Layout, Placed, groups_of
from fkf_dask.kernels.marks import Marks
from fkf_dask.kernels.numba_kernel import buckets, marked
from fkf_dask.kernels.numba_kernel.bounds import bucket_ceilings
from fkf_dask.kernels.numba_kernel.buckets import Rows
from fkf_dask.kernels.numba_kernel.groups import sweep_groups
from fkf_dask.kernels.numba_kernel.jit import buffer, entry
from fkf_dask.kernels.numba_kernel.network import network_gaps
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
from fkf_dask.kernels.numba_kernel.tiles import FLOAT64, KINDS, Block, copy_tile, to_keys
from fkf_dask.kernels.numpy_kernel import gaps as numpy_kernel
from fkf_dask.kernels.numpy_kernel.marked import ordered_rows

__all__ = ["ceilings", "dense_gaps", "marked_gaps", "shared_gaps", "sparse_gaps", "sweep_groups"]


class Entries(NamedTuple):
    starts: np.ndarray  # Where each sparse column's values begin. Empty for a dense block.
    cells: np.ndarray  # By stored value; for a dense block, by row.


class Found(NamedTuple):
    functions: np.ndarray  # The highest and lowest at each widest gap: (2, schemes, columns).
    missing: np.ndarray


def dense_gaps(block: np.ndarray, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """The statistics of a (rows, columns) block. With `omit`, `sizes` counts observed rows."""
    if (values := _readable(block)) is None:
        return numpy_kernel.dense_gaps(block, layout, sizes, omit)
    if omit or len(values) > MOST_SORTED or layout.scales is None:
        return _bucket_gaps(values, layout, sizes, omit)
    gaps, unsettled = network_gaps(values, layout)
    if len(unsettled):
        others = _bucket_gaps(values[:, unsettled], layout, sizes, omit)
        gaps.numerator[:, unsettled] = others.numerator
    return gaps


def shared_gaps(block: np.ndarray, responses: Sequence[Placed]) -> Sequence[Gaps | None]:
    """Each response's statistics, from one sort; None for one that is better scored alone."""
    if (values := _readable(block)) is None:
        return numpy_kernel.shared_gaps(block, responses)
    found: list[Gaps | None] = [None] * len(responses)
    for at, gaps, unsettled in shared_network_gaps(values, responses):
        layout, rows = responses[at]
        if len(unsettled):
            own = values[:, unsettled] if rows is None else values[np.ix_(rows, unsettled)]
            gaps.numerator[:, unsettled] = _bucket_gaps(own, layout, layout.sizes, False).numerator
        found[at] = gaps
    return found


def sparse_gaps(block: Any, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    """The statistics of a CSC block, from its stored values alone."""
    if (exact := float_type(block.data)) is None:
        return numpy_kernel.sparse_gaps(block, layout, sizes, omit)
    values = copy.copy(block)
    values.data = np.require(block.data, exact, ["A", "C"])
    return _bucket_gaps(values, layout, sizes, omit)


def marked_gaps(panel: Any, marks: Marks) -> np.ndarray:
    if is_sparse(panel) or len(panel) > MOST_SORTED or (values := _readable(panel)) is None:
        return marked.walk(ordered_rows(panel), marks)
    ordered, unsettled = marked.network_order(values)
    found = marked.walk(ordered, marks)
    if len(unsettled):
        found[:, unsettled] = marked.walk(ordered_rows(values[:, unsettled]), marks)
    return found


def ceilings(block: np.ndarray, layout: Layout) -> Ceilings:
    values = _readable(block)
    return (
        numpy_kernel.ceilings(block, layout) if values is None else bucket_ceilings(values, layout)
    )


def _readable(values: np.ndarray) -> np.ndarray | None:
    """As one of the `KINDS` that float64 holds exactly."""
    values = values.view(np.uint8) if values.dtype == bool else values
    exact = values.dtype if values.dtype in KINDS else float_type(values)
    return None if exact is None else np.require(values, exact, "A")


def _bucket_gaps(values: Any, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    if max(map(len, sizes)) > MOST_CELLS:
        other = numpy_kernel.sparse_gaps if is_sparse(values) else numpy_kernel.dense_gaps
        return other(values, layout, sizes, omit)
    found = [_searched(values, own, sizes[part], omit) for part, own in groups_of(layout)]
    functions = np.concatenate([each.functions for each in found], axis=1)
    if omit or layout.scales is None:
        return gaps_between(functions, sizes)._replace(missing=found[0].missing)
    scales = layout.scales[:, None] * 1.0
    return Gaps(np.rint((functions[0] - functions[1]) * scales), scales, found[0].missing)


def _searched(values: Any, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Found:
    if is_sparse(values):
        starts = values.indptr.astype(np.int64)
        longest, keys = int(np.diff(starts).max()), f"i{values.data.itemsize}"
        block = Block.of(values.data[:, None])._replace(n=longest, width=values.shape[1])
        entries, lanes = Entries(starts, layout.cells.take(values.indices)), 1
    else:
        keys = "i4" if float_type(values) is np.float32 else "i8"
        block = Block.of(values)
        entries, lanes = Entries(np.empty(0, np.int64), layout.cells), min(LANES, block.width)
    work = buckets.workspace(layout, block.n, np.dtype(keys))
    all_sizes = np.concatenate(sizes).T
    weights = np.ascontiguousarray((all_sizes > 0) / np.maximum(all_sizes, 1))
    found = Found(
        functions=np.empty((2, len(sizes), block.width)),
        missing=np.zeros(block.width),
    )
    spare = Rows(buffer(max(work.capacity, LANES**2), keys), buffer(work.capacity, np.uint8))
    _search_columns(
        block, entries, weights, omit, work, buffer(lanes * work.capacity, keys), spare, found
    )
    return found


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
    whole = block.kind > FLOAT64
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
                copy_tile(block, column, as_floats(tile), work.capacity, as_floats(kept_keys))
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
                buckets.search(work, own_weights, Rows(own_keys, own_cells), kept, whole)
        for scheme in range(work.n_schemes):
            found.functions[0, scheme, column] = work.found[2 * scheme]
            found.functions[1, scheme, column] = work.found[2 * scheme + 1]
