"""Read MATLAB's `.mat` files: through SciPy up to version 7, and as HDF5 for version 7.3."""

import math
from typing import Any

import numpy as np

from fkf_dask.data.arrays import ArrayMatrix, SparseMatrix, check_array
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import check_fits_in_memory
from fkf_dask.data.matrix import Matrix
from fkf_dask.formats.containers import groups
from fkf_dask.formats.containers.hdf5_arrays import Hdf5Array, open_hdf5
from fkf_dask.formats.containers.sparse_groups import sparse_matrix
from fkf_dask.formats.containers.variables import Variable
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location


def read(source: Source, reading: Reading) -> Dataset:
    """Load a `.mat` file of version 5 to 7 whole, and find the matrix and its labels in it."""
    from scipy.io import loadmat, whosmat

    with source.location.open() as file, translate_errors(source):
        sizes = [
            shape[-1] if kind == "sparse" else math.prod(shape) for _, shape, kind in whosmat(file)
        ]
        check_fits_in_memory(sum(sizes), f"Loading {source}")
        contents = loadmat(file)
        arrays = {
            name: _as_plain_array(value)
            for name, value in contents.items()
            if not name.startswith("__")  # SciPy's notes on the file.
        }
    variables = {
        name: _LoadedVariable(values) for name, values in arrays.items() if values is not None
    }
    return groups.read(variables, reading, source)


def _as_plain_array(value: Any) -> Any:
    """Return a value that SciPy loaded from MATLAB as a plain array, or None if it cannot be one.

    Numbers stay as they are, and a cell array of texts becomes a vector of strings. Structures and
    other cell arrays give None.
    """
    if value.dtype == object:
        texts = [cell for cell in value.flat if cell.dtype.kind == "U" and cell.size <= 1]
        return np.array(["".join(text) for text in texts]) if len(texts) == value.size else None
    return None if value.dtype.names else value


class _LoadedVariable(Variable):
    """A dense or sparse MATLAB array that SciPy has loaded into memory."""

    def __init__(self, values: Any) -> None:
        self._values = values
        self.shape = values.shape
        self.dtype = values.dtype

    def load(self) -> np.ndarray:
        if hasattr(self._values, "nnz"):
            return SparseMatrix(self._values).whole().toarray()
        return self._values

    def matrix(self, axis: int) -> Matrix:
        if hasattr(self._values, "nnz"):
            return SparseMatrix(self._values, turned=axis == 1)
        return ArrayMatrix(self._values.T if axis == 1 else self._values)


def read_hdf5(source: Source, reading: Reading) -> Dataset:
    """Open a `.mat` file of version 7.3 as HDF5, and find the matrix and its labels in it."""
    with open_hdf5(source.location) as root, translate_errors(source):
        variables = {
            name: _Hdf5Variable(node, source.location)
            for name, node in root.items()
            if _is_readable(node)
        }
        return groups.read(variables, reading, source)


def _is_readable(node: Any) -> bool:
    """Return whether a MATLAB variable in HDF5 holds numbers, dense or sparse, or cells of text."""
    if "MATLAB_sparse" in node.attrs:
        return True
    if not hasattr(node, "shape") or node.attrs.get("MATLAB_class") == b"char":
        return False
    if node.dtype != object:
        return node.dtype.names is None
    return all(node.file[cell].attrs.get("MATLAB_class") == b"char" for cell in node[...].flat)


class _Hdf5Variable(Variable):
    """A dense, sparse or cell array in a MATLAB 7.3 file, with the shape that MATLAB shows.

    MATLAB's arrays are column-major, so HDF5 sees their axes in reverse.
    """

    def __init__(self, node: Any, location: Location) -> None:
        self._node = node
        self._location = location
        if "MATLAB_sparse" in node.attrs:
            self.shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            self.dtype = node["data"].dtype
        else:
            self.shape = node.shape[::-1]
            self.dtype = node.dtype

    def load(self) -> np.ndarray:
        if "MATLAB_sparse" in self._node.attrs:
            return self.matrix(0).whole().toarray()
        if self.dtype != object:
            return self._node[...]
        cells = (self._node.file[cell] for cell in self._node[...].flat)
        return np.array([_cell_text(cell) for cell in cells])

    def matrix(self, axis: int) -> Matrix:
        if "MATLAB_sparse" not in self._node.attrs:
            check_array(self.shape, self.dtype)
            return Hdf5Array(self._node, self._location).matrix(1 - axis)
        n, p = self.shape[::-1] if axis else self.shape
        return sparse_matrix(
            self._node, self._location, (n, p), by_rows=bool(axis), names=("data", "ir", "jc")
        )


def _cell_text(cell: Any) -> str:
    """Return the string in one cell of a MATLAB 7.3 cell array, which is stored as UTF-16."""
    return "" if "MATLAB_empty" in cell.attrs else cell[...].tobytes().decode("utf-16-le")
