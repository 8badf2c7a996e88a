"""Sweep sorted columns in whole numbers, with as many columns side by side as 64 bytes hold.

Those 64 bytes are a *line*. To *sweep* is to pass the rows in order of value and keep the widest
gap between the slices' counters.

A slice's counter rises by its weight at each of its rows. The weight is the scheme's scale over the
slice's size. Where that needs more than 16 bits and the sizes are s and s + 1, the counters hold
*ranks* instead: twice the count, plus 1 in the smaller slices. They are in the functions' order,
since c / (s + 1) <= c / s <= (c + 1) / (s + 1).
"""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.numba_kernel.jit import inlined_by_numba, inner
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

_TRIPLE_LENGTH = 12  # Three slices, and four numbers that describe each.


class Schemes(NamedTuple):
    """The slices of every scheme, in the groups of three in which they are swept."""

    triples: np.ndarray  # Each slice's first place, size, weight and first value, in threes.
    firsts: np.ndarray  # Where each scheme's triples begin, and where the last one's end.
    smaller_sizes: np.ndarray  # For each scheme, s if its counters hold ranks, and else 0.


class SortedColumns(NamedTuple):
    """Sorted columns side by side, with the sweep's scratch arrays.

    Each array has a line of 64 bytes for each sorted position, with an element for each column.
    """

    places: np.ndarray  # The row's position when the rows are ordered by cell.
    starts: np.ndarray  # All ones where a run of equal values begins, else 0.
    high: np.ndarray  # The highest and lowest counter among the slices swept so far.
    low: np.ndarray


def describe_schemes(layout: Layout) -> tuple[Schemes, type]:
    """Return the tables of slices that `sweep` reads, and the integer type of its counters.

    Where a scheme's slices are no multiple of three, repeats fill up its last triple.
    """
    assert layout.scales is not None
    over_16_bits = layout.scales >= 2**16
    ranks_suffice = all(
        np.ptp(layout.sizes[scheme]) == 1 for scheme in np.flatnonzero(over_16_bits)
    )
    uses_ranks = over_16_bits & ranks_suffice
    smaller_sizes = np.array([sizes.min() for sizes in layout.sizes], np.uint32)
    smaller_sizes[~uses_ranks] = 0
    triples = []
    for sizes, scale, smaller in zip(layout.sizes, layout.scales, smaller_sizes, strict=True):
        weights = np.full_like(sizes, 2) if smaller else scale // sizes
        first_places = sizes.cumsum() - sizes[:, 0]
        slices = np.c_[first_places, sizes, weights, sizes == smaller]
        n_triples = -(-len(slices) // 3)
        triples.append(np.resize(slices, (n_triples, _TRIPLE_LENGTH)))
    firsts = np.cumsum([0, *map(len, triples)])
    counter = np.uint16 if ranks_suffice else np.uint32
    return Schemes(np.concatenate(triples), firsts, smaller_sizes), counter


@inlined_by_numba
def sweep(columns: SortedColumns, n: int, schemes: Schemes, scheme: int, out: Any) -> None:
    """Store at `out` each sorted column's statistic in one scheme, times the scheme's scale.

    Each call of `_sweep_three` is compiled separately, so no loop tests its flags.
    """
    triples = advance(pointer(schemes.triples), _TRIPLE_LENGTH * schemes.firsts[scheme])
    n_triples = schemes.firsts[scheme + 1] - schemes.firsts[scheme]
    smaller = schemes.smaller_sizes[scheme]
    yes, no = np.bool_(True), np.bool_(False)
    if n_triples == 1 and not smaller:
        store(out, 0, convert(_sweep_three(columns, n, triples, yes, yes), out))
        return
    _sweep_three(columns, n, triples, yes, no)
    for triple in range(1, n_triples if smaller else n_triples - 1):
        _sweep_three(columns, n, advance(triples, _TRIPLE_LENGTH * triple), no, no)
    if smaller:
        widest = _widest_gap_from_ranks(columns, n, smaller, pointer(schemes.smaller_sizes))
        store(out, 0, convert(widest, out))
    else:
        last = advance(triples, _TRIPLE_LENGTH * (n_triples - 1))
        store(out, 0, convert(_sweep_three(columns, n, last, no, yes), out))


@inner
def _sweep_three(columns: SortedColumns, n: int, triple: Any, is_first: Any, is_last: Any) -> Any:
    """Run three slices' counters up the sorted columns, tracking the highest and the lowest.

    Unless `is_first`, the extremes of earlier slices, in `columns.high` and `columns.low`, are
    included. If `is_last`, returns each column's widest gap; if not, stores the extremes there and
    returns zeros. Three slices at a time stay in registers.
    """
    places, starts = pointer(columns.places), pointer(columns.starts)
    high, low = pointer(columns.high), pointer(columns.low)
    line = line_length(places)
    best = splat(load_line(places, 0), 0)
    # Adding a number to these zeros puts it in every lane. a, b and c are the counters.
    first_a, size_a = best + triple[0], best + triple[1]
    weight_a, a = best + triple[2], best + triple[3]
    first_b, size_b = best + triple[4], best + triple[5]
    weight_b, b = best + triple[6], best + triple[7]
    first_c, size_c = best + triple[8], best + triple[9]
    weight_c, c = best + triple[10], best + triple[11]
    for row in range(0, (n - 1) * line, line):
        place = load_line(places, row)
        # The subtraction is unsigned, so a place before the slice wraps around and fails too.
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
def _widest_gap_from_ranks(columns: SortedColumns, n: int, smaller: int, like: Any) -> Any:
    """Return each column's widest scaled gap, from the ranks in `columns.high` and `columns.low`.

    The slices have s = `smaller` rows or s + 1, and a rank is twice a slice's count, plus 1 in a
    smaller slice. A counted row is worth s, and 1 more in a smaller slice. Adding s keeps the
    remainder from going below 0. The result has the element type of the pointer `like`.
    """
    high, low = pointer(columns.high), pointer(columns.low)
    starts = pointer(columns.starts)
    line = line_length(starts)
    best = splat(convert(load_line(starts, 0), like), smaller)
    for row in range(0, (n - 1) * line, line):
        highest, lowest = load_line(high, row), load_line(low, row)
        ends = load_line(starts, row + line)
        most, least = highest >> 1, lowest >> 1
        remainder = where(highest & 1 > 0, most, 0) + smaller - where(lowest & 1 > 0, least, 0)
        best = maximum(
            best, convert(most - least & ends, like) * smaller + convert(remainder & ends, like)
        )
    return best - smaller
