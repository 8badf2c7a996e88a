"""Sort 16 columns at once with a network, which makes the same comparisons whatever the data."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.numba_kernel.jit import inner
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    advance,
    load,
    maximum,
    minimum,
    pointer,
    store,
)

_INTERLEAVED = 256


class Network(NamedTuple):
    """Offsets into a tile of 16 columns."""

    steps: np.ndarray  # For each step, its eight rows in and its eight rows out.
    order: np.ndarray  # Where each sorted position ends up.
    height: int  # The rows that the tile needs.


@lru_cache(maxsize=16)
def bitonic_network(n: int) -> Network:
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
        steps=np.array(_interleaved(steps, spare), np.int32).reshape(-1, 16) * LANES,
        order=np.array([*wires[:n], spare], np.int32) * LANES,
        height=height + 1,
    )


def _interleaved(steps: list[list[int]], spare: int) -> list[list[int]]:
    """Keep each step away from those whose rows it waits for, within groups that stay in cache."""
    places = []
    depth_of: dict[tuple[int, int], int] = {}
    for index, step in enumerate(steps):
        group, rows = index // _INTERLEAVED, set(step) - {spare}
        depth = 1 + max(depth_of.get((group, row), 0) for row in rows)
        depth_of.update({(group, row): depth for row in rows})
        places.append((group, depth, index))
    return [steps[index] for *_, index in sorted(places)]


@inner
def _butterfly(a: Any, b: Any, c: Any, d: Any) -> Any:
    """Sort four rows that rise and then fall, in any rotation."""
    a, b, c, d = minimum(a, c), minimum(b, d), maximum(a, c), maximum(b, d)
    return minimum(a, b), maximum(a, b), minimum(c, d), maximum(c, d)


@inner
def _sort_four(keys: Any) -> Any:
    a, b, c, d = load(keys, 0), load(keys, LANES), load(keys, 2 * LANES), load(keys, 3 * LANES)
    return _butterfly(minimum(a, b), maximum(a, b), maximum(c, d), minimum(c, d))


@inner
def _merge_eight(first: Any, second: Any) -> Any:
    (a, b, c, d), (e, f, g, h) = first, second
    low = _butterfly(minimum(a, e), minimum(b, f), minimum(c, g), minimum(d, h))
    return low + _butterfly(maximum(a, e), maximum(b, f), maximum(c, g), maximum(d, h))


@inner
def sort(keys: Any, network: Network) -> None:
    """The rows past the data must hold the largest key."""
    for offset in range(0, (network.height - 1) * LANES, 8 * LANES):
        h, g, f, e = _sort_four(advance(keys, offset + 4 * LANES))
        merged = _merge_eight(_sort_four(advance(keys, offset)), (e, f, g, h))
        for index in range(8):
            store(keys, offset + index * LANES, merged[index])
    for step in range(len(network.steps)):
        at = advance(pointer(network.steps), 16 * step)
        merged = _merge_eight(
            (load(keys, at[0]), load(keys, at[1]), load(keys, at[2]), load(keys, at[3])),
            (load(keys, at[4]), load(keys, at[5]), load(keys, at[6]), load(keys, at[7])),
        )
        for index in range(8):
            store(keys, at[8 + index], merged[index])
