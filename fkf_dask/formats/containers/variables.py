"""The arrays in a container, of any number of dimensions, and one of them as a matrix."""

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

Box = tuple[slice, ...]  # Each slice has a start and a stop.
_WIDEST_CHUNK_BYTES = 2**25


class Variable(ABC):
    shape: tuple[int, ...]
    dtype: np.dtype
    dims: tuple[str, ...] | None = None
    attributes: Mapping[str, Any] = {}

    @abstractmethod
    def load(self) -> np.ndarray:
        """All of a small array, decoded."""

    @abstractmethod
    def matrix(self, axis: int) -> Matrix:
        """With the samples along `axis`, and the other dimensions in C order as the features."""

    def bands(self) -> Iterator[np.ndarray]:
        """What `load` gives, a bounded part of the first axis at a time."""
        yield self.load()

    def names(self) -> LazyNames:
        """A vector of text, without the spaces around each."""
        return LazyNames(
            self.length or 0,
            lambda: (np.strings.strip(as_names(flattened(band))) for band in self.bands()),
        )

    @property
    def length(self) -> int | None:
        """Its number of values, if it is a vector: also as a column, or as netCDF's characters."""
        if len(self.shape) == 2 and self.dtype == "S1":
            return self.shape[0]
        if len(self.shape) == 2 and self.dims is None and 1 in self.shape:
            return math.prod(self.shape)
        return self.shape[0] if len(self.shape) == 1 and self.dtype.names is None else None


def flattened(values: np.ndarray) -> np.ndarray:
    if values.ndim == 2 and values.dtype == "S1":  # netCDF's characters.
        values = np.ascontiguousarray(values).view(f"S{values.shape[1]}")
    return values.reshape(-1)


class Stored(Variable):
    """An array that can be read in part, by a worker too."""

    chunks: tuple[int, ...]
    location: Location | None
    #: The memory that a read takes, besides what it returns.
    overhead: int
    is_netcdf = False
    #: What tells it from the other arrays at its `location`.
    identity: tuple[Any, ...] = ()
    #: The other files that it draws on.
    sources: Sequence[Location] = ()

    @abstractmethod
    def get(self, box: Box) -> np.ndarray:
        """These values as they are stored."""

    def check(self) -> None:
        """Raise or warn, before it is used, if some of its values may be absent."""

    @cached_property
    def conventions(self) -> Conventions:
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
        step, rest = max(BAND, self.chunks[0]), [slice(0, size) for size in self.shape[1:]]
        for top in range(0, self.shape[0], step):
            box = (slice(top, min(top + step, self.shape[0])), *rest)
            yield self.conventions.apply(self.get(box))

    def matrix(self, axis: int) -> Matrix:
        self.check()
        return (
            Transposed(CubeMatrix(self, 0))
            if (axis, len(self.shape)) == (1, 2)
            else CubeMatrix(self, axis)
        )


class CubeMatrix(Matrix):
    def __init__(self, array: Stored, axis: int) -> None:
        self.array, self.axis, self.location = array, axis, array.location
        self.others, chunks = (
            [*sizes[:axis], *sizes[axis + 1 :]] for sizes in (array.shape, array.chunks)
        )
        self.shape = (array.shape[axis], math.prod(self.others))
        check_array(self.shape if self.others else array.shape, array.dtype, self.location or "X")
        conventions = array.conventions
        self.dtype, self.sentinel = conventions.dtype, conventions.sentinel
        decoding = 0 if conventions.plain else 2 * self.dtype.itemsize / array.dtype.itemsize
        self.read_copies, self.chunk_bytes = (
            1 + decoding + 2 * (len(self.others) > 1),
            array.overhead,
        )
        # The run of features that holds whole chunks. Where that is very long, read some twice.
        height = max(1, min(array.chunks[axis], self.shape[0]))
        first = next((at for at, size in enumerate(chunks) if size > 1), len(chunks) - 1)
        width = min(chunks[first], self.others[first]) * math.prod(self.others[first + 1 :])
        most = max(math.prod(chunks), _WIDEST_CHUNK_BYTES // (height * self.dtype.itemsize))
        self.chunks = (height, max(1, min(width, most)))

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        parts = [
            np.moveaxis(self.array.get((*box[: self.axis], rows, *box[self.axis :])), self.axis, 0)
            for box in _boxes(columns.start, columns.stop, self.others)
        ]
        parts = [part.reshape(len(part), -1) for part in parts]
        return self.array.conventions.apply(parts[0] if len(parts) == 1 else np.hstack(parts))

    @property
    def sources(self) -> list[Location]:
        return [*super().sources, *self.array.sources]

    def version(self) -> str:
        if self.location is None:
            spans = (starmap(slice, pairwise(edges.tolist())) for edges in self.tiles(2**23))
            return digest(*(digest(np.asarray(self.read(*box))) for box in product(*spans)))
        more = [*self.array.identity, *["CF"] * self.array.conventions.revised]
        more += [self.axis] * (len(self.others) > 1)
        return digest(super().version(), *more) if more else super().version()


def run_of(shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """The shape of about `count` neighbouring values in C order, within one of the first axis."""
    sizes = []
    for size in reversed(shape[1:]):
        sizes.append(max(1, min(size, count)))
        count //= max(1, size)
    return (1, *reversed(sizes)) if sizes else (max(1, count),) * len(shape)


def _boxes(start: int, stop: int, shape: list[int]) -> Iterator[Box]:
    """The few boxes that cover a range of positions in C order."""
    inner = math.prod(shape[1:])
    while start < stop:
        at, offset = divmod(start, inner)
        if whole := 0 if offset else (stop - start) // inner:
            yield (slice(at, at + whole), *(slice(0, size) for size in shape[1:]))
            start += whole * inner
        else:
            start = min(stop, (at + 1) * inner)
            yield from (
                (slice(at, at + 1), *box) for box in _boxes(offset, start - at * inner, shape[1:])
            )
