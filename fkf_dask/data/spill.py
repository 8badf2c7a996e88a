"""A temporary copy of a matrix, written in tiles of any shape and read back by columns.

Each tile lies column by column in its file, so any range of its columns is one read.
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


class Tile(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int
    dtype: str
    path: str
    stored: int = -1  # The values in a sparse tile.
    masked: bool = False  # Whether a mask of missing values follows the values.


def write_tile(path: str, top: int, left: int, block: Any) -> Tile:
    corners = (top, top + block.shape[0], left, left + block.shape[1])
    if hasattr(block, "nnz"):
        block = (block.to_scipy_sparse() if hasattr(block, "to_scipy_sparse") else block).tocsc()
        parts = [block.indptr.astype(np.int64), block.indices.astype(np.int32), block.data]
        tile = Tile(*corners, block.dtype.str, path, stored=block.nnz)
    else:
        masked = bool(np.ma.is_masked(block))
        parts = [by_column(part) for part in (np.asarray(block), *[np.ma.getmask(block)][:masked])]
        tile = Tile(*corners, block.dtype.str, path, masked=masked)
    with translate_errors(os.path.dirname(path), "write in"), open(path, "wb") as file:
        for part in parts:
            file.write(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
    return tile


class SpillMatrix(Matrix):
    """Later tiles cover earlier ones. The folder stays for as long as this object does."""

    read_copies = 2

    def __init__(
        self, tiles: Sequence[Tile], dtype: np.dtype, scratch: Scratch, version: str
    ) -> None:
        self._tiles, self.dtype, self._version = list(tiles), dtype, version
        self._scratch: Scratch | None = scratch
        self._corners = np.array([tile[:4] for tile in tiles])
        self.shape = (int(self._corners[:, 1].max()), int(self._corners[:, 3].max()))
        self.chunks, self.location = (self.shape[0], 1), Location.of(scratch.path)
        if tiles[0].stored >= 0:
            self.density = sum(tile.stored for tile in tiles) / (self.shape[0] * self.shape[1])
            self.read_copies, self.chunk_bytes = 4, 4 * self.shape[0] * (dtype.itemsize + 8)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scratch": None}

    def version(self) -> str:
        return self._version

    @property
    def sources(self) -> list[Location]:
        return []

    def edges(self, width: int) -> Edges:
        if self.density is None:
            return super().edges(width)
        weights = np.ones(self.shape[1] + 1, np.int64)
        for tile in self._tiles:
            starts = _values(tile, 0, np.int64, 0, tile.right - tile.left + 1)
            weights[tile.left + 1 : tile.right + 1] += np.diff(starts)
        return edges_by_weight(weights.cumsum(), width * (self.stored_rows + 1))

    def read(self, rows: slice, columns: slice) -> Any:
        overlap = (self._corners[:, 2] < columns.stop) & (self._corners[:, 3] > columns.start)
        tiles = [self._tiles[index] for index in np.flatnonzero(overlap)]
        read = self._dense if self.density is None else self._sparse
        block = with_retries(lambda: read(tiles, columns), f"the temporary copy in {self.location}")
        return block if rows.stop - rows.start == self.shape[0] else block[rows]

    def _dense(self, tiles: list[Tile], columns: slice) -> np.ndarray:
        block = np.empty((columns.stop - columns.start, self.shape[0]), self.dtype)
        mask = np.zeros(block.shape, bool) if any(tile.masked for tile in tiles) else None
        for tile in tiles:
            left, right = max(tile.left, columns.start), min(tile.right, columns.stop)
            height = tile.bottom - tile.top
            span = ((left - tile.left) * height, (right - tile.left) * height)
            place = np.s_[left - columns.start : right - columns.start, tile.top : tile.bottom]
            block[place] = _values(tile, 0, tile.dtype, *span).reshape(-1, height)
            if tile.masked and mask is not None:
                skipped = height * (tile.right - tile.left) * np.dtype(tile.dtype).itemsize
                mask[place] = _values(tile, skipped, bool, *span).reshape(-1, height)
        return block.T if mask is None else np.ma.array(block.T, mask=mask.T)

    def _sparse(self, tiles: list[Tile], columns: slice) -> Any:
        from scipy.sparse import csc_array

        parts = []
        for tile in tiles:
            left, right = max(tile.left, columns.start), min(tile.right, columns.stop)
            starts = _values(tile, 0, np.int64, left - tile.left, right - tile.left + 1)
            skipped, span = 8 * (tile.right - tile.left + 1), (int(starts[0]), int(starts[-1]))
            across = np.arange(left - columns.start, right - columns.start, dtype=np.int32)
            values = _values(tile, skipped + 4 * tile.stored, tile.dtype, *span)
            down = _values(tile, skipped, np.int32, *span) + tile.top
            parts.append((values, down, np.repeat(across, np.diff(starts))))
        values, down, across = (np.concatenate(part) for part in zip(*parts, strict=True))
        del parts
        return csc_array((values, (down, across)), (self.shape[0], columns.stop - columns.start))


def _values(tile: Tile, offset: int, dtype: Any, start: int, stop: int) -> np.ndarray:
    values = np.empty(stop - start, dtype)
    with open(tile.path, "rb", buffering=0) as file:
        file.seek(offset + start * values.itemsize)
        fill(file, values)
    return values
