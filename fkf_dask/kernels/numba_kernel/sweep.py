"""Sweep sorted columns in whole numbers, with as many columns side by side as 64 bytes hold.

A slice's counter rises by its weight at each of its rows. The weight is the scheme's scale over the
slice's size. Where that needs more than 16 bits and the sizes are s and s + 1, the counters hold
*ranks* instead: twice the count, plus 1 in the smaller slices. They are in the functions' order,
since c / (s + 1) <= c / s <= (c + 1) / (s + 1).
"""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.numba_kernel.jit import inner, step
from fkf_dask.kernels.numba_kernel.simd import (
    advance,
    convert,
    line_length,
    load_line,
    maximum,
    minimum,
    pointer,
    splat,
    store,
    where,
)

_TRIPLE = 12  # Numbers that describe three slices.


class Schemes(NamedTuple):
    triples: np.ndarray  # Each slice's first place, size, weight and first value, in threes.
    firsts: np.ndarray  # Where each scheme's triples begin, and where the last one's end.
    ranked: np.ndarray  # For each scheme, s if its counters hold ranks, and else 0.


class Sorted(NamedTuple):
    """A line of columns for each sorted position."""

    places: np.ndarray
    starts: np.ndarray  # All ones where a run of equal values begins, else 0.
    high: np.ndarray  # The highest and lowest counter among the slices swept so far.
    low: np.ndarray


def schemes_of(layout: Layout) -> tuple[Schemes, type]:
    """And the type of their counters. Where slices are no multiple of three, repeats fill up."""
    assert layout.scales is not None
    wide = layout.scales >= 2**16
    narrow = all(np.ptp(layout.sizes[scheme]) == 1 for scheme in np.flatnonzero(wide))
    ranked = np.array([sizes.min() for sizes in layout.sizes], np.uint32) * (wide & narrow)
    parts = []
    for sizes, scale, smaller in zip(layout.sizes, layout.scales, ranked, strict=True):
        weights = np.full_like(sizes, 2) if smaller else scale // sizes
        slices = np.c_[sizes.cumsum() - sizes[:, 0], sizes, weights, sizes == smaller]
        parts.append(np.resize(slices, (-(-len(slices) // 3), _TRIPLE)))
    firsts = np.cumsum([0, *map(len, parts)])
    return Schemes(np.concatenate(parts), firsts, ranked), np.uint16 if narrow else np.uint32


@step
def sweep(rows: Sorted, n: int, schemes: Schemes, scheme: int, out: Any) -> None:
    """Store one scheme's scaled gaps. Each call is compiled apart, so no loop tests its flags."""
    triples = advance(pointer(schemes.triples), _TRIPLE * schemes.firsts[scheme])
    count, smaller = schemes.firsts[scheme + 1] - schemes.firsts[scheme], schemes.ranked[scheme]
    yes, no = np.bool_(True), np.bool_(False)
    if count == 1 and not smaller:
        store(out, 0, convert(_sweep_three(rows, n, triples, yes, yes), out))
        return
    _sweep_three(rows, n, triples, yes, no)
    for triple in range(1, count if smaller else count - 1):
        _sweep_three(rows, n, advance(triples, _TRIPLE * triple), no, no)
    if smaller:
        store(out, 0, convert(_between_ranks(rows, n, smaller, pointer(schemes.ranked)), out))
    else:
        last = advance(triples, _TRIPLE * (count - 1))
        store(out, 0, convert(_sweep_three(rows, n, last, no, yes), out))


@inner
def _sweep_three(rows: Sorted, n: int, at: Any, is_first: Any, is_last: Any) -> Any:
    """Three slices at a time stay in registers."""
    places, starts = pointer(rows.places), pointer(rows.starts)
    high, low, line = pointer(rows.high), pointer(rows.low), line_length(places)
    best = splat(load_line(places, 0), 0)
    first_a, size_a, weight_a, a = best + at[0], best + at[1], best + at[2], best + at[3]
    first_b, size_b, weight_b, b = best + at[4], best + at[5], best + at[6], best + at[7]
    first_c, size_c, weight_c, c = best + at[8], best + at[9], best + at[10], best + at[11]
    for row in range(0, (n - 1) * line, line):
        place = load_line(places, row)
        a = where(place - first_a < size_a, a + weight_a, a)
        b = where(place - first_b < size_b, b + weight_b, b)
        c = where(place - first_c < size_c, c + weight_c, c)
        highest, lowest = maximum(maximum(a, b), c), minimum(minimum(a, b), c)
        if not is_first:
            highest = maximum(highest, load_line(high, row))
            lowest = minimum(lowest, load_line(low, row))
        if is_last:
            best = maximum(best, highest - lowest & load_line(starts, row + line))
        else:
            store(high, row, highest)
            store(low, row, lowest)
    return best


@inner
def _between_ranks(rows: Sorted, n: int, smaller: int, wide: Any) -> Any:
    """A count is worth s, and 1 more in a smaller slice. Adding s keeps the rest from below 0."""
    high, low, starts = pointer(rows.high), pointer(rows.low), pointer(rows.starts)
    line = line_length(starts)
    best = splat(convert(load_line(starts, 0), wide), smaller)
    for row in range(0, (n - 1) * line, line):
        highest, lowest, ends = (
            load_line(high, row),
            load_line(low, row),
            load_line(starts, row + line),
        )
        most, least = highest >> 1, lowest >> 1
        rest = where(highest & 1 > 0, most, 0) + smaller - where(lowest & 1 > 0, least, 0)
        best = maximum(
            best, convert(most - least & ends, wide) * smaller + convert(rest & ends, wide)
        )
    return best - smaller
