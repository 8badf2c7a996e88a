"""Read a compressed sparse matrix (CSR or CSC) in part, from three arrays in Zarr or HDF5."""

from typing import Any

import numpy as np

from fkf_dask.base.errors import require
from fkf_dask.data.arrays import check_array
from fkf_dask.data.limits import check_shape
from fkf_dask.data.matrix import CompressedColumns, Matrix
from fkf_dask.data.views import Transposed
from fkf_dask.formats.containers.hdf5_arrays import Hdf5Array
from fkf_dask.formats.containers.variables import StoredVariable
from fkf_dask.formats.containers.zarr_arrays import ZarrArray, locate
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location

_READ_BYTES_PER_ENTRY = 48  # The memory allowed for reading each value of one stored chunk.


def wrap_array(node: Any, file: Location | None) -> StoredVariable:
    """Wrap an array for partial reads: a dataset of the HDF5 `file`, or Zarr's if that is None."""
    return ZarrArray(node) if file is None else Hdf5Array(node, file)


def sparse_matrix(
    group: Any,
    file: Location | None,
    shape: tuple[int, int],
    by_rows: bool,
    names: tuple[str, str, str] = ("data", "indices", "indptr"),
) -> Matrix:
    """Return a lazy matrix over the compressed sparse arrays in a Zarr or HDF5 `group`.

    `file` is the HDF5 file, or None for Zarr. `names` are the arrays of the values, of their
    indices, and of where each row or column starts. `by_rows` means CSR and not CSC; the planner
    then streams the matrix once into column order.
    """
    require("scipy.sparse", "sparse", "Reading a sparse matrix")
    source = file or locate(group) or "X"
    check_shape(*shape, source)
    with translate_errors(source):
        matrix = _StoredColumns(group, file, shape[::-1] if by_rows else shape, names)
    return Transposed(matrix) if by_rows else matrix


class _StoredColumns(CompressedColumns):
    """A CSC matrix in a Zarr or HDF5 group, of which only the columns' starts are in memory."""

    def __init__(
        self, group: Any, file: Location | None, shape: tuple[int, int], names: tuple[str, str, str]
    ) -> None:
        self._data, self._indices, starts = (wrap_array(group[name], file) for name in names)
        check_array(shape, self._data.dtype)
        are_vectors = len(self._data.shape) == len(self._indices.shape) == 1
        if starts.shape != (shape[1] + 1,) or not are_vectors:
            raise ValueError("a sparse matrix's arrays do not fit its shape")
        count = min(self._data.shape[0], self._indices.shape[0])
        super().__init__(shape, self._data.dtype, starts.load(), count)
        self.location = file or locate(group)
        self.name = group.name
        self.read_copies = 2
        self.chunk_bytes += _READ_BYTES_PER_ENTRY * self._data.chunks[0]
        self._data.check()
        self._indices.check()

    def entries(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self._data.get((slice(start, stop),)), self._indices.get((slice(start, stop),))

    def version(self) -> str:
        if self.location is None:
            return digest(self.starts, *self.entries(0, int(self.starts[-1])))
        return digest(super().version(), self.name)
