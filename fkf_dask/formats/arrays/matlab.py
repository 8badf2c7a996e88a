"""MATLAB's `.mat` files: through SciPy up to version 7, and as HDF5 for version 7.3."""

import math
from typing import Any

import numpy as np

from fkf_dask.data.arrays import ArrayMatrix, SparseMatrix, check_array
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import check_fits_in_memory
from fkf_dask.data.matrix import Matrix
from fkf_dask.formats.containers import groups
from fkf_dask.formats.containers.hdf5_arrays import Hdf5Array, opened
from fkf_dask.formats.containers.sparse_groups import sparse_matrix
from fkf_dask.formats.containers.variables import Variable
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location


def read(source: Source, reading: Reading) -> Dataset:
    from scipy.io import loadmat, whosmat

    with source.location.open() as file, translate_errors(source):
        sizes = [
            shape[-1] if kind == "sparse" else math.prod(shape) for _, shape, kind in whosmat(file)
        ]
        check_fits_in_memory(sum(sizes), f"Loading {source}")
        contents = loadmat(file)
        arrays = {name: _plain(value) for name, value in contents.items() if name[:2] != "__"}
    variables = {name: _Loaded(values) for name, values in arrays.items() if values is not None}
    return groups.read(variables, reading, source)


def _plain(value: Any) -> Any:
    """Numbers as they are, a cell array of texts as a vector, and None for a structure."""
    if value.dtype == object:
        texts = [cell for cell in value.flat if cell.dtype.kind == "U" and cell.size <= 1]
        return np.array(["".join(text) for text in texts]) if len(texts) == value.size else None
    return None if value.dtype.names else value


class _Loaded(Variable):
    def __init__(self, values: Any) -> None:
        self._values, self.shape, self.dtype = values, values.shape, values.dtype

    def load(self) -> np.ndarray:
        return (
            SparseMatrix(self._values).whole().toarray()
            if hasattr(self._values, "nnz")
            else self._values
        )

    def matrix(self, axis: int) -> Matrix:
        if hasattr(self._values, "nnz"):
            return SparseMatrix(self._values, turned=axis == 1)
        return ArrayMatrix(self._values.T if axis == 1 else self._values)


def read_hdf5(source: Source, reading: Reading) -> Dataset:
    with opened(source.location) as root, translate_errors(source):
        variables = {
            name: _InHdf5(node, source.location)
            for name, node in root.items()
            if "MATLAB_sparse" in node.attrs
            or (
                hasattr(node, "shape")
                and node.attrs.get("MATLAB_class") != b"char"
                and _is_readable(node)
            )
        }
        return groups.read(variables, reading, source)


def _is_readable(node: Any) -> bool:
    if node.dtype != object:
        return node.dtype.names is None
    return all(node.file[cell].attrs.get("MATLAB_class") == b"char" for cell in node[...].flat)


class _InHdf5(Variable):
    """MATLAB's arrays are column-major, so HDF5 sees their axes in reverse."""

    def __init__(self, node: Any, location: Location) -> None:
        self._node, self._location = node, location
        if "MATLAB_sparse" in node.attrs:
            self.shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            self.dtype = node["data"].dtype
        else:
            self.shape, self.dtype = node.shape[::-1], node.dtype

    def load(self) -> np.ndarray:
        if "MATLAB_sparse" in self._node.attrs:
            return self.matrix(0).whole().toarray()
        if self.dtype != object:
            return self._node[...]
        cells = (self._node.file[cell] for cell in self._node[...].flat)
        return np.array(
            [
                "" if "MATLAB_empty" in c.attrs else c[...].tobytes().decode("utf-16-le")
                for c in cells
            ]
        )

    def matrix(self, axis: int) -> Matrix:
        if "MATLAB_sparse" not in self._node.attrs:
            check_array(self.shape, self.dtype)
            return Hdf5Array(self._node, self._location).matrix(1 - axis)
        n, p = self.shape[::-1] if axis else self.shape
        return sparse_matrix(self._node, self._location, (n, p), bool(axis), ("data", "ir", "jc"))
