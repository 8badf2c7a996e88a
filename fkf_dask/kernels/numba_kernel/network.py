"""Short columns: a sorting network and an integer sweep, on 16 columns at once.

A network makes the same comparisons whatever the data, so columns can share instructions, and
ties, missing values and skew cost nothing extra.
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
    convert,
    infinity_bits,
    load,
    maximum,
    minimum,
    pointer,
    splat,
    store,
    where,
)
from fkf_dask.kernels.numba_kernel.tiles import Block, Rows, copy_tile, to_keys


class Network(NamedTuple):
    """Offsets into a tile of 16 columns."""

    steps: np.ndarray  # For each step, its eight rows in and its eight rows out.
    order: np.ndarray  # Where each sorted position ends up.
    height: int  # The rows that the tile needs.


class Slices(NamedTuple):
    cells: np.ndarray  # By row.
    triples: np.ndarray  # Each slice's first cell, span of cells and integer weight, in threes.
    firsts: np.ndarray  # Where each scheme's triples begin, and where the last one's end.


class Envelopes(NamedTuple):
    """By sorted row, the highest and lowest function among the slices swept so far."""

    high: Any
    low: Any


def network_gaps(values: np.ndarray, layout: Layout) -> Gaps:
    """The statistics of a float32 or float64 block, whose layout must have `scales`."""
    assert layout.scales is not None
    n, width = values.shape
    network, slices = _bitonic_network(n), _slices_of(layout)
    size, counter = network.height * LANES, np.uint16 if layout.scales.max() < 2**16 else np.uint32
    tile = Rows(keys=buffer(size, f"i{values.itemsize}"), cells=buffer(size, np.uint8))
    envelopes = Envelopes(high=buffer(n * LANES, counter), low=buffer(n * LANES, counter))
    # A row for each scheme, and a last one for the counts of NaNs.
    numerators = np.empty((len(slices.firsts), -(-width // LANES) * LANES))
    _score(Block.of(values), network, slices, tile, envelopes, numerators)
    return Gaps(numerators[:-1, :width], layout.scales[:, None] * 1.0, numerators[-1, :width])


@lru_cache(maxsize=16)
def _bitonic_network(n: int) -> Network:
    """Batcher's bitonic merges as steps on eight rows, for rows already sorted in eights.

    Each step runs three stages of a merge in registers. Where a merge's stages are no multiple of
    three, some are repeated, which changes nothing. Wires beyond the data hold the largest key and
    have no row: they are followed here instead, and steps with nothing to compare are dropped.
    """
    height = -(-n // 8) * 8
    steps: list[list[int]] = []
    spare = height  # One row of padding stands in for every wire without a row.

    def merge(wires: list[int]) -> list[int]:
        stride = len(wires) // 8
        for first in range(stride):
            inputs = wires[first::stride]
            wires[first::stride] = outputs = sorted(inputs)
            if outputs[1] != spare:
                steps.append(inputs + outputs)
        if stride == 1:
            return wires
        size = max(stride, 8)
        return [row for at in range(0, len(wires), size) for row in merge(wires[at : at + size])]

    def sort(wires: list[int]) -> list[int]:
        if len(wires) == 8:
            return wires
        half = len(wires) // 2
        if wires[half] == spare:
            return sort(wires[:half]) + wires[half:]
        return merge(sort(wires[:half]) + sort(wires[half:])[::-1])

    wires = sort([min(row, spare) for row in range(1 << (height - 1).bit_length())])
    return Network(
        steps=np.array(steps, np.int32).reshape(-1, 16) * LANES,
        order=np.array([*wires[:n], spare], np.int32) * LANES,
        height=height + 1,
    )


@lru_cache(maxsize=2)
def _slices_of(layout: Layout) -> Slices:
    """Where a scheme's slices are no multiple of three, repeats fill up."""
    assert layout.scales is not None
    parts = []
    for edges, sizes, scale in zip(layout.edges, layout.sizes, layout.scales, strict=True):
        slices = np.c_[edges[:-1], np.diff(edges), scale // sizes[:, 0]]
        parts.append(np.resize(slices, (-(-len(slices) // 3), 9)))
    firsts = np.cumsum([0, *map(len, parts)])
    return Slices(cells=layout.cells, triples=np.concatenate(parts), firsts=firsts)


@inner
def _order(first: Rows, second: Rows) -> Any:
    swap = second.keys < first.keys
    return (
        Rows(minimum(first.keys, second.keys), where(swap, second.cells, first.cells)),
        Rows(maximum(first.keys, second.keys), where(swap, first.cells, second.cells)),
    )


@inner
def _get(rows: Rows, offset: int) -> Rows:
    return Rows(load(rows.keys, offset), load(rows.cells, offset))


@inner
def _put(rows: Rows, offset: int, row: Rows) -> None:
    store(rows.keys, offset, row.keys)
    store(rows.cells, offset, row.cells)


@inner
def _butterfly(a: Any, b: Any, c: Any, d: Any) -> Any:
    """Sort four rows that rise and then fall, in any rotation."""
    (a, c), (b, d) = _order(a, c), _order(b, d)
    return _order(a, b) + _order(c, d)


@inner
def _sort_four(rows: Rows, offset: int) -> Any:
    a, b = _order(_get(rows, offset), _get(rows, offset + LANES))
    d, c = _order(_get(rows, offset + 2 * LANES), _get(rows, offset + 3 * LANES))
    return _butterfly(a, b, c, d)


@inner
def _merge_eight(low: Any, high: Any) -> Any:
    (a, e), (b, f) = _order(low[0], high[0]), _order(low[1], high[1])
    (c, g), (d, h) = _order(low[2], high[2]), _order(low[3], high[3])
    return _butterfly(a, b, c, d) + _butterfly(e, f, g, h)


@inner
def _sort(rows: Rows, height: int, steps: Any, n_steps: int) -> None:
    for offset in range(0, (height - 1) * LANES, 8 * LANES):
        h, g, f, e = _sort_four(rows, offset + 4 * LANES)
        merged = _merge_eight(_sort_four(rows, offset), (e, f, g, h))
        for index in range(8):
            _put(rows, offset + index * LANES, merged[index])
    for step in range(n_steps):
        at = advance(steps, 16 * step)
        merged = _merge_eight(
            (_get(rows, at[0]), _get(rows, at[1]), _get(rows, at[2]), _get(rows, at[3])),
            (_get(rows, at[4]), _get(rows, at[5]), _get(rows, at[6]), _get(rows, at[7])),
        )
        for index in range(8):
            _put(rows, at[8 + index], merged[index])


@inner
def _sweep(rows: Rows, order: Any, n: int, triples: Any, count: int, known: Envelopes) -> Any:
    """One scheme's widest scaled gap. Three slices at a time stay in registers."""
    keys, cells, high, low = rows.keys, rows.cells, known.high, known.low
    best = splat(high, 0)
    for triple in range(count):
        at = advance(triples, 9 * triple)
        first_a, span_a, weight_a = splat(cells, at[0]), splat(cells, at[1]), splat(high, at[2])
        first_b, span_b, weight_b = splat(cells, at[3]), splat(cells, at[4]), splat(high, at[5])
        first_c, span_c, weight_c = splat(cells, at[6]), splat(cells, at[7]), splat(high, at[8])
        a = b = c = splat(high, 0)
        for row in range(n):
            cell = load(cells, order[row])
            a = where(cell - first_a < span_a, a + weight_a, a)
            b = where(cell - first_b < span_b, b + weight_b, b)
            c = where(cell - first_c < span_c, c + weight_c, c)
            highest, lowest = maximum(maximum(a, b), c), minimum(minimum(a, b), c)
            if triple > 0:
                highest = maximum(highest, load(high, row * LANES))
                lowest = minimum(lowest, load(low, row * LANES))
            if triple < count - 1:
                store(high, row * LANES, highest)
                store(low, row * LANES, lowest)
            else:
                run_ends = load(keys, order[row]) < load(keys, order[row + 1])
                best = where(run_ends, maximum(best, highest - lowest), best)
    return best


@entry
def _score(
    block: Block,
    network: Network,
    slices: Slices,
    tile: Rows,
    envelopes: Envelopes,
    numerators: Any,
) -> None:
    n, firsts, out = block.n, slices.firsts, pointer(numerators)
    rows, cell_of_row = Rows(pointer(tile.keys), pointer(tile.cells)), pointer(slices.cells)
    known = Envelopes(pointer(envelopes.high), pointer(envelopes.low))
    for start in range(0, block.width, LANES):
        copy_tile(block, start, rows.keys, np.intp(1))
        missing = to_keys(rows.keys, n * LANES)
        store(out, (len(firsts) - 1) * numerators.shape[1] + start, convert(missing, out))
        for row in range(n):
            store(rows.cells, row * LANES, cell_of_row[row])
        for row in range(n, network.height):
            store(rows.keys, row * LANES, infinity_bits(rows.keys) + 1)
        _sort(rows, network.height, pointer(network.steps), len(network.steps))
        for scheme in range(len(firsts) - 1):
            triples = advance(pointer(slices.triples), 9 * firsts[scheme])
            count = firsts[scheme + 1] - firsts[scheme]
            best = _sweep(rows, pointer(network.order), n, triples, count, known)
            store(out, scheme * numerators.shape[1] + start, convert(best, out))
