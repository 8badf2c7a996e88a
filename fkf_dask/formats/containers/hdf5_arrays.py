"""HDF5 datasets. h5py's objects do not pickle, so each task opens the file by its path."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from fkf_dask.data.arrays import check_array
from fkf_dask.data.matrix import Matrix
from fkf_dask.formats.containers.zarr_arrays import Conventions
from fkf_dask.storage.locations import Location, digest, explained, patiently


@contextmanager
def opened(location: Location) -> Iterator[Any]:
    import h5py

    with ExitStack() as stack:
        with explained(location):
            source = location.path if location.is_local else stack.enter_context(location.open())
            file = stack.enter_context(h5py.File(source, "r"))
        yield file


class Hdf5Matrix(Matrix):
    location: Location

    def __init__(self, location: Location, dataset: Any) -> None:
        check_array(dataset.shape, dataset.dtype, f"{location}:{dataset.name}")
        self.location, self.name, self.shape = location, dataset.name, dataset.shape
        self.conventions = Conventions(dataset)
        self.dtype, self.read_copies = self.conventions.dtype, 1 + self.conventions.copies
        self.sentinel = self.conventions.sentinel
        # HDF5 reads a contiguous dataset through a 64 KiB buffer.
        height, width = dataset.chunks or (1, 2**16 // dataset.dtype.itemsize)
        self.chunks = (max(1, min(height, self.shape[0])), max(1, min(width, self.shape[1])))
        self.chunk_bytes = 3 * math.prod((height, width)) * dataset.dtype.itemsize + 2**23

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        def attempt() -> np.ndarray:
            with opened(self.location) as file:
                return file[self.name][rows, columns]

        return self.conventions.apply(patiently(attempt, self.location))

    def version(self) -> str:
        return digest(super().version(), self.name)
