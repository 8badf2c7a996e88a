"""Read NumPy's `.npy` files and memory maps, a rectangle at a time inside each task."""

import io
import math
import mmap
from typing import Any, NamedTuple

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

# The bytes that make a separate read worth its cost, on a local disk and over a network.
_LOCAL_READ_BYTES = 2**13
_REMOTE_READ_BYTES = 2**22
_MAX_HEADER_BYTES = 2**16


class RowMajorFile(Matrix):
    """A matrix that a file holds as raw values, row after row, beginning at byte `offset`.

    It uses plain reads, because the pages of a memory map would count against the process's memory.
    """

    location: Location

    def __init__(self, location: Location, offset: int, shape: Any, dtype: np.dtype) -> None:
        self.location = location
        self.offset = offset
        self.shape = tuple(shape)
        self.dtype = dtype
        read_bytes = _LOCAL_READ_BYTES if location.is_local else _REMOTE_READ_BYTES
        self.chunks = (1, max(1, min(shape[1], read_bytes // dtype.itemsize)))
        self.read_copies = 1 if location.is_local else 2

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return with_retries(lambda: self._read_once(rows, columns), self.location)

    def _read_once(self, rows: slice, columns: slice) -> np.ndarray:
        """Read a rectangle of the matrix from the file, without retrying.

        Each row is one read, unless the rows are whole and so form one run of bytes.
        """
        block = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        runs = block.view(np.uint8)
        if block.shape[1] == self.shape[1]:
            runs = runs.reshape(1, -1)
        first_byte = (
            self.offset + (rows.start * self.shape[1] + columns.start) * self.dtype.itemsize
        )
        row_bytes = self.shape[1] * self.dtype.itemsize
        if not self.location.is_local:
            for index, run in enumerate(runs):
                start = first_byte + index * row_bytes
                run[:] = np.frombuffer(self.location.read(start, start + len(run)), np.uint8)
            return block
        with open(self.location.path, "rb", buffering=0) as file:
            for index, run in enumerate(runs):
                file.seek(first_byte + index * row_bytes)
                fill(file, run)
        return block


def _file_matrix(location: Location, offset: int, shape: Any, dtype: Any, fortran: bool) -> Matrix:
    """Return a lazy matrix over a file's raw values from byte `offset`, in C or Fortran order."""
    check_array(shape, dtype, location)
    if fortran:
        return Transposed(RowMajorFile(location, offset, shape[::-1], dtype))
    return RowMajorFile(location, offset, shape, dtype)


class Header(NamedTuple):
    """What the header of a `.npy` file says of its array."""

    shape: tuple[int, ...]
    fortran: bool  # Whether the values are in Fortran's order, column after column.
    dtype: np.dtype


def read_header(file: Any) -> Header:
    """Read the shape, order and dtype of a `.npy` file, leaving `file` at the first value.

    Raises ValueError if the header is too long, or describes an impossible array.
    """
    is_version_1 = npy_format.read_magic(file) == (1, 0)
    length_field = file.read(2 if is_version_1 else 4)
    length = int.from_bytes(length_field, "little")
    if length > _MAX_HEADER_BYTES:  # NumPy reads it all, and only then refuses it.
        raise ValueError("its header is too long")
    header = io.BytesIO(length_field + file.read(length))
    parse = npy_format.read_array_header_1_0 if is_version_1 else npy_format.read_array_header_2_0
    shape, fortran, dtype = parse(header)
    if (
        min(shape, default=0) < 0
        or (0 in shape and max(shape) > MOST_COLUMNS)
        or not dtype.itemsize
    ):
        raise ValueError(f"no array has the shape {shape} and the type {dtype}")
    return Header(shape, fortran, dtype)


def read(source: Source, reading: Reading) -> Dataset:
    """Open a `.npy` file as a lazy matrix; or load it as a vector, if only a response is wanted."""
    location = source.location
    with location.open() as file, translate_errors(location):
        shape, fortran, dtype = read_header(file)
        refuse_objects(dtype, location)
        offset = file.tell()
        if file.seek(0, io.SEEK_END) < offset + math.prod(shape) * dtype.itemsize:
            raise EOFError("the file ends early")
        if reading.only_response and not (len(shape) == 2 and shape[1] > 1):
            check_shape(math.prod(shape), 1, location)
            file.seek(0)
            values = as_series(np.load(file, allow_pickle=False), reading.role)
            name = reading.response or reading.role.noun
            return without_features(
                len(values), sample_columns={name: values}, default_response=name
            )
    dataset = Dataset(_file_matrix(location, offset, shape, dtype, fortran))
    return dataset.transposed() if reading.options.features_in_rows else dataset


def refuse_objects(dtype: np.dtype, location: Location) -> None:
    """Raise InputError if `dtype` holds Python objects, whose unpickling could run code."""
    if dtype.hasobject:
        raise InputError(
            f"{location} holds pickled objects, which could run code when read. "
            "Save numbers, or text with .astype(str)."
        )


def mapped_file(array: np.ndarray) -> Matrix | None:
    """Return a matrix that reads the file behind a `numpy.memmap`, or None if that cannot be done.

    That keeps a copy of the values out of the task graph. The map must be whole (not a view of
    another) and not copy-on-write, and its file must still exist.
    """
    if not isinstance(array, np.memmap) or not isinstance(array.base, mmap.mmap):
        return None
    if not array.filename or array.mode == "c":
        return None
    location = Location.of(array.filename)
    if location.kind() is None:
        return None
    array.flush()
    return _file_matrix(location, array.offset, array.shape, array.dtype, np.isfortran(array))
