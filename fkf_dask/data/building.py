"""Assemble a table from pieces: in memory while it is small, else in a temporary copy."""

import re
import uuid
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.dataset import Dataset, Reading, alike, as_names, ids_of, names_at
from fkf_dask.data.levels import Levels, encode
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.spill import SpillMatrix, Tile, write_tile
from fkf_dask.errors import InputError, listed
from fkf_dask.messages import note

MOST_TABLE_COLUMNS = 5_000_000
_ID_NAME = re.compile(
    r"(sample|patient|subject|row)[ _.-]?(ids?|names?|no|number)?|(cell|obs)[ _.-]?(id|name)s?|"
    r"ids?|iid|index|unnamed: \d+(\.\d+)?|\.\.\.\d+",
    re.IGNORECASE,
)


def is_id_name(name: str) -> bool:
    return _ID_NAME.fullmatch(name.strip()) is not None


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
    def __init__(self, reading: Reading, in_memory: bool = False) -> None:
        self._scratch = reading.scratch
        self._room = np.inf if in_memory else reading.memory // 6
        self._ours = not in_memory
        self._held: list[tuple[int, int, np.ndarray]] = []
        self._tiles: list[Tile] = []
        self._dtype = np.dtype(np.int8)
        self.levels: dict[int, Levels] = {}

    def place(self, top: int, left: int, values: np.ndarray) -> None:
        """Put a rectangle of numbers in place, over whatever was there."""
        self._dtype = np.promote_types(self._dtype, values.dtype)
        self._held.append((top, left, values))
        self._room -= values.size * 8
        while self._room < 0 and self._held:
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


def with_identifiers(dataset: Dataset, reading: Reading, numeric: Iterable[int] = ()) -> Dataset:
    """Move the columns that identify the samples out of the features.

    Those are text columns whose values all differ, the `id_column`, and those among `numeric` that
    hold distinct whole numbers.
    """
    n, wanted = dataset.matrix.shape[0], reading.options.id_column
    named = (
        [] if wanted is None or wanted in dataset.sample_columns else dataset.find(wanted).tolist()
    )
    texts = [at for at, levels in dataset.levels.items() if levels.kind == "text"]
    candidates = {*named, *numeric, *(at for at in texts if 2 * len(dataset.levels[at].values) > n)}
    found: dict[int, pd.Series] = {}
    for at in sorted(candidates):
        name = names_at(dataset.feature_names, np.array([at]))[0]
        (column,) = dataset.features(np.array([at]))
        if at in named or (_identifies(column) and not alike(name, reading.response or "\0")):
            found[at] = _as_id_text(column).rename(name)
    columns = {**dataset.sample_columns, **{str(c.name): c for c in found.values()}}
    dataset = replace(dataset.without(found), sample_columns=columns)
    if found and not reading.only_response:
        note(f"Taken as ids, not features: {listed(c.name for c in found.values())}.")
    coded = np.array([at for at, levels in dataset.levels.items() if levels.kind == "text"], int)
    labels = [name for name in names_at(dataset.feature_names, coded) if name != reading.response]
    if labels and not reading.only_response:
        note(f"Labels count in their sorted order, in {listed(labels)}.")
    if wanted is not None and wanted in columns:
        return replace(dataset, sample_ids=as_names(columns[wanted]), numbered=False)
    if found and (dataset.sample_ids is None or dataset.numbered):
        first = min(found.values(), key=lambda column: not is_id_name(str(column.name)))
        ids = as_names(first)
        return replace(dataset, sample_ids=ids, numbered=is_numbering(str(first.name), ids))
    return dataset


def is_numbering(name: str, ids: np.ndarray) -> bool:
    """Whether a column is only the row numbers that R or pandas wrote."""
    default = name in ("", "X") or name.lower().startswith(("unnamed", "...", "index", "row"))
    first = int(ids[0]) if default and len(ids) and ids[0] in ("0", "1") else None
    return first is not None and bool((ids == as_names(np.arange(len(ids)) + first)).all())


def _identifies(column: pd.Series) -> bool:
    seen = column.dropna()
    whole = column.dtype.kind != "f" or bool((seen == np.floor(seen)).all())
    return whole and seen.is_unique and 2 * len(seen) > len(column) > 1


def _as_id_text(column: pd.Series) -> pd.Series:
    texts: Any = np.full(len(column), "", object)
    texts[column.notna().to_numpy()] = ids_of(pd.Index(column.dropna()))[0]
    return pd.Series(texts)


def check_width(width: int, source: object) -> None:
    if width > MOST_TABLE_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns, and the limit for a table is "
            f"{MOST_TABLE_COLUMNS:,}. Put the features in rows, or write a Zarr array."
        )
