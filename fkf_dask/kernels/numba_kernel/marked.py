"""The widest gaps between sums of marks, in one walk along each sorted column."""

from typing import Any

import numpy as np

from fkf_dask.kernels.marks import Marks, Ordered
from fkf_dask.kernels.numba_kernel.jit import entry, inner
from fkf_dask.kernels.numba_kernel.network import STARTS, sorted_rows
from fkf_dask.kernels.numba_kernel.simd import advance, pointer, prefetch

_CACHED_VALUES = 2**17


def network_order(values: np.ndarray) -> tuple[Ordered, np.ndarray]:
    """And the columns that the network left unsettled."""
    kept, unsettled = sorted_rows(values)
    starts, flat = np.arange(len(kept) + 1) * kept.shape[1], kept.reshape(-1)
    return Ordered(starts, (flat % STARTS).astype(np.int32), np.roll(flat >= STARTS, -1)), unsettled


def walk(ordered: Ordered, marks: Marks) -> np.ndarray:
    """By scheme and column, on the marks' scale."""
    starts, rows, ends, zeros, _ = ordered
    places, found = (starts, starts[1:] if zeros is None else zeros), []
    for own in marks.strips:
        gaps, sums = np.zeros((len(starts) - 1, len(own.schemes))), np.zeros(own.firsts[-1])
        _walk(places, rows, ends.view(np.uint8), own.by_row, own.firsts, sums, gaps)
        found.append(gaps.T)
    return np.vstack(found)


@inner
def _entry(rows: Any, ends: Any, at: int, count: int, step: int, table: Any) -> Any:
    """A row's marks, and whether a gap counts after it. Past the `count`, they are all 0."""
    row, end = (rows[at * step], ends[at * step]) if at < count else (len(table) - 1, 0)
    return advance(pointer(table), row * table.shape[1]), np.float64(end)


@entry
def _walk(
    places: Any, rows: Any, ends: Any, table: Any, firsts: Any, room: Any, found: Any
) -> None:
    """Upwards to the zeros, and downwards to them. Four rows share one fetch of the sums."""
    (starts, zeros), sums = places, pointer(room)
    for column in range(len(found)):
        best, zero, last = pointer(found[column]), zeros[column], starts[column + 1] - 1
        for step in (1, -1):
            first, count = (
                (starts[column], zero - starts[column]) if step > 0 else (last, last - zero)
            )
            own, flags = advance(pointer(rows), first), advance(pointer(ends), first - (step < 0))
            for at in range(len(room)):
                sums[at] = 0
            for done in range(0, count, 4):
                one, end_a = _entry(own, flags, done, count, step, table)
                two, end_b = _entry(own, flags, done + 1, count, step, table)
                three, end_c = _entry(own, flags, done + 2, count, step, table)
                four, end_d = _entry(own, flags, done + 3, count, step, table)
                for later in range(done + 8, done + 12 if table.size > _CACHED_VALUES else 0):
                    marks, _ = _entry(own, flags, later, count, step, table)
                    for at in range(0, len(room) + 7, 8):
                        prefetch(marks, at)
                for scheme in range(len(firsts) - 1):
                    high_a = low_a = high_b = low_b = high_c = low_c = high_d = low_d = 0.0
                    for at in range(firsts[scheme], firsts[scheme + 1]):
                        a = sums[at] + one[at]
                        b = a + two[at]
                        c = b + three[at]
                        sums[at] = d = c + four[at]
                        high_a, low_a = max(a, high_a), min(a, low_a)
                        high_b, low_b = max(b, high_b), min(b, low_b)
                        high_c, low_c = max(c, high_c), min(c, low_c)
                        high_d, low_d = max(d, high_d), min(d, low_d)
                    a, b = (high_a - low_a) * end_a, (high_b - low_b) * end_b
                    c, d = (high_c - low_c) * end_c, (high_d - low_d) * end_d
                    best[scheme] = max(max(max(a, b), max(c, d)), best[scheme])
