"""Copy 16 columns of a float block into cache, and turn them into integer keys."""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.numba_kernel.jit import inner
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    advance,
    infinity_bits,
    load,
    minimum,
    pointer_at,
    prefetch,
    splat,
    store,
    transpose,
    where,
)


class Block(NamedTuple):
    """Where a block lies, so that one compiled function serves every memory order."""

    address: int
    row_step: int  # In values, as is the next.
    column_step: int
    n: int  # The most values in a column.
    width: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Block":
        row_step, column_step = (stride // values.itemsize for stride in values.strides)
        return cls(values.ctypes.data, row_step, column_step, *values.shape)


class Rows(NamedTuple):
    """Keys, and the cells of the same rows: two arrays, two pointers or two vectors."""

    keys: Any
    cells: Any


@inner
def copy_tile(block: Block, first: int, tile: Any, stride: int) -> None:
    """Copy up to 16 columns from `first` on: side by side if `stride` is 1, else that far apart."""
    row_step, column_step, n = block.row_step, block.column_step, block.n
    source = advance(pointer_at(tile, block.address), first * column_step)
    width = min(LANES, block.width - first)
    tile_row_step = LANES if stride == 1 else 1
    done = 0
    if width == LANES and (row_step == 1 or column_step == 1):
        done = n - n % LANES
        step = row_step if column_step == 1 else column_step
        tile_step = LANES if stride == 1 else stride
        turn = (column_step == 1) != (stride == 1)
        # Short columns want the next tiles' lines early; tall ones, those of the rows to come.
        ahead = 2 * LANES * column_step if n <= 2048 else 2 * LANES * row_step
        for row in range(0, done, LANES):
            square, target = advance(source, row * row_step), advance(tile, row * tile_row_step)
            for line in range(LANES):
                prefetch(square, ahead + line * step)
                prefetch(square, ahead + line * step + LANES // 2)
            if turn:
                transpose(square, step, target, tile_step)
            else:
                for line in range(LANES):
                    store(target, line * tile_step, load(square, line * step))
    for row in range(done, n):
        prefetch(source, row * row_step + 2 * LANES * column_step)
        for lane in range(width):
            tile[row * tile_row_step + lane * stride] = source[row * row_step + lane * column_step]


@inner
def to_keys(keys: Any, count: int) -> Any:
    """Turn the bits of floats into integers in the same order: NaN lowest, both zeros 0.

    Runs on to the end of the last vector, and returns the number of NaNs in each lane.
    """
    infinity = splat(keys, infinity_bits(keys))
    zero = missing = splat(keys, 0)
    for index in range(0, count, LANES):
        bits = load(keys, index)
        magnitude = minimum(bits & (infinity | (infinity - 1)), infinity + 1)
        store(keys, index, where((bits < 0) | (magnitude > infinity), zero - magnitude, magnitude))
        missing = where(magnitude > infinity, missing + 1, missing)
    return missing
