"""Tall and sparse columns: bound the gap in buckets of values, and sort only a few buckets.

One pass counts each cell's rows in each bucket, which gives every distribution function at the
buckets' borders. Inside a bucket the gap is at most the highest function at its end minus the
lowest at its start. Buckets that might hold the widest gap are sorted if small, and split again if
not. The choice of borders affects speed alone: any increasing map from values to buckets is exact.
"""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.numba_kernel.jit import buffer, inlined_by_numba, inner
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    advance,
    convert,
    eight,
    infinity_bits,
    lanes_of,
    largest,
    load,
    maximum,
    minimum,
    pointer,
    recast,
    splat,
    store,
    transpose,
    where,
)
from fkf_dask.kernels.numpy_kernel.bounds import MARGIN

_MOST_SORTED_DIRECTLY = 256  # A bucket of more rows is split again.
_MOST_BUCKETS = 2048
# Buckets, over the square root of the rows. More cost more to bound, and leave less to sort.
_BUCKETS_PER_ROOT = 6
# The numbers before the cell counts in a record of `Workspace.pending`.
_HEADER = 4
_SLOTS_AT_ONCE = 1024


class Rows(NamedTuple):
    """The sort keys of some rows, and the cells of the same rows: two arrays, or two pointers."""

    keys: Any
    cells: Any


class Workspace(NamedTuple):
    """The tables and scratch arrays of the bucket search for a column's widest gaps.

    Compiled code takes pointers to these arrays.
    """

    n_cells: int
    n_schemes: int
    capacity: int  # The most values in a column, with slack.
    firsts: np.ndarray  # Where each scheme's slices begin in the tables of slices.
    spans: np.ndarray  # Each slice's first cell and the cell after its last.
    slice_of: np.ndarray  # By scheme and cell.
    keys: np.ndarray  # Two halves: the buckets of one depth are split into the other half.
    cells: np.ndarray
    bucket_of: np.ndarray  # Each key's bucket.
    chosen: np.ndarray  # The indices of the keys in wanted buckets.
    tally: np.ndarray  # Rows before each bucket (major) in each cell (minor).
    below: np.ndarray  # Rows below each cell edge (major) and before each bucket (minor).
    highest: np.ndarray  # One scheme's highest and lowest function at each bucket's start.
    lowest: np.ndarray
    wanted: np.ndarray  # For each bucket, a bit for each scheme whose gap may be widest there.
    cursor: np.ndarray  # Where each wanted bucket's next row is copied to.
    pending: np.ndarray  # A stack of buckets to split: start, count, depth, schemes, cell counts.
    ranks: np.ndarray  # For each key of a small bucket, the sorted position where its run ends.
    run_lengths: np.ndarray  # By sorted position: the length of the run that ends there, or 0.
    ordered: np.ndarray  # The cells of a small bucket's rows, in order of key.
    counts: np.ndarray  # Each slice's rows so far, in a walk through a sorted bucket.
    rising: np.ndarray  # The highest function after each row of that walk.
    floor: np.ndarray  # For each scheme, a gap known to be reached.
    best: np.ndarray  # For each scheme, the highest and lowest function at the widest gap.


def make_workspace(layout: Layout, most_values: int, key_type: np.dtype) -> Workspace:
    """Allocate what the bucket search needs for columns of up to `most_values` values."""
    n_schemes = len(layout.edges)
    capacity = (most_values // LANES + 2) * LANES
    padded_cells = (layout.n_cells // LANES + 1) * LANES
    n_buckets = min(_MOST_BUCKETS, capacity) + LANES
    slice_of = [
        np.searchsorted(edges, np.arange(layout.n_cells), "right") - 1 for edges in layout.edges
    ]
    return Workspace(
        n_cells=layout.n_cells,
        n_schemes=n_schemes,
        capacity=capacity,
        firsts=layout.firsts,
        spans=layout.spans,
        slice_of=np.array(slice_of, np.uint8),
        keys=buffer(2 * capacity, key_type),
        cells=buffer(2 * capacity, np.uint8),
        bucket_of=buffer(capacity, np.uint16),
        chosen=buffer(capacity, np.uint32),
        tally=buffer(n_buckets * padded_cells, np.int32),
        below=buffer(n_buckets * (padded_cells + 1), np.int32),
        highest=buffer(n_buckets, np.float32),
        lowest=buffer(n_buckets, np.float32),
        wanted=buffer(n_buckets, np.int32),
        cursor=buffer(n_buckets, np.int32),
        pending=buffer(
            (capacity // _MOST_SORTED_DIRECTLY + 2) * (_HEADER + padded_cells), np.int32
        ),
        ranks=buffer(_MOST_SORTED_DIRECTLY, key_type),
        run_lengths=buffer(_MOST_SORTED_DIRECTLY, np.uint16),
        ordered=buffer(_MOST_SORTED_DIRECTLY, np.uint8),
        counts=buffer(padded_cells, np.float64),
        rising=buffer(_MOST_SORTED_DIRECTLY, np.float64),
        floor=buffer(n_schemes, np.float32),
        best=buffer(2 * n_schemes, np.float64),
    )


@inlined_by_numba
def search(work: Workspace, weights: Any, rows: Rows, count: int, integers: bool) -> None:
    """Search `count` keys of a column for each scheme's widest gap, and record it in `work.best`.

    Gaps are taken after each run of equal keys, counting from no rows, and replace those in
    `work.best` only if wider. `weights` holds 1 / size for each slice, or 0 for a slice to skip.
    `integers` says that the values are whole numbers.
    """
    pending = pointer(work.pending)
    record_size = _HEADER + (work.n_cells // LANES + 1) * LANES
    for index in range(record_size):
        pending[index] = 0
    # The first record is the whole column: all its keys, and all the schemes.
    pending[1], pending[3] = count, (1 << work.n_schemes) - 1
    n_pending = 1
    while n_pending:
        n_pending -= 1
        top = advance(pending, n_pending * record_size)
        start, size, depth, schemes = np.intp(top[0]), np.intp(top[1]), top[2], top[3]
        keys, cells = rows.keys, rows.cells
        if depth:
            keys = advance(pointer(work.keys), start + depth % 2 * work.capacity)
            cells = advance(pointer(work.cells), start + depth % 2 * work.capacity)
        target = min(
            max(_BUCKETS_PER_ROOT * np.sqrt(size), 16), _MOST_BUCKETS, 4 * size / work.n_cells + 16
        )
        stride: Any = np.intp(target) // LANES * LANES  # The borders: one more than the buckets.
        n_values = (
            _assign_buckets_by_value(work, keys, size, stride - 1) if integers and depth == 0 else 0
        )
        if n_values:
            stride = (n_values // LANES + 1) * LANES
        else:
            _assign_buckets(work, keys, size, stride - 1, np.intp(depth))
        _count_rows(work, cells, size, stride, advance(top, _HEADER))
        _mark_wanted_buckets(work, weights, stride, np.intp(schemes), 1 if n_values else 0)
        other_half = (depth + 1) % 2 * work.capacity
        next_keys = advance(pointer(work.keys), other_half)
        next_cells = advance(pointer(work.cells), other_half)
        if not n_values:
            _gather_wanted_rows(
                work, Rows(keys, cells), size, stride, Rows(next_keys, next_cells), start
            )
        for bucket in range(stride - 1):
            schemes = pointer(work.wanted)[bucket]
            if schemes == 0:
                continue
            size = pointer(work.cursor)[bucket] - start
            keys = advance(next_keys, start)
            before = advance(pointer(work.below), bucket)
            one_run = n_values or (size > LANES and _all_equal(keys, size))
            if one_run or size <= _MOST_SORTED_DIRECTLY:
                if not one_run:
                    _sort_bucket(work, keys, advance(next_cells, start), size)
                _scan_bucket(
                    work, weights, before, stride, np.intp(schemes), 0 if one_run else size
                )
            else:
                top = advance(pending, n_pending * record_size)
                top[0], top[1], top[2], top[3] = start, size, depth + 1, schemes
                for cell in range(record_size - _HEADER):
                    top[_HEADER + cell] = pointer(work.tally)[
                        bucket * (record_size - _HEADER) + cell
                    ]
                n_pending += 1
            start += size


@inner
def _assign_buckets_by_value(work: Workspace, keys: Any, count: int, n_buckets: int) -> Any:
    """Put each key of a column of small whole numbers in a bucket: value v in bucket v.

    Writes `work.bucket_of`, and returns the largest value plus 1. Returns 0 instead if any value is
    negative, or is `n_buckets` or more.
    """
    high = splat(keys, 0)
    limit = splat(pointer(work.highest), n_buckets - 1)
    bucket_of = pointer(work.bucket_of)
    limit = recast(convert(limit, recast(high)))
    for index in range(0, count, LANES):
        key = load(keys, index)
        high = maximum(high, key)
        if lanes_of((key < 0) | (key > limit)):
            return 0
        store(bucket_of, index, convert(convert(recast(key), pointer(work.tally)), bucket_of))
    return np.intp(largest(recast(high))) + 1


@inner
def _all_equal(keys: Any, count: int) -> bool:
    """Return whether `count` keys, at least a vector's worth, are all the same."""
    if keys[0] != keys[count - 1] or keys[0] != keys[count // 2]:
        return False
    high = low = load(keys, count - LANES)
    for index in range(0, count - LANES, LANES):
        high, low = maximum(high, load(keys, index)), minimum(low, load(keys, index))
    return largest(high) == -largest(splat(keys, 0) - low)


@inner
def _symlog(keys: Any, knee: Any) -> Any:
    """Return `keys` under an increasing map that is linear near 0 and logarithmic past `knee`.

    The bits of a float are close to its logarithm. This evens out bell-shaped, skewed and
    heavy-tailed values alike.
    """
    zero = splat(keys, 0)
    magnitude = recast(recast(maximum(keys, zero - keys)) + recast(knee)) - knee
    return where(keys < 0, zero - magnitude, magnitude)


@inner
def _assign_buckets(work: Workspace, keys: Any, count: int, n_buckets: int, depth: int) -> None:
    """Spread `count` keys over `n_buckets` buckets in order of value, writing `work.bucket_of`.

    `depth` is how often these keys have been split already. At depths 0 and 1, a sample of them
    sets borders that should fill the buckets evenly.
    """
    infinity = np.int64(infinity_bits(keys))
    low, high = infinity, -infinity
    total, sampled = 0.0, 0
    if depth < 2:
        for index in range(0, count, max(1, 2 * count // n_buckets)):
            key = np.int64(keys[index])
            if abs(key) < infinity:
                low, high = min(low, key), max(high, key)
                total, sampled = total + abs(key), sampled + (key != 0)
    knee = splat(keys, np.int64(total / max(sampled, 1)))
    # Past two levels, the keys themselves are split over their full range, which always
    # separates the lowest from the highest. So the search ends.
    use_symlog = low < high
    if use_symlog:
        low = largest(_symlog(splat(keys, low), knee))
        high = largest(_symlog(splat(keys, high), knee))
    else:
        low = high = keys[0]
        for index in range(count):
            low, high = min(low, keys[index]), max(high, keys[index])
    scale = (n_buckets - 2.5) / max(np.float64(np.uint64(high) - np.uint64(low)), 1.0)
    # Differences across zero can overflow the keys' type; each side alone cannot.
    middle = min(max(low, 0), high)
    offset = 1.25 + (middle - low) * scale
    # These two only name the types to convert to.
    like_float, like_int = pointer(work.highest), pointer(work.tally)
    for index in range(0, count, LANES):
        mapped = _symlog(load(keys, index), knee) if use_symlog else load(keys, index)
        bucket = convert(minimum(maximum(mapped, low), high) - middle, like_float) * scale + offset
        bucket = where(
            mapped < low, splat(like_float, 0), minimum(maximum(bucket, 0), n_buckets - 1)
        )
        bucket = where(mapped > high, splat(like_float, n_buckets - 1), bucket)
        bucket_of = pointer(work.bucket_of)
        store(bucket_of, index, convert(convert(bucket, like_int), bucket_of))


@inner
def _count_rows(work: Workspace, cells: Any, count: int, stride: int, before: Any) -> None:
    """Fill `work.tally` and `work.below` with cumulative counts of rows by bucket and cell.

    `cells` holds the cells of the `count` rows in the `stride - 1` buckets. `before` holds each
    cell's count of the rows that come before them all.
    """
    tally, below = pointer(work.tally), pointer(work.below)
    bucket_of = pointer(work.bucket_of)
    padded_cells = (work.n_cells // LANES + 1) * LANES
    for index in range(0, padded_cells, LANES):
        store(tally, index, load(before, index))
    for index in range(padded_cells, stride * padded_cells, LANES):
        store(tally, index, 0)
    through_bucket = advance(tally, padded_cells)
    whole = count - count % LANES
    slots = pointer(work.chosen)
    for start in range(0, whole, _SLOTS_AT_ONCE):
        size = min(_SLOTS_AT_ONCE, whole - start)
        for index in range(0, size, LANES):
            slot = convert(load(bucket_of, start + index), slots) * padded_cells
            store(slots, index, slot + convert(load(cells, start + index), slots))
        for index in range(0, size, 8):
            loaded = eight(slots, index)
            for offset in range(8):
                through_bucket[loaded[offset]] += 1
    for index in range(whole, count):
        through_bucket[np.intp(bucket_of[index]) * padded_cells + cells[index]] += 1
    for index in range(0, (stride - 1) * padded_cells, LANES):
        store(through_bucket, index, load(through_bucket, index) + load(tally, index))
    for bucket in range(0, stride, LANES):
        for cell in range(0, work.n_cells, LANES):
            target = advance(below, (cell + 1) * stride + bucket)
            transpose(advance(tally, bucket * padded_cells + cell), padded_cells, target, stride)
        running = splat(below, 0)
        store(below, bucket, running)
        for edge in range(1, work.n_cells + 1):
            running = running + load(below, edge * stride + bucket)
            store(below, edge * stride + bucket, running)


@inner
def _mark_wanted_buckets(
    work: Workspace, weights: Any, stride: int, schemes: int, single_valued: int
) -> None:
    """Mark in `work.wanted` the buckets that might hold a scheme's widest gap.

    `schemes` has a bit for each scheme to consider. Each one's `work.floor` first rises to its
    widest gap at the buckets' borders. `single_valued` is 1 if each bucket holds one value, so that
    only its end counts, and else 0.
    """
    below = pointer(work.below)
    wanted = pointer(work.wanted)
    spans = pointer(work.spans)
    highest, lowest = pointer(work.highest), pointer(work.lowest)
    floor = pointer(work.floor)
    firsts = pointer(work.firsts)
    totals = advance(below, work.n_cells * stride)
    for bucket in range(0, stride, LANES):
        store(wanted, bucket, 0)
    for scheme in range(work.n_schemes):
        if not schemes >> scheme & 1:
            continue
        widest = splat(highest, floor[scheme])
        for bucket in range(0, stride, LANES):
            high, low = splat(highest, 0), splat(highest, 1)
            for index in range(firsts[scheme], firsts[scheme + 1]):
                if weights[index] > 0:
                    rows = load(below, spans[2 * index + 1] * stride + bucket)
                    rows = rows - load(below, spans[2 * index] * stride + bucket)
                    function = convert(rows, highest) * weights[index]
                    high, low = maximum(high, function), minimum(low, function)
            store(highest, bucket, high)
            store(lowest, bucket, low)
            widest = maximum(widest, high - low)
        floor[scheme] = largest(widest)
        highest[stride], lowest[stride] = 0, 1
        for bucket in range(0, stride, LANES):
            bound = load(highest, bucket + 1) - load(lowest, bucket + single_valued)
            may_win = bound >= floor[scheme] - MARGIN
            may_win = may_win & (load(totals, bucket + 1) > load(totals, bucket))
            bits = load(wanted, bucket)
            store(wanted, bucket, where(may_win, bits | 1 << scheme, bits))


@inner
def _gather_wanted_rows(
    work: Workspace, source: Rows, count: int, stride: int, target: Rows, start: int
) -> None:
    """Copy the keys and cells of the wanted buckets into `target`, bucket after bucket.

    The first goes to position `start`. Each bucket's end is left in `work.cursor`.
    """
    wanted = pointer(work.wanted)
    cursor = pointer(work.cursor)
    chosen = pointer(work.chosen)
    bucket_of = pointer(work.bucket_of)
    totals = advance(pointer(work.below), work.n_cells * stride)
    wanted[stride - 1] = 0
    for bucket in range(stride - 1):
        cursor[bucket] = start
        start += (totals[bucket + 1] - totals[bucket]) * (wanted[bucket] != 0)
    n_chosen = 0
    store(bucket_of, count, stride - 1)  # The last eight are filled up with no bucket.
    for first in range(0, count, 8):
        flags = 0
        for offset in range(8):
            flags |= (wanted[bucket_of[first + offset]] != 0) << offset
        for offset in range(8):
            chosen[n_chosen] = first + offset
            n_chosen += flags >> offset & 1
    for position in range(n_chosen):
        row = np.intp(chosen[position])
        slot = cursor[bucket_of[row]]
        cursor[bucket_of[row]] = slot + 1
        target.keys[slot], target.cells[slot] = source.keys[row], source.cells[row]


@inner
def _sort_bucket(work: Workspace, keys: Any, cells: Any, count: int) -> None:
    """Sort a small bucket's cells by key into `work.ordered`, and fill in `work.run_lengths`.

    It sorts by counting, for each key, the keys up to it. That is also where its run ends.
    """
    ranks, run_lengths = pointer(work.ranks), pointer(work.run_lengths)
    for index in range(0, count, LANES):
        key = load(keys, index)
        rank = splat(ranks, -1)
        for other in range(count):
            rank = where(key >= keys[other], rank + 1, rank)
        store(ranks, index, rank)
        store(run_lengths, index, 0)
    for index in range(count):
        end = ranks[index]
        pointer(work.ordered)[end - run_lengths[end]] = cells[index]
        run_lengths[end] += 1


@inner
def _scan_bucket(
    work: Workspace, weights: Any, before: Any, stride: int, schemes: int, count: int
) -> None:
    """Compute the exact gaps in one sorted bucket, and record in `work.best` any that is wider.

    Gaps are taken at the bucket's end, and after each run among its `count` sorted rows, in each
    scheme that has a bit in `schemes`. `before` points to the bucket's counts in `work.below`.

    The highest function is a running maximum on the way up, the lowest a running minimum on the
    way back, so the cost of a row does not grow with the number of slices.
    """
    counts = pointer(work.counts)
    rising = pointer(work.rising)
    best = pointer(work.best)
    ordered, run_lengths = pointer(work.ordered), pointer(work.run_lengths)
    for scheme in range(work.n_schemes):
        if not schemes >> scheme & 1:
            continue
        first = pointer(work.firsts)[scheme]
        spans = advance(pointer(work.spans), 2 * first)
        weight = advance(weights, first)
        slice_of = advance(pointer(work.slice_of), scheme * work.n_cells)
        high, end_high, low = 0.0, 0.0, 1.0
        for index in range(pointer(work.firsts)[scheme + 1] - first):
            lower, upper = spans[2 * index] * stride, spans[2 * index + 1] * stride
            counts[index] = before[upper] - before[lower]
            if weight[index] > 0:
                at_end = (before[upper + 1] - before[lower + 1]) * weight[index]
                high = max(high, counts[index] * weight[index])
                end_high, low = max(end_high, at_end), min(low, at_end)
        best_high, best_low = best[2 * scheme], best[2 * scheme + 1]
        if end_high - low > best_high - best_low:
            best_high, best_low = end_high, low
        for row in range(count):
            index = slice_of[ordered[row]]
            counts[index] += 1
            rising[row] = high = max(high, counts[index] * weight[index])
        for row in range(count - 1, -1, -1):
            if rising[row] - low > best_high - best_low and run_lengths[row]:
                best_high, best_low = rising[row], low
            index = slice_of[ordered[row]]
            counts[index] -= 1
            low = min(low, counts[index] * weight[index])
        best[2 * scheme], best[2 * scheme + 1] = best_high, best_low
