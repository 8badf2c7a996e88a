"""Find the widest gaps between sums of marks, in one walk along each sorted column.

*Marks* are what each row adds to each slice's distribution function, once covariates are taken
out.
"""

from typing import Any

import numpy as np

from fkf_dask.kernels.marks import Marks, SortedRows
from fkf_dask.kernels.numba_kernel.jit import entry, inner
from fkf_dask.kernels.numba_kernel.simd import advance, pointer, prefetch

_CACHED_VALUES = 2**17  # A larger table of marks is prefetched.


def widest_gaps(ordered: SortedRows, marks: Marks) -> np.ndarray:
    """Return the widest gap between the slices' running sums of marks along each sorted column.

    The result is (schemes, columns), on the marks' scale.
    """
    starts, rows, ends, zeros, _ = ordered
    borders = (starts, starts[1:] if zeros is None else zeros)
    by_strip = []
    for strip in marks.strips:
        gaps = np.zeros((len(starts) - 1, len(strip.schemes)))
        sums = np.zeros(strip.firsts[-1])
        _walk(borders, rows, ends.view(np.uint8), strip.by_row, strip.firsts, sums, gaps)
        by_strip.append(gaps.T)
    return np.vstack(by_strip)


@inner
def _row_marks(rows: Any, ends: Any, position: int, count: int, step: int, table: Any) -> Any:
    """Return a pointer to the marks of the row at a sorted position, and 1.0 if it ends a run.

    A gap counts only after such a row; others get 0.0. `step` is 1 to walk up and -1 to walk down.
    From position `count` on, the marks and the flag are all 0.
    """
    row, end = (
        (rows[position * step], ends[position * step]) if position < count else (len(table) - 1, 0)
    )
    return advance(pointer(table), row * table.shape[1]), np.float64(end)


@entry
def _walk(
    borders: Any, rows: Any, ends: Any, table: Any, firsts: Any, sums_buffer: Any, out: Any
) -> None:
    """Add up each slice's marks along each sorted column, and write the widest gaps into `out`.

    `borders` holds where each column starts in `rows`, and where its zeros lie. A column is walked
    upwards to its zeros, and then downwards to them. `table` is the marks by row and slice,
    `firsts` is where each scheme's slices begin, and `out` is (columns, schemes).
    """
    starts, zeros = borders
    sums = pointer(sums_buffer)
    for column in range(len(out)):
        best = pointer(out[column])
        zero = zeros[column]
        last = starts[column + 1] - 1
        for step in (1, -1):
            first, count = (
                (starts[column], zero - starts[column]) if step > 0 else (last, last - zero)
            )
            order = advance(pointer(rows), first)
            flags = advance(pointer(ends), first - (step < 0))
            for index in range(len(sums_buffer)):
                sums[index] = 0
            # Four rows, a to d, share one fetch of the sums.
            for done in range(0, count, 4):
                marks_a, end_a = _row_marks(order, flags, done, count, step, table)
                marks_b, end_b = _row_marks(order, flags, done + 1, count, step, table)
                marks_c, end_c = _row_marks(order, flags, done + 2, count, step, table)
                marks_d, end_d = _row_marks(order, flags, done + 3, count, step, table)
                # Prefetch the four rows after the next four. For a small table the range is empty.
                for later in range(done + 8, done + 12 if table.size > _CACHED_VALUES else 0):
                    marks, _ = _row_marks(order, flags, later, count, step, table)
                    for index in range(0, len(sums_buffer) + 7, 8):  # Eight fill a cache line.
                        prefetch(marks, index)
                for scheme in range(len(firsts) - 1):
                    high_a = low_a = high_b = low_b = high_c = low_c = high_d = low_d = 0.0
                    for index in range(firsts[scheme], firsts[scheme + 1]):
                        a = sums[index] + marks_a[index]
                        b = a + marks_b[index]
                        c = b + marks_c[index]
                        sums[index] = d = c + marks_d[index]
                        high_a, low_a = max(a, high_a), min(a, low_a)
                        high_b, low_b = max(b, high_b), min(b, low_b)
                        high_c, low_c = max(c, high_c), min(c, low_c)
                        high_d, low_d = max(d, high_d), min(d, low_d)
                    a, b = (high_a - low_a) * end_a, (high_b - low_b) * end_b
                    c, d = (high_c - low_c) * end_c, (high_d - low_d) * end_d
                    best[scheme] = max(max(max(a, b), max(c, d)), best[scheme])
