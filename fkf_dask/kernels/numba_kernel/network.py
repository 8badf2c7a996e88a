"""Short columns: sort 16 at once with a network, and sweep them in whole numbers.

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
    line_length,
    load,
    lowest_bit,
    maximum,
    pointer,
    pointer_at,
    splat,
    store,
    where,
)
from fkf_dask.kernels.numba_kernel.sorting import Network, bitonic_network, sort
from fkf_dask.kernels.numba_kernel.spread import spread, survey
from fkf_dask.kernels.numba_kernel.sweep import Schemes, Sorted, schemes_of, sweep
from fkf_dask.kernels.numba_kernel.tiles import FLOAT64, Block, copy_tile, value_at

STARTS = 2**15
_ROUNDER = 1.5 * 2**23  # Adding this to a small float32 rounds it to a whole number.
_MOVES_FOR_A_ROW = 4  # Past this much repair, a column is left to the buckets.


class Order(NamedTuple):
    places: np.ndarray  # By row.
    rows: np.ndarray  # By place.
    bits: int  # That a place takes in a key.


class Tile(NamedTuple):
    keys: np.ndarray  # By row, 16 lanes each.
    square: np.ndarray
    true: np.ndarray  # Two rows of true values.


def network_gaps(values: np.ndarray, layout: Layout) -> tuple[Gaps, np.ndarray]:
    """The statistics, and the columns whose values lay too close together for these keys.

    The layout's `scales` must fit 31 bits.
    """
    assert layout.scales is not None
    out, unsettled = _run(values, *_plan(layout), np.empty((0, 0), np.uint16))
    return Gaps(out[:-1], layout.scales[:, None] * 1.0, out[-1]), unsettled


def sorted_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's rows in order, with `STARTS` where a run begins; and the same columns.

    Four entries of n follow each column's.
    """
    n, width = values.shape
    kept = np.full((width, n + 4), n, np.uint16)
    none = Schemes(np.empty((0, 0), np.int64), np.zeros(1, np.int64), np.empty(0, np.uint32))
    return kept, _run(values, _order_of(np.arange(n)), none, np.uint16, kept)[1]


def _run(
    values: np.ndarray, order: Order, schemes: Schemes, counter: type, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n, width = values.shape
    network = bitonic_network(n)
    rows = Sorted(*(buffer(n * 64 // np.dtype(counter).itemsize, counter) for _ in range(4)))
    keys, square = buffer(network.height * LANES, np.int32), buffer(LANES**2, np.float32)
    tile = Tile(keys, square, buffer(2 * LANES, np.float64))
    # A row for each scheme, one for the counts of NaNs, and one for the moves of repairs.
    out = np.zeros((len(schemes.ranked) + 2, (width // LANES + 2) * LANES))
    _score(Block.of(values), network, order, schemes, tile, rows, out, kept)
    return out[:-1, :width], np.flatnonzero(out[-1, :width] > _MOVES_FOR_A_ROW * n)


@lru_cache(maxsize=2)
def _plan(layout: Layout) -> tuple[Order, Schemes, type]:
    return _order_of(layout.rows_in_order), *schemes_of(layout)


def _order_of(rows: np.ndarray) -> Order:
    bits = max(8, (len(rows) - 1).bit_length())  # The other 24 are what a float32 holds.
    return Order(np.argsort(rows).astype(np.int32), rows, bits)


@inner
def _pack(keys: Any, n: int, order: Order, exact_copy: bool) -> Any:
    """Turn floats into keys. Returns the counts of NaNs, and the lanes whose keys tell all."""
    floats, half = as_floats(keys), 1 << 31 - order.bits
    surveyed = survey(floats, n, 1, 2 * half - 16)
    zero = missing = splat(floats, 0)
    most = min(half - 2, 2**22) if exact_copy else -np.inf
    whole = zero < most
    for row in range(n):
        value = load(floats, row * LANES)
        size = maximum(value, zero - value)
        known = size > -1  # Not NaN.
        whole = whole & (where(known, size + _ROUNDER - _ROUNDER - size, 0) == 0)
        whole = whole & (where(known, size, 0) < most)
        if not lanes_of(whole):
            break
    for row in range(n):
        value = load(floats, row * LANES)
        coarse = where(whole, value, spread(value, surveyed) + (2 - half))
        coarse, missing = (
            where(value == value, coarse, -half),
            where(value == value, missing, missing + 1),
        )
        store(keys, row * LANES, convert(coarse, keys) << order.bits | pointer(order.places)[row])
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
    block: Block,
    first: int,
    sorted_at: Any,
    order: Order,
    tile: Tile,
    out: Sorted,
    sure: int,
    moves: Any,
) -> None:
    """Fill in `places` and `starts`. The lanes in `sure` need no look at their true values."""
    keys, step = pointer(tile.keys), line_length(pointer(out.places))
    places = advance(pointer(out.places), first % step)
    starts = advance(pointer(out.starts), first % step)
    mask, rows = (1 << order.bits) - 1, pointer(order.rows)
    doubtful = ~sure & (1 << min(LANES, block.width - first)) - 1
    last, true, fetched = load(keys, sorted_at[0]), pointer(tile.true), -1
    store(places, 0, convert(last & mask, places))
    store(starts, 0, -1)
    for row in range(1, block.n):
        key = load(keys, sorted_at[row])
        store(places, row * step, convert(key & mask, places))
        store(starts, row * step, where(key > (last | mask), splat(starts, -1), 0))
        lanes = lanes_of(((key | mask) == (last | mask)) & (key > -(2**31) + mask)) & doubtful
        last = key
        if lanes & lanes - 1:  # Several at once are mostly real ties, which whole rows show faster.
            for line in range(row if fetched == row - 1 else row - 1, row + 1):
                _fetch(
                    block,
                    first,
                    rows,
                    advance(places, line * step),
                    advance(true, line % 2 * LANES),
                )
            lanes &= ~lanes_of(load(true, 0) == load(true, LANES))
            fetched = -1 if lanes else row
        while lanes:  # One step of an insertion sort, in each of these lanes.
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            column = block.address + (first + lane) * block.column_step * block.itemsize
            at = row * step + lane
            place = places[at]
            value, before = value_at(column, block.kind, rows[place] * block.row_step), np.nan
            while at >= step:
                before = value_at(column, block.kind, rows[places[at - step]] * block.row_step)
                if not before > value:
                    break
                places[at], starts[at] = places[at - step], starts[at - step]
                at -= step
                moves[lane] += 1
                if moves[lane] > _MOVES_FOR_A_ROW * block.n:
                    doubtful &= ~(1 << lane)
            places[at], starts[at] = place, 0 if before == value else -1


@entry
def _score(
    block: Block,
    network: Network,
    order: Order,
    schemes: Schemes,
    tile: Tile,
    rows: Sorted,
    results: Any,
    kept: Any,
) -> None:
    n, count, keys, step = block.n, len(schemes.ranked), pointer(tile.keys), results.shape[1]
    line = line_length(pointer(rows.places))
    for first in range(0, block.width, LANES):
        out = advance(pointer(results), first)
        copy_tile(block, first, as_floats(keys), np.intp(1), pointer(tile.square))
        missing, sure = _pack(keys, n, order, block.kind != FLOAT64)
        store(out, count * step, convert(missing, out))
        for row in range(n, network.height):
            store(keys, row * LANES, 2**31 - 1)
        sort(keys, network)
        moves = advance(out, (count + 1) * step)
        _unpack(block, first, pointer(network.order), order, tile, rows, sure, moves)
        for column in range(first, min(first + LANES, len(kept))):
            places, starts = pointer(rows.places), pointer(rows.starts)
            own, lane = advance(pointer(kept), column * kept.shape[1]), column % line
            for row in range(n):
                own[row] = places[row * line + lane] | starts[row * line + lane] & STARTS
        if (first + LANES) % line == 0 or first + LANES >= block.width:
            for scheme in range(count):
                sweep(rows, n, schemes, scheme, advance(out, scheme * step - first % line))
