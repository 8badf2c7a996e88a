"""A table whose numbers stay where they lie, while the driver has coded its other columns."""

import dask.array as da
import numpy as np

from fkf_dask.data.matrix import Edges, Matrix
from fkf_dask.data.views import View, without_columns
from fkf_dask.storage.locations import Location


def mixed(numbers: Matrix, others: Matrix, positions: np.ndarray) -> Matrix:
    """`others` holds the columns at these rising positions, where `numbers` has only zeros."""
    return _Mixed(numbers, others, positions) if len(positions) else numbers


class _Mixed(View):
    def __init__(self, numbers: Matrix, others: Matrix, positions: np.ndarray) -> None:
        super().__init__(numbers)
        self.shape, self.others, self.positions = numbers.shape, others, positions
        self.dtype, self.least_width = (
            np.promote_types(numbers.dtype, others.dtype),
            numbers.least_width,
        )
        self.read_copies += 1 + others.read_copies * len(positions) / self.shape[1]
        self.chunk_bytes += others.chunk_bytes
        self.resident_bytes += others.resident_bytes

    @property
    def places(self) -> list[Location]:
        return [*self.base.places, *self.others.places]

    def without(self, dropped: np.ndarray) -> Matrix:
        gone = np.isin(self.positions, dropped)
        others = without_columns(self.others, np.flatnonzero(gone)) if gone.any() else self.others
        kept = self.positions[~gone]
        return mixed(without_columns(self.base, dropped), others, kept - dropped.searchsorted(kept))

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        first, last = self.positions.searchsorted([columns.start, columns.stop]).tolist()
        block = self.base.read(rows, columns).astype(self.dtype, copy=first < last)
        if first < last:
            at = self.positions[first:last] - columns.start
            block[:, at] = self.others.read(rows, slice(first, last))
        return block

    def columns(self, positions: np.ndarray) -> np.ndarray:
        positions = np.asarray(positions)
        held = np.isin(positions, self.positions)
        out = np.empty((self.shape[0], len(positions)), self.dtype)
        if held.any():
            out[:, held] = self.others.columns(self.positions.searchsorted(positions[held]))
        if not held.all():
            out[:, ~held] = self.base.columns(positions[~held])
        return out

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        if self.location is not None:
            return super().to_dask(rows, columns, name, remote)
        array = self.base.to_dask(rows, columns, name, remote).astype(self.dtype)
        array[:, self.positions] = self.others.whole()
        return array

    def version(self) -> str:
        return self.base.version()  # That is of the whole table.
