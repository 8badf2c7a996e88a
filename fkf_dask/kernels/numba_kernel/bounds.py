"""Compute ceilings, which are upper bounds on the columns' scores, 16 columns at once.

The rule is the NumPy kernel's. One pass counts each cell's rows in buckets of values. Inside a
bucket, the gap is at most the highest distribution function at its end minus the lowest at its
start.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.exact import Ceilings
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.numba_kernel.jit import buffer, entry, inner
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    advance,
    convert,
    load,
    maximum,
    minimum,
    pointer,
    splat,
    store,
    where,
)
from fkf_dask.kernels.numba_kernel.spread import apply_spread, fit_spread
from fkf_dask.kernels.numba_kernel.tiles import Block, copy_tile
from fkf_dask.kernels.numpy_kernel.bounds import MARGIN, MISSING, bucket_count

_MOST_BUCKETS = 2**16 // LANES  # A bucket and a lane must fit 16 bits together.


class Plan(NamedTuple):
    """The tables that computing ceilings needs and that depend on the slicing alone."""

    n_buckets: int
    places: np.ndarray  # Each row's position when the rows are ordered by cell.
    cell_sizes: np.ndarray
    firsts: np.ndarray  # Where each scheme's slices begin in `spans` and `weights`.
    spans: np.ndarray  # Each slice's first cell and the cell after its last.
    weights: np.ndarray  # 1 / size, for each slice.


class Workspace(NamedTuple):
    """Scratch arrays for computing the ceilings of 16 columns at a time.

    Each element of all but `lanes` is a vector, with a lane for each column.
    """

    floats: np.ndarray  # The columns' values, by row.
    square: np.ndarray  # Room for `copy_tile` to transpose in.
    slots: np.ndarray  # By place: the row's bucket * 16 + its lane, which indexes the counts.
    below: np.ndarray  # The rows below each cell edge, up to each bucket's end.
    lanes: np.ndarray  # The numbers 0 to 15.


def bucket_ceilings(values: np.ndarray, layout: Layout) -> Ceilings:
    """Return an upper bound on the score of each column of `values`, and its count of NaNs."""
    n, width = values.shape
    plan = _make_plan(layout)
    work = Workspace(
        floats=buffer(n * LANES, np.float32),
        square=buffer(LANES**2, np.float32),
        slots=buffer(n * LANES, np.uint16),
        below=buffer((layout.n_cells + 1) * plan.n_buckets * LANES, np.int32),
        lanes=np.arange(LANES, dtype=np.int32),
    )
    padded = np.zeros((2, width + LANES))
    _bound_columns(Block.of(values), plan, work, Ceilings(*padded))
    return Ceilings(*padded[:, :width])


def n_buckets_for(layout: Layout) -> int:
    """Return how many buckets to use: they cost less here than in the NumPy kernel."""
    return min(bucket_count(layout) * 5 // 4, _MOST_BUCKETS)


@lru_cache(maxsize=2)
def _make_plan(layout: Layout) -> Plan:
    """Choose the number of buckets for a slicing, and build its tables of rows and slices."""
    return Plan(
        n_buckets=n_buckets_for(layout),
        places=np.argsort(layout.rows_in_order).astype(np.int32),
        cell_sizes=layout.cell_sizes,
        firsts=layout.firsts,
        spans=layout.spans,
        weights=1 / np.concatenate(layout.sizes)[:, 0].astype(np.float32),
    )


@inner
def assign_buckets(n: int, n_buckets: int, places: Any, work: Any) -> None:
    """Put each value of the `n` rows of `work.floats` in a bucket.

    The buckets are noted in `work.slots`, at the rows' `places`. NaN goes in the bucket `MISSING`,
    and numbers in the buckets above it, in order of value.
    """
    floats = pointer(work.floats)
    slots = pointer(work.slots)
    lanes = load(pointer(work.lanes), 0)
    fitted = fit_spread(floats, n, max(1, n // n_buckets), n_buckets - MISSING - 3)
    for row in range(n):
        value = load(floats, row * LANES)
        bucket = apply_spread(value, fitted) + (MISSING + 2)
        bucket = minimum(maximum(bucket, MISSING + 1), n_buckets - 1)
        bucket = convert(where(value == value, bucket, MISSING), lanes)
        store(slots, pointer(places)[row] * LANES, convert(bucket * LANES + lanes, slots))


@inner
def _count_rows(plan: Plan, work: Workspace) -> None:
    """Fill `work.below` with counts of rows, cumulated over both the cells and the buckets."""
    slots = pointer(work.slots)
    size = plan.n_buckets * LANES
    for cell in range(len(plan.cell_sizes)):
        counts = advance(pointer(work.below), (cell + 1) * size)
        for offset in range(0, size, LANES):
            store(counts, offset, 0)
        for _ in range(plan.cell_sizes[cell]):
            for lane in range(LANES):
                counts[slots[lane]] += 1
            slots = advance(slots, LANES)
        running = splat(counts, 0)
        for offset in range(0, size, LANES):
            running = running + load(counts, offset)
            store(counts, offset, running + load(counts, offset - size))


@inner
def _scheme_ceiling(plan: Plan, work: Workspace, scheme: int) -> Any:
    """Return a vector of upper bounds on one scheme's statistic, for 16 columns already counted."""
    below = pointer(work.below)
    spans = pointer(plan.spans)
    size = plan.n_buckets * LANES
    weights = pointer(plan.weights)
    widest = previous_low = splat(weights, 0)
    for offset in range(MISSING * LANES, size, LANES):
        high, low = splat(weights, 0), splat(weights, 1)
        for index in range(plan.firsts[scheme], plan.firsts[scheme + 1]):
            rows = load(below, spans[2 * index + 1] * size + offset)
            rows = rows - load(below, spans[2 * index] * size + offset)
            function = convert(rows, weights) * weights[index]
            high, low = maximum(high, function), minimum(low, function)
        # The missing values are one run, so only the end of their bucket counts.
        widest = maximum(widest, high - (low if offset == MISSING * LANES else previous_low))
        previous_low = low
    return widest + MARGIN


@entry
def _bound_columns(block: Block, plan: Plan, work: Workspace, out: Ceilings) -> None:
    """Write an upper bound on each column's score, and its count of NaNs, into `out`.

    The arrays of `out` must start as zeros, and have a vector's slack at the end.
    """
    scores, missing = pointer(out.scores), pointer(out.missing)
    totals = advance(pointer(work.below), len(plan.cell_sizes) * plan.n_buckets * LANES)
    for first in range(0, block.width, LANES):
        copy_tile(block, first, pointer(work.floats), np.intp(1), pointer(work.square))
        assign_buckets(block.n, plan.n_buckets, plan.places, work)
        _count_rows(plan, work)
        store(missing, first, convert(load(totals, MISSING * LANES), missing))
        for scheme in range(len(plan.firsts) - 1):
            store(
                scores,
                first,
                load(scores, first) + convert(_scheme_ceiling(plan, work, scheme), scores),
            )
