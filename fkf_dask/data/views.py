"""Lazy views of a matrix: without some of its columns, with only a few, transposed, and so on."""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np

from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.matrix import Edges, Matrix, chunk_sizes
from fkf_dask.storage.digests import digest
from fkf_dask.storage.locations import Location

_PICKING_BYTES = 2**25  # An allowance for the bands that `Matrix.columns` reads.


class View(Matrix):
    """The abstract base class of matrices that read their values through another matrix.

    A view starts with the dtype, chunks, location and reading costs of its base. A subclass sets
    `shape`, implements `read`, and changes whichever other attributes differ.

    Parameters
    ----------
    base : Matrix
        The matrix that holds the values.
    """

    def __init__(self, base: Matrix) -> None:
        self.base = base
        self.dtype = base.dtype
        self.chunks = base.chunks
        self.density = base.density
        self.read_copies = base.read_copies
        self.chunk_bytes = base.chunk_bytes
        self.resident_bytes = base.resident_bytes
        self.location = base.location
        self.sentinel = base.sentinel
        self.splittable = base.splittable
        self.is_in_memory = base.is_in_memory
        self.fits_driver = base.fits_driver
        self.parser = base.parser

    @property
    def places(self) -> list[Location]:
        return self.base.places

    @property
    def sources(self) -> list[Location]:
        return self.base.sources


class WithoutColumns(View):
    """A view of the matrix `base` without its columns at the positions `dropped`."""

    def __init__(self, base: Matrix, dropped: np.ndarray) -> None:
        super().__init__(base)
        self.dropped = np.unique(dropped)
        self.shape = (base.shape[0], base.shape[1] - len(self.dropped))
        self.read_copies += 1

    def _base_positions(self, positions: Any) -> Any:
        """Convert positions of columns in this view to their positions in the base matrix."""
        remaining_before = self.dropped - np.arange(len(self.dropped))
        return positions + np.searchsorted(remaining_before, positions, "right")

    def packed(self) -> Matrix:
        return WithoutColumns(self.base.packed(), self.dropped)

    @property
    def stored_rows(self) -> float:
        return self.base.stored_rows

    @property
    def column_bytes(self) -> float:
        return self.base.column_bytes

    def _edges_from_base(self, edges: Edges) -> Edges:
        """Convert the base matrix's column edges to this view's, leaving out emptied blocks."""
        return np.unique(edges - np.searchsorted(self.dropped, edges))

    def read(self, rows: slice, columns: slice) -> Any:
        start = int(self._base_positions(columns.start))
        last = int(self._base_positions(columns.stop - 1))
        return _drop_columns(self.base.read(rows, slice(start, last + 1)), self.dropped - start)

    def columns(self, positions: np.ndarray) -> np.ndarray:
        return self.base.columns(self._base_positions(np.asarray(positions)))

    def edges(self, width: int) -> Edges:
        return self._edges_from_base(self.base.edges(width))

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        rows, columns = self.base.tiles(size)
        return rows, self._edges_from_base(columns)

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        if self.location is not None:
            return super().to_dask(rows, columns, name, remote)
        base_edges = np.r_[0, self._base_positions(columns[1:-1]), self.base.shape[1]]

        def narrow(block: Any, block_id: tuple[int, int], dropped: Any = self.dropped) -> Any:
            """Remove the dropped columns from one Dask block of the base matrix."""
            return _drop_columns(block, dropped - base_edges[block_id[1]])

        base = self.base.to_dask(rows, base_edges, f"{name}-all", remote)
        chunks = (chunk_sizes(rows), chunk_sizes(columns))
        return base.map_blocks(narrow, chunks=chunks, name=name, meta=base._meta)

    def version(self) -> str:
        return digest(self.base.version(), self.dropped)


def _drop_columns(block: Any, dropped: np.ndarray) -> Any:
    """Return a dense or sparse block without the columns at `dropped`, ignoring any outside it."""
    inside = dropped[(dropped >= 0) & (dropped < block.shape[1])]
    if not len(inside):
        return block
    if hasattr(block, "tocsc"):
        block = block.tocsc()
    return block[:, np.delete(np.arange(block.shape[1]), inside)]


def without_columns(matrix: Matrix, dropped: np.ndarray) -> Matrix:
    """Return a lazy matrix like `matrix`, without the columns at the positions `dropped`.

    The positions must be increasing, with no repeats.
    """
    return matrix.without(dropped) or WithoutColumns(matrix, dropped)


def with_revisions(matrix: Matrix, revisions: Mapping[int, str]) -> Matrix:
    """Return `matrix` with a version that also says how some of its columns were read.

    A version that is made from the source cannot tell two readings of that source apart.
    `revisions` has a text for each such column, by position, which changes whenever its reading
    does. A column that is later dropped, as a response is, leaves no trace in the version.
    """
    if not revisions or isinstance(matrix, ArrayMatrix):  # Its version is a hash of its values.
        return matrix
    return _Revised(matrix, revisions)


class _Revised(View):
    """A view that differs from the matrix `base` in its version alone. See `with_revisions`."""

    def __init__(self, base: Matrix, revisions: Mapping[int, str]) -> None:
        super().__init__(base)
        self.revisions = dict(sorted(revisions.items()))
        self.shape = base.shape
        self.least_width = base.least_width

    def without(self, dropped: np.ndarray) -> Matrix:
        remaining = {
            position - int(dropped.searchsorted(position)): revision
            for position, revision in self.revisions.items()
            if position not in dropped
        }
        return with_revisions(without_columns(self.base, dropped), remaining)

    def read(self, rows: slice, columns: slice) -> Any:
        return self.base.read(rows, columns)

    def columns(self, positions: np.ndarray) -> np.ndarray:
        return self.base.columns(positions)

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        return self.base.tiles(size)

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        return self.base.to_dask(rows, columns, name, remote)

    def version(self) -> str:
        return digest(self.base.version(), self.revisions)


class PickedColumns(View):
    """A dense view of the few columns of `base` at the positions `picked`, in that order."""

    def __init__(self, base: Matrix, picked: np.ndarray) -> None:
        super().__init__(base)
        self.picked = picked
        self.shape = (base.shape[0], len(picked))
        self.chunks = (base.shape[0], 1)
        self.density = None
        self.splittable = True
        self.read_copies = 3
        self.chunk_bytes = base.chunk_bytes + _PICKING_BYTES

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.base.columns(self.picked[columns])[rows]


class FetchedFromCluster(View):
    """A view through which local tasks fetch a matrix from a cluster, one block at a time.

    Its Dask array calls the base matrix's `read` for each block, and does not reuse the base's
    graph, whose data may exist only on the cluster.
    """

    def __init__(self, base: Matrix) -> None:
        super().__init__(base)
        self.shape = base.shape

    def read(self, rows: slice, columns: slice) -> Any:
        return self.base.read(rows, columns)


class Transposed(View):
    """A view of the matrix `base` with its rows and columns swapped."""

    def __init__(self, base: Matrix) -> None:
        super().__init__(base)
        self.shape = base.shape[::-1]
        self.chunks = base.chunks[::-1]

    def read(self, rows: slice, columns: slice) -> Any:
        return self.base.read(columns, rows).T

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        if self.density is None:
            return super().tiles(size)
        return self.base.tiles(size)[::-1]

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        if self.location is not None or self.density is not None:
            return super().to_dask(rows, columns, name, remote)
        return self.base.to_dask(columns, rows, name, remote).T

    def version(self) -> str:
        return digest(self.base.version(), "transposed")
