"""xarray's DataArray and Dataset, with their coordinates as names, ids and responses."""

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
    return source.package == "xarray"


def read(source: Source, reading: Reading) -> Dataset:
    given, in_file = source.value, "source" in source.value.encoding
    if os.path.exists(path := str(given.encoding.get("source", ""))):
        reading.inputs.add(Location.of(path))
    whole = hasattr(given, "data_vars")
    members = given.variables if whole else {**given.coords.variables, "": given.variable}
    variables = {
        str(name) or "/": _Variable(member, in_file, reading)
        for name, member in members.items()
        if member.ndim < 2 or name not in given.coords or name == reading.options.key
    }
    return groups.read(variables, reading, "The xarray Dataset", None if whole else "/")


class _Variable(Variable):
    def __init__(self, variable: Any, in_file: bool, reading: Reading) -> None:
        self._variable, self._reading = variable, reading
        self._in_file = in_file or "source" in variable.encoding
        self.shape, self.dims = variable.shape, tuple(map(str, variable.dims))
        self.dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
        self.attributes = {**variable.encoding, **variable.attrs}

    def load(self) -> np.ndarray:
        lazy = self._variable.chunks is not None
        return np.asarray(
            self._reading.compute(self._variable.data) if lazy else self._variable.values
        )

    def matrix(self, axis: int) -> Matrix:
        variable, n = self._variable, self.shape[axis] if self.shape else 0
        check_array(self.shape[:2], self.dtype)
        if variable.chunks is None and self._in_file:
            variable = variable.chunk(variable.encoding.get("preferred_chunks") or "auto")
        values = variable.transpose(variable.dims[axis], ...).data
        return matrix_of(values if values.ndim == 2 else values.reshape((n, -1)), self._reading)
