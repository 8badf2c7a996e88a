"""Matrices in the driver's memory: NumPy arrays and SciPy sparse matrices."""

import copy
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode

from fkf_dask.base.errors import InputError
from fkf_dask.data.limits import check_fits_in_memory, check_shape
from fkf_dask.data.matrix import (
    CompressedColumns,
    Edges,
    Matrix,
    chunk_sizes,
)
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import translate_errors

_BYTES_FOR_A_SPARSE_COLUMN = 32  # What the driver needs for each column, even an empty one.


def check_array(shape: tuple[int, ...], dtype: np.dtype, what: object = "X") -> None:
    """Raise `InputError` unless an array has two dimensions and holds real numbers or times.

    Booleans count as numbers. `what` names the array in the message.
    """
    if len(shape) != 2:
        raise InputError(
            f"{what} has shape {tuple(shape)}, but must have two dimensions: samples and features. "
            "Reshape it."
        )
    if dtype.kind == "c":
        raise InputError(
            f"{what} holds complex values, which have no order. "
            "Screen their real parts, imaginary parts or absolute values."
        )
    is_date_without_unit = dtype.kind == "M" and np.datetime_data(dtype)[0] == "generic"
    if dtype.kind not in "biufmM" or is_date_without_unit:
        raise InputError(f"{what} has dtype {dtype}. Convert it to numbers, or pass a data frame.")


def check_indices(matrix: Any) -> None:
    """Raise `InputError` if a compressed SciPy sparse matrix has invalid index arrays.

    SciPy's compiled code trusts the indices, and crashes on wrong ones.
    """
    if hasattr(matrix, "check_format"):
        with translate_errors("the sparse matrix"):
            if (np.diff(matrix.indptr) < 0).any():  # SciPy's own check skips this, if it ends in 0.
                raise ValueError("its index goes backwards")
            copy.copy(matrix).check_format(full_check=True)


class _InMemoryMatrix(Matrix):
    """The base class of matrices whose values are all in the driver's memory."""

    is_in_memory = True

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        """Return the matrix as a Dask array whose chunks have these row and column edges.

        For a cluster (`remote`), each block is a separate graph node, which only one worker gets.
        """
        if not remote:
            return super().to_dask(rows, columns, name, remote)
        graph = {
            (name, i, j): DataNode((name, i, j), self.read(slice(*row_span), slice(*column_span)))
            for i, row_span in enumerate(pairwise(rows.tolist()))
            for j, column_span in enumerate(pairwise(columns.tolist()))
        }
        chunks = (chunk_sizes(rows), chunk_sizes(columns))
        return da.Array(graph, name, chunks, meta=np.empty((0, 0), self.dtype))


class ArrayMatrix(_InMemoryMatrix):
    """A `Matrix` that wraps a two-dimensional NumPy array.

    `ours` says that this package made the array, so that it counts against the memory budget.
    """

    def __init__(self, array: np.ndarray, ours: bool = False) -> None:
        check_array(array.shape, array.dtype)
        self.array = array
        self.dtype = array.dtype
        self.shape = (array.shape[0], array.shape[1])
        self.chunks = (array.shape[0], 1)
        self.resident_bytes = array.nbytes if ours else 0

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.array[rows, columns]

    def columns(self, positions: np.ndarray) -> np.ndarray:
        picked = self.array[:, positions]
        return picked if np.ma.is_masked(picked) else np.ma.getdata(picked)

    def version(self) -> str:
        return digest(self.array)


class SparseMatrix(_InMemoryMatrix, CompressedColumns):
    """A `Matrix` that wraps a SciPy sparse matrix, which it converts to CSC form.

    `turned` says that the given matrix has its features in rows, and is to be transposed.
    """

    def __init__(self, matrix: Any, turned: bool = False) -> None:
        check_array(matrix.shape, matrix.dtype)
        n, p = matrix.shape[::-1] if turned else matrix.shape
        check_shape(n, p, "The sparse matrix")
        check_fits_in_memory(_BYTES_FOR_A_SPARSE_COLUMN * p, f"A sparse matrix of {p:,} features")
        check_indices(matrix)
        self.matrix = (matrix.T if turned else matrix).tocsc()
        super().__init__(self.matrix.shape, matrix.dtype, self.matrix.indptr, len(self.matrix.data))

    def entries(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self.matrix.data[start:stop], self.matrix.indices[start:stop]

    def columns(self, positions: np.ndarray) -> np.ndarray:
        return self.matrix[:, positions].toarray(order="F")

    def version(self) -> str:
        return digest(self.shape, self.matrix.data, self.matrix.indices, self.starts)
