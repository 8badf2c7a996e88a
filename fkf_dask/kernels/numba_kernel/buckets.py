"""Tall and sparse columns: bound the gap in buckets of values, and sort only a few buckets.

One pass counts each cell's rows in each bucket, which gives every distribution function at the
buckets' borders. Inside a bucket the gap is at most the highest function at its end minus the
lowest at its start. Buckets that might hold the widest gap are sorted if small, and split again if
not. The choice of borders affects speed alone: any increasing map from values to buckets is exact.
"""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.numba_kernel.jit import buffer, inner, step
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    advance,
    convert,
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

_SORTED_DIRECTLY = 256
_MOST_BUCKETS = 2048
_BY_ROOT = 8  # Buckets, by the root of the rows. More cost more to bound, and leave less to sort.


class Rows(NamedTuple):
    """Keys, and the cells of the same rows: two arrays, or two pointers."""

    keys: Any
    cells: Any


class Workspace(NamedTuple):
    """What a search reads and writes. Compiled code takes pointers to these arrays."""

    n_cells: int
    n_schemes: int
    capacity: int  # The most values in a column, with slack.
    firsts: np.ndarray  # Where each scheme's slices begin in the tables of slices.
    spans: np.ndarray  # Each slice's first cell and the cell after its last.
    slice_of: np.ndarray  # By scheme and cell.
    keys: np.ndarray  # Two halves: the buckets of one depth are split into the other half.
    cells: np.ndarray
    bucket_of: np.ndarray
    chosen: np.ndarray
    tally: np.ndarray  # By bucket and cell.
    below: np.ndarray  # Rows below each cell edge (major) and before each bucket (minor).
    highest: np.ndarray
    lowest: np.ndarray
    wanted: np.ndarray  # For each bucket, a bit for each scheme whose gap may be widest there.
    cursor: np.ndarray
    pending: np.ndarray  # A stack of buckets to split: start, count, depth, schemes, cell counts.
    ranks: np.ndarray
    run_lengths: np.ndarray
    ordered: np.ndarray
    counts: np.ndarray
    rising: np.ndarray
    floor: np.ndarray  # For each scheme, a gap known to be reached.
    found: np.ndarray  # For each scheme, the highest and lowest function at the widest gap.


def workspace(layout: Layout, most_values: int, key_type: np.dtype) -> Workspace:
    schemes, capacity = len(layout.edges), (most_values // LANES + 2) * LANES
    padded_cells = (layout.n_cells // LANES + 1) * LANES
    buckets = min(_MOST_BUCKETS, capacity) + LANES
    slice_of = [np.searchsorted(e, np.arange(layout.n_cells), "right") - 1 for e in layout.edges]
    return Workspace(
        n_cells=layout.n_cells,
        n_schemes=schemes,
        capacity=capacity,
        firsts=layout.firsts,
        spans=layout.spans,
        slice_of=np.array(slice_of, np.uint8),
        keys=buffer(2 * capacity, key_type),
        cells=buffer(2 * capacity, np.uint8),
        bucket_of=buffer(capacity, np.uint16),
        chosen=buffer(capacity, np.uint32),
        tally=buffer(buckets * padded_cells, np.int32),
        below=buffer(buckets * (padded_cells + 1), np.int32),
        highest=buffer(buckets, np.float32),
        lowest=buffer(buckets, np.float32),
        wanted=buffer(buckets, np.int32),
        cursor=buffer(buckets, np.int32),
        pending=buffer((capacity // _SORTED_DIRECTLY + 2) * (4 + padded_cells), np.int32),
        ranks=buffer(_SORTED_DIRECTLY, key_type),
        run_lengths=buffer(_SORTED_DIRECTLY, np.uint16),
        ordered=buffer(_SORTED_DIRECTLY, np.uint8),
        counts=buffer(padded_cells, np.float64),
        rising=buffer(_SORTED_DIRECTLY, np.float64),
        floor=buffer(schemes, np.float32),
        found=buffer(2 * schemes, np.float64),
    )


@step
def search(work: Workspace, weights: Any, rows: Rows, count: int, whole: bool) -> None:
    """Widen `work.found` by the gaps after each run of these keys, counting from no rows.

    `weights` holds 1 / size for each slice, or 0 for a slice to skip. `whole` says that the
    values are whole numbers.
    """
    pending, record = pointer(work.pending), 4 + (work.n_cells // LANES + 1) * LANES
    for index in range(record):
        pending[index] = 0
    pending[1], pending[3] = count, (1 << work.n_schemes) - 1
    n_pending = 1
    while n_pending:
        n_pending -= 1
        top = advance(pending, n_pending * record)
        start, size, depth, schemes = np.intp(top[0]), np.intp(top[1]), top[2], top[3]
        own_keys, own_cells = rows.keys, rows.cells
        if depth:
            own_keys = advance(pointer(work.keys), start + depth % 2 * work.capacity)
            own_cells = advance(pointer(work.cells), start + depth % 2 * work.capacity)
        wanted = min(max(_BY_ROOT * np.sqrt(size), 16), _MOST_BUCKETS, 4 * size / work.n_cells + 16)
        stride: Any = np.intp(wanted) // LANES * LANES
        pure = _assign_values(work, own_keys, size, stride - 1) if whole and depth == 0 else 0
        if pure:
            stride = (pure // LANES + 1) * LANES
        else:
            _assign_buckets(work, own_keys, size, stride - 1, np.intp(depth))
        _count(work, own_cells, size, stride, advance(top, 4))
        _bound(work, weights, stride, np.intp(schemes), 1 if pure else 0)
        other_half = (depth + 1) % 2 * work.capacity
        next_keys = advance(pointer(work.keys), other_half)
        next_cells = advance(pointer(work.cells), other_half)
        if not pure:
            _gather(
                work, Rows(own_keys, own_cells), size, stride, Rows(next_keys, next_cells), start
            )
        for bucket in range(stride - 1):
            schemes = pointer(work.wanted)[bucket]
            if schemes == 0:
                continue
            size = pointer(work.cursor)[bucket] - start
            own_keys, before = advance(next_keys, start), advance(pointer(work.below), bucket)
            even = pure or (size > LANES and _all_equal(own_keys, size))
            if even or size <= _SORTED_DIRECTLY:
                if not even:
                    _sort_bucket(work, own_keys, advance(next_cells, start), size)
                _refine(work, weights, before, stride, np.intp(schemes), 0 if even else size)
            else:
                top = advance(pending, n_pending * record)
                top[0], top[1], top[2], top[3] = start, size, depth + 1, schemes
                for cell in range(record - 4):
                    top[4 + cell] = pointer(work.tally)[bucket * (record - 4) + cell]
                n_pending += 1
            start += size


@inner
def _assign_values(work: Workspace, keys: Any, count: int, n_buckets: int) -> Any:
    """Make each small whole number its own bucket. Returns how many there are, or 0 if too many."""
    high = splat(keys, 0)
    most, bucket_of = splat(pointer(work.highest), n_buckets - 1), pointer(work.bucket_of)
    most = recast(convert(most, recast(high)))
    for index in range(0, count, LANES):
        key = load(keys, index)
        high = maximum(high, key)
        if lanes_of((key < 0) | (key > most)):
            return 0
        store(bucket_of, index, convert(convert(recast(key), pointer(work.tally)), bucket_of))
    return np.intp(largest(recast(high))) + 1


@inner
def _all_equal(keys: Any, count: int) -> bool:
    if keys[0] != keys[count - 1] or keys[0] != keys[count // 2]:
        return False
    high = low = load(keys, count - LANES)
    for index in range(0, count - LANES, LANES):
        high, low = maximum(high, load(keys, index)), minimum(low, load(keys, index))
    return largest(high) == -largest(splat(keys, 0) - low)


@inner
def _spread(keys: Any, knee: Any) -> Any:
    """An increasing map that is linear below `knee` and logarithmic above it.

    The bits of a float are close to its logarithm. This evens out bell-shaped, skewed and
    heavy-tailed values alike.
    """
    zero = splat(keys, 0)
    magnitude = recast(recast(maximum(keys, zero - keys)) + recast(knee)) - knee
    return where(keys < 0, zero - magnitude, magnitude)


@inner
def _assign_buckets(work: Workspace, keys: Any, count: int, n_buckets: int, depth: int) -> None:
    infinity = np.int64(infinity_bits(keys))
    low, high, total, sampled = infinity, -infinity, 0.0, 0
    if depth < 2:
        for index in range(0, count, max(1, 2 * count // n_buckets)):
            key = np.int64(keys[index])
            if abs(key) < infinity:
                low, high = min(low, key), max(high, key)
                total, sampled = total + abs(key), sampled + (key != 0)
    knee = splat(keys, np.int64(total / max(sampled, 1)))
    # Past two levels, the keys themselves are split over their full range, which always
    # separates the lowest from the highest. So the search ends.
    bent = low < high
    if bent:
        low = largest(_spread(splat(keys, low), knee))
        high = largest(_spread(splat(keys, high), knee))
    else:
        low = high = keys[0]
        for index in range(count):
            low, high = min(low, keys[index]), max(high, keys[index])
    scale = (n_buckets - 2.5) / max(np.float64(np.uint64(high) - np.uint64(low)), 1.0)
    # Differences across zero can overflow the keys' type; each side alone cannot.
    middle = min(max(low, 0), high)
    offset = 1.25 + (middle - low) * scale
    reals, whole = pointer(work.highest), pointer(work.tally)
    for index in range(0, count, LANES):
        spread = _spread(load(keys, index), knee) if bent else load(keys, index)
        place = convert(minimum(maximum(spread, low), high) - middle, reals) * scale + offset
        place = where(spread < low, splat(reals, 0), minimum(maximum(place, 0), n_buckets - 1))
        place = where(spread > high, splat(reals, n_buckets - 1), place)
        bucket_of = pointer(work.bucket_of)
        store(bucket_of, index, convert(convert(place, whole), bucket_of))


@inner
def _count(work: Workspace, cells: Any, count: int, stride: int, before: Any) -> None:
    tally, below, bucket_of = pointer(work.tally), pointer(work.below), pointer(work.bucket_of)
    padded = (work.n_cells // LANES + 1) * LANES
    for index in range(0, padded, LANES):
        store(tally, index, load(before, index))
    for index in range(padded, stride * padded, LANES):
        store(tally, index, 0)
    own = advance(tally, padded)
    for index in range(count):
        own[np.intp(bucket_of[index]) * padded + cells[index]] += 1
    for index in range(0, (stride - 1) * padded, LANES):
        store(own, index, load(own, index) + load(tally, index))
    for bucket in range(0, stride, LANES):
        for cell in range(0, work.n_cells, LANES):
            target = advance(below, (cell + 1) * stride + bucket)
            transpose(advance(tally, bucket * padded + cell), padded, target, stride)
        running = splat(below, 0)
        store(below, bucket, running)
        for edge in range(1, work.n_cells + 1):
            running = running + load(below, edge * stride + bucket)
            store(below, edge * stride + bucket, running)


@inner
def _bound(work: Workspace, weights: Any, stride: int, schemes: int, pure: int) -> None:
    """Mark the wanted buckets.

    `pure` is 1 if each bucket holds one value, so that only its end counts.
    """
    below, wanted, spans = pointer(work.below), pointer(work.wanted), pointer(work.spans)
    highest, lowest, floor = pointer(work.highest), pointer(work.lowest), pointer(work.floor)
    firsts, totals = pointer(work.firsts), advance(below, work.n_cells * stride)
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
            bound = load(highest, bucket + 1) - load(lowest, bucket + pure)
            may_win = bound >= floor[scheme] - MARGIN
            may_win = may_win & (load(totals, bucket + 1) > load(totals, bucket))
            bits = load(wanted, bucket)
            store(wanted, bucket, where(may_win, bits | 1 << scheme, bits))


@inner
def _gather(
    work: Workspace, source: Rows, count: int, stride: int, target: Rows, start: int
) -> None:
    """Copy the wanted buckets' keys and cells together, leaving each one's end in `cursor`."""
    wanted, cursor, chosen = pointer(work.wanted), pointer(work.cursor), pointer(work.chosen)
    bucket_of, totals = pointer(work.bucket_of), advance(pointer(work.below), work.n_cells * stride)
    for bucket in range(stride - 1):
        cursor[bucket] = start
        start += (totals[bucket + 1] - totals[bucket]) * (wanted[bucket] != 0)
    n_chosen = 0
    for index in range(count):
        chosen[n_chosen] = index
        n_chosen += wanted[bucket_of[index]] != 0
    for position in range(n_chosen):
        row = np.intp(chosen[position])
        place = cursor[bucket_of[row]]
        cursor[bucket_of[row]] = place + 1
        target.keys[place], target.cells[place] = source.keys[row], source.cells[row]


@inner
def _sort_bucket(work: Workspace, keys: Any, cells: Any, count: int) -> None:
    """Sort by counting, for each key, the keys up to it. That is also where its run ends."""
    ranks, run_lengths = pointer(work.ranks), pointer(work.run_lengths)
    for index in range(0, count, LANES):
        own, rank = load(keys, index), splat(ranks, -1)
        for other in range(count):
            rank = where(own >= keys[other], rank + 1, rank)
        store(ranks, index, rank)
        store(run_lengths, index, 0)
    for index in range(count):
        end = ranks[index]
        pointer(work.ordered)[end - run_lengths[end]] = cells[index]
        run_lengths[end] += 1


@inner
def _refine(
    work: Workspace, weights: Any, before: Any, stride: int, schemes: int, count: int
) -> None:
    """Take the gap at a bucket's end, and after each run among its `count` sorted rows.

    The highest function is a running maximum on the way up, the lowest a running minimum on the
    way back, so the cost of a row does not grow with the number of slices.
    """
    counts, rising, found = pointer(work.counts), pointer(work.rising), pointer(work.found)
    ordered, run_lengths = pointer(work.ordered), pointer(work.run_lengths)
    for scheme in range(work.n_schemes):
        if not schemes >> scheme & 1:
            continue
        first = pointer(work.firsts)[scheme]
        spans, weight = advance(pointer(work.spans), 2 * first), advance(weights, first)
        slice_of = advance(pointer(work.slice_of), scheme * work.n_cells)
        high, end_high, low = 0.0, 0.0, 1.0
        for index in range(pointer(work.firsts)[scheme + 1] - first):
            lower, upper = spans[2 * index] * stride, spans[2 * index + 1] * stride
            counts[index] = before[upper] - before[lower]
            if weight[index] > 0:
                at_end = (before[upper + 1] - before[lower + 1]) * weight[index]
                high = max(high, counts[index] * weight[index])
                end_high, low = max(end_high, at_end), min(low, at_end)
        best_high, best_low = found[2 * scheme], found[2 * scheme + 1]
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
        found[2 * scheme], found[2 * scheme + 1] = best_high, best_low
