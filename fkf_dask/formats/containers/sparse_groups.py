"""A compressed sparse matrix as three arrays in Zarr or HDF5, read a range of it at a time."""

from typing import Any

import numpy as np

from fkf_dask.base.errors import require
from fkf_dask.data.arrays import check_array
from fkf_dask.data.limits import check_shape
from fkf_dask.data.matrix import CompressedColumns, Matrix
from fkf_dask.data.views import Transposed
from fkf_dask.formats.containers.hdf5_arrays import Hdf5Array
from fkf_dask.formats.containers.variables import Stored
from fkf_dask.formats.containers.zarr_arrays import ZarrArray, locate
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location


def stored(node: Any, file: Location | None) -> Stored:
    """An array of a Zarr store, or of this HDF5 `file`."""
    return ZarrArray(node) if file is None else Hdf5Array(node, file)


def sparse_matrix(
    group: Any,
    file: Location | None,
    shape: tuple[int, int],
    by_rows: bool,
    names: tuple[str, str, str] = ("data", "indices", "indptr"),
) -> Matrix:
    """`by_rows` is CSR. Then the planner streams the matrix once into column order."""
    require("scipy.sparse", "sparse", "Reading a sparse matrix")
    check_shape(*shape, place := file or locate(group) or "X")
    with translate_errors(place):
        matrix = _StoredColumns(group, file, shape[::-1] if by_rows else shape, names)
    return Transposed(matrix) if by_rows else matrix


class _StoredColumns(CompressedColumns):
    def __init__(
        self, group: Any, file: Location | None, shape: tuple[int, int], names: tuple[str, str, str]
    ) -> None:
        self._data, self._indices, starts = (stored(group[name], file) for name in names)
        check_array(shape, self._data.dtype)
        if starts.shape != (shape[1] + 1,) or {
            len(a.shape) for a in (self._data, self._indices)
        } != {1}:
            raise ValueError("a sparse matrix's arrays do not fit its shape")
        count = min(self._data.shape[0], self._indices.shape[0])
        super().__init__(shape, self._data.dtype, starts.load(), count)
        self.location, self.name, self.read_copies = file or locate(group), group.name, 2
        self.chunk_bytes += 48 * self._data.chunks[0]
        self._data.check()
        self._indices.check()

    def entries(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self._data.get((slice(start, stop),)), self._indices.get((slice(start, stop),))

    def version(self) -> str:
        if self.location is None:
            return digest(self.starts, *self.entries(0, int(self.starts[-1])))
        return digest(super().version(), self.name)
