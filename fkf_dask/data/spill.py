"""A temporary copy of a matrix, written in tiles of any shape and read back by columns.

A *tile* is a rectangle of the matrix. Each lies column by column in its own file, so any range of
its columns is one read. A dense tile's file holds its values, and then its mask if it has one. A
sparse tile's holds its CSC arrays: the columns' starts (int64), the rows (int32) and the values.
"""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.data.matrix import Edges, Matrix, edges_by_weight
from fkf_dask.kernels.arrays import by_column
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location, fill
from fkf_dask.storage.scratch import Scratch

_START_BYTES = 8  # Of a column's start in a sparse tile's file.
_ROW_BYTES = 4  # Of a value's row there.


class Tile(NamedTuple):
    """The record of one rectangle of a matrix that is in a temporary file: its bounds and format.

    It covers the rows `top:bottom` and the columns `left:right`.
    """

    top: int
    bottom: int
    left: int
    right: int
    dtype: str
    path: str
    n_stored: int = -1  # The number of values in a sparse tile, or -1 for a dense one.
    masked: bool = False  # Whether a mask of missing values follows the values.


def write_tile(path: str, top: int, left: int, block: Any) -> Tile:
    """Write a dense, masked or sparse block to the file `path`, and return the `Tile` for it.

    `top` and `left` are the row and the column of the whole matrix at which the block begins.
    """
    bounds = (top, top + block.shape[0], left, left + block.shape[1])
    if hasattr(block, "nnz"):
        block = (block.to_scipy_sparse() if hasattr(block, "to_scipy_sparse") else block).tocsc()
        parts = [block.indptr.astype(np.int64), block.indices.astype(np.int32), block.data]
        tile = Tile(*bounds, block.dtype.str, path, n_stored=block.nnz)
    else:
        masked = bool(np.ma.is_masked(block))
        parts = [by_column(np.asarray(block))]
        if masked:
            parts.append(by_column(np.ma.getmask(block)))
        tile = Tile(*bounds, block.dtype.str, path, masked=masked)
    with translate_errors(os.path.dirname(path), "write in"), open(path, "wb") as file:
        for part in parts:
            file.write(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
    return tile


class SpillMatrix(Matrix):
    """A `Matrix` whose values lie in temporary files, one for each rectangular tile.

    Where dense tiles overlap, later ones cover earlier ones. The object keeps the folder `scratch`
    alive for as long as it exists itself. `version` is the digest that it reports.
    """

    read_copies = 2

    def __init__(
        self, tiles: Sequence[Tile], dtype: np.dtype, scratch: Scratch, version: str
    ) -> None:
        self._tiles = list(tiles)
        self._version = version
        self._scratch: Scratch | None = scratch
        self._bounds = np.array([(tile.top, tile.bottom, tile.left, tile.right) for tile in tiles])
        _, bottoms, _, rights = self._bounds.T
        self.dtype = dtype
        self.shape = (int(bottoms.max()), int(rights.max()))
        self.chunks = (self.shape[0], 1)
        self.location = Location.of(scratch.path)
        if tiles[0].n_stored >= 0:
            self.density = sum(tile.n_stored for tile in tiles) / (self.shape[0] * self.shape[1])
            self.read_copies = 4
            full_column_bytes = self.shape[0] * (dtype.itemsize + 8)  # With 8 bytes of indices.
            self.chunk_bytes = 4 * full_column_bytes

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scratch": None}  # Only the driver may remove the folder.

    def version(self) -> str:
        return self._version

    @property
    def sources(self) -> list[Location]:
        return []

    def edges(self, width: int) -> Edges:
        if self.density is None:
            return super().edges(width)
        # A column weighs one more than its number of stored values, so that empty ones count too.
        weights = np.ones(self.shape[1] + 1, np.int64)
        for tile in self._tiles:
            starts = _read_array(tile, 0, np.int64, 0, tile.right - tile.left + 1)
            weights[tile.left + 1 : tile.right + 1] += np.diff(starts)
        return edges_by_weight(weights.cumsum(), width * (self.stored_rows + 1))

    def read(self, rows: slice, columns: slice) -> Any:
        _, _, lefts, rights = self._bounds.T
        overlaps = (lefts < columns.stop) & (rights > columns.start)
        tiles = [self._tiles[index] for index in np.flatnonzero(overlaps)]
        read = self._read_dense if self.density is None else self._read_sparse
        block = with_retries(lambda: read(tiles, columns), f"the temporary copy in {self.location}")
        return block if rows.stop - rows.start == self.shape[0] else block[rows]

    def _read_dense(self, tiles: list[Tile], columns: slice) -> np.ndarray:
        """Read a range of full-height columns from the dense tiles that overlap it.

        The array is masked if any of the tiles is.
        """
        block = np.empty((columns.stop - columns.start, self.shape[0]), self.dtype)
        mask = np.zeros(block.shape, bool) if any(tile.masked for tile in tiles) else None
        for tile in tiles:
            left = max(tile.left, columns.start)
            right = min(tile.right, columns.stop)
            height = tile.bottom - tile.top
            span = ((left - tile.left) * height, (right - tile.left) * height)
            region = np.s_[left - columns.start : right - columns.start, tile.top : tile.bottom]
            block[region] = _read_array(tile, 0, tile.dtype, *span).reshape(-1, height)
            if tile.masked and mask is not None:
                mask_offset = height * (tile.right - tile.left) * np.dtype(tile.dtype).itemsize
                mask[region] = _read_array(tile, mask_offset, bool, *span).reshape(-1, height)
        return block.T if mask is None else np.ma.array(block.T, mask=mask.T)

    def _read_sparse(self, tiles: list[Tile], columns: slice) -> Any:
        """Read a range of full-height columns, as a CSC array, from the tiles that overlap it."""
        from scipy.sparse import csc_array

        parts = []
        for tile in tiles:
            left = max(tile.left, columns.start)
            right = min(tile.right, columns.stop)
            starts = _read_array(tile, 0, np.int64, left - tile.left, right - tile.left + 1)
            span = (int(starts[0]), int(starts[-1]))
            rows_offset = _START_BYTES * (tile.right - tile.left + 1)
            values_offset = rows_offset + _ROW_BYTES * tile.n_stored
            column_indices = np.arange(left - columns.start, right - columns.start, dtype=np.int32)
            values = _read_array(tile, values_offset, tile.dtype, *span)
            row_indices = _read_array(tile, rows_offset, np.int32, *span) + tile.top
            parts.append((values, row_indices, np.repeat(column_indices, np.diff(starts))))
        values, row_indices, column_indices = (
            np.concatenate(part) for part in zip(*parts, strict=True)
        )
        del parts
        shape = (self.shape[0], columns.stop - columns.start)
        return csc_array((values, (row_indices, column_indices)), shape)


def _read_array(tile: Tile, offset: int, dtype: Any, start: int, stop: int) -> np.ndarray:
    """Read the items `start:stop` of the array that begins `offset` bytes into a tile's file."""
    values = np.empty(stop - start, dtype)
    with open(tile.path, "rb", buffering=0) as file:
        file.seek(offset + start * values.itemsize)
        fill(file, values)
    return values
