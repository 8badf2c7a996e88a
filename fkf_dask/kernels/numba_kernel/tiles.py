"""Copy 16 columns of a block into cache as floats, and turn floats into integer keys."""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.numba_kernel.jit import inner, out_of_line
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

#: The dtypes that compiled code reads. A block's *kind* is its dtype's index here. That is a number
#: and not a type to compile for, so one compilation serves all.
KINDS = [np.dtype(name) for name in ("f4", "f8", "i4", "u2", "i2", "u1", "i1")]
FLOAT32, FLOAT64, _INT32, _UINT16, _INT16, _UINT8, _INT8 = range(len(KINDS))
_MOST_SHORT_ROWS = 2048  # Up to here, a column counts as short when prefetching.


class Block(NamedTuple):
    """The address, dtype, strides and shape of a block of columns, as plain integers.

    With these, one compiled function serves every dtype and memory order.
    """

    address: int
    kind: int  # The index of its dtype in `KINDS`.
    itemsize: int
    row_step: int  # In values, as is the next.
    column_step: int
    n: int  # The most values in a column.
    width: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Block":
        """Describe a (rows, columns) array, which the caller must keep alive meanwhile."""
        row_step, column_step = (stride // values.itemsize for stride in values.strides)
        kind = KINDS.index(values.dtype)
        return cls(values.ctypes.data, kind, values.itemsize, row_step, column_step, *values.shape)


@out_of_line
def value_at(address: int, kind: int, index: int) -> float:
    """Return, as float64, element `index` of the array of dtype `KINDS[kind]` at `address`."""
    if kind == FLOAT32:
        return np.float64(pointer_at(np.float32, address)[index])
    if kind == FLOAT64:
        return pointer_at(np.float64, address)[index]
    if kind == _INT32:
        return np.float64(pointer_at(np.int32, address)[index])
    if kind == _UINT16:
        return np.float64(pointer_at(np.uint16, address)[index])
    if kind == _INT16:
        return np.float64(pointer_at(np.int16, address)[index])
    if kind == _UINT8:
        return np.float64(pointer_at(np.uint8, address)[index])
    return np.float64(pointer_at(np.int8, address)[index])


@inner
def _vector_at(address: int, kind: int, like: Any) -> Any:
    """Load 16 values of dtype `KINDS[kind]` from `address`, as the element type of `like`."""
    if kind == FLOAT32:
        return convert(load(pointer_at(np.float32, address), 0), like)
    if kind == FLOAT64:
        return convert(load(pointer_at(np.float64, address), 0), like)
    if kind == _INT32:
        return convert(load(pointer_at(np.int32, address), 0), like)
    if kind == _UINT16:
        return convert(load(pointer_at(np.uint16, address), 0), like)
    if kind == _INT16:
        return convert(load(pointer_at(np.int16, address), 0), like)
    if kind == _UINT8:
        return convert(load(pointer_at(np.uint8, address), 0), like)
    return convert(load(pointer_at(np.int8, address), 0), like)


@inner
def copy_tile(block: Block, first: int, tile: Any, stride: int, square: Any) -> None:
    """Copy up to 16 columns of `block`, from column `first` on, into the floats at `tile`.

    If `stride` is 1, the columns lie side by side, as a vector for each row. If not, each column is
    contiguous, and they start `stride` elements apart. `square` is scratch room for 16 vectors.
    """
    row_step, column_step = block.row_step, block.column_step
    n = block.n
    itemsize = block.itemsize
    source = block.address + first * column_step * itemsize
    width = min(LANES, block.width - first)
    tile_row_step = LANES if stride == 1 else 1
    done = 0
    if width == LANES and (row_step == 1 or column_step == 1):
        done = n - n % LANES
        step = (row_step if column_step == 1 else column_step) * itemsize
        tile_step = LANES if stride == 1 else stride
        transposing = (column_step == 1) != (stride == 1)
        # Short columns want the next tiles' lines early; tall ones, those of the rows to come.
        ahead = 2 * LANES * (column_step if n <= _MOST_SHORT_ROWS else row_step) * itemsize
        for row in range(0, done, LANES):
            start = source + row * row_step * itemsize
            target = advance(tile, row * tile_row_step)
            lines, spacing = (square, LANES) if transposing else (target, tile_step)
            for line in range(LANES):
                upcoming = pointer_at(np.uint8, start + line * step + ahead)
                prefetch(upcoming, 0)
                prefetch(upcoming, LANES // 2 * itemsize)
                prefetch(upcoming, LANES * itemsize - 1)
                store(lines, line * spacing, _vector_at(start + line * step, block.kind, tile))
            if transposing:
                transpose(square, LANES, target, tile_step)
    for row in range(done, n):
        if width == LANES and column_step == 1 and stride == 1:
            start = source + row * row_step * itemsize
            prefetch(pointer_at(np.uint8, start), 2 * LANES * itemsize)
            store(tile, row * LANES, _vector_at(start, block.kind, tile))
            continue
        for lane in range(width):
            value = value_at(source, block.kind, row * row_step + lane * column_step)
            tile[row * tile_row_step + lane * stride] = value


@inner
def to_keys(keys: Any, count: int) -> Any:
    """Turn the bits of `count` floats, in place, into integers that sort in the same order.

    NaN becomes the lowest, and both zeros become 0. Runs on to the end of the last vector, and
    returns the number of NaNs in each lane.
    """
    infinity = splat(keys, infinity_bits(keys))
    zero = missing = splat(keys, 0)
    for index in range(0, count, LANES):
        bits = load(keys, index)
        magnitude = minimum(bits & (infinity | (infinity - 1)), infinity + 1)
        store(keys, index, where((bits < 0) | (magnitude > infinity), zero - magnitude, magnitude))
        missing = where(magnitude > infinity, missing + 1, missing)
    return missing
