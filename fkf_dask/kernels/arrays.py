"""Convert blocks of data to native numbers, with NaN for a missing value, and lay them out."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

_TRANSPOSED_ROWS = 128  # At a time.
_LONG_ROW_BYTES = 1024
LINE_BYTES = 64  # A cache line.


def is_sparse(block: Any) -> bool:
    """Return whether the block is a sparse matrix, from SciPy or any other library."""
    return hasattr(block, "nnz")


def pieces_of(block: Any) -> Iterable[tuple[int, Any]]:
    """Return the pieces in which a block is read, as (index of first column, values) pairs.

    A block that is in memory is one piece.
    """
    return block.pieces() if hasattr(block, "pieces") else [(0, block)]


def as_numbers(block: Any) -> Any:
    """Convert a block to a numeric array in native byte order, or to a canonical CSC matrix.

    Masked values and NaT become NaN. The values of each column keep their order, but are replaced
    by ranks where NaN is needed and no float type holds them exactly.
    """
    if is_sparse(block):
        if getattr(block, "fill_value", 0) != 0:
            return as_numbers(block.todense())
        matrix = (block.to_scipy_sparse() if hasattr(block, "to_scipy_sparse") else block).tocsc()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix
    values = np.asarray(block)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    missing = np.ma.getmask(block)
    if values.dtype.kind in "mM":
        missing = missing | np.isnat(values)
        values = values.view(np.int64)
    if not missing.any():
        return values
    dtype = float_type(values)
    return np.where(missing, np.nan, _ranks(values) if dtype is None else values.astype(dtype))


def columns_of(block: Any, start: int, stop: int) -> Any:
    """Return a view of columns `start` to `stop` of a block. A sparse one must be canonical CSC.

    SciPy's slicing would look at each value's row, twice, and its constructor would copy them.
    """
    if not is_sparse(block):
        return block[:, start:stop]
    starts = block.indptr[start : stop + 1]
    entries = slice(starts[0], starts[-1])
    panel = type(block)((block.shape[0], len(starts) - 1), dtype=block.dtype)
    panel.data, panel.indices = block.data[entries], block.indices[entries]
    panel.indptr = starts - starts[0]
    panel.has_canonical_format = True
    return panel


def float_type(values: np.ndarray) -> type | None:
    """Return float32 or else float64, if it is sure to hold all the values exactly; or None."""
    if values.dtype.kind == "f":
        return {2: np.float32, 4: np.float32, 8: np.float64}.get(values.itemsize)
    if values.itemsize <= 2:
        return np.float32
    largest = max(-int(values.min(initial=0)), int(values.max(initial=0)))
    if largest <= 2**24:
        return np.float32
    return np.float64 if largest <= 2**53 else None


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return each value's rank among the array's distinct values, as a float. NaN stays NaN."""
    ranks = np.unique(values, return_inverse=True)[1].reshape(values.shape)
    return np.where(values != values, np.nan, ranks)


def by_column(block: np.ndarray) -> np.ndarray:
    """Return the block's transpose as a C-contiguous array, of shape (columns, rows).

    If that takes a copy, it is made a few rows at a time, so that they stay in cache.
    """
    if block.flags.f_contiguous:
        return block.T
    transposed = np.empty(block.shape[::-1], block.dtype)
    for top in range(0, len(block), _TRANSPOSED_ROWS):
        transposed[:, top : top + _TRANSPOSED_ROWS] = block[top : top + _TRANSPOSED_ROWS].T
    return transposed


def by_row(block: np.ndarray) -> np.ndarray:
    """Return the block in a memory layout from which whole rows are fetched fast.

    Long contiguous rows are left where they are. Any other block is made C-contiguous, since short
    rows are best read in their order first.
    """
    contiguous_rows = block.strides[1] == block.itemsize
    if contiguous_rows and block.shape[1] * block.itemsize >= _LONG_ROW_BYTES:
        return block
    return by_column(block.T)


def take_rows(block: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return a copy of the given rows of a block, which `by_row` should have laid out.

    `take` is faster than indexing, but would copy all of a strided block.
    """
    return block.take(rows, axis=0) if block.flags.c_contiguous else block[rows]


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return zeros that start on a cache line. A vector may be read past their end."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(n_bytes + 2 * LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % LINE_BYTES
    return raw[start : start + n_bytes].view(dtype).reshape(shape)


def has_missing(values: np.ndarray) -> bool:
    """Return whether any of the values is NaN."""
    return values.dtype.kind == "f" and bool(np.isnan(values.min(initial=0)))


def missing_counts(block: Any) -> np.ndarray:
    """Count the NaN values in each column of a dense or CSC block."""
    counts = np.zeros(block.shape[1], np.uint32)
    if is_sparse(block):
        if has_missing(block.data):
            counts[:] = np.diff(np.searchsorted(np.flatnonzero(np.isnan(block.data)), block.indptr))
    elif has_missing(block):
        np.add.reduce(np.isnan(block).view(np.uint8), axis=0, dtype=np.uint32, out=counts)
    return counts


def differs_from_previous(keys: np.ndarray) -> np.ndarray:
    """Flag the sorted keys that begin a run of equal ones."""
    differs = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=differs[1:])
    return differs


def order_keys(values: np.ndarray) -> np.ndarray:
    """Return signed integers that sort as the values do, with NaN lowest and -0.0 equal to 0.0."""
    kind = values.dtype.kind
    size = values.itemsize
    signed: Any = np.int32 if size <= 4 else np.int64
    lowest, highest = np.iinfo(signed).min, np.iinfo(signed).max
    if kind == "u" and size >= 4:
        return values.view(signed) ^ lowest
    if kind != "f":
        return values.astype(signed)
    if size not in (4, 8):
        return order_keys(values.astype(np.float32) if size == 2 else _ranks(values))
    keys = values.view(signed).copy(order="K")
    any_missing = has_missing(keys.view(values.dtype))
    # Turn a float's sign and magnitude into two's complement.
    sign = keys >> (8 * size - 1)
    keys &= highest
    keys ^= sign
    keys -= sign
    if any_missing:
        np.copyto(keys, lowest, where=np.isnan(values))
    return keys
