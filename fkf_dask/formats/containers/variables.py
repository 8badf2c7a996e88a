"""The arrays in a container, of any number of dimensions, and a view of one as a matrix.

A container is a file or store of named arrays, such as HDF5, Zarr or netCDF. As in netCDF, each of
its arrays is called a variable.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise, product, starmap
from typing import Any

import numpy as np

from fkf_dask.data.arrays import check_array
from fkf_dask.data.limits import check_fits_in_memory
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import BAND, LazyNames, as_names
from fkf_dask.data.views import Transposed
from fkf_dask.formats.containers.conventions import Conventions
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location

#: A rectangular part of an array: for each axis, a slice with a start and a stop.
Box = tuple[slice, ...]
_WIDEST_CHUNK_BYTES = 2**25
_BYTES_HASHED_AT_ONCE = 2**23


class Variable(ABC):
    """One array in a container, which may turn out to be the data matrix or a vector of labels.

    Attributes
    ----------
    shape : tuple of int
        The size of each dimension.
    dtype : numpy.dtype
        The type of the values as they are stored.
    dims : tuple of str, or None
        The name of each dimension, if the format names them.
    attributes : mapping
        The array's metadata, such as its units and its fill value.
    levels : sequence of str
        If it stands for a `pandas.MultiIndex`, the names of the vectors that are its levels.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    dims: tuple[str, ...] | None = None
    attributes: Mapping[str, Any] = {}
    levels: Sequence[str] = ()

    @abstractmethod
    def load(self) -> np.ndarray:
        """Read the whole array into memory, and decode it. This is meant for small arrays.

        Returns
        -------
        numpy.ndarray
            The values, with a mask if they are integers and some may be missing.

        Raises
        ------
        InputError
            If the array cannot be read, or does not fit in memory.
        """

    @abstractmethod
    def matrix(self, axis: int) -> Matrix:
        """Return the array as a lazy matrix of samples by features.

        Parameters
        ----------
        axis : int
            The dimension of the samples. The others, flattened in C order, are the features.

        Returns
        -------
        Matrix of shape (n_samples, n_features)
            A matrix with `shape[axis]` rows.

        Raises
        ------
        InputError
            If the array's shape or type cannot be screened.
        """

    def bands(self) -> Iterator[np.ndarray]:
        """Yield the decoded array in bands: consecutive, bounded parts of its first axis.

        Unless a subclass can read in part, the whole array is one band.
        """
        yield self.load()

    def names(self) -> LazyNames:
        """Return this vector of text as lazily read names, without the spaces around each."""
        return LazyNames(
            self.length or 0,
            lambda: (np.strings.strip(as_names(flatten_vector(band))) for band in self.bands()),
        )

    @property
    def length(self) -> int | None:
        """The number of values if the array is a vector, and otherwise None.

        A single row or column without named dimensions counts as a vector. So does a matrix of
        characters, in which netCDF keeps one string in each row.
        """
        if len(self.shape) == 2 and self.dtype == "S1":
            return self.shape[0]
        if len(self.shape) == 2 and self.dims is None and 1 in self.shape:
            return math.prod(self.shape)
        return self.shape[0] if len(self.shape) == 1 and self.dtype.names is None else None


def flatten_vector(values: np.ndarray) -> np.ndarray:
    """Return `values` in one dimension, joining each row of a character matrix into a string."""
    if values.ndim == 2 and values.dtype == "S1":  # netCDF's characters.
        values = np.ascontiguousarray(values).view(f"S{values.shape[1]}")
    return values.reshape(-1)


class StoredVariable(Variable):
    """An array in a file or store that can be read in part, by a worker too.

    A subclass supplies `get`. This class decodes the values by the CF conventions, and builds
    whole arrays, bands and matrices from them.

    Attributes
    ----------
    chunks : tuple of int
        The shape of a part that costs as much to read in part as whole.
    location : Location or None
        The file or folder that holds the array, if there is one.
    overhead : int
        The bytes of memory that a read takes, besides what it returns.
    is_netcdf : bool
        Whether netCDF's default fill value marks missing values.
    identity : tuple
        What tells the array from the others at its `location`. It enters the matrix's version.
    sources : sequence of Location
        The other files that the array draws on.
    """

    chunks: tuple[int, ...]
    location: Location | None
    overhead: int
    is_netcdf = False
    identity: tuple[Any, ...] = ()
    sources: Sequence[Location] = ()

    @abstractmethod
    def get(self, box: Box) -> np.ndarray:
        """Read a rectangular part of the array as it is stored, without decoding it.

        Parameters
        ----------
        box : tuple of slice
            For each axis, a slice with a start and a stop.

        Returns
        -------
        numpy.ndarray
            The values, in the shape of `box`.

        Raises
        ------
        InputError
            If the values cannot be read.
        """

    def check(self) -> None:
        """Raise or warn if some of the array's values may be absent. Call it before reading."""

    @cached_property
    def conventions(self) -> Conventions:
        """The decoder of this array's fill values, packing and valid range."""
        with translate_errors(self.location or "the array"):
            return Conventions(self.attributes, self.dtype, self.is_netcdf)

    def load(self) -> np.ndarray:
        check_fits_in_memory(
            math.prod(self.shape) * self.dtype.itemsize + self.overhead,
            f"An array in {self.location or 'X'}",
        )
        self.check()
        return self.conventions.apply(self.get(tuple(slice(0, size) for size in self.shape)))

    def bands(self) -> Iterator[np.ndarray]:
        check_fits_in_memory(self.overhead, f"A chunk in {self.location or 'X'}")
        self.check()
        step = max(BAND, self.chunks[0])
        other_axes = [slice(0, size) for size in self.shape[1:]]
        for top in range(0, self.shape[0], step):
            box = (slice(top, min(top + step, self.shape[0])), *other_axes)
            yield self.conventions.apply(self.get(box))

    def matrix(self, axis: int) -> Matrix:
        self.check()
        if axis == 1 and len(self.shape) == 2:
            return Transposed(CubeMatrix(self, 0))
        return CubeMatrix(self, axis)


class CubeMatrix(Matrix):
    """A stored array of two or more dimensions, viewed as a matrix of samples by features.

    The samples lie along `axis`. The other dimensions, flattened in C order, are the features.
    """

    def __init__(self, array: StoredVariable, axis: int) -> None:
        self.array = array
        self.axis = axis
        self.location = array.location
        self.feature_shape = [*array.shape[:axis], *array.shape[axis + 1 :]]
        self.shape = (array.shape[axis], math.prod(self.feature_shape))
        checked_shape = self.shape if self.feature_shape else array.shape
        check_array(checked_shape, array.dtype, self.location or "X")
        conventions = array.conventions
        self.dtype = conventions.dtype
        self.sentinel = conventions.sentinel
        self.read_copies = 1
        if not conventions.is_identity:  # Copies made in decoding.
            self.read_copies += 2 * self.dtype.itemsize / array.dtype.itemsize
        if len(self.feature_shape) > 1:  # Copies made in flattening and joining boxes.
            self.read_copies += 2
        self.chunk_bytes = array.overhead
        self.chunks = self._flattened_chunk_shape()

    def _flattened_chunk_shape(self) -> tuple[int, int]:
        """Return the rows and the run of neighbouring features that hold whole stored chunks.

        Where that run is very long, it is cut short, and some chunks are read twice.
        """
        chunks = self.array.chunks
        feature_chunks = [*chunks[: self.axis], *chunks[self.axis + 1 :]]
        height = max(1, min(chunks[self.axis], self.shape[0]))
        wide_axes = (axis for axis, size in enumerate(feature_chunks) if size > 1)
        first_wide = next(wide_axes, len(feature_chunks) - 1)
        width = min(feature_chunks[first_wide], self.feature_shape[first_wide])
        width *= math.prod(self.feature_shape[first_wide + 1 :])
        max_width = max(
            math.prod(feature_chunks), _WIDEST_CHUNK_BYTES // (height * self.dtype.itemsize)
        )
        return height, max(1, min(width, max_width))

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        parts = [
            np.moveaxis(self.array.get((*box[: self.axis], rows, *box[self.axis :])), self.axis, 0)
            for box in _covering_boxes(columns.start, columns.stop, self.feature_shape)
        ]
        parts = [part.reshape(len(part), -1) for part in parts]
        return self.array.conventions.apply(parts[0] if len(parts) == 1 else np.hstack(parts))

    @property
    def sources(self) -> list[Location]:
        return [*super().sources, *self.array.sources]

    def version(self) -> str:
        """Return a digest of the file's version and how it is read, or else of the values."""
        if self.location is None:
            tile_edges = self.tiles(_BYTES_HASHED_AT_ONCE)
            spans = (starmap(slice, pairwise(edges.tolist())) for edges in tile_edges)
            return digest(*(digest(np.asarray(self.read(*box))) for box in product(*spans)))
        details = list(self.array.identity)
        if self.array.conventions.differs_from_first_release:
            details.append("CF")
        if len(self.feature_shape) > 1:
            details.append(self.axis)
        return digest(super().version(), *details) if details else super().version()


def contiguous_shape(shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """Return the shape of about `count` neighbouring values in a C-ordered array of `shape`.

    It serves as the chunk shape of an array that has no chunks. With several dimensions, it spans
    only one index of the first.
    """
    sizes = []
    for size in reversed(shape[1:]):
        sizes.append(max(1, min(size, count)))
        count //= max(1, size)
    return (1, *reversed(sizes)) if sizes else (max(1, count),) * len(shape)


def _covering_boxes(start: int, stop: int, shape: list[int]) -> Iterator[Box]:
    """Yield the few boxes (tuples of slices) that cover flat positions `start:stop` in C order."""
    stride = math.prod(shape[1:])  # The positions under one index of the first axis.
    while start < stop:
        index, offset = divmod(start, stride)
        n_whole = 0 if offset else (stop - start) // stride
        if n_whole:
            yield (slice(index, index + n_whole), *(slice(0, size) for size in shape[1:]))
            start += n_whole * stride
        else:
            start = min(stop, (index + 1) * stride)
            for box in _covering_boxes(offset, start - index * stride, shape[1:]):
                yield (slice(index, index + 1), *box)
