"""Sort 16 columns at once with a sorting network, whose comparisons do not depend on the data."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.numba_kernel.jit import inner
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    advance,
    eight,
    load,
    maximum,
    minimum,
    pointer,
    store,
)

_STEPS_PER_GROUP = 256  # Steps are reordered within groups of this many, whose rows stay in cache.


class Network(NamedTuple):
    """A sorting network for columns of one length, as offsets into a tile of 16 columns."""

    steps: np.ndarray  # For each step, its eight rows in and its eight rows out.
    order: np.ndarray  # Where each sorted position ends up.
    height: int  # The rows that the tile needs.


@lru_cache(maxsize=16)
def bitonic_network(n: int) -> Network:
    """Build a network that sorts `n` rows, which are already sorted in eights, by bitonic merges.

    The merges are Batcher's, cut into steps on eight rows. Each step runs three stages of a merge
    in registers. Where a merge's stages are no multiple of three, some are repeated, which changes
    nothing. Wires beyond the data hold the largest key and have no row: they are followed here
    instead, and steps with nothing to compare are dropped.
    """
    height = -(-n // 8) * 8
    steps: list[list[int]] = []
    spare = height  # One row of padding stands in for every wire without a row.

    def merge(wires: list[int]) -> list[int]:
        """Add the steps that sort wires which rise and then fall, and return the rows in order."""
        stride = len(wires) // 8
        for first in range(stride):
            inputs = wires[first::stride]
            wires[first::stride] = outputs = sorted(inputs)
            if outputs[1] != spare:
                steps.append(inputs + outputs)
        if stride == 1:
            return wires
        size = max(stride, 8)
        parts = [wires[start : start + size] for start in range(0, len(wires), size)]
        return [row for part in parts for row in merge(part)]

    def merge_sort(wires: list[int]) -> list[int]:
        """Add the steps that sort wires already sorted in eights, and return the rows in order."""
        if len(wires) == 8:
            return wires
        half = len(wires) // 2
        if wires[half] == spare:
            return merge_sort(wires[:half]) + wires[half:]
        return merge(merge_sort(wires[:half]) + merge_sort(wires[half:])[::-1])

    n_wires = 1 << (height - 1).bit_length()
    wires = merge_sort([min(row, spare) for row in range(n_wires)])
    return Network(
        steps=np.array(_interleave_steps(steps, spare), np.int32).reshape(-1, 16) * LANES,
        order=np.array([*wires[:n], spare], np.int32) * LANES,
        height=height + 1,
    )


def _interleave_steps(steps: list[list[int]], spare: int) -> list[list[int]]:
    """Reorder a sorting network's steps so that each is far from those whose results it needs.

    Steps move only within groups whose rows stay in cache. The padding row `spare` is ignored.
    """
    sort_keys = []
    depth_of: dict[tuple[int, int], int] = {}
    for index, step in enumerate(steps):
        group = index // _STEPS_PER_GROUP
        rows = set(step) - {spare}
        depth = 1 + max(depth_of.get((group, row), 0) for row in rows)
        depth_of.update({(group, row): depth for row in rows})
        sort_keys.append((group, depth, index))
    return [steps[index] for *_, index in sorted(sort_keys)]


@inner
def _merge_four(a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return four vectors sorted lane by lane. They must rise and then fall, in any rotation."""
    a, b, c, d = minimum(a, c), minimum(b, d), maximum(a, c), maximum(b, d)
    return minimum(a, b), maximum(a, b), minimum(c, d), maximum(c, d)


@inner
def _sort_four(keys: Any) -> Any:
    """Load four consecutive vectors from `keys`, and return them sorted lane by lane."""
    a, b, c, d = load(keys, 0), load(keys, LANES), load(keys, 2 * LANES), load(keys, 3 * LANES)
    return _merge_four(minimum(a, b), maximum(a, b), maximum(c, d), minimum(c, d))


@inner
def _merge_eight(first: Any, second: Any) -> Any:
    """Return eight vectors sorted lane by lane, from two tuples of four.

    One after the other, the tuples must rise and then fall, in any rotation.
    """
    (a, b, c, d), (e, f, g, h) = first, second
    low = _merge_four(minimum(a, e), minimum(b, f), minimum(c, g), minimum(d, h))
    return low + _merge_four(maximum(a, e), maximum(b, f), maximum(c, g), maximum(d, h))


@inner
def sort(keys: Any, network: Network) -> None:
    """Sort each of the 16 columns of the tile at `keys`, in place, by running `network`.

    The rows past the data must hold the largest key. Afterwards, `network.order` says in which row
    each sorted position lies.
    """
    for offset in range(0, (network.height - 1) * LANES, 8 * LANES):
        h, g, f, e = _sort_four(advance(keys, offset + 4 * LANES))
        merged = _merge_eight(_sort_four(advance(keys, offset)), (e, f, g, h))
        for index in range(8):
            store(keys, offset + index * LANES, merged[index])
    for step in range(len(network.steps)):
        offsets = advance(pointer(network.steps), 16 * step)
        targets = eight(offsets, 8)
        merged = _merge_eight(
            (
                load(keys, offsets[0]),
                load(keys, offsets[1]),
                load(keys, offsets[2]),
                load(keys, offsets[3]),
            ),
            (
                load(keys, offsets[4]),
                load(keys, offsets[5]),
                load(keys, offsets[6]),
                load(keys, offsets[7]),
            ),
        )
        for index in range(8):
            store(keys, targets[index], merged[index])
