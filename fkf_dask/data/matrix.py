"""A lazy matrix: anything that can hand over a rectangle of itself, and say what that costs."""

from abc import ABC, abstractmethod
from typing import Any

import dask.array as da
import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.data.limits import check_fits_in_memory
from fkf_dask.storage.digests import digest
from fkf_dask.storage.locations import Location

Edges = np.ndarray  # Where blocks begin along one axis, and where the last one ends.
_DAMAGED = "It is damaged; restore it or write it again."


class Matrix(ABC):
    """Small enough to send to workers, which then read for themselves."""

    shape: tuple[int, int]
    dtype: np.dtype
    #: Reading any part of a rectangle of this shape costs as much as reading all of it.
    chunks: tuple[int, int]
    #: The share of values stored, if blocks are sparse.
    density: float | None = None
    #: Peak memory of a read: this many times the block, plus `chunk_bytes`.
    read_copies: float = 1
    chunk_bytes: int = 0
    #: Bytes that stay in the driver's memory on our account.
    resident_bytes: int = 0
    #: The file or folder that workers must be able to read.
    location: Location | None = None
    #: A value that no cell holds, if blocks of integers come with a mask of missing values.
    sentinel: int | None = None
    #: Whether it lies in the driver's memory, so that reading it again costs nothing.
    is_in_memory: bool = False
    #: Whether it is a table that the driver could hold, but leaves where it lies.
    fits_driver: bool = False
    #: The module that parses it. For workers without that or its files, the driver reads instead.
    parser: str | None = None
    #: A read of fewer columns than this costs noticeably more for each.
    least_width: int = 1
    #: Whether a block may be narrower than a chunk.
    splittable: bool = True

    @abstractmethod
    def read(self, rows: slice, columns: slice) -> Any:
        """A NumPy array or a sparse matrix. The slices have a start and a stop."""

    def packed(self) -> "Matrix":
        """The same values, in blocks of `Packed` genotypes if that is how they are stored."""
        return self

    def without(self, dropped: np.ndarray) -> "Matrix | None":
        """Less these columns, if it has a better way than to read them and throw them away."""
        return None

    def whole(self) -> Any:
        """All of a matrix that is known to fit in memory."""
        return self.read(slice(0, self.shape[0]), slice(0, self.shape[1]))

    def version(self) -> str:
        """A digest that changes whenever the values may have."""
        assert self.location is not None
        return digest(self.location.version(), self.shape, self.dtype)

    @property
    def sources(self) -> list[Location]:
        """The user's files that its values are still to be read from."""
        return [self.location] if self.location else []

    @property
    def places(self) -> list[Location]:
        """All that workers must be able to read."""
        return [self.location] if self.location else []

    @property
    def stored_rows(self) -> float:
        """The values stored in an average column."""
        return self.shape[0] * (1 if self.density is None else self.density)

    @property
    def column_bytes(self) -> float:
        if self.density is None:
            return self.shape[0] * self.dtype.itemsize
        return self.stored_rows * (self.dtype.itemsize + 8) + 8

    def edges(self, width: int) -> Edges:
        """Column blocks as heavy as `width` average columns at most, on the chunks' borders."""
        p, chunk = self.shape[1], self.chunks[1]
        if width >= chunk:
            return np.r_[0 : p : width // chunk * chunk, p]
        pieces = -(-chunk // width)
        starts = (np.arange(0, p, chunk)[:, None] + np.arange(pieces) * chunk // pieces).ravel()
        return np.r_[starts[starts < p], p]

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        """Rectangles of whole chunks, as tall as can be, of about `size` bytes."""
        (n, p), (height, width) = self.shape, self.chunks
        count = max(1, int(size // (self.column_bytes / n * height * width)))
        down = min(count, -(-n // height))
        return np.r_[0 : n : down * height, n], np.r_[0 : p : count // down * width, p]

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        """A Dask array with these chunks. `remote` says that it will run on a cluster."""
        meta = np.empty((0, 0), self.dtype)
        options = {"name": name, "asarray": False, "fancy": False, "getitem": _read, "meta": meta}
        return da.from_array(self, (chunk_sizes(rows), chunk_sizes(columns)), **options)

    @property
    def ndim(self) -> int:
        return 2

    def columns(self, positions: np.ndarray) -> np.ndarray:
        """A few columns, dense, in the order given. Reads only the chunks that hold them."""
        n, order = self.shape[0], np.argsort(positions)
        check_fits_in_memory(self.chunk_bytes, "Reading one stored chunk")
        wanted = np.asarray(positions)[order]
        step = max(1, int(2**24 // self.column_bytes)) if self.chunks[1] > 1 else 1
        out = np.ma.zeros((n, len(wanted)), self.dtype)
        # Neighbours in one chunk are read together, a band of rows at a time if it is wide.
        height = n if self.chunks[1] <= step else max(1, n * step // self.chunks[1])
        height = -(-height // self.chunks[0]) * self.chunks[0]
        borders = np.flatnonzero(np.diff(wanted // self.chunks[1])) + 1
        for group in np.split(np.arange(len(wanted)), borders) if len(wanted) else []:
            span = slice(int(wanted[group[0]]), int(wanted[group[-1]]) + 1)
            for top in range(0, n, height):
                rows = slice(top, min(n, top + height))
                block = self.read(rows, span)[:, wanted[group] - span.start]
                out[rows, order[group]] = dense(block)
        return out if np.ma.is_masked(out) else out.data


def _read(matrix: Matrix, index: tuple[slice, slice]) -> Any:
    return matrix.read(*index)


def dense(block: Any) -> np.ndarray:
    return np.asarray(block.todense()) if hasattr(block, "todense") else block


def chunk_sizes(edges: Edges) -> tuple[int, ...]:
    return tuple(np.diff(edges).tolist())


def edges_by_weight(ends: np.ndarray, weight: float) -> Edges:
    """Group neighbours so that no group of several exceeds `weight`; `ends` is cumulative."""
    edges = [0]
    while edges[-1] < len(ends) - 1:
        reach = int(np.searchsorted(ends, ends[edges[-1]] + weight, "right")) - 1
        edges.append(max(reach, edges[-1] + 1))
    return np.array(edges)


class CompressedColumns(Matrix):
    """A sparse matrix that knows where each column's stored values begin."""

    def __init__(
        self, shape: tuple[int, int], dtype: np.dtype, starts: np.ndarray, count: int
    ) -> None:
        """`count` values are stored. SciPy trusts what it is given, so it is all checked here."""
        if starts.dtype.kind not in "iu" or starts.shape != (shape[1] + 1,):
            raise InputError(f"A sparse matrix's index does not fit its shape. {_DAMAGED}")
        starts = starts if starts.dtype == np.int32 else starts.astype(np.int64)
        if starts[0] != 0 or starts[-1] > count or (starts[1:] < starts[:-1]).any():
            raise InputError(f"A sparse matrix's index does not fit its values. {_DAMAGED}")
        self.shape, self.dtype, self.starts = shape, dtype, starts
        self.chunks = (shape[0], 1)
        self.density = int(starts[-1]) / max(1, shape[0] * shape[1])
        self.chunk_bytes = shape[0] * (dtype.itemsize + 8)

    @abstractmethod
    def entries(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """These stored values and their rows."""

    def read(self, rows: slice, columns: slice) -> Any:
        from scipy.sparse import csc_array

        starts = self.starts[columns.start : columns.stop + 1]
        data, indices = self.entries(int(starts[0]), int(starts[-1]))
        inside = not len(indices) or 0 <= indices.min() <= indices.max() < self.shape[0]
        if not inside or indices.dtype.kind not in "iu":
            where = f" of {self.location}" if self.location else ""
            raise InputError(f"A stored value lies outside the sparse matrix{where}. {_DAMAGED}")
        kind = np.int64 if max(len(data), self.shape[0]) >= 2**31 else np.int32
        parts = (
            data.astype(
                np.float32 if data.dtype == np.float16 else data.dtype.newbyteorder("="), copy=False
            ),
            indices.astype(kind, copy=False),
            (starts - starts[0]).astype(kind),
        )
        block = csc_array(parts, (self.shape[0], len(starts) - 1))
        return block if rows.stop - rows.start == self.shape[0] else block[rows]

    def edges(self, width: int) -> Edges:
        weights = self.starts + np.arange(len(self.starts))
        return edges_by_weight(weights, width * (self.stored_rows + 1))

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        return np.array([0, self.shape[0]]), self.edges(max(1, int(size // self.column_bytes)))
