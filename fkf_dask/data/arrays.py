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


def check_array(shape: tuple[int, ...], dtype: np.dtype, what: object = "X") -> None:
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
    if dtype.kind not in "biufmM" or (
        dtype.kind == "M" and np.datetime_data(dtype)[0] == "generic"
    ):
        raise InputError(f"{what} has dtype {dtype}. Convert it to numbers, or pass a data frame.")


def check_indices(matrix: Any) -> None:
    """SciPy's compiled code trusts a sparse matrix's indices, and crashes on wrong ones."""
    if hasattr(matrix, "check_format"):
        with translate_errors("the sparse matrix"):
            if (np.diff(matrix.indptr) < 0).any():  # SciPy's own check skips this, if it ends in 0.
                raise ValueError("its index goes backwards")
            copy.copy(matrix).check_format(full_check=True)


class _Held(Matrix):
    is_in_memory = True

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        """On a cluster, each block is a node of its own, so that it goes to one worker only."""
        if not remote:
            return super().to_dask(rows, columns, name, remote)
        graph = {
            (name, i, j): DataNode((name, i, j), self.read(slice(*down), slice(*across)))
            for i, down in enumerate(pairwise(rows.tolist()))
            for j, across in enumerate(pairwise(columns.tolist()))
        }
        chunks = (chunk_sizes(rows), chunk_sizes(columns))
        return da.Array(graph, name, chunks, meta=np.empty((0, 0), self.dtype))


class ArrayMatrix(_Held):
    def __init__(self, array: np.ndarray, ours: bool = False) -> None:
        """`ours` says that we made the array, so it counts against the memory budget."""
        check_array(array.shape, array.dtype)
        self.array, self.dtype = array, array.dtype
        self.shape, self.chunks = (array.shape[0], array.shape[1]), (array.shape[0], 1)
        self.resident_bytes = array.nbytes if ours else 0

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.array[rows, columns]

    def version(self) -> str:
        return digest(self.array)


class SparseMatrix(_Held, CompressedColumns):
    def __init__(self, matrix: Any, turned: bool = False) -> None:
        check_array(matrix.shape, matrix.dtype)
        n, p = matrix.shape[::-1] if turned else matrix.shape
        check_shape(n, p, "The sparse matrix")
        check_fits_in_memory(32 * p, f"A sparse matrix of {p:,} features")
        check_indices(matrix)
        self.matrix = (matrix.T if turned else matrix).tocsc()
        super().__init__(self.matrix.shape, matrix.dtype, self.matrix.indptr, len(self.matrix.data))

    def entries(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self.matrix.data[start:stop], self.matrix.indices[start:stop]

    def version(self) -> str:
        return digest(self.shape, self.matrix.data, self.matrix.indices, self.starts)
