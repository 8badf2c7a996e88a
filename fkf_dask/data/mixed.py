"""A table in two parts: numbers read from the source, and other columns encoded by the driver."""

import dask.array as da
import numpy as np

from fkf_dask.data.matrix import Edges, Matrix
from fkf_dask.data.views import View, without_columns
from fkf_dask.storage.locations import Location


def overlay_columns(numbers: Matrix, others: Matrix, positions: np.ndarray) -> Matrix:
    """Return a view of `numbers` whose columns at `positions` are replaced by those of `others`.

    The positions must be increasing. The view has the version of `numbers`.
    """
    return _MixedMatrix(numbers, others, positions) if len(positions) else numbers


class _MixedMatrix(View):
    """A view of `numbers` whose columns at `positions` are read from the matrix `others`."""

    def __init__(self, numbers: Matrix, others: Matrix, positions: np.ndarray) -> None:
        super().__init__(numbers)
        self.others = others
        self.positions = positions
        self.shape = numbers.shape
        self.dtype = np.promote_types(numbers.dtype, others.dtype)
        self.least_width = numbers.least_width
        self.read_copies += 1 + others.read_copies * len(positions) / self.shape[1]
        self.chunk_bytes += others.chunk_bytes
        self.resident_bytes += others.resident_bytes

    @property
    def places(self) -> list[Location]:
        return [*self.base.places, *self.others.places]

    def without(self, dropped: np.ndarray) -> Matrix:
        is_dropped = np.isin(self.positions, dropped)
        others = self.others
        if is_dropped.any():
            others = without_columns(others, np.flatnonzero(is_dropped))
        remaining = self.positions[~is_dropped]
        new_positions = remaining - dropped.searchsorted(remaining)
        return overlay_columns(without_columns(self.base, dropped), others, new_positions)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        first, last = self.positions.searchsorted([columns.start, columns.stop]).tolist()
        block = self.base.read(rows, columns).astype(self.dtype, copy=first < last)
        # A temporary copy reads whole columns, so take no more of those than the block could hold.
        step = max(1, block.size // max(1, self.shape[0]))
        for start in range(first, last, step):
            group = slice(start, min(last, start + step))
            block[:, self.positions[group] - columns.start] = self.others.read(rows, group)
        return block

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        return self.base.tiles(size * self.base.dtype.itemsize / self.dtype.itemsize)

    def columns(self, positions: np.ndarray) -> np.ndarray:
        positions = np.asarray(positions)
        is_other = np.isin(positions, self.positions)
        out = np.empty((self.shape[0], len(positions)), self.dtype)
        if is_other.any():
            out[:, is_other] = self.others.columns(self.positions.searchsorted(positions[is_other]))
        if not is_other.all():
            out[:, ~is_other] = self.base.columns(positions[~is_other])
        return out

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        if self.location is not None:
            return super().to_dask(rows, columns, name, remote)
        array = self.base.to_dask(rows, columns, name, remote).astype(self.dtype)
        array[:, self.positions] = self.others.whole()
        return array

    def version(self) -> str:
        return self.base.version()  # It covers the whole table, the other columns included.
