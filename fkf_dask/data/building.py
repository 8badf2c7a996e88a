"""Assemble a table from rectangles: in memory while it is small, else in temporary files."""

import uuid
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.dataset import Reading
from fkf_dask.data.levels import Levels, encode
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.mixed import overlay_columns
from fkf_dask.data.spill import SpillMatrix, Tile, write_tile

MOST_TABLE_COLUMNS = 5_000_000
_TRIAL_CORNER = np.s_[:4, :64]  # Tried first, to rule a dtype out without converting everything.


def narrowest(values: np.ndarray) -> np.ndarray:
    """Return a 2-D array of floats as int8 or else float32 if no value changes, else as it is."""
    with np.errstate(all="ignore"):
        for dtype in (np.int8, np.float32):
            if values.dtype == dtype or all(
                np.array_equal(part.astype(dtype), part, equal_nan=True)
                for part in (values[_TRIAL_CORNER], values)
            ):
                return values.astype(dtype, copy=False)
    return values


class TableBuilder:
    """A collector that joins rectangles of numbers and single columns into one `Matrix`.

    They stay in memory while the table fits the budget of `reading`, or always with `in_memory`.
    Beyond that they go to temporary files. The matrix gets `dtype`, or a wider one if a rectangle
    needs it.
    """

    def __init__(self, reading: Reading, in_memory: bool = False, dtype: Any = np.int8) -> None:
        self._scratch = reading.scratch
        self._fits_memory = (lambda _: True) if in_memory else reading.holds
        self._n_values = 0
        self._counts_against_budget = not in_memory
        #: The rectangles that are in memory: each one's top row, left column and values.
        self._rectangles: list[tuple[int, int, np.ndarray]] = []
        self._tiles: list[Tile] = []  # The rectangles that are on disk.
        self._dtype = np.dtype(dtype)
        #: For each column that is stored as codes, what they stand for.
        self.levels: dict[int, Levels] = {}

    def place(self, top: int, left: int, values: np.ndarray) -> None:
        """Put a rectangle of numbers into the table, with its corner at row `top`, column `left`.

        It covers whatever was there.
        """
        self._dtype = np.promote_types(self._dtype, values.dtype)
        self._rectangles.append((top, left, values))
        self._n_values += values.size
        while not self._fits_memory(self._n_values) and self._rectangles:
            path = f"{self._scratch.path}/{uuid.uuid4().hex}"
            self._tiles.append(write_tile(path, *self._rectangles.pop(0)))

    def place_column(self, position: int, column: pd.Series) -> None:
        """Put a pandas column into the table at `position`, as codes if a float cannot hold it."""
        values, levels = encode(column)
        self.place(0, position, narrowest(values[:, None]))
        self.levels.pop(position, None)
        if levels is not None:
            self.levels[position] = levels

    def matrix(self, version: str) -> Matrix:
        """Return all that has been placed so far as one matrix, in memory or in temporary files.

        `version` is the source's digest, which a matrix in temporary files reports as its version.
        """
        if self._tiles:
            return SpillMatrix(self._tiles, self._dtype, self._scratch, version)
        n = max((top + len(values) for top, _, values in self._rectangles), default=0)
        p = max((left + values.shape[1] for _, left, values in self._rectangles), default=0)
        array = np.empty((n, p), self._dtype, order="F")
        for top, left, values in self._rectangles:
            array[top : top + len(values), left : left + values.shape[1]] = values
        self._rectangles = [(0, 0, array)] if array.size else []
        return ArrayMatrix(array, self._counts_against_budget)

    def overlay_on(
        self, numbers: Matrix, positions: np.ndarray
    ) -> tuple[Matrix, dict[int, Levels]]:
        """Lay the built columns over those at `positions` of the wider matrix `numbers`.

        Return the combined matrix, and the levels of the coded columns by their positions in it.
        """
        moved_levels = {int(positions[column]): levels for column, levels in self.levels.items()}
        return overlay_columns(numbers, self.matrix(""), positions), moved_levels


def check_width(width: int, source: object) -> None:
    """Raise `InputError` if the table `source` has more columns than the limit for a table."""
    if width > MOST_TABLE_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns, and the limit for a table is "
            f"{MOST_TABLE_COLUMNS:,}. Put the features in rows, or write a Zarr array."
        )
