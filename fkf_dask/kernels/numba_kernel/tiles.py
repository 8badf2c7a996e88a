"""Copy 16 columns of a block into cache as floats, and turn floats into integer keys."""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.numba_kernel.jit import inner, shared
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    advance,
    convert,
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

#: A block's type is a number here, and not a type to compile for. So one compilation serves all.
KINDS = [np.dtype(name) for name in ("f4", "f8", "i4", "u2", "i2", "u1", "i1")]
FLOAT64 = 1


class Block(NamedTuple):
    """Where a block lies, so that one compiled function serves every memory order."""

    address: int
    kind: int
    itemsize: int
    row_step: int  # In values, as is the next.
    column_step: int
    n: int  # The most values in a column.
    width: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Block":
        row_step, column_step = (stride // values.itemsize for stride in values.strides)
        kind = KINDS.index(values.dtype)
        return cls(values.ctypes.data, kind, values.itemsize, row_step, column_step, *values.shape)


@shared
def value_at(address: int, kind: int, index: int) -> float:
    if kind == 0:
        return np.float64(pointer_at(np.float32, address)[index])
    if kind == 1:
        return pointer_at(np.float64, address)[index]
    if kind == 2:
        return np.float64(pointer_at(np.int32, address)[index])
    if kind == 3:
        return np.float64(pointer_at(np.uint16, address)[index])
    if kind == 4:
        return np.float64(pointer_at(np.int16, address)[index])
    if kind == 5:
        return np.float64(pointer_at(np.uint8, address)[index])
    return np.float64(pointer_at(np.int8, address)[index])


@inner
def _vector_at(address: int, kind: int, like: Any) -> Any:
    if kind == 0:
        return convert(load(pointer_at(np.float32, address), 0), like)
    if kind == 1:
        return convert(load(pointer_at(np.float64, address), 0), like)
    if kind == 2:
        return convert(load(pointer_at(np.int32, address), 0), like)
    if kind == 3:
        return convert(load(pointer_at(np.uint16, address), 0), like)
    if kind == 4:
        return convert(load(pointer_at(np.int16, address), 0), like)
    if kind == 5:
        return convert(load(pointer_at(np.uint8, address), 0), like)
    return convert(load(pointer_at(np.int8, address), 0), like)


@inner
def copy_tile(block: Block, first: int, tile: Any, stride: int, square: Any) -> None:
    """Copy up to 16 columns from `first` on: side by side if `stride` is 1, else that far apart.

    `square` has room for 16 vectors.
    """
    row_step, column_step, n, size = block.row_step, block.column_step, block.n, block.itemsize
    source = block.address + first * column_step * size
    width = min(LANES, block.width - first)
    tile_row_step = LANES if stride == 1 else 1
    done = 0
    if width == LANES and (row_step == 1 or column_step == 1):
        done = n - n % LANES
        step = (row_step if column_step == 1 else column_step) * size
        tile_step = LANES if stride == 1 else stride
        turn = (column_step == 1) != (stride == 1)
        # Short columns want the next tiles' lines early; tall ones, those of the rows to come.
        ahead = 2 * LANES * (column_step if n <= 2048 else row_step) * size
        for row in range(0, done, LANES):
            start, target = source + row * row_step * size, advance(tile, row * tile_row_step)
            lines, spacing = (square, LANES) if turn else (target, tile_step)
            for line in range(LANES):
                coming = pointer_at(np.uint8, start + line * step + ahead)
                prefetch(coming, 0)
                prefetch(coming, LANES // 2 * size)
                prefetch(coming, LANES * size - 1)
                store(lines, line * spacing, _vector_at(start + line * step, block.kind, tile))
            if turn:
                transpose(square, LANES, target, tile_step)
    for row in range(done, n):
        if width == LANES and column_step == 1 and stride == 1:
            start = source + row * row_step * size
            prefetch(pointer_at(np.uint8, start), 2 * LANES * size)
            store(tile, row * LANES, _vector_at(start, block.kind, tile))
            continue
        for lane in range(width):
            value = value_at(source, block.kind, row * row_step + lane * column_step)
            tile[row * tile_row_step + lane * stride] = value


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
