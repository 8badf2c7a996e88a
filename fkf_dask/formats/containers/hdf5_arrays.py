"""Open HDF5 files, and read their datasets in part.

h5py's objects do not pickle, so each task opens the file by its path.
"""

import importlib
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.formats.containers.variables import Box, StoredVariable, contiguous_shape
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location

_BOOKKEEPING_ATTRIBUTES = ("DIMENSION_LIST", "REFERENCE_LIST")
_BUFFER_BYTES = 2**16  # HDF5 reads a contiguous dataset through a buffer of this size.
_FIXED_OVERHEAD_BYTES = 2**23  # The memory allowed for any read, besides copies of a chunk.


@contextmanager
def open_hdf5(location: Location) -> Iterator[Any]:
    """Open a local or remote HDF5 file for reading, and yield it as an `h5py.File`."""
    import h5py

    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # That registers its filters.
    with ExitStack() as stack:
        with translate_errors(location):
            source = location.path if location.is_local else stack.enter_context(location.open())
            file = stack.enter_context(h5py.File(source, "r"))
        yield file


def is_netcdf(file: Any) -> bool:
    """Return whether an open HDF5 file has the attributes that mark it as netCDF-4."""
    return "_NCProperties" in file.attrs or "_nc3_strict" in file.attrs


def _plain_attributes(dataset: Any) -> dict[str, Any]:
    """Return an HDF5 dataset's attributes, without those that hold objects or records."""
    attributes = {}
    for name in dataset.attrs:
        if name in _BOOKKEEPING_ATTRIBUTES:
            continue
        value = dataset.attrs[name]
        if np.asarray(value).dtype.kind not in "OV":
            attributes[name] = value
    return attributes


class Hdf5Array(StoredVariable):
    """A picklable handle on an HDF5 dataset, which opens the file anew for each read."""

    location: Location

    def __init__(self, dataset: Any, location: Location) -> None:
        self.location = location
        self.name = dataset.name
        self.shape = dataset.shape or ()
        self.dtype = dataset.dtype
        self.attributes = _plain_attributes(dataset)
        self.is_netcdf = is_netcdf(dataset.file) or "_Netcdf4Coordinates" in dataset.attrs
        # netCDF attaches each dimension's coordinate, and a coordinate is its own dimension.
        scales = [dim[0] if len(dim) else None for dim in dataset.dims] if self.shape else []
        if len(self.shape) == 1 and dataset.is_scale:
            scales = [dataset]
        if scales and all(scale is not None for scale in scales):
            self.dims = tuple(scale.name.rpartition("/")[2] for scale in scales)  # type: ignore[union-attr]
        values_in_buffer = _BUFFER_BYTES // max(1, self.dtype.itemsize)
        self.chunks = dataset.chunks or contiguous_shape(self.shape, values_in_buffer)
        self.overhead = 3 * math.prod(self.chunks) * self.dtype.itemsize + _FIXED_OVERHEAD_BYTES

    @property
    def identity(self) -> tuple[Any, ...]:  # type: ignore[override]
        """The dataset's path in its file, and the versions of any other files that it draws on."""
        return (self.name, *(source.version() for source in self.sources))

    def check(self) -> None:
        """Raise InputError if a compression filter or a virtual dataset's source is missing.

        The source files are recorded in `sources`.
        """
        with open_hdf5(self.location) as file, translate_errors(self.location):
            self._check_filters(file[self.name])
            self.sources = _virtual_sources(file[self.name], self.location)

    def _check_filters(self, dataset: Any) -> None:
        """Raise InputError if the dataset is compressed by an HDF5 filter that is not installed."""
        from h5py import h5z

        properties = dataset.id.get_create_plist()
        for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
            if not h5z.filter_avail(code):
                raise InputError(
                    f"{self.location} is compressed by the HDF5 filter "
                    f"{name.decode().split(' ')[0] or code}, which is not installed: pip install "
                    "hdf5plugin, on any workers too."
                )

    def get(self, box: Box) -> np.ndarray:
        def attempt() -> np.ndarray:
            with open_hdf5(self.location) as file:
                dataset = file[self.name]
                _virtual_sources(dataset, self.location)  # Raises if one has gone missing.
                try:
                    return dataset[box]
                except OSError:
                    self._check_filters(dataset)
                    raise

        return with_retries(attempt, self.location)


def _virtual_sources(dataset: Any, location: Location) -> list[Location]:
    """Return the files that an HDF5 virtual dataset draws on, or none for an ordinary dataset.

    Raises InputError if one is absent, because HDF5 would read it as fill values.
    """
    if not dataset.is_virtual:
        return []
    sources = []
    links = {(link.file_name, link.dset_name) for link in dataset.virtual_sources()}
    for file_name, dataset_name in links:
        if "%b" in file_name:  # A pattern, for as many files as there are.
            continue
        source = _find_source_file(file_name, location)
        is_present = False
        if source is not None:
            with open_hdf5(source) as file:
                is_present = dataset_name in file
                if is_present:
                    sources += [source, *_virtual_sources(file[dataset_name], source)]
        if not is_present:
            raise InputError(
                f"{dataset.name} in {location} is a virtual dataset, and its source "
                f"{file_name}:{dataset_name} cannot be found. Put that file back beside it, on a "
                "local disk."
            )
    return sorted(sources, key=str)


def _find_source_file(file_name: str, location: Location) -> Location | None:
    """Return the file that a virtual dataset in `location` calls `file_name`, or None if absent."""
    # These are the places where HDF5 looks.
    folders = [os.path.dirname(location.path), os.getcwd()]
    names = (file_name, os.path.basename(file_name))
    paths = [os.path.join(folder, name) for name in names for folder in folders]
    present = [Location.of(path) for path in paths if location.is_local and os.path.isfile(path)]
    return location if file_name == "." else next(iter(present), None)
