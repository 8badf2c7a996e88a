"""Find the widest gaps between sums of marks, in one walk along each sorted column.

*Marks* are what each row adds to each slice's distribution function, once covariates are taken
out. A vector's four lanes are four schemes, and one slice of each is added up at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.marks import ABREAST, Marks
from fkf_dask.kernels.numba_kernel.jit import buffer, entry, inner
from fkf_dask.kernels.numba_kernel.orders import Orders
from fkf_dask.kernels.numba_kernel.simd import (
    advance,
    load_four,
    maximum,
    minimum,
    pointer,
    prefetch,
    splat,
    store,
)

_CACHED_VALUES = 2**16  # A larger table of marks is prefetched...
_ROWS_AHEAD = 16  # ...this early.
_LINE = 8  # Marks in a cache line.
_STAGE = 512  # Rows that are listed at a time.


class _Scratch(NamedTuple):
    """The state of a walk along one column."""

    sums: np.ndarray  # A vector for each slice.
    offsets: np.ndarray  # Where the marks of the next rows lie in the table.
    ends: np.ndarray  # 1.0 for each of those rows after which a gap counts, and else 0.0.


def widest_gaps(orders: Orders, marks: Marks) -> np.ndarray:
    """Return the widest gap between the slices' running sums of marks along each sorted column.

    The result is (schemes, columns), on the marks' scale.
    """
    widest = np.empty((len(marks.schemes), len(orders.starts)))
    listed = [buffer(_STAGE + _ROWS_AHEAD, dtype) for dtype in (np.intp, np.float64)]
    for schemes, table in marks.abreast:
        gaps = np.empty((len(orders.starts), ABREAST))
        _walk(orders, table, _Scratch(buffer(table.shape[1] * ABREAST, np.float64), *listed), gaps)
        widest[schemes] = gaps.T[: len(schemes)]
    return widest


@inner
def _list_rows(entries: Any, count: int, step: int, run_start: int, table: Any, out: Any) -> None:
    """List a walk's next `count` rows in `out`, and then four of the blank row.

    `entries` points to the first, and `step` is 1 to walk up and -1 to walk down.
    """
    offsets, ends = pointer(out.offsets), pointer(out.ends)
    row_size = table.shape[1] * table.shape[2]
    following = advance(entries, np.intp(step > 0))
    for index in range(count):
        offsets[index] = (entries[index * step] & run_start - 1) * row_size
        ends[index] = min(following[index * step] & run_start, 1)
    for index in range(count, count + 4):
        offsets[index], ends[index] = (len(table) - 1) * row_size, 0


@inner
def _add_rows(count: int, table: Any, scratch: _Scratch, best: Any) -> Any:
    """Add the first `count` listed rows to the sums, and return `best` or any wider gaps."""
    sums, offsets, ends = pointer(scratch.sums), pointer(scratch.offsets), pointer(scratch.ends)
    marks = pointer(table)
    _, n_slices, n_schemes = table.shape
    zero = splat(best, 0)
    for row in range(0, count, 4):  # Four rows, a to d, share one fetch of the sums.
        marks_a, marks_b = advance(marks, offsets[row]), advance(marks, offsets[row + 1])
        marks_c, marks_d = advance(marks, offsets[row + 2]), advance(marks, offsets[row + 3])
        if table.size > _CACHED_VALUES:
            for index in range(0, n_slices * n_schemes, _LINE):
                for later in range(4):
                    prefetch(marks, offsets[row + _ROWS_AHEAD + later] + index)
        high_a = low_a = high_b = low_b = high_c = low_c = high_d = low_d = zero
        for index in range(n_slices):
            a = load_four(sums, index * ABREAST) + load_four(marks_a, index * n_schemes)
            b = a + load_four(marks_b, index * n_schemes)
            c = b + load_four(marks_c, index * n_schemes)
            d = c + load_four(marks_d, index * n_schemes)
            store(sums, index * ABREAST, d)
            high_a, low_a = maximum(a, high_a), minimum(a, low_a)
            high_b, low_b = maximum(b, high_b), minimum(b, low_b)
            high_c, low_c = maximum(c, high_c), minimum(c, low_c)
            high_d, low_d = maximum(d, high_d), minimum(d, low_d)
        a, b = (high_a - low_a) * ends[row], (high_b - low_b) * ends[row + 1]
        c, d = (high_c - low_c) * ends[row + 2], (high_d - low_d) * ends[row + 3]
        best = maximum(maximum(maximum(a, b), maximum(c, d)), best)
    return best


@entry
def _walk(orders: Orders, table: Any, scratch: _Scratch, out: Any) -> None:
    """Add up each slice's marks along each sorted column, and write the widest gaps into `out`.

    A column is walked upwards to its zeros, and then downwards to them. `table` is (rows, slices,
    schemes), and `out` is (columns, 4). Lanes beyond the schemes hold nothing of use.
    """
    zero = splat(load_four(pointer(scratch.sums), 0), 0)
    for column in range(len(out)):
        best = zero
        for step in (1, -1):
            first = orders.starts[column] if step > 0 else orders.stops[column] - 1
            count = (orders.zeros[column] - first) * step
            for index in range(table.shape[1]):
                store(pointer(scratch.sums), index * ABREAST, zero)
            for done in range(0, count, _STAGE):
                entries = advance(pointer(orders.rows), first + done * step)
                n_listed = min(count - done, _STAGE + _ROWS_AHEAD)
                _list_rows(entries, n_listed, step, orders.run_start, table, scratch)
                best = _add_rows(min(n_listed, _STAGE), table, scratch, best)
        store(pointer(out), column * ABREAST, best)
