"""Score short columns against several responses from one sort.

A vector's lanes are 16 of the responses' schemes, on one column. A table says what each row adds to
each slice's counter. So a slice costs an addition, a minimum and a maximum, where a single
response's sweep must first find whether the row is in it.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.backend import MOST_SORTED
from fkf_dask.kernels.exact import Gaps
from fkf_dask.kernels.layout import Layout, ResponseLayout, expand_to_all_rows
from fkf_dask.kernels.numba_kernel.jit import buffer, entry
from fkf_dask.kernels.numba_kernel.network import RUN_START, sorted_rows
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
    """One scheme of one response, which takes one lane of a vector in the sweep.

    Sorting these puts together those with counters of one width and similar numbers of slices.
    """

    wide: bool  # Whether its counters need 32 bits.
    n_slices: int
    response: int
    scheme: int


class ResponseGaps(NamedTuple):
    """A block's statistics against one of several responses."""

    response: int  # Its position among them.
    gaps: Gaps
    unsettled: np.ndarray  # The columns that the network failed to sort, to be scored another way.


def shared_network_gaps(
    values: np.ndarray, responses: Sequence[ResponseLayout]
) -> Iterator[ResponseGaps]:
    """Sort short dense columns once, and yield their statistics against each suitable response.

    A response is suitable if its scales fit 31 bits and no scheme has over 16 slices. Nothing is
    yielded if fewer than two are, or if the columns are too long for the sorting network.
    """
    n, width = values.shape
    gaps_by_response = {
        response: Gaps(np.empty((len(layout.edges), width)), layout.scales[:, None] * 1.0)
        for response, (layout, _) in enumerate(responses)
        if layout.scales is not None and max(map(len, layout.sizes)) <= _MOST_SLICES
    }
    if len(gaps_by_response) < 2 or n > MOST_SORTED:
        return
    ordered, unsettled = sorted_rows(values)
    lanes = sorted(
        _Lane(gaps.denominator[scheme, 0] >= 2**16, len(sizes), response, scheme)
        for response, gaps in gaps_by_response.items()
        for scheme, sizes in enumerate(responses[response][0].sizes)
    )
    numerators = np.empty((width, LANES))
    for _, group in groupby(lanes, lambda lane: lane.wide):
        same_width = list(group)
        for first in range(0, len(same_width), LANES):
            batch = same_width[first : first + LANES]
            table = _increment_table(batch, responses, n)
            _sweep(ordered, table, buffer(table[0].size, table.dtype), numerators)
            for lane, numerator in zip(batch, numerators.T, strict=False):
                gaps_by_response[lane.response].numerator[lane.scheme] = numerator
    for response, gaps in gaps_by_response.items():
        yield ResponseGaps(response, gaps, unsettled)


@lru_cache(maxsize=64)
def _slices_and_weights(layout: Layout) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return a pair for each scheme: each row's slice, and each slice's whole-number weight.

    A weight is the scheme's scale over the slice's size.
    """
    assert layout.scales is not None
    return [
        (np.searchsorted(edges[1:], layout.cells, "right").astype(np.uint8), scale // sizes[:, 0])
        for edges, sizes, scale in zip(layout.edges, layout.sizes, layout.scales, strict=True)
    ]


def _increment_table(batch: list[_Lane], responses: Sequence[ResponseLayout], n: int) -> np.ndarray:
    """Return what each row adds to each slice's counter, for a batch of up to 16 schemes.

    The table is (n + 1, slices, lanes). A lane with fewer slices repeats some. Row n adds nothing.
    """
    n_slices = batch[-1].n_slices
    shape = (n + 1, n_slices, LANES)
    counter = np.uint32 if batch[0].wide else np.uint16
    labels = np.zeros((n + 1, 1, LANES), np.uint8)
    slices = np.zeros(shape[1:], np.uint8)
    weights = np.zeros(shape[1:], counter)
    for index, lane in enumerate(batch):
        layout, rows = responses[lane.response]
        slice_of_row, slice_weights = _slices_and_weights(layout)[lane.scheme]
        labels[:, 0, index] = expand_to_all_rows(slice_of_row, rows, n + 1, _MOST_SLICES)
        slices[:, index] = np.arange(n_slices) % lane.n_slices
        weights[:, index] = slice_weights[slices[:, index]]
    size = int(np.prod(shape))
    table = buffer(size, counter)[:size].reshape(shape)
    return np.multiply(labels == slices, weights, out=table)


@entry
def _sweep(ordered: Any, table: Any, counters: Any, out: Any) -> None:
    """Walk up each sorted column, and write the widest scaled gaps of 16 schemes into `out`.

    `ordered` comes from `sorted_rows`, `table` from `_increment_table`, and `out` is (columns, 16).
    Four rows are taken at a time, so that a counter is fetched once for them.
    """
    increments = pointer(table)
    counts = pointer(counters)
    size = table.shape[1] * LANES
    for column in range(len(ordered)):
        best = splat(counts, 0)
        for offset in range(0, size, LANES):
            store(counts, offset, best)
        for first in range(0, len(table) - 1, 4):
            rows = advance(pointer(ordered), column * ordered.shape[1] + first)
            adds_a = advance(increments, rows[0] % RUN_START * size)
            adds_b = advance(increments, rows[1] % RUN_START * size)
            adds_c = advance(increments, rows[2] % RUN_START * size)
            adds_d = advance(increments, rows[3] % RUN_START * size)
            # a to d are a slice's counter just before each of the four rows.
            high_a = low_a = load(counts, 0)
            high_b = low_b = high_a + load(adds_a, 0)
            high_c = low_c = high_b + load(adds_b, 0)
            high_d = low_d = high_c + load(adds_c, 0)
            store(counts, 0, high_d + load(adds_d, 0))
            for offset in range(LANES, size, LANES):
                a = load(counts, offset)
                b = a + load(adds_a, offset)
                c = b + load(adds_b, offset)
                d = c + load(adds_c, offset)
                store(counts, offset, d + load(adds_d, offset))
                high_a, low_a = maximum(high_a, a), minimum(low_a, a)
                high_b, low_b = maximum(high_b, b), minimum(low_b, b)
                high_c, low_c = maximum(high_c, c), minimum(low_c, c)
                high_d, low_d = maximum(high_d, d), minimum(low_d, d)
            a, b, c, d = high_a - low_a, high_b - low_b, high_c - low_c, high_d - low_d
            # A gap counts only before a row that begins a run.
            if not rows[0] & rows[1] & rows[2] & rows[3] & RUN_START:
                a, b = a * (rows[0] // RUN_START), b * (rows[1] // RUN_START)
                c, d = c * (rows[2] // RUN_START), d * (rows[3] // RUN_START)
            best = maximum(maximum(maximum(a, b), maximum(c, d)), best)
        store(pointer(out), column * LANES, convert(best, pointer(out)))
