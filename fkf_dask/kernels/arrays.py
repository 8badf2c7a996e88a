"""Bring a block of any supported kind to native numbers, with NaN for a missing value."""

from collections.abc import Iterable
from typing import Any

import numpy as np


def is_sparse(block: Any) -> bool:
    return hasattr(block, "nnz")


def pieces_of(block: Any) -> Iterable[tuple[int, Any]]:
    """Each one's first column, and its values. A block that is in memory is one piece."""
    return block.pieces() if hasattr(block, "pieces") else [(0, block)]


def as_numbers(block: Any) -> Any:
    """A native-order array or a canonical CSC matrix, with the same order in each column."""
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
        missing, values = missing | np.isnat(values), values.view(np.int64)
    if not missing.any():
        return values
    exact = float_type(values)
    return np.where(missing, np.nan, _ranks(values) if exact is None else values.astype(exact))


def sparse_columns(block: Any, start: int, stop: int) -> Any:
    """Of a canonical CSC matrix. SciPy's own slicing would look at each value's row, twice."""
    starts = block.indptr[start : stop + 1]
    own = slice(starts[0], starts[-1])
    arrays = (block.data[own], block.indices[own], starts - starts[0])
    panel = type(block)(arrays, shape=(block.shape[0], len(starts) - 1))
    panel.has_canonical_format = True
    return panel


def float_type(values: np.ndarray) -> type | None:
    """float32 or float64, if it holds every one of these values exactly."""
    if values.dtype.kind == "f":
        return {2: np.float32, 4: np.float32, 8: np.float64}.get(values.itemsize)
    if values.itemsize <= 2:
        return np.float32
    largest = max(-int(values.min(initial=0)), int(values.max(initial=0)))
    return np.float32 if largest <= 2**24 else np.float64 if largest <= 2**53 else None


def _ranks(values: np.ndarray) -> np.ndarray:
    ranks = np.unique(values, return_inverse=True)[1].reshape(values.shape)
    return np.where(values != values, np.nan, ranks)


def by_column(block: np.ndarray) -> np.ndarray:
    """The transpose, made contiguous in squares that stay in cache."""
    if block.flags.f_contiguous:
        return block.T
    turned = np.empty(block.shape[::-1], block.dtype)
    for top in range(0, len(block), 128):
        turned[:, top : top + 128] = block[top : top + 128].T
    return turned


def by_row(block: np.ndarray) -> np.ndarray:
    """In a form from which rows are fetched fast. Short ones are best read in their order first."""
    long = block.strides[1] == block.itemsize and block.shape[1] * block.itemsize >= 1024
    return block if long else by_column(block.T)


def taken(block: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """These rows of a block `by_row`. `take` is the faster, but would copy all of a strided one."""
    return block.take(rows, axis=0) if block.flags.c_contiguous else block[rows]


def has_missing(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and bool(np.isnan(values.min(initial=0)))


def missing_counts(block: Any) -> np.ndarray:
    """How many values each column lacks."""
    counts = np.zeros(block.shape[1], np.uint32)
    if is_sparse(block):
        if has_missing(block.data):
            counts[:] = np.diff(np.searchsorted(np.flatnonzero(np.isnan(block.data)), block.indptr))
    elif has_missing(block):
        np.add.reduce(np.isnan(block).view(np.uint8), axis=0, dtype=np.uint32, out=counts)
    return counts


def order_keys(values: np.ndarray) -> np.ndarray:
    """Signed integers in the values' order: NaN lowest, and one key for both zeros."""
    kind, size = values.dtype.kind, values.itemsize
    signed: Any = np.int32 if size <= 4 else np.int64
    lowest, highest = np.iinfo(signed).min, np.iinfo(signed).max
    if kind == "u" and size >= 4:
        return values.view(signed) ^ lowest
    if kind != "f":
        return values.astype(signed)
    if size not in (4, 8):
        return order_keys(values.astype(np.float32) if size == 2 else _ranks(values))
    keys = values.view(signed).copy(order="K")
    missing = has_missing(keys.view(values.dtype))
    sign = keys >> (8 * size - 1)
    keys &= highest
    keys ^= sign
    keys -= sign
    if missing:
        np.copyto(keys, lowest, where=np.isnan(values))
    return keys
