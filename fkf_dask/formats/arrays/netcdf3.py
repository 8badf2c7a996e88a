"""Read netCDF's classic formats, through SciPy. netCDF-4 is read as HDF5."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.containers import groups
from fkf_dask.formats.containers.variables import Box, StoredVariable, contiguous_shape
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location

# The CF attributes that bear on decoding values, or on choosing the matrix.
_ATTRIBUTES = (
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "units",
    "calendar",
    "valid_range",
    "valid_min",
    "valid_max",
    "bounds",
    "climatology",
    "coordinates",
)
_BYTES_MAPPED_AT_ONCE = 2**24
_NEIGHBOUR_BYTES = 2**21  # What the system may map around the pages that a read touches.
_CHUNK_BYTES = 2**16  # The file has no chunks, so a run of this size counts as one.


def read(source: Source, reading: Reading) -> Dataset:
    """Open a classic netCDF file, and find the matrix and its labels among its variables."""
    with translate_errors(source):
        with _open_netcdf(source.location) as file:
            variables = {
                name: _NetcdfVariable(file, name, source.location) for name in file.variables
            }
        return groups.read(variables, reading, source)


@contextmanager
def _open_netcdf(location: Location) -> Iterator[Any]:
    """Open a classic netCDF file, and yield it as SciPy's `netcdf_file`.

    SciPy maps a local file into memory, and reads any other whole.
    """
    from scipy.io import netcdf_file

    with ExitStack() as stack:
        source = location.path if location.is_local else stack.enter_context(location.open())
        yield stack.enter_context(netcdf_file(source, mmap=location.is_local))


class _NetcdfVariable(StoredVariable):
    """A picklable handle on a classic netCDF variable, which opens the file anew for each read."""

    location: Location
    is_netcdf = True

    def __init__(self, file: Any, name: str, location: Location) -> None:
        variable = file.variables[name]
        self.name = name
        self.location = location
        self.identity = (name,)
        self.shape = variable.shape
        self.dtype = variable.data.dtype
        self.dims = variable.dimensions
        self.attributes = {
            key: getattr(variable, key) for key in _ATTRIBUTES if hasattr(variable, key)
        }
        self.chunks = contiguous_shape(self.shape, _CHUNK_BYTES // self.dtype.itemsize)
        self.overhead = 2 * _BYTES_MAPPED_AT_ONCE
        self._row_bytes = max([1, *variable.data.strides[:1]])

    def get(self, box: Box) -> np.ndarray:
        values = np.empty([span.stop - span.start for span in box], self.dtype)
        # Mapped pages count against the process until the file is closed, and the system maps
        # their neighbours too. So read a band at a time.
        mapped_per_row = min(self._row_bytes, values[:1].nbytes + _NEIGHBOUR_BYTES)
        if self.location.is_local:
            step = max(1, _BYTES_MAPPED_AT_ONCE // mapped_per_row)
        else:  # Each opening fetches the whole file, so take all rows at once.
            step = len(values) + 1
        for top in range(0, len(values), step):
            band = values[top : top + step]
            start = box[0].start + top
            band_box = (slice(start, start + len(band)), *box[1:])
            with_retries(partial(self._read_into, band, band_box), self.location)
        return values

    def _read_into(self, band: np.ndarray, box: Box) -> None:
        """Open the file, copy the variable's values in `box` into `band`, and close it again."""
        with _open_netcdf(self.location) as file:
            band[...] = file.variables[self.name].data[box]
