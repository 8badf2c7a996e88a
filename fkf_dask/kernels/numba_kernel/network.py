"""Score short columns: sort 16 at once with a sorting network, and sweep them in whole numbers.

A key is 32 bits: a coarse value that never falls as the true one rises, and below it the row's
*place* in the order of cells. So a comparison is one minimum and one maximum, whatever the data's
type. Neighbours with equal coarse values are then put in order by their true ones.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import LINE_BYTES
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
from fkf_dask.kernels.numba_kernel.spread import apply_spread, fit_spread
from fkf_dask.kernels.numba_kernel.sweep import Schemes, SortedColumns, describe_schemes, sweep
from fkf_dask.kernels.numba_kernel.tiles import FLOAT32, FLOAT64, Block, copy_tile, value_at

#: The bit that `sorted_rows` sets in a row's number where a run of equal values begins.
RUN_START = 2**15
#: The entries that `sorted_rows` adds to each column, so that rows can be taken four at a time.
_PADDING_ROWS = 4
_ROUNDER = 1.5 * 2**23  # Adding this to a small float32 rounds it to a whole number.
_MOST_MOVES_PER_ROW = 4  # Past this much repair, a column is left to the buckets.
_SMALLEST_KEY = -(2**31)
_LARGEST_KEY = 2**31 - 1


class RowOrder(NamedTuple):
    """The two-way map between rows and their places, which sort keys carry in their low bits."""

    places: np.ndarray  # By row.
    rows: np.ndarray  # By place.
    bits: int  # How many a place takes in a key.


class Tile(NamedTuple):
    """Scratch arrays for sorting 16 columns side by side."""

    keys: np.ndarray  # By row, 16 lanes each.
    square: np.ndarray  # Room for `copy_tile` to transpose in.
    true_values: np.ndarray  # Two rows of the data itself, for checking ties.


class _Plan(NamedTuple):
    """The tables that sorting and sweeping columns need and that depend on the slicing alone."""

    order: RowOrder
    schemes: Schemes
    counter: type  # The unsigned integer type of the sweep's counters.


def network_gaps(values: np.ndarray, layout: Layout) -> tuple[Gaps, np.ndarray]:
    """Return the statistics of short dense columns, and the indices of the unsettled columns.

    An unsettled column's values lay too close together for 32-bit keys, so it must be scored
    another way. The layout's `scales` must fit 31 bits.
    """
    assert layout.scales is not None
    results, unsettled = _run_network(values, _make_plan(layout), np.empty((0, 0), np.uint16))
    return Gaps(results[:-1], layout.scales[:, None] * 1.0, results[-1]), unsettled


def sorted_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's row numbers in order of value, and the indices of unsettled columns.

    The first array is (columns, n + 4): four entries of n follow each column's rows. The bit
    `RUN_START` is set where a run of equal values begins. An unsettled column's values lay too
    close together for 32-bit keys, so it must be sorted another way.
    """
    n, width = values.shape
    by_column = np.full((width, n + _PADDING_ROWS), n, np.uint16)
    no_schemes = Schemes(np.empty((0, 0), np.int64), np.zeros(1, np.int64), np.empty(0, np.uint32))
    plan = _Plan(_make_row_order(np.arange(n)), no_schemes, np.uint16)
    _, unsettled = _run_network(values, plan, by_column)
    return by_column, unsettled


def _run_network(
    values: np.ndarray, plan: _Plan, rows_out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sort and sweep the columns, and return their results and the indices of those left unsorted.

    The results have a row of scaled gaps for each scheme, and then a row of counts of NaNs.
    `rows_out`, unless it is empty, is filled as `sorted_rows` describes.
    """
    n, width = values.shape
    network = bitonic_network(n)
    size = n * LINE_BYTES // np.dtype(plan.counter).itemsize
    columns = SortedColumns(*(buffer(size, plan.counter) for _ in SortedColumns._fields))
    tile = Tile(
        keys=buffer(network.height * LANES, np.int32),
        square=buffer(LANES**2, np.float32),
        true_values=buffer(2 * LANES, np.float64),
    )
    # A row for each scheme, one for the counts of NaNs, and one for the moves of repairs.
    results = np.zeros((len(plan.schemes.smaller_sizes) + 2, (width // LANES + 2) * LANES))
    _score(Block.of(values), network, plan.order, plan.schemes, tile, columns, results, rows_out)
    unsettled = np.flatnonzero(results[-1, :width] > _MOST_MOVES_PER_ROW * n)
    return results[:-1, :width], unsettled


@lru_cache(maxsize=2)
def _make_plan(layout: Layout) -> _Plan:
    """Build the order of rows and the tables of slices with which a slicing is swept."""
    order = _make_row_order(layout.rows_in_order)
    schemes, counter = describe_schemes(layout)
    return _Plan(order, schemes, counter)


def _make_row_order(rows: np.ndarray) -> RowOrder:
    """Return the two-way map between each row and its place, which is its position in `rows`."""
    bits = max(8, (len(rows) - 1).bit_length())  # The other 24 are what a float32 holds.
    return RowOrder(np.argsort(rows).astype(np.int32), rows, bits)


@inner
def _pack_keys(keys: Any, n: int, order: RowOrder, exact_copy: bool) -> Any:
    """Turn `n` rows of 16 floats, in place, into sort keys: a coarse value above the row's place.

    Returns a vector of each lane's count of NaNs, and a bit for each lane whose keys are exact.
    Those are the lanes of small whole numbers, provided that the floats are an `exact_copy`.
    """
    floats = as_floats(keys)
    half_range = 1 << 31 - order.bits
    fitted = fit_spread(floats, n, 1, 2 * half_range - 16)
    zero = missing = splat(floats, 0)
    limit = min(half_range - 2, 2**22) if exact_copy else -np.inf
    whole = zero < limit
    for row in range(n):
        value = load(floats, row * LANES)
        magnitude = maximum(value, zero - value)
        known = magnitude > -1  # Not NaN.
        whole = whole & (where(known, magnitude + _ROUNDER - _ROUNDER - magnitude, 0) == 0)
        whole = whole & (where(known, magnitude, 0) < limit)
        if not lanes_of(whole):
            break
    for row in range(n):
        value = load(floats, row * LANES)
        coarse = where(whole, value, apply_spread(value, fitted) + (2 - half_range))
        coarse = where(value == value, coarse, -half_range)
        missing = where(value == value, missing, missing + 1)
        store(keys, row * LANES, convert(coarse, keys) << order.bits | pointer(order.places)[row])
    return missing, lanes_of(whole)


@inner
def _fetch_true_values(block: Block, first: int, rows: Any, places: Any, out: Any) -> None:
    """Copy into `out` the data's values at one sorted position of up to 16 columns from `first` on.

    `places` holds each column's place at that position, and `rows` gives the row of a place.
    """
    start = block.address + first * block.column_step * block.itemsize
    column_step = block.column_step
    lanes = range(min(LANES, block.width - first))
    if block.kind == FLOAT32:
        for lane in lanes:
            out[lane] = pointer_at(np.float32, start)[
                rows[places[lane]] * block.row_step + lane * column_step
            ]
    else:
        for lane in lanes:
            out[lane] = value_at(
                start, block.kind, rows[places[lane]] * block.row_step + lane * column_step
            )


@inner
def _unpack_and_repair(
    block: Block,
    first: int,
    sorted_offsets: Any,
    order: RowOrder,
    tile: Tile,
    out: SortedColumns,
    exact_lanes: int,
    moves: Any,
) -> None:
    """Fill `out.places` and `out.starts` from a tile's sorted keys, and repair their order.

    Neighbours whose coarse values tie are put in order by their true ones, except in the lanes that
    have a bit in `exact_lanes`. `moves` counts each lane's repairs, and a lane that needs too many
    is given up. `sorted_offsets` says where each sorted position lies in `tile.keys`.
    """
    keys = pointer(tile.keys)
    step = line_length(pointer(out.places))
    places = advance(pointer(out.places), first % step)
    starts = advance(pointer(out.starts), first % step)
    mask = (1 << order.bits) - 1
    rows = pointer(order.rows)
    doubtful = ~exact_lanes & (1 << min(LANES, block.width - first)) - 1
    last = load(keys, sorted_offsets[0])
    true_values = pointer(tile.true_values)
    fetched = -1  # The sorted position whose true values were fetched last, if they still hold.
    store(places, 0, convert(last & mask, places))
    store(starts, 0, -1)
    for row in range(1, block.n):
        key = load(keys, sorted_offsets[row])
        store(places, row * step, convert(key & mask, places))
        store(starts, row * step, where(key > (last | mask), splat(starts, -1), 0))
        # The lanes whose coarse value equals the one before, and is not NaN's.
        tied = lanes_of(((key | mask) == (last | mask)) & (key > _SMALLEST_KEY + mask)) & doubtful
        last = key
        if tied & tied - 1:  # Several at once are mostly real ties, which whole rows show faster.
            for line in range(row if fetched == row - 1 else row - 1, row + 1):
                _fetch_true_values(
                    block,
                    first,
                    rows,
                    advance(places, line * step),
                    advance(true_values, line % 2 * LANES),
                )
            tied &= ~lanes_of(load(true_values, 0) == load(true_values, LANES))
            fetched = -1 if tied else row
        while tied:  # One step of an insertion sort, in each of these lanes.
            lane = lowest_bit(tied)
            tied &= tied - 1
            column = block.address + (first + lane) * block.column_step * block.itemsize
            slot = row * step + lane
            place = places[slot]
            value = value_at(column, block.kind, rows[place] * block.row_step)
            before = np.nan
            while slot >= step:
                before = value_at(column, block.kind, rows[places[slot - step]] * block.row_step)
                if not before > value:
                    break
                places[slot], starts[slot] = places[slot - step], starts[slot - step]
                slot -= step
                moves[lane] += 1
                if moves[lane] > _MOST_MOVES_PER_ROW * block.n:
                    doubtful &= ~(1 << lane)
            places[slot], starts[slot] = place, 0 if before == value else -1


@entry
def _score(
    block: Block,
    network: Network,
    order: RowOrder,
    schemes: Schemes,
    tile: Tile,
    columns: SortedColumns,
    results: Any,
    rows_out: Any,
) -> None:
    """Sort a block's columns 16 at a time, and write each one's statistics into `results`.

    `results` has a row for each slicing scheme, with the widest gap between two slices scaled to a
    whole number. One more row counts each column's NaNs, and the last counts the moves that it took
    to order values whose packed keys were too coarse to differ. `rows_out`, unless it is empty, is
    filled as `sorted_rows` describes.
    """
    n = block.n
    n_schemes = len(schemes.smaller_sizes)
    keys = pointer(tile.keys)
    step = results.shape[1]
    line = line_length(pointer(columns.places))
    for first in range(0, block.width, LANES):
        out = advance(pointer(results), first)
        copy_tile(block, first, as_floats(keys), np.intp(1), pointer(tile.square))
        missing, exact_lanes = _pack_keys(keys, n, order, block.kind != FLOAT64)
        store(out, n_schemes * step, convert(missing, out))
        for row in range(n, network.height):
            store(keys, row * LANES, _LARGEST_KEY)
        sort(keys, network)
        moves = advance(out, (n_schemes + 1) * step)
        _unpack_and_repair(
            block, first, pointer(network.order), order, tile, columns, exact_lanes, moves
        )
        for column in range(first, min(first + LANES, len(rows_out))):
            places, starts = pointer(columns.places), pointer(columns.starts)
            target = advance(pointer(rows_out), column * rows_out.shape[1])
            lane = column % line
            for row in range(n):
                target[row] = places[row * line + lane] | starts[row * line + lane] & RUN_START
        # A line may hold two tiles. Sweep once it is full, or the block ends.
        if (first + LANES) % line == 0 or first + LANES >= block.width:
            for scheme in range(n_schemes):
                sweep(columns, n, schemes, scheme, advance(out, scheme * step - first % line))
