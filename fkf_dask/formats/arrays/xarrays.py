"""Read xarray's DataArray and Dataset, with their coordinates as names, ids and responses."""

import os
from typing import Any

import numpy as np

from fkf_dask.data.arrays import check_array
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.matrix import Matrix
from fkf_dask.formats.arrays.in_memory import matrix_of
from fkf_dask.formats.containers import groups
from fkf_dask.formats.containers.variables import Variable
from fkf_dask.formats.source import Source
from fkf_dask.storage.locations import Location


def recognises(source: Source) -> bool:
    """Return whether the source is an xarray object."""
    return source.package == "xarray"


def read(source: Source, reading: Reading) -> Dataset:
    """Find the matrix and its labels among the variables of an xarray DataArray or Dataset.

    The file that it was opened from, if any, is watched for changes.
    """
    container = source.value
    in_file = "source" in container.encoding
    path = str(container.encoding.get("source", ""))
    if os.path.exists(path):
        reading.inputs.add(Location.of(path))
    is_dataset = hasattr(container, "data_vars")
    if is_dataset:
        members = container.variables
    else:  # A DataArray's values have no name, and go by the path "/".
        members = {**container.coords.variables, "": container.variable}
    variables = {
        str(name) or "/": _XarrayVariable(member, in_file, reading)
        for name, member in members.items()
        if member.ndim < 2 or name not in container.coords or name == reading.options.key
    }
    coordinates = {
        str(name): _XarrayVariable(member, in_file, reading)
        for name, member in container.coords.variables.items()
    }
    matrix_path = None if is_dataset else "/"
    return groups.read(variables, reading, "The xarray Dataset", matrix_path, coordinates)


class _XarrayVariable(Variable):
    """One variable of an xarray object, backed by memory, a Dask array or a file.

    `in_file` says that the object was opened from a file. Its matrix is then read through Dask, and
    not loaded whole.
    """

    def __init__(self, variable: Any, in_file: bool, reading: Reading) -> None:
        self._variable = variable
        self._reading = reading
        self._in_file = in_file or "source" in variable.encoding
        self.shape = variable.shape
        self.dims = tuple(map(str, variable.dims))
        self.dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
        self.attributes = {**variable.encoding, **variable.attrs}
        self.levels = [str(level) for level in getattr(variable, "level_names", None) or ()]

    def load(self) -> np.ndarray:
        is_dask = self._variable.chunks is not None
        return np.asarray(
            self._reading.compute(self._variable.data) if is_dask else self._variable.values
        )

    def matrix(self, axis: int) -> Matrix:
        variable = self._variable
        n_samples = self.shape[axis] if self.shape else 0
        check_array(self.shape[:2], self.dtype)
        if variable.chunks is None and self._in_file:
            variable = variable.chunk(variable.encoding.get("preferred_chunks") or "auto")
        values = variable.transpose(variable.dims[axis], ...).data
        return matrix_of(
            values if values.ndim == 2 else values.reshape((n_samples, -1)), self._reading
        )
