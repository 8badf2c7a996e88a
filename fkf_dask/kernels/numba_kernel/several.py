"""Several responses from one sort. A vector's lanes are 16 of their schemes, on one column.

A table says what each row adds to each slice's counter. So a slice costs an addition, a minimum
and a maximum, where a single response's sweep must first find whether the row is in it.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.backend import MOST_SORTED
from fkf_dask.kernels.exact import Gaps
from fkf_dask.kernels.layout import Layout, Placed, by_data_row
from fkf_dask.kernels.numba_kernel.jit import buffer, entry
from fkf_dask.kernels.numba_kernel.network import STARTS, sorted_rows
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
)

_MOST_SLICES = 16  # In a scheme. It bounds a table.


class _Lane(NamedTuple):
    wide: bool  # Whether its counters need 32 bits.
    slices: int
    response: int
    scheme: int


def shared_network_gaps(
    values: np.ndarray, responses: Sequence[Placed]
) -> Iterator[tuple[int, Gaps, np.ndarray]]:
    """As `network_gaps`, for each response that suits this, after its position."""
    n, width = values.shape
    suited = {
        at: Gaps(np.empty((len(layout.edges), width)), layout.scales[:, None] * 1.0)
        for at, (layout, _) in enumerate(responses)
        if layout.scales is not None and max(map(len, layout.sizes)) <= _MOST_SLICES
    }
    if len(suited) < 2 or n > MOST_SORTED:
        return
    ordered, unsettled = sorted_rows(values)
    lanes = sorted(
        _Lane(gaps.denominator[scheme, 0] >= 2**16, len(sizes), at, scheme)
        for at, gaps in suited.items()
        for scheme, sizes in enumerate(responses[at][0].sizes)
    )
    found = np.empty((width, LANES))
    for _, (*alike,) in groupby(lanes, lambda lane: lane.wide):
        for batch in (alike[first : first + LANES] for first in range(0, len(alike), LANES)):
            table = _table(batch, responses, n)
            _sweep(ordered, table, buffer(table[0].size, table.dtype), found)
            for lane, numerator in zip(batch, found.T, strict=False):
                suited[lane.response].numerator[lane.scheme] = numerator
    yield from ((at, gaps, unsettled) for at, gaps in suited.items())


@lru_cache(maxsize=64)
def _slices_of(layout: Layout) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each scheme, each row's slice, and each slice's weight."""
    assert layout.scales is not None
    return [
        (np.searchsorted(edges[1:], layout.cells, "right").astype(np.uint8), scale // sizes[:, 0])
        for edges, sizes, scale in zip(layout.edges, layout.sizes, layout.scales, strict=True)
    ]


def _table(batch: list[_Lane], responses: Sequence[Placed], n: int) -> np.ndarray:
    """By row, slice and lane. A lane with fewer slices repeats some. Row n adds nothing."""
    shape, counter = (n + 1, batch[-1].slices, LANES), np.uint32 if batch[0].wide else np.uint16
    labels, slices = np.zeros((n + 1, 1, LANES), np.uint8), np.zeros(shape[1:], np.uint8)
    weights = np.zeros(shape[1:], counter)
    for at, lane in enumerate(batch):
        layout, rows = responses[lane.response]
        own, each = _slices_of(layout)[lane.scheme]
        labels[:, 0, at] = by_data_row(own, rows, n + 1, _MOST_SLICES)
        slices[:, at] = np.arange(shape[1]) % lane.slices
        weights[:, at] = each[slices[:, at]]
    table = buffer(size := int(np.prod(shape)), counter)[:size].reshape(shape)
    return np.multiply(labels == slices, weights, out=table)


@entry
def _sweep(ordered: Any, table: Any, counters: Any, found: Any) -> None:
    """Four rows at a time, so that a counter is fetched once for them."""
    adds, counts, size = pointer(table), pointer(counters), table.shape[1] * LANES
    for column in range(len(ordered)):
        best = splat(counts, 0)
        for at in range(0, size, LANES):
            store(counts, at, best)
        for first in range(0, len(table) - 1, 4):
            rows = advance(pointer(ordered), column * ordered.shape[1] + first)
            one, two = (
                advance(adds, rows[0] % STARTS * size),
                advance(adds, rows[1] % STARTS * size),
            )
            three = advance(adds, rows[2] % STARTS * size)
            four = advance(adds, rows[3] % STARTS * size)
            high_a = low_a = load(counts, 0)
            high_b = low_b = high_a + load(one, 0)
            high_c = low_c = high_b + load(two, 0)
            high_d = low_d = high_c + load(three, 0)
            store(counts, 0, high_d + load(four, 0))
            for at in range(LANES, size, LANES):
                a = load(counts, at)
                b = a + load(one, at)
                c = b + load(two, at)
                d = c + load(three, at)
                store(counts, at, d + load(four, at))
                high_a, low_a = maximum(high_a, a), minimum(low_a, a)
                high_b, low_b = maximum(high_b, b), minimum(low_b, b)
                high_c, low_c = maximum(high_c, c), minimum(low_c, c)
                high_d, low_d = maximum(high_d, d), minimum(low_d, d)
            a, b, c, d = high_a - low_a, high_b - low_b, high_c - low_c, high_d - low_d
            if not rows[0] & rows[1] & rows[2] & rows[3] & STARTS:  # A gap counts before a run.
                a, b = a * (rows[0] // STARTS), b * (rows[1] // STARTS)
                c, d = c * (rows[2] // STARTS), d * (rows[3] // STARTS)
            best = maximum(maximum(maximum(a, b), maximum(c, d)), best)
        store(pointer(found), column * LANES, convert(best, pointer(found)))
