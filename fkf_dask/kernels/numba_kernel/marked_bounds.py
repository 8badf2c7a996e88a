"""Compute ceilings on adjusted scores, 16 columns at once, by adding up marks in buckets of values.

The marks are first raised so that no slice's function ever falls: see `Marks.rising`. The rule is
then that of `bounds`: inside a bucket, the gap is at most the highest function at its end minus the
lowest at its start.
"""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.exact import Ceilings
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.marks import Marks
from fkf_dask.kernels.numba_kernel.bounds import assign_buckets, n_buckets_for
from fkf_dask.kernels.numba_kernel.jit import buffer, entry, inner
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    advance,
    convert,
    eight,
    load,
    maximum,
    minimum,
    pointer,
    splat,
    store,
    transpose,
    where,
)
from fkf_dask.kernels.numba_kernel.tiles import Block, copy_tile
from fkf_dask.kernels.numpy_kernel.bounds import MARGIN, MISSING

_HIGHEST = 2**31 - 1


class Workspace(NamedTuple):
    """Scratch arrays for 16 columns. `floats`, `square`, `slots` and `lanes` are as in `bounds`."""

    floats: np.ndarray
    square: np.ndarray
    slots: np.ndarray
    lanes: np.ndarray
    places: np.ndarray  # The numbers of the rows.
    totals: np.ndarray  # By column and bucket, a vector of 16 slices' sums.
    functions: np.ndarray  # By bucket and slice, a vector of the columns' sums up to its end.


def marked_ceilings(values: np.ndarray, layout: Layout, marks: Marks) -> Ceilings:
    """Return an upper bound on the adjusted score of each column of `values`, and its NaNs."""
    n, width = values.shape
    rising = marks.rising
    n_buckets = n_buckets_for(layout)
    work = Workspace(
        floats=buffer(n * LANES, np.float32),
        square=buffer(LANES**2, np.float32),
        slots=buffer(n * LANES, np.uint16),
        lanes=np.arange(LANES, dtype=np.int32),
        places=np.arange(n, dtype=np.int32),
        totals=buffer(n_buckets * LANES**2, np.int32),
        functions=buffer(len(rising.table) * n_buckets * LANES**2, np.int32),
    )
    padded = np.zeros((2, width + LANES))
    _bound_columns(
        Block.of(values), rising.table, rising.firsts, n_buckets, work, Ceilings(*padded)
    )
    gaps, missing = padded[:, :width]
    # Each of a gap's two functions is off by half a unit at most, for each row.
    return Ceilings((gaps + n * len(marks.schemes)) / rising.scale + MARGIN, missing)


@inner
def _add_up(table: Any, n_buckets: int, work: Workspace) -> None:
    """Fill `work.functions` for columns whose rows are in `work.slots` already."""
    n_strips, n, _ = table.shape
    slots, totals, functions = pointer(work.slots), pointer(work.totals), pointer(work.functions)
    size = n_strips * LANES**2  # Of one bucket's functions.
    column_size = n_buckets * LANES  # Of one column's totals.
    for strip in range(n_strips):
        marks = advance(pointer(table), strip * n * LANES)
        for offset in range(0, n_buckets * LANES**2, LANES):
            store(totals, offset, 0)
        for first in range(0, LANES, 8):  # Eight columns share each fetch of a row's marks.
            for row in range(0, n * LANES, LANES):
                of_row = load(marks, row)
                loaded = eight(slots, row + first)
                for lane in range(8):  # A slot counts its lane once already.
                    offset = (first + lane) * (column_size - 1) + loaded[lane]
                    store(totals, offset, load(totals, offset) + of_row)
        for bucket in range(n_buckets):
            target = advance(functions, bucket * size + strip * LANES**2)
            transpose(advance(totals, bucket * LANES), column_size, target, LANES)
    for offset in range(size, n_buckets * size, LANES):
        store(functions, offset, load(functions, offset) + load(functions, offset - size))


@entry
def _bound_columns(
    block: Block, table: Any, firsts: Any, n_buckets: int, work: Workspace, out: Ceilings
) -> None:
    """Write each column's bound on its summed gaps, and its count of NaNs, into `out`.

    `table` and `firsts` are those of `RisingMarks`. The arrays of `out` must start as zeros, and
    have a vector's slack at the end.
    """
    scores, missing = pointer(out.scores), pointer(out.missing)
    size = len(table) * LANES**2
    zero = splat(pointer(work.totals), 0)
    for first in range(0, block.width, LANES):
        copy_tile(block, first, pointer(work.floats), np.intp(1), pointer(work.square))
        assign_buckets(block.n, n_buckets, work.places, work)
        n_missing = zero
        for row in range(block.n):
            value = load(pointer(work.floats), row * LANES)
            n_missing = where(value == value, n_missing, n_missing + 1)
        store(missing, first, convert(n_missing, missing))
        _add_up(table, n_buckets, work)
        for scheme in range(len(firsts) - 1):
            widest = previous_low = zero
            for bucket in range(MISSING, n_buckets):
                functions = advance(pointer(work.functions), bucket * size)
                high, low = zero, zero + _HIGHEST
                for index in range(firsts[scheme], firsts[scheme + 1]):
                    function = load(functions, index * LANES)
                    high, low = maximum(high, function), minimum(low, function)
                # The missing values are one run, so only the end of their bucket counts.
                widest = maximum(widest, high - (low if bucket == MISSING else previous_low))
                previous_low = low
            store(scores, first, load(scores, first) + convert(widest, scores))
