"""NumPy's `.npy` files and memory maps, read a rectangle at a time inside each task."""

import io
import math
import mmap
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from fkf_dask.base.errors import InputError
from fkf_dask.data.arrays import check_array
from fkf_dask.data.dataset import Dataset, Reading, without_features
from fkf_dask.data.limits import MOST_COLUMNS, check_shape
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.views import Transposed
from fkf_dask.formats.source import Source
from fkf_dask.slicing.response import as_series
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location, fill

_WORTH_A_SEEK = {True: 2**13, False: 2**22}  # Bytes, on a local disk and over a network.


class RowMajorFile(Matrix):
    """Plain reads, because the pages of a memory map would count against the process."""

    location: Location

    def __init__(self, location: Location, offset: int, shape: Any, dtype: np.dtype) -> None:
        self.location, self.offset, self.shape, self.dtype = location, offset, tuple(shape), dtype
        worth = _WORTH_A_SEEK[location.is_local] // dtype.itemsize
        self.chunks = (1, max(1, min(shape[1], worth)))
        self.read_copies = 1 if location.is_local else 2

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return with_retries(lambda: self._read(rows, columns), self.location)

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        block = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        runs = block.view(np.uint8)
        if block.shape[1] == self.shape[1]:
            runs = runs.reshape(1, -1)
        first = self.offset + (rows.start * self.shape[1] + columns.start) * self.dtype.itemsize
        step = self.shape[1] * self.dtype.itemsize
        if not self.location.is_local:
            for index, run in enumerate(runs):
                start = first + index * step
                run[:] = np.frombuffer(self.location.read(start, start + len(run)), np.uint8)
            return block
        with open(self.location.path, "rb", buffering=0) as file:
            for index, run in enumerate(runs):
                file.seek(first + index * step)
                fill(file, run)
        return block


def _file_matrix(location: Location, offset: int, shape: Any, dtype: Any, fortran: bool) -> Matrix:
    check_array(shape, dtype, location)
    if fortran:
        return Transposed(RowMajorFile(location, offset, shape[::-1], dtype))
    return RowMajorFile(location, offset, shape, dtype)


def read_header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the dtype."""
    older = npy_format.read_magic(file) == (1, 0)
    size = file.read(2 if older else 4)
    if int.from_bytes(size, "little") > 2**16:  # NumPy reads it all, and only then refuses it.
        raise ValueError("its header is too long")
    header = io.BytesIO(size + file.read(int.from_bytes(size, "little")))
    read = npy_format.read_array_header_1_0 if older else npy_format.read_array_header_2_0
    shape, fortran, dtype = read(header)
    if (
        min(shape, default=0) < 0
        or (0 in shape and max(shape) > MOST_COLUMNS)
        or not dtype.itemsize
    ):
        raise ValueError(f"no array has the shape {shape} and the type {dtype}")
    return shape, fortran, dtype


def read(source: Source, reading: Reading) -> Dataset:
    location = source.location
    with location.open() as file, translate_errors(location):
        shape, fortran, dtype = read_header(file)
        refuse_objects(dtype, location)
        offset = file.tell()
        if file.seek(0, 2) < offset + math.prod(shape) * dtype.itemsize:
            raise EOFError("the file ends early")
        if reading.only_response and not (len(shape) == 2 and shape[1] > 1):
            check_shape(math.prod(shape), 1, location)
            file.seek(0)
            values, name = (
                as_series(np.load(file, allow_pickle=False)),
                reading.response or "response",
            )
            return without_features(
                len(values), sample_columns={name: values}, default_response=name
            )
    dataset = Dataset(_file_matrix(location, offset, shape, dtype, fortran))
    return dataset.transposed() if reading.options.features_in_rows else dataset


def refuse_objects(dtype: np.dtype, location: Location) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{location} holds pickled objects, which could run code when read. "
            "Save numbers, or text with .astype(str)."
        )


def mapped_file(array: np.ndarray) -> Matrix | None:
    """The file behind a whole, read-only memory map, so that no copy goes into the graph."""
    whole = isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap)
    if not (whole and isinstance(array, np.memmap) and array.filename and array.mode != "c"):
        return None
    location = Location.of(array.filename)
    if location.kind() is None:
        return None
    array.flush()
    return _file_matrix(location, array.offset, array.shape, array.dtype, np.isfortran(array))
