"""Short columns: a sorting network and an integer sweep, on 16 columns at once.

A network makes the same comparisons whatever the data, so columns can share instructions, and
ties, missing values and skew cost nothing extra.
"""

from functools import lru_cache
from typing import Any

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
    pointer_at,
    splat,
    store,
    where,
)
from fkf_dask.kernels.numba_kernel.tiles import copy_tile, to_keys


def network_gaps(block: np.ndarray, layout: Layout) -> Gaps:
    """The statistics of a float32 or float64 block, whose layout must have `scales`."""
    assert layout.scales is not None
    n, width = block.shape
    steps, result_rows, height = _bitonic_plan(n)
    triples, firsts = _slice_triples(layout)
    numerators = np.empty((len(firsts), -(-width // LANES) * LANES))  # And a last row for NaNs.
    counter = np.uint16 if layout.scales.max() < 2**16 else np.uint32
    _score(
        (block.ctypes.data, *(stride // block.itemsize for stride in block.strides), n, width),
        (steps, result_rows, height),
        (layout.cells, triples, firsts),
        (buffer(height * LANES, f"i{block.itemsize}"), buffer(height * LANES, np.uint8)),
        (buffer(n * LANES, counter), buffer(n * LANES, counter)),
        numerators,
    )
    return Gaps(numerators[:-1, :width], layout.scales[:, None] * 1.0, numerators[-1, :width])


@lru_cache(maxsize=16)
def _bitonic_plan(n: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Batcher's bitonic merges as steps on eight rows, for rows already sorted in eights.

    Each step runs three stages of a merge in registers. Where a merge's stages are no multiple of
    three, some are repeated, which changes nothing. Wires beyond the data hold the largest key and
    have no row: they are followed here instead, and steps with nothing to compare are dropped.
    Returns the steps' offsets, the offset of each sorted position, and the rows needed.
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
    offsets = np.array(steps, np.int32).reshape(-1, 16) * LANES
    return offsets, np.array([*wires[:n], spare], np.int32) * LANES, height + 1


@lru_cache(maxsize=2)
def _slice_triples(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Each slice's first cell, span of cells and integer weight, in threes; repeats fill up."""
    assert layout.scales is not None
    parts = []
    for edges, sizes, scale in zip(layout.edges, layout.sizes, layout.scales, strict=True):
        slices = np.c_[edges[:-1], np.diff(edges), scale // sizes[:, 0]]
        parts.append(np.resize(slices, (-(-len(slices) // 3), 9)))
    return np.concatenate(parts), np.cumsum([0, *map(len, parts)])


@inner
def _order(first: Any, second: Any) -> Any:
    swap = second[0] < first[0]
    return (
        (minimum(first[0], second[0]), where(swap, second[1], first[1])),
        (maximum(first[0], second[0]), where(swap, first[1], second[1])),
    )


@inner
def _get(rows: Any, offset: int) -> Any:
    return load(rows[0], offset), load(rows[1], offset)


@inner
def _put(rows: Any, offset: int, row: Any) -> None:
    store(rows[0], offset, row[0])
    store(rows[1], offset, row[1])


@inner
def _butterfly(a: Any, b: Any, c: Any, d: Any) -> Any:
    """Sort four rows that rise and then fall, in any rotation."""
    (a, c), (b, d) = _order(a, c), _order(b, d)
    return _order(a, b) + _order(c, d)


@inner
def _sort_four(rows: Any, offset: int) -> Any:
    a, b = _order(_get(rows, offset), _get(rows, offset + LANES))
    d, c = _order(_get(rows, offset + 2 * LANES), _get(rows, offset + 3 * LANES))
    return _butterfly(a, b, c, d)


@inner
def _merge_eight(low: Any, high: Any) -> Any:
    (a, e), (b, f) = _order(low[0], high[0]), _order(low[1], high[1])
    (c, g), (d, h) = _order(low[2], high[2]), _order(low[3], high[3])
    return _butterfly(a, b, c, d) + _butterfly(e, f, g, h)


@inner
def _sort(rows: Any, height: int, steps: Any, n_steps: int) -> None:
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
def _sweep(rows: Any, order: Any, n: int, triples: Any, count: int, high: Any, low: Any) -> Any:
    """One scheme's widest scaled gap. Three slices at a time stay in registers."""
    keys, cells = rows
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
def _score(block: Any, plan: Any, slicing: Any, tile: Any, bounds: Any, numerators: Any) -> None:
    address, row_step, column_step, n, width = block
    steps, order, height = plan
    cell_of_row, triples, firsts = pointer(slicing[0]), pointer(slicing[1]), slicing[2]
    keys, cells = pointer(tile[0]), pointer(tile[1])
    high, low, out = pointer(bounds[0]), pointer(bounds[1]), pointer(numerators)
    for start in range(0, width, LANES):
        source = advance(pointer_at(keys, address), start * column_step)
        copy_tile(source, row_step, column_step, n, min(LANES, width - start), keys, np.intp(1))
        missing = to_keys(keys, n * LANES)
        store(out, (len(firsts) - 1) * numerators.shape[1] + start, convert(missing, out))
        for row in range(n):
            store(cells, row * LANES, cell_of_row[row])
        for row in range(n, height):
            store(keys, row * LANES, infinity_bits(keys) + 1)
        _sort((keys, cells), height, pointer(steps), len(steps))
        for scheme in range(len(firsts) - 1):
            own, count = advance(triples, 9 * firsts[scheme]), firsts[scheme + 1] - firsts[scheme]
            best = _sweep((keys, cells), pointer(order), n, own, count, high, low)
            store(out, scheme * numerators.shape[1] + start, convert(best, out))
