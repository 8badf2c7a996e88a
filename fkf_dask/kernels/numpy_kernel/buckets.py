"""Tall columns in NumPy: sort only the rows of the few buckets that may hold a widest gap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.exact import Gaps, envelopes, gaps_between
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.numpy_kernel import tallies
from fkf_dask.kernels.values import order_keys

_BY_ROOT = 7
_ONE = 2**52  # Functions are whole multiples of its inverse, so that a column's number fits above.


class _Rows(NamedTuple):
    """In order of column and value."""

    slots: np.ndarray
    cells: np.ndarray
    run_ends: np.ndarray


def bucket_count(layout: Layout) -> int:
    return tallies.bucket_count(layout, _BY_ROOT)


def bucket_gaps(block: np.ndarray, layout: Layout, sizes: Sequence[np.ndarray], omit: bool) -> Gaps:
    n, width = block.shape
    buckets = tallies.Buckets(block, bucket_count(layout))
    found, missing = np.zeros((2, len(sizes), width)), np.empty(width)
    for columns, tile in tallies.tiles_of(block, layout, buckets.count):
        own = [size[:, columns] for size in sizes] if omit else sizes
        slots = np.empty(tile.shape, np.int32)
        table = buckets.tally(tile, columns, layout, slots)
        missing[columns] = table[:, :, tallies.MISSING].sum(axis=0)
        table[:, :, tallies.MISSING] *= not omit
        below = tallies.running(table, n)
        filled = np.diff(below[-1], axis=1, prepend=0) > 0
        wanted = [
            ((inside >= reached.max(axis=1, keepdims=True) - tallies.MARGIN) & filled).reshape(-1)
            for reached, inside in tallies.bounds(below, layout, own)
        ]
        to_sort = np.logical_or.reduce(wanted)
        to_sort[tallies.MISSING :: buckets.count] = False
        rows = _sorted_rows(tile, slots, to_sort, layout.cells, buckets.count)
        for scheme, edges in enumerate(layout.edges):
            found[:, scheme, columns] = _widest(rows, wanted[scheme], below, edges, own[scheme])
    return gaps_between(found, sizes)._replace(missing=missing)


def _sorted_rows(
    tile: np.ndarray, slots: np.ndarray, wanted: np.ndarray, cells: np.ndarray, count: int
) -> _Rows:
    """Those of the wanted buckets; but not of one that holds a single value, as ties make."""
    flat = slots.reshape(-1)
    step = 2**16
    at = np.concatenate(
        [
            start + np.flatnonzero(wanted.take(flat[start : start + step]))
            for start in range(0, len(flat), step)
        ]
    )
    slots = flat.take(at).astype(np.intp)
    columns = slots // count
    rows = at - columns * tile.shape[1]
    values, one_of = tile.take(at), np.empty(len(wanted), tile.dtype)
    one_of[slots] = values
    mixed = np.zeros(len(wanted), bool)
    mixed[slots[values != one_of.take(slots)]] = True
    at = np.flatnonzero(mixed.take(slots))
    # One sort of packed keys: the column, the value rounded to float32, and where it came from.
    bits = np.uint64(32 - (len(tile) - 1).bit_length())
    with np.errstate(all="ignore"):
        keys = order_keys(values.take(at).astype(np.float32)).astype(np.int64) + 2**31
    keys = (keys | columns.take(at) << 32).view(np.uint64) << bits | at.view(np.uint64)
    keys.sort()
    order, keys = (keys & (1 << bits) - np.uint64(1)).view(np.int64), keys >> bits
    ordered, same = values.take(order), keys[1:] == keys[:-1]
    if len(wrong := np.flatnonzero(same & (ordered[1:] < ordered[:-1]))):
        again = np.flatnonzero(np.isin(keys, keys[wrong]))
        order[again] = order[again][np.lexsort((ordered[again], keys[again]))]
        ordered = values.take(order)
    run_ends = np.r_[~same | (ordered[1:] != ordered[:-1]), True][: len(order)]
    return _Rows(slots.take(order), cells.take(rows.take(order)), run_ends)


def _widest(
    rows: _Rows, wanted: np.ndarray, below: np.ndarray, edges: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """One scheme's highest and lowest function at each column's widest gap.

    A row raises only its own slice's function. So the highest function is a running maximum of
    each row's height in its slice, and the lowest is a running minimum of it from the far end.
    """
    (_, width, count), slots = below.shape, np.flatnonzero(wanted)
    below, columns = below.reshape(len(below), -1), slots // count
    sizes = sizes if sizes.shape[1] == 1 else sizes[:, columns]
    before, after = (
        np.diff(below[edges[:, None], slots - k], axis=0).astype(float) for k in (1, 0)
    )
    start_high = _whole(envelopes(before, sizes)[0])
    end_high, end_low = map(_whole, envelopes(after, sizes))

    own = np.flatnonzero(wanted.take(rows.slots))
    bucket = (wanted.cumsum() - 1).take(rows.slots.take(own))
    slice_of = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    pair = slice_of.take(rows.cells.take(own)) * len(slots) + bucket
    heights = before.take(pair) + _earlier_equals(pair, before.size)
    weights = np.broadcast_to(_ONE / np.maximum(sizes, 1), before.shape).take(pair)
    lift = columns.take(bucket) << 53
    high = np.maximum.accumulate(np.rint((heights + 1) * weights).astype(np.int64) + lift) - lift
    low = np.rint(heights * weights).astype(np.int64) + lift
    low[:-1], low[-1:] = np.minimum.accumulate(low[:0:-1])[::-1], 2**63 - 1
    ends = np.flatnonzero(rows.run_ends.take(own))
    high = np.r_[end_high, np.maximum(high, start_high.take(bucket)).take(ends)]
    low = np.r_[end_low, np.minimum(low - lift, end_low.take(bucket)).take(ends)]
    columns, gaps = np.r_[columns, lift.take(ends) >> 53], high - low

    best, found = np.zeros(width, np.int64), np.zeros((2, width))
    np.maximum.at(best, columns, gaps)
    winners = np.flatnonzero(gaps == best.take(columns))
    found[:, columns[winners]] = high[winners] / _ONE, low[winners] / _ONE
    return found


def _whole(functions: np.ndarray) -> np.ndarray:
    return np.rint(functions * _ONE).astype(np.int64)


def _earlier_equals(numbers: np.ndarray, limit: int) -> np.ndarray:
    """How often each number, all below `limit`, has come before."""
    bits = len(numbers).bit_length()
    packed = (numbers << bits | np.arange(len(numbers))).astype(
        np.uint32 if limit << bits < 2**32 else np.int64
    )
    packed.sort()
    totals = np.bincount(numbers, minlength=limit)
    counts = np.empty(len(numbers), np.intp)
    counts[packed & (1 << bits) - 1] = np.arange(len(numbers)) - (totals.cumsum() - totals).take(
        packed >> bits
    )
    return counts
