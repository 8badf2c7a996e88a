"""Ceilings of 16 columns at once, by the NumPy kernel's rule, from one count into buckets."""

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
from fkf_dask.kernels.numba_kernel.spread import spread, survey
from fkf_dask.kernels.numba_kernel.tiles import Block, copy_tile
from fkf_dask.kernels.numpy_kernel.bounds import MARGIN, MISSING, bucket_count


class Plan(NamedTuple):
    buckets: int
    places: np.ndarray  # Of each row, in the order of cells.
    cell_sizes: np.ndarray
    firsts: np.ndarray  # Where each scheme's slices begin in the next two.
    spans: np.ndarray  # Each slice's first cell and the cell after its last.
    weights: np.ndarray


class Work(NamedTuple):
    """All but the last have 16 lanes."""

    floats: np.ndarray
    square: np.ndarray
    entries: np.ndarray  # By place: the row's bucket and lane.
    below: np.ndarray  # The rows below each cell edge, up to each bucket's end.
    lanes: np.ndarray


def bucket_ceilings(values: np.ndarray, layout: Layout) -> Ceilings:
    (n, width), plan = values.shape, _plan(layout)
    work = Work(
        floats=buffer(n * LANES, np.float32),
        square=buffer(LANES**2, np.float32),
        entries=buffer(n * LANES, np.uint16),
        below=buffer((layout.n_cells + 1) * plan.buckets * LANES, np.int32),
        lanes=np.arange(LANES, dtype=np.int32),
    )
    found = np.zeros((2, width + LANES))
    _bound_columns(Block.of(values), plan, work, Ceilings(*found))
    return Ceilings(*found[:, :width])


@lru_cache(maxsize=2)
def _plan(layout: Layout) -> Plan:
    return Plan(
        buckets=min(bucket_count(layout) * 5 // 4, 2**16 // LANES),  # They cost less than in NumPy.
        places=np.argsort(layout.rows_in_order).astype(np.int32),
        cell_sizes=layout.cell_sizes,
        firsts=layout.firsts,
        spans=layout.spans,
        weights=1 / np.concatenate(layout.sizes)[:, 0].astype(np.float32),
    )


@inner
def _assign(n: int, plan: Plan, work: Work) -> None:
    floats, entries, lanes = (
        pointer(work.floats),
        pointer(work.entries),
        load(pointer(work.lanes), 0),
    )
    apart = max(1, n // plan.buckets)
    surveyed = survey(floats, n, apart, plan.buckets - MISSING - 3)
    for row in range(n):
        value = load(floats, row * LANES)
        bucket = spread(value, surveyed) + (MISSING + 2)
        bucket = minimum(maximum(bucket, MISSING + 1), plan.buckets - 1)
        bucket = convert(where(value == value, bucket, MISSING), lanes)
        store(entries, pointer(plan.places)[row] * LANES, convert(bucket * LANES + lanes, entries))


@inner
def _count(plan: Plan, work: Work) -> None:
    entries, size = pointer(work.entries), plan.buckets * LANES
    for cell in range(len(plan.cell_sizes)):
        own = advance(pointer(work.below), (cell + 1) * size)
        for at in range(0, size, LANES):
            store(own, at, 0)
        for _ in range(plan.cell_sizes[cell]):
            for lane in range(LANES):
                own[entries[lane]] += 1
            entries = advance(entries, LANES)
        running = splat(own, 0)
        for at in range(0, size, LANES):
            running = running + load(own, at)
            store(own, at, running + load(own, at - size))


@inner
def _ceiling(plan: Plan, work: Work, scheme: int) -> Any:
    below, spans, size = pointer(work.below), pointer(plan.spans), plan.buckets * LANES
    weights = pointer(plan.weights)
    widest = before = splat(weights, 0)
    for at in range(MISSING * LANES, size, LANES):
        high, low = splat(weights, 0), splat(weights, 1)
        for index in range(plan.firsts[scheme], plan.firsts[scheme + 1]):
            rows = load(below, spans[2 * index + 1] * size + at)
            rows = rows - load(below, spans[2 * index] * size + at)
            function = convert(rows, weights) * weights[index]
            high, low = maximum(high, function), minimum(low, function)
        # The missing values are one run.
        widest, before = maximum(widest, high - (low if at == MISSING * LANES else before)), low
    return widest + MARGIN


@entry
def _bound_columns(block: Block, plan: Plan, work: Work, found: Ceilings) -> None:
    scores, missing = pointer(found.scores), pointer(found.missing)
    totals = advance(pointer(work.below), len(plan.cell_sizes) * plan.buckets * LANES)
    for first in range(0, block.width, LANES):
        copy_tile(block, first, pointer(work.floats), np.intp(1), pointer(work.square))
        _assign(block.n, plan, work)
        _count(plan, work)
        store(missing, first, convert(load(totals, MISSING * LANES), missing))
        for scheme in range(len(plan.firsts) - 1):
            store(
                scores, first, load(scores, first) + convert(_ceiling(plan, work, scheme), scores)
            )
