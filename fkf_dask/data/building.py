"""Assemble a table from pieces: in memory while it is small, else in a temporary copy."""

import uuid
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.dataset import Reading
from fkf_dask.data.levels import Levels, encode
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.mixed import mixed
from fkf_dask.data.spill import SpillMatrix, Tile, write_tile

MOST_TABLE_COLUMNS = 5_000_000


def narrowest(values: np.ndarray) -> np.ndarray:
    """Floats as int8 or float32, if that changes none of them."""
    with np.errstate(all="ignore"):
        for dtype in (np.int8, np.float32):
            if all(
                np.array_equal(part.astype(dtype), part, equal_nan=True)
                for part in (values[:4, :64], values)
            ):
                return values.astype(dtype, copy=False)
    return values


class TableBuilder:
    def __init__(self, reading: Reading, in_memory: bool = False, dtype: Any = np.int8) -> None:
        """The matrix gets `dtype`, or a wider one if a piece needs it."""
        self._scratch = reading.scratch
        self._holds, self._values = (lambda _: True) if in_memory else reading.holds, 0
        self._ours = not in_memory
        self._held: list[tuple[int, int, np.ndarray]] = []
        self._tiles: list[Tile] = []
        self._dtype = np.dtype(dtype)
        self.levels: dict[int, Levels] = {}

    def place(self, top: int, left: int, values: np.ndarray) -> None:
        """Put a rectangle of numbers in place, over whatever was there."""
        self._dtype = np.promote_types(self._dtype, values.dtype)
        self._held.append((top, left, values))
        self._values += values.size
        while not self._holds(self._values) and self._held:
            path = f"{self._scratch.path}/{uuid.uuid4().hex}"
            self._tiles.append(write_tile(path, *self._held.pop(0)))

    def place_column(self, position: int, column: pd.Series) -> None:
        values, levels = encode(column)
        self.place(0, position, narrowest(values[:, None]))
        self.levels.pop(position, None)
        if levels is not None:
            self.levels[position] = levels

    def matrix(self, version: str) -> Matrix:
        if self._tiles:
            return SpillMatrix(self._tiles, self._dtype, self._scratch, version)
        n = max((top + len(values) for top, _, values in self._held), default=0)
        p = max((left + values.shape[1] for _, left, values in self._held), default=0)
        array = np.empty((n, p), self._dtype, order="F")
        for top, left, values in self._held:
            array[top : top + len(values), left : left + values.shape[1]] = values
        self._held = [(0, 0, array)] if array.size else []
        return ArrayMatrix(array, self._ours)

    def over(self, numbers: Matrix, positions: np.ndarray) -> tuple[Matrix, dict[int, Levels]]:
        """These columns at `positions` of a wider table, and their levels there."""
        levels = {int(positions[at]): own for at, own in self.levels.items()}
        return mixed(numbers, self.matrix(""), positions), levels


def check_width(width: int, source: object) -> None:
    if width > MOST_TABLE_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns, and the limit for a table is "
            f"{MOST_TABLE_COLUMNS:,}. Put the features in rows, or write a Zarr array."
        )
