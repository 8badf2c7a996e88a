"""Short columns: a sorting network and an integer sweep, on 16 columns at once.

A key is 32 bits: a coarse value that never falls as the true one rises, and below it the row's
*place* in the order of cells. So a comparison is one minimum and one maximum, whatever the data's
type. Neighbours with equal coarse values are then put in order by their true ones.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.exact import Gaps
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.numba_kernel.jit import buffer, entry, inner
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    advance,
    as_floats,
    convert,
    lanes_of,
    load,
    lowest_bit,
    maximum,
    minimum,
    pointer,
    pointer_at,
    recast,
    splat,
    store,
    where,
)
from fkf_dask.kernels.numba_kernel.sorting import Network, bitonic_network, sort
from fkf_dask.kernels.numba_kernel.tiles import FLOAT64, Block, copy_tile, value_at

_ROUNDER = 1.5 * 2**23  # Adding this to a small float32 rounds it to a whole number.
_MOVES_FOR_A_ROW = 4  # Past this much repair, a column is left to the buckets.


class Slices(NamedTuple):
    places: np.ndarray  # By row.
    rows: np.ndarray  # By place.
    bits: int  # That a place takes in a key.
    triples: np.ndarray  # Each slice's first place, size and integer weight, in threes.
    firsts: np.ndarray  # Where each scheme's triples begin, and where the last one's end.


class Tile(NamedTuple):
    """By row, 16 lanes each. All but `keys` are in sorted order."""

    keys: np.ndarray
    places: np.ndarray
    starts: np.ndarray  # All ones where a run of equal values begins, else 0.
    high: np.ndarray  # The highest and lowest function among the slices swept so far.
    low: np.ndarray
    square: np.ndarray
    true: np.ndarray  # Two rows of true values.


def network_gaps(values: np.ndarray, layout: Layout) -> tuple[Gaps, np.ndarray]:
    """The statistics, and the columns whose values lay too close together for these keys.

    The layout's `scales` must fit 31 bits.
    """
    assert layout.scales is not None
    n, width = values.shape
    network, slices = bitonic_network(n), _slices_of(layout)
    counter = np.uint16 if layout.scales.max() < 2**16 else np.uint32
    places, starts, high, low = (buffer(n * LANES, counter) for _ in range(4))
    keys, square = buffer(network.height * LANES, np.int32), buffer(LANES**2, np.float32)
    tile = Tile(keys, places, starts, high, low, square, buffer(2 * LANES, np.float64))
    # A row for each scheme, one for the counts of NaNs, and one for the moves of repairs.
    out = np.zeros((len(slices.firsts) + 1, -(-width // LANES) * LANES))
    _score(Block.of(values), network, slices, tile, out)
    gaps = Gaps(out[:-2, :width], layout.scales[:, None] * 1.0, out[-2, :width])
    return gaps, np.flatnonzero(out[-1, :width] > _MOVES_FOR_A_ROW * n)


@lru_cache(maxsize=2)
def _slices_of(layout: Layout) -> Slices:
    """Where a scheme's slices are no multiple of three, repeats fill up."""
    assert layout.scales is not None
    parts = []
    for sizes, scale in zip(layout.sizes, layout.scales, strict=True):
        slices = np.c_[sizes.cumsum() - sizes[:, 0], sizes, scale // sizes]
        parts.append(np.resize(slices, (-(-len(slices) // 3), 9)))
    rows = layout.rows_in_order
    return Slices(
        places=np.argsort(rows).astype(np.int32),
        rows=rows,
        bits=max(8, (len(rows) - 1).bit_length()),  # The other 24 are what a float32 holds.
        triples=np.concatenate(parts),
        firsts=np.cumsum([0, *map(len, parts)]),
    )


@inner
def _bent(values: Any, knee: Any) -> Any:
    """An increasing map that is linear below `knee` and logarithmic above it."""
    zero = splat(values, 0)
    size = convert(recast(maximum(values, zero - values) + knee) - recast(knee), values)
    return where(values < 0, zero - size, size)


@inner
def _pack(keys: Any, n: int, slices: Slices, exact_copy: bool) -> Any:
    """Turn floats into keys. Returns the counts of NaNs, and the lanes whose keys tell all."""
    floats, half = as_floats(keys), 1 << 31 - slices.bits
    zero = splat(floats, 0)
    low, high, total, count, missing, excess = zero + 3e38, zero - 3e38, zero, zero, zero, zero
    for row in range(n):
        value = load(floats, row * LANES)
        size = maximum(value, zero - value)
        seen = size > 0  # A comparison with NaN is false, so `minimum` gives its second.
        low, high = minimum(value, low), maximum(value, high)
        total, count = (
            where(seen, total + convert(recast(size), floats), total),
            where(seen, count + 1, count),
        )
        missing = where(value == value, missing, missing + 1)
        error = size + _ROUNDER - _ROUNDER - size
        excess = maximum(maximum(error, zero - error), excess)
    most = min(half - 2, 2**22) if exact_copy else -np.inf
    whole = (excess == 0) & (maximum(high, zero - low) < most)
    # A knee near the geometric mean evens out bell-shaped and heavy-tailed values alike.
    knee = recast(convert(minimum(total / maximum(count, 1), 0x7E000000), keys))
    low, high = _bent(low, knee), _bent(high, knee)
    scale = splat(floats, 2 * half - 16) / maximum(high - low, 1)
    for row in range(n):
        value = load(floats, row * LANES)
        coarse = where(whole, value, (_bent(value, knee) - low) * scale + (2 - half))
        coarse = where(value == value, coarse, -half)
        store(keys, row * LANES, convert(coarse, keys) << slices.bits | pointer(slices.places)[row])
    return missing, lanes_of(whole)


@inner
def _fetch(block: Block, first: int, rows: Any, places: Any, true: Any) -> None:
    """The true values at one sorted position."""
    start, across = block.address + first * block.column_step * block.itemsize, block.column_step
    lanes = range(min(LANES, block.width - first))
    if block.kind == 0:
        for lane in lanes:
            true[lane] = pointer_at(np.float32, start)[
                rows[places[lane]] * block.row_step + lane * across
            ]
    else:
        for lane in lanes:
            true[lane] = value_at(
                start, block.kind, rows[places[lane]] * block.row_step + lane * across
            )


@inner
def _unpack(
    block: Block, first: int, order: Any, slices: Slices, tile: Tile, sure: int, moves: Any
) -> None:
    """Fill in `places` and `starts`. The lanes in `sure` need no look at their true values."""
    keys, places, starts = pointer(tile.keys), pointer(tile.places), pointer(tile.starts)
    mask, rows = (1 << slices.bits) - 1, pointer(slices.rows)
    doubtful = ~sure & (1 << min(LANES, block.width - first)) - 1
    last, true, fetched = load(keys, order[0]), pointer(tile.true), -1
    store(places, 0, convert(last & mask, places))
    store(starts, 0, -1)
    for row in range(1, block.n):
        key = load(keys, order[row])
        store(places, row * LANES, convert(key & mask, places))
        store(starts, row * LANES, where(key > (last | mask), splat(starts, -1), 0))
        lanes = lanes_of(((key | mask) == (last | mask)) & (key > -(2**31) + mask)) & doubtful
        last = key
        if lanes & lanes - 1:  # Several at once are mostly real ties, which whole rows show faster.
            for line in range(row if fetched == row - 1 else row - 1, row + 1):
                _fetch(
                    block,
                    first,
                    rows,
                    advance(places, line * LANES),
                    advance(true, line % 2 * LANES),
                )
            lanes &= ~lanes_of(load(true, 0) == load(true, LANES))
            fetched = -1 if lanes else row
        while lanes:  # One step of an insertion sort, in each of these lanes.
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            column = block.address + (first + lane) * block.column_step * block.itemsize
            at = row * LANES + lane
            place = places[at]
            value, before = value_at(column, block.kind, rows[place] * block.row_step), np.nan
            while at >= LANES:
                before = value_at(column, block.kind, rows[places[at - LANES]] * block.row_step)
                if not before > value:
                    break
                places[at], starts[at] = places[at - LANES], starts[at - LANES]
                at -= LANES
                moves[lane] += 1
                if moves[lane] > _MOVES_FOR_A_ROW * block.n:
                    doubtful &= ~(1 << lane)
            places[at], starts[at] = place, 0 if before == value else -1


@inner
def _sweep(tile: Tile, n: int, triples: Any, count: int) -> Any:
    """One scheme's widest scaled gap. Each call is compiled apart, so no loop tests its flags."""
    yes, no = np.bool_(True), np.bool_(False)
    if count == 1:
        return _sweep_three(tile, n, triples, yes, yes)
    _sweep_three(tile, n, triples, yes, no)
    for triple in range(1, count - 1):
        _sweep_three(tile, n, advance(triples, 9 * triple), no, no)
    return _sweep_three(tile, n, advance(triples, 9 * (count - 1)), no, yes)


@inner
def _sweep_three(tile: Tile, n: int, at: Any, is_first: Any, is_last: Any) -> Any:
    """Three slices at a time stay in registers."""
    places, starts = pointer(tile.places), pointer(tile.starts)
    high, low = pointer(tile.high), pointer(tile.low)
    first_a, size_a, weight_a = splat(high, at[0]), splat(high, at[1]), splat(high, at[2])
    first_b, size_b, weight_b = splat(high, at[3]), splat(high, at[4]), splat(high, at[5])
    first_c, size_c, weight_c = splat(high, at[6]), splat(high, at[7]), splat(high, at[8])
    a = b = c = best = splat(high, 0)
    for row in range(0, (n - 1) * LANES, LANES):
        place = load(places, row)
        a = where(place - first_a < size_a, a + weight_a, a)
        b = where(place - first_b < size_b, b + weight_b, b)
        c = where(place - first_c < size_c, c + weight_c, c)
        highest, lowest = maximum(maximum(a, b), c), minimum(minimum(a, b), c)
        if not is_first:
            highest, lowest = maximum(highest, load(high, row)), minimum(lowest, load(low, row))
        if is_last:
            best = maximum(best, highest - lowest & load(starts, row + LANES))
        else:
            store(high, row, highest)
            store(low, row, lowest)
    return best


@entry
def _score(block: Block, network: Network, slices: Slices, tile: Tile, results: Any) -> None:
    n, firsts, keys, step = block.n, slices.firsts, pointer(tile.keys), results.shape[1]
    for first in range(0, block.width, LANES):
        out = advance(pointer(results), first)
        copy_tile(block, first, as_floats(keys), np.intp(1), pointer(tile.square))
        missing, sure = _pack(keys, n, slices, block.kind != FLOAT64)
        store(out, (len(firsts) - 1) * step, convert(missing, out))
        for row in range(n, network.height):
            store(keys, row * LANES, 2**31 - 1)
        sort(keys, network)
        moves = advance(out, len(firsts) * step)
        _unpack(block, first, pointer(network.order), slices, tile, sure, moves)
        for scheme in range(len(firsts) - 1):
            triples = advance(pointer(slices.triples), 9 * firsts[scheme])
            best = _sweep(tile, n, triples, firsts[scheme + 1] - firsts[scheme])
            store(out, scheme * step, convert(best, out))
