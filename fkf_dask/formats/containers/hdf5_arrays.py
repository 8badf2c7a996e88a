"""HDF5 datasets. h5py's objects do not pickle, so each task opens the file by its path."""

import importlib
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.formats.containers.variables import Box, Stored, run_of
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location

_BOOKKEEPING = ("DIMENSION_LIST", "REFERENCE_LIST")


@contextmanager
def opened(location: Location) -> Iterator[Any]:
    import h5py

    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # That registers its filters.
    with ExitStack() as stack:
        with translate_errors(location):
            source = location.path if location.is_local else stack.enter_context(location.open())
            file = stack.enter_context(h5py.File(source, "r"))
        yield file


def is_netcdf(file: Any) -> bool:
    return "_NCProperties" in file.attrs or "_nc3_strict" in file.attrs


class Hdf5Array(Stored):
    location: Location

    def __init__(self, dataset: Any, location: Location) -> None:
        self.location, self.name = location, dataset.name
        self.shape, self.dtype = dataset.shape or (), dataset.dtype
        self.attributes = {
            name: value
            for name in dataset.attrs
            if name not in _BOOKKEEPING
            and np.asarray(value := dataset.attrs[name]).dtype.kind not in "OV"
        }
        self.is_netcdf = is_netcdf(dataset.file) or "_Netcdf4Coordinates" in dataset.attrs
        # netCDF attaches each dimension's coordinate, and a coordinate is its own dimension.
        scales = [dim[0] if len(dim) else None for dim in dataset.dims] if self.shape else []
        scales = [dataset] if len(self.shape) == 1 and dataset.is_scale else scales
        if scales and all(scale is not None for scale in scales):
            self.dims = tuple(scale.name.rpartition("/")[2] for scale in scales)  # type: ignore[union-attr]
        # HDF5 reads a contiguous dataset through a 64 KiB buffer.
        self.chunks = dataset.chunks or run_of(self.shape, 2**16 // max(1, self.dtype.itemsize))
        self.overhead = 3 * math.prod(self.chunks) * self.dtype.itemsize + 2**23

    @property
    def identity(self) -> tuple[Any, ...]:  # type: ignore[override]
        return (self.name, *(source.version() for source in self.sources))

    def check(self) -> None:
        with opened(self.location) as file, translate_errors(self.location):
            self._check_filters(file[self.name])
            self.sources = _virtual_sources(file[self.name], self.location)

    def _check_filters(self, dataset: Any) -> None:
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
            with opened(self.location) as file:
                _virtual_sources(dataset := file[self.name], self.location)
                try:
                    return dataset[box]
                except OSError:
                    self._check_filters(dataset)
                    raise

        return with_retries(attempt, self.location)


def _virtual_sources(dataset: Any, location: Location) -> list[Location]:
    """The files that a virtual dataset draws on. HDF5 reads an absent one as fill values."""
    found = []
    for name, inner in (
        {(s.file_name, s.dset_name) for s in dataset.virtual_sources()}
        if dataset.is_virtual
        else ()
    ):
        if "%b" in name:  # A pattern, for as many files as there are.
            continue
        # These are the places where HDF5 looks.
        folders = [os.path.dirname(location.path), os.getcwd()]
        paths = [
            os.path.join(folder, n) for n in (name, os.path.basename(name)) for folder in folders
        ]
        present = [
            Location.of(path) for path in paths if location.is_local and os.path.isfile(path)
        ]
        source, whole = location if name == "." else next(iter(present), None), False
        if source is not None:
            with opened(source) as file:
                if whole := inner in file:
                    found += [source, *_virtual_sources(file[inner], source)]
        if not whole:
            raise InputError(
                f"{dataset.name} in {location} is a virtual dataset, and its source {name}:{inner} "
                "cannot be found. Put that file back beside it, on a local disk."
            )
    return sorted(found, key=str)
