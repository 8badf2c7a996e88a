"""A matrix seen without some of its columns, with only a few, or with its axes swapped."""

from typing import Any

import dask.array as da
import numpy as np

from fkf_dask.data.matrix import Edges, Matrix, chunk_sizes
from fkf_dask.storage.digests import digest
from fkf_dask.storage.locations import Location


class View(Matrix):
    def __init__(self, base: Matrix) -> None:
        self.base = base
        self.dtype, self.chunks, self.density = base.dtype, base.chunks, base.density
        self.read_copies, self.chunk_bytes = base.read_copies, base.chunk_bytes
        self.resident_bytes, self.location = base.resident_bytes, base.location
        self.sentinel, self.splittable, self.is_in_memory = (
            base.sentinel,
            base.splittable,
            base.is_in_memory,
        )
        self.fits_driver, self.parser = base.fits_driver, base.parser

    @property
    def places(self) -> list[Location]:
        return self.base.places

    @property
    def sources(self) -> list[Location]:
        return self.base.sources


class WithoutColumns(View):
    def __init__(self, base: Matrix, dropped: np.ndarray) -> None:
        super().__init__(base)
        self.dropped = np.unique(dropped)
        self.shape = (base.shape[0], base.shape[1] - len(self.dropped))
        self.read_copies += 1

    def _in_base(self, positions: Any) -> Any:
        kept_before = self.dropped - np.arange(len(self.dropped))
        return positions + np.searchsorted(kept_before, positions, "right")

    def packed(self) -> Matrix:
        return WithoutColumns(self.base.packed(), self.dropped)

    @property
    def stored_rows(self) -> float:
        return self.base.stored_rows

    @property
    def column_bytes(self) -> float:
        return self.base.column_bytes

    def _from_base(self, edges: Edges) -> Edges:
        return np.unique(edges - np.searchsorted(self.dropped, edges))

    def read(self, rows: slice, columns: slice) -> Any:
        start, last = (int(self._in_base(at)) for at in (columns.start, columns.stop - 1))
        return _without(self.base.read(rows, slice(start, last + 1)), self.dropped - start)

    def columns(self, positions: np.ndarray) -> np.ndarray:
        return self.base.columns(self._in_base(np.asarray(positions)))

    def edges(self, width: int) -> Edges:
        return self._from_base(self.base.edges(width))

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        rows, columns = self.base.tiles(size)
        return rows, self._from_base(columns)

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        if self.location is not None:
            return super().to_dask(rows, columns, name, remote)
        wide = np.r_[0, self._in_base(columns[1:-1]), self.base.shape[1]]

        def narrow(block: Any, block_id: tuple[int, int], dropped: Any = self.dropped) -> Any:
            return _without(block, dropped - wide[block_id[1]])

        base = self.base.to_dask(rows, wide, f"{name}-all", remote)
        chunks = (chunk_sizes(rows), chunk_sizes(columns))
        return base.map_blocks(narrow, chunks=chunks, name=name, meta=base._meta)

    def version(self) -> str:
        return digest(self.base.version(), self.dropped)


def _without(block: Any, dropped: np.ndarray) -> Any:
    inside = dropped[(dropped >= 0) & (dropped < block.shape[1])]
    if not len(inside):
        return block
    block = block.tocsc() if hasattr(block, "tocsc") else block
    return block[:, np.delete(np.arange(block.shape[1]), inside)]


def without_columns(matrix: Matrix, dropped: np.ndarray) -> Matrix:
    """`dropped` is in order, with no repeats."""
    return matrix.without(dropped) or WithoutColumns(matrix, dropped)


class PickedColumns(View):
    """A few columns, dense, in any order."""

    def __init__(self, base: Matrix, picked: np.ndarray) -> None:
        super().__init__(base)
        self.picked, self.shape = picked, (base.shape[0], len(picked))
        self.chunks, self.density, self.splittable = (base.shape[0], 1), None, True
        self.read_copies, self.chunk_bytes = 3, base.chunk_bytes + 2**25

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.base.columns(self.picked[columns])[rows]


class Fetched(View):
    """A matrix that lives on a cluster, read from there a block at a time."""

    def __init__(self, base: Matrix) -> None:
        super().__init__(base)
        self.shape = base.shape

    def read(self, rows: slice, columns: slice) -> Any:
        return self.base.read(rows, columns)


class Transposed(View):
    def __init__(self, base: Matrix) -> None:
        super().__init__(base)
        self.shape, self.chunks = base.shape[::-1], base.chunks[::-1]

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
