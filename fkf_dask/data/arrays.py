"""Matrices that the caller holds: NumPy arrays, SciPy sparse matrices and Dask arrays."""

from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode

from fkf_dask.data.matrix import (
    CompressedColumns,
    Edges,
    Matrix,
    chunk_sizes,
    dense,
    edges_by_weight,
)
from fkf_dask.errors import InputError
from fkf_dask.formats.containers.zarr_arrays import versions_of_arrays_in
from fkf_dask.storage.locations import digest

_ASSUMED_DENSITY = 0.1  # Of a Dask array's sparse blocks, which cannot be known without computing.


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
    if dtype.kind not in "biufmM":
        raise InputError(f"{what} has dtype {dtype}. Convert it to numbers, or pass a data frame.")


class _Held(Matrix):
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
    def __init__(self, matrix: Any) -> None:
        check_array(matrix.shape, matrix.dtype)
        self.matrix = matrix.tocsc()
        super().__init__(matrix.shape, matrix.dtype, self.matrix.indptr)

    def entries(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self.matrix.data[start:stop], self.matrix.indices[start:stop]

    def version(self) -> str:
        return digest(self.shape, self.matrix.data, self.matrix.indices, self.starts)


class DaskMatrix(Matrix):
    splittable = False
    read_copies = 2

    def __init__(self, array: da.Array) -> None:
        check_array(array.shape, array.dtype)
        if np.isnan(array.shape).any():  # After a lazy filter. Resolving sizes mutates, so copy.
            array = array.copy().compute_chunk_sizes()
        self.array, self.dtype, self.shape = array, array.dtype, array.shape
        self.chunks = (max(1, array.chunksize[0]), max(1, array.chunksize[1]))
        if hasattr(array._meta, "nnz"):
            self.density = _ASSUMED_DENSITY

    def read(self, rows: slice, columns: slice) -> Any:
        return self.array[rows, columns].compute()

    def columns(self, positions: np.ndarray) -> np.ndarray:
        meta = np.empty((0, 0), self.dtype)
        picked = self.array.map_blocks(_indexable, meta=self.array._meta)[:, np.asarray(positions)]
        return picked.map_blocks(dense, meta=meta).compute()

    def _own_edges(self, axis: int) -> Edges:
        return np.unique(np.cumsum((0, *self.array.chunks[axis])))

    def edges(self, width: int) -> Edges:
        own = self._own_edges(1)
        return own[edges_by_weight(own, width)]

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        return self._own_edges(0), self._own_edges(1)

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        array, chunks = self.array, (chunk_sizes(rows), chunk_sizes(columns))
        if array.chunks == chunks:
            return array
        if self.density is not None:
            array = array.map_blocks(_indexable, meta=array._meta)
        return array.rechunk(chunks, method="tasks")

    def version(self) -> str:
        # Dask names an array after its recipe, not its content: a file replaced in place keeps
        # its name. So look at the Zarr arrays in the graph, and at the first chunk's values.
        first = self.array.blocks[0, 0].compute()
        values = first.tocsc().data if hasattr(first, "tocsc") else np.asarray(first)
        return digest(self.array.name, versions_of_arrays_in(self.array.dask), values)


def _indexable(block: Any) -> Any:
    return block.tocsc() if type(block).__module__.startswith("scipy") else block
