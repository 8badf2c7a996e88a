"""netCDF's classic formats, through SciPy. netCDF-4 is HDF5."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.containers import groups
from fkf_dask.formats.containers.variables import Box, Stored, run_of
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location

_ATTRIBUTES = (
    *(
        "_FillValue",
        "missing_value",
        "scale_factor",
        "add_offset",
        "_Unsigned",
        "units",
        "calendar",
    ),
    *("valid_range", "valid_min", "valid_max", "bounds", "climatology", "coordinates"),
)
_MAPPED_AT_ONCE = 2**24


def read(source: Source, reading: Reading) -> Dataset:
    with translate_errors(source):
        with _opened(source.location) as file:
            variables = {name: _Variable(file, name, source.location) for name in file.variables}
        return groups.read(variables, reading, source)


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    """SciPy maps a local file into memory, and reads any other whole."""
    from scipy.io import netcdf_file

    with ExitStack() as stack:
        source = location.path if location.is_local else stack.enter_context(location.open())
        yield stack.enter_context(netcdf_file(source, mmap=location.is_local))


class _Variable(Stored):
    location: Location
    is_netcdf = True

    def __init__(self, file: Any, name: str, location: Location) -> None:
        variable = file.variables[name]
        self.name, self.location, self.identity = name, location, (name,)
        self.shape, self.dtype, self.dims = variable.shape, variable.data.dtype, variable.dimensions
        self.attributes = {
            key: getattr(variable, key) for key in _ATTRIBUTES if hasattr(variable, key)
        }
        self.chunks = run_of(self.shape, 2**16 // self.dtype.itemsize)
        self.overhead = 2 * _MAPPED_AT_ONCE
        self._row_bytes = max(1, *variable.data.strides[:1], 1)

    def get(self, box: Box) -> np.ndarray:
        values = np.empty([span.stop - span.start for span in box], self.dtype)
        # Mapped pages count against the process until the file is closed, and the system maps
        # their neighbours too. So read a band at a time.
        touched = min(self._row_bytes, values[:1].nbytes + 2**21)
        step = max(1, _MAPPED_AT_ONCE // touched) if self.location.is_local else len(values) + 1
        for top in range(0, len(values), step):
            band = values[top : top + step]
            start = box[0].start + top
            with_retries(
                partial(self._fill, band, (slice(start, start + len(band)), *box[1:])),
                self.location,
            )
        return values

    def _fill(self, band: np.ndarray, box: Box) -> None:
        with _opened(self.location) as file:
            band[...] = file.variables[self.name].data[box]
