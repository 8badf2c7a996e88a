"""`Matrix`: a lazy matrix that reads any rectangle of itself, and says what that costs in memory.

A *chunk* is a rectangle of the matrix as it is stored. A *block* is the full-height columns that
one task scores. A *tile* is a rectangle of whole chunks, which is copied in one step.
"""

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
_INDEX_BYTES = 8  # For a sparse value's row, and for a sparse column's start.
_BYTES_AT_ONCE = 2**24  # About how much `Matrix.columns` reads in one step.


class Matrix(ABC):
    """A matrix of samples by features, whose values are read on demand, a rectangle at a time.

    The object is small enough to send to workers, which then read for themselves. A subclass sets
    `shape`, `dtype` and `chunks`, and implements `read`. Without a `location`, it also implements
    `version`. The other attributes have defaults, and let the planner fit blocks into the budget.

    Attributes
    ----------
    shape : tuple of (int, int)
        The number of rows, n, and of columns, p.
    dtype : numpy.dtype
        The type of the values.
    chunks : tuple of (int, int)
        The shape of a stored chunk. Reading any part of one costs as much as reading all of it.
    density : float or None
        The share of values that are stored, if `read` returns sparse blocks. None if dense.
    read_copies : float
        The peak memory of a read is this many times the block's size, plus `chunk_bytes`.
    chunk_bytes : int
        The bytes that a read needs whatever the block's size, such as to decode one chunk.
    resident_bytes : int
        The bytes that stay in the driver's memory, and count against the budget.
    location : Location or None
        The file or folder that workers must be able to read.
    sentinel : int or None
        A value that occurs nowhere in the data, and so can stand for a missing one. It is set if
        blocks of integers come with a mask of missing values.
    is_in_memory : bool
        Whether the values are in the driver's memory, so that reading them again costs nothing.
    fits_driver : bool
        Whether it is a table that would fit in the driver's memory, but has not been loaded.
    parser : str or None
        The name of the module that parses it. If workers lack that module or the files, the driver
        reads the matrix instead.
    least_width : int
        A read of fewer columns than this costs noticeably more for each column.
    splittable : bool
        Whether a block may be narrower than a chunk.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    chunks: tuple[int, int]
    density: float | None = None
    read_copies: float = 1
    chunk_bytes: int = 0
    resident_bytes: int = 0
    location: Location | None = None
    sentinel: int | None = None
    is_in_memory: bool = False
    fits_driver: bool = False
    parser: str | None = None
    least_width: int = 1
    splittable: bool = True

    @abstractmethod
    def read(self, rows: slice, columns: slice) -> Any:
        """Read one rectangle of the matrix into memory.

        Parameters
        ----------
        rows, columns : slice
            The rectangle. Each slice has a start and a stop, and no step.

        Returns
        -------
        numpy.ndarray or sparse matrix
            The values, of shape (rows.stop - rows.start, columns.stop - columns.start). They are
            sparse if `density` is set. A masked array's mask marks missing values.

        Raises
        ------
        InputError
            If the stored data is absent, damaged or not permitted to be read.
        TransientError
            If the storage fails in a way that a retry may fix.
        """

    def packed(self) -> "Matrix":
        """Return a version of the matrix that reads `Packed` two-bit genotypes, if it stores them.

        The values are the same. Any other matrix returns itself.
        """
        return self

    def without(self, dropped: np.ndarray) -> "Matrix | None":
        """Return the matrix without the columns at `dropped`, if it can avoid reading them.

        The positions are increasing. None means that it has no better way than to read those
        columns and throw them away, which `without_columns` then arranges.
        """
        return None

    def whole(self) -> Any:
        """Read the entire matrix, which the caller must know to fit in memory."""
        return self.read(slice(0, self.shape[0]), slice(0, self.shape[1]))

    def version(self) -> str:
        """Return a digest of the matrix that changes whenever its values may have changed."""
        assert self.location is not None
        return digest(self.location.version(), self.shape, self.dtype)

    @property
    def sources(self) -> list[Location]:
        """The user's files that the values are still to be read from. No temporary copy counts."""
        return [self.location] if self.location else []

    @property
    def places(self) -> list[Location]:
        """The files and folders that workers need to read the matrix, temporary copies included."""
        return [self.location] if self.location else []

    @property
    def stored_rows(self) -> float:
        """The average number of values stored in a column: all its rows, unless it is sparse."""
        return self.shape[0] * (1 if self.density is None else self.density)

    @property
    def column_bytes(self) -> float:
        """The bytes that an average column takes in memory, with its indices if it is sparse."""
        if self.density is None:
            return self.shape[0] * self.dtype.itemsize
        return self.stored_rows * (self.dtype.itemsize + _INDEX_BYTES) + _INDEX_BYTES

    def edges(self, width: int) -> Edges:
        """Split the columns into blocks, each with at most the data of `width` average columns.

        Return each block's first column, followed by the number of columns. A block is either
        whole chunks or a part of one chunk.
        """
        p = self.shape[1]
        chunk_width = self.chunks[1]
        if width >= chunk_width:
            return np.r_[0 : p : width // chunk_width * chunk_width, p]
        blocks_per_chunk = -(-chunk_width // width)
        offsets = np.arange(blocks_per_chunk) * chunk_width // blocks_per_chunk
        starts = (np.arange(0, p, chunk_width)[:, None] + offsets).ravel()
        return np.r_[starts[starts < p], p]

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        """Split the matrix into rectangles of about `size` bytes, and return their edges.

        The row edges come first, then the column edges. Each rectangle is made of whole chunks,
        and is as tall as its size allows.
        """
        n, p = self.shape
        height, width = self.chunks
        chunks_per_tile = max(1, int(size // (self.column_bytes / n * height * width)))
        chunks_down = min(chunks_per_tile, -(-n // height))
        chunks_across = chunks_per_tile // chunks_down
        return np.r_[0 : n : chunks_down * height, n], np.r_[0 : p : chunks_across * width, p]

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        """Return the matrix as a Dask array called `name`, chunked at these row and column edges.

        `remote` says that the array will be computed on a cluster.
        """
        return da.from_array(
            self,
            (chunk_sizes(rows), chunk_sizes(columns)),
            name=name,
            asarray=False,
            fancy=False,
            getitem=_read_block,
            meta=np.empty((0, 0), self.dtype),
        )

    @property
    def ndim(self) -> int:
        return 2

    def columns(self, positions: np.ndarray) -> np.ndarray:
        """Read the few columns at `positions`, in that order, as a dense (n, len(positions)) array.

        Only the chunks that hold them are read. The array is masked if any value that is read is.
        """
        n = self.shape[0]
        chunk_height, chunk_width = self.chunks
        order = np.argsort(positions)
        check_fits_in_memory(self.chunk_bytes, "Reading one stored chunk")
        wanted = np.asarray(positions)[order]
        most_columns = max(1, int(_BYTES_AT_ONCE // self.column_bytes)) if chunk_width > 1 else 1
        out = np.ma.zeros((len(wanted), n), self.dtype).T  # Each column is written in one stretch.
        # Columns in one chunk are read together, a band of rows at a time if the chunk is wide.
        height = n if chunk_width <= most_columns else max(1, n * most_columns // chunk_width)
        height = -(-height // chunk_height) * chunk_height  # Rounded up to whole chunks.
        if not len(wanted):
            return out.data
        borders = np.flatnonzero(np.diff(wanted // chunk_width)) + 1
        for group in np.split(np.arange(len(wanted)), borders):
            span = slice(int(wanted[group[0]]), int(wanted[group[-1]]) + 1)
            for top in range(0, n, height):
                rows = slice(top, min(n, top + height))
                block = self.read(rows, span)[:, wanted[group] - span.start]
                out[rows, order[group]] = dense(block)
        return out if np.ma.is_masked(out) else out.data


def _read_block(matrix: Matrix, index: tuple[slice, slice]) -> Any:
    """Read the rectangle at these row and column slices, as the `getitem` of a Dask array."""
    return matrix.read(*index)


def dense(block: Any) -> np.ndarray:
    """Convert a sparse block to a NumPy array. Return a dense block as it is."""
    return np.asarray(block.todense()) if hasattr(block, "todense") else block


def chunk_sizes(edges: Edges) -> tuple[int, ...]:
    """Return the lengths between consecutive edges, which is how Dask gives an axis's chunks."""
    return tuple(np.diff(edges).tolist())


def edges_by_weight(ends: np.ndarray, weight: float) -> Edges:
    """Group consecutive items into blocks of at most `weight` in all, and return the blocks' edges.

    `ends` is the running total of the items' weights, with one more entry than there are items.
    An item that alone exceeds `weight` is a block by itself.
    """
    edges = [0]
    while edges[-1] < len(ends) - 1:
        furthest = int(np.searchsorted(ends, ends[edges[-1]] + weight, "right")) - 1
        edges.append(max(furthest, edges[-1] + 1))
    return np.array(edges)


class CompressedColumns(Matrix):
    """A sparse `Matrix` in compressed sparse column (CSC) form, whose values are read on demand.

    It keeps only the offset at which each column's stored values begin. A subclass implements
    `entries`, which fetches the values. SciPy trusts what it is given, so it is all checked here.

    Parameters
    ----------
    shape : tuple of (int, int)
        The number of rows, n, and of columns, p.
    dtype : numpy.dtype
        The type of the values.
    starts : numpy.ndarray of int, shape (p + 1,)
        Where each column's stored values begin, and where the last column's end: SciPy's `indptr`.
    count : int
        The number of stored values.

    Raises
    ------
    InputError
        If `starts` does not fit `shape` or `count`, does not begin with 0, or ever decreases.
    """

    def __init__(
        self, shape: tuple[int, int], dtype: np.dtype, starts: np.ndarray, count: int
    ) -> None:
        if starts.dtype.kind not in "iu" or starts.shape != (shape[1] + 1,):
            raise InputError(f"A sparse matrix's index does not fit its shape. {_DAMAGED}")
        if starts.dtype != np.int32:
            starts = starts.astype(np.int64)
        if starts[0] != 0 or starts[-1] > count or (starts[1:] < starts[:-1]).any():
            raise InputError(f"A sparse matrix's index does not fit its values. {_DAMAGED}")
        self.shape = shape
        self.dtype = dtype
        self.starts = starts
        self.chunks = (shape[0], 1)
        self.density = int(starts[-1]) / max(1, shape[0] * shape[1])
        self.chunk_bytes = shape[0] * (dtype.itemsize + _INDEX_BYTES)

    @abstractmethod
    def entries(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Read a range of the stored values, and the row of each.

        Parameters
        ----------
        start, stop : int
            The range, among all the stored values in column order.

        Returns
        -------
        values : numpy.ndarray, shape (stop - start,)
            The stored values: that part of SciPy's `data`.
        rows : numpy.ndarray of int, shape (stop - start,)
            The row of each value: that part of SciPy's `indices`. The caller checks their range.

        Raises
        ------
        InputError
            If the stored data is absent, damaged or not permitted to be read.
        TransientError
            If the storage fails in a way that a retry may fix.
        """

    def read(self, rows: slice, columns: slice) -> Any:
        from scipy.sparse import csc_array

        starts = self.starts[columns.start : columns.stop + 1]
        data, indices = self.entries(int(starts[0]), int(starts[-1]))
        in_range = not len(indices) or 0 <= indices.min() <= indices.max() < self.shape[0]
        if not in_range or indices.dtype.kind not in "iu":
            where = f" of {self.location}" if self.location else ""
            raise InputError(f"A stored value lies outside the sparse matrix{where}. {_DAMAGED}")
        index_dtype = np.int64 if max(len(data), self.shape[0]) >= 2**31 else np.int32
        # SciPy takes neither float16 nor a foreign byte order.
        value_dtype = np.float32 if data.dtype == np.float16 else data.dtype.newbyteorder("=")
        parts = (
            data.astype(value_dtype, copy=False),
            indices.astype(index_dtype, copy=False),
            (starts - starts[0]).astype(index_dtype),
        )
        block = csc_array(parts, (self.shape[0], len(starts) - 1))
        return block if rows.stop - rows.start == self.shape[0] else block[rows]

    def edges(self, width: int) -> Edges:
        # A column weighs one more than its number of stored values, so that empty ones count too.
        cumulative_weights = self.starts + np.arange(len(self.starts))
        return edges_by_weight(cumulative_weights, width * (self.stored_rows + 1))

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        return np.array([0, self.shape[0]]), self.edges(max(1, int(size // self.column_bytes)))
