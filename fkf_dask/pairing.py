"""Open the data, find its response, and match the two row by row."""

from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd

from fkf_dask.data.dataset import Dataset, Reading, alike, ids_of
from fkf_dask.errors import InputError, counted, listed, suggestion
from fkf_dask.formats.frames import joined_index
from fkf_dask.formats.npy import load_vector
from fkf_dask.formats.opening import format_of, open_dataset
from fkf_dask.messages import note, warn
from fkf_dask.options import ReadOptions
from fkf_dask.response import as_series
from fkf_dask.storage.locations import Location

_FOR_BOTH_FILES = ("categorical", "na_values", "encoding")


@dataclass(frozen=True)
class Paired:
    """The features, and a response for each of their rows."""

    dataset: Dataset
    response: pd.Series  # Named, and indexed by position.
    unmatched: np.ndarray | None = None  # Rows whose id the response lacks.


@dataclass(frozen=True)
class _Outside:
    """A response that does not come from the data."""

    values: pd.Series
    ids: np.ndarray | None = None
    numbered: bool = False
    table: Dataset | None = None


def open_features(source: Any, reading: Reading) -> Dataset:
    """The data alone, less the excluded features."""
    return _trimmed(open_dataset(source, reading), reading.options, [], None)


def open_paired(source: Any, y: Any, reading: Reading) -> Paired:
    """`y` is values, a column's name, or None for a store's own response."""
    options = reading.options
    name = y if isinstance(y, str) else None
    if options.response_file is None and (y is None or name is not None):
        dataset = open_dataset(source, replace(reading, response=name))
        response, position = _column(dataset, name or dataset.default_response, "The data")
        return Paired(_trimmed(dataset, options, position, str(response.name)), response)
    if options.response_file is None:
        outside = _from_values(y)
    elif y is None or name is not None:
        outside = _from_file(Location.of(options.response_file), name, reading)
    else:
        raise InputError("The response is given twice, as values and as response_file. Give one.")
    if outside.table is not None and "encoding" not in format_of(source).options:
        shared: dict[str, Any] = dict.fromkeys(_FOR_BOTH_FILES)
        reading = replace(reading, options=replace(options, **shared))
    dataset = open_dataset(source, reading)
    if not options.features_in_rows and _ids_are_the_header(dataset, outside):
        warn("The response's ids are the data's column names, so its rows were taken as features.")
        turned = replace(reading, options=replace(reading.options, features_in_rows=True))
        dataset = open_dataset(source, turned)
    response, unmatched = _matched(dataset, outside)
    copies = _copies_among_features(dataset, response, outside.table is not None)
    return Paired(_trimmed(dataset, options, copies, str(response.name)), response, unmatched)


def _trimmed(
    dataset: Dataset, options: ReadOptions, gone: list[int], response: str | None
) -> Dataset:
    gone = list(gone)
    for name in options.exclude:
        found = dataset.find(name)
        if not len(found) and name not in dataset.sample_columns and name != response:
            hint = suggestion(name, dataset.column_names())
            raise InputError(f"There is no feature {name!r} to exclude. {hint}")
        gone += found.tolist()
    n, p = dataset.matrix.shape
    if n == 0 or p == len(set(gone)):
        raise InputError(
            f"The matrix is empty: it has {counted(n, 'row')} and "
            f"{counted(p - len(set(gone)), 'feature')}. Check the input, and what is excluded."
        )
    return dataset.without(gone)


def _column(dataset: Dataset, name: str | None, owner: str) -> tuple[pd.Series, list[int]]:
    """A column by its name, and its position if it is among the features."""
    if 0 in dataset.matrix.shape and not dataset.sample_columns:
        _trimmed(dataset, ReadOptions(), [], None)
    if name is None:
        raise InputError(
            "No response was given. Name its column (--response), or pass its values or its file "
            f"(--response-file). {suggestion('', dataset.column_names())}"
        )
    for loosely in (False, True):
        described = [
            c for c in dataset.sample_columns if (alike(c, name) if loosely else c == name)
        ]
        found = dataset.find(name, loosely)
        if len(described) == 1:
            return dataset.sample_columns[described[0]].rename(described[0]), []
        if len(found) == 1 and not described:
            written = name if dataset.feature_names is None else dataset.feature_names[found[0]]
            return dataset.features(found)[0].rename(written), found.tolist()
        if count := len(found) + len(described):
            raise InputError(f"{owner} has {count} columns named {name!r}. Rename all but one.")
    hint = suggestion(name, dataset.column_names())
    if dataset.sample_ids is not None and (dataset.sample_ids == name).any():
        hint = "A row has that name. If features are in rows, pass --features-in-rows."
    raise InputError(f"{owner} has no column {name!r}. {hint}")


def _from_values(y: Any) -> _Outside:
    if hasattr(y, "partitions") and hasattr(y, "index"):
        parts = dask.compute(*y.to_delayed())
        y = pd.concat(parts).set_axis(joined_index([part.index for part in parts]))
    values = as_series(y)
    if isinstance(y, pd.Series | pd.DataFrame) or getattr(y, "indexes", None):
        return _Outside(values, *ids_of(values.index))
    return _Outside(values)


def _from_file(location: Location, name: str | None, reading: Reading) -> _Outside:
    found = format_of(location)
    if found.name == "npy":
        return _Outside(as_series(load_vector(location)).rename(name))
    given = reading.options
    shared = [name for name in _FOR_BOTH_FILES if name in found.options]
    options = ReadOptions(**{key: getattr(given, key) for key in shared})
    table = open_dataset(
        location.url, Reading(options, reading.memory, reading.scratch, name, only_response=True)
    )
    if name is None and table.matrix.shape[1] == 1:
        name = "x0" if table.feature_names is None else table.feature_names[0]
    values = _column(table, name, str(location))[0]
    ids, numbered = table.sample_ids, table.numbered
    if given.id_column in set(table.column_names()) and not given.features_in_rows:
        ids, numbered = ids_of(pd.Index(_column(table, given.id_column, "")[0]))[0], False
    return _Outside(values, ids, numbered, table)


def _ids_are_the_header(dataset: Dataset, outside: _Outside) -> bool:
    if outside.ids is None or outside.numbered or dataset.feature_names is None:
        return False
    if _integers(outside.ids) or (
        dataset.sample_ids is not None and _overlap(dataset.sample_ids, outside.ids)
    ):
        return False
    return 2 * _overlap(dataset.feature_names, outside.ids) > min(
        len(outside.ids), dataset.matrix.shape[1]
    )


def _overlap(first: np.ndarray, second: np.ndarray) -> int:
    return len(set(second.tolist()).intersection(first))


def _integers(ids: np.ndarray) -> bool:
    return bool(np.strings.isdecimal(ids).all())


def _keys(dataset: Dataset, outside: _Outside) -> tuple[np.ndarray, np.ndarray] | None:
    """The ids by which to match, or None if rows pair by position."""
    mine, theirs, table = dataset.sample_ids, outside.ids, outside.table
    if (
        table is not None
        and (theirs is None or outside.numbered)
        and table.feature_names is not None
    ):
        # A first column of whole numbers holds ids, if the data has them or a column so named.
        first = table.features(np.array([0]))[0] if table.matrix.shape[1] > 1 else None
        if first is not None and table.feature_names[0] != outside.values.name and first.is_unique:
            numbers = ids_of(pd.Index(first))[0]
            if _integers(numbers) and len(dataset.find(table.feature_names[0])):
                raise InputError(
                    f"Both files have a column {table.feature_names[0]!r} that may hold sample "
                    "ids. Name it with id_column (--id-column), or remove it from one file."
                )
            if (
                _integers(numbers)
                and mine is not None
                and not dataset.numbered
                and _overlap(mine, numbers)
            ):
                return mine, numbers
    if mine is None or theirs is None or (dataset.numbered and outside.numbered):
        return None
    # A default numbering says which row is which only against other whole numbers.
    if (dataset.numbered and not _integers(theirs)) or (outside.numbered and not _integers(mine)):
        return None
    return mine, theirs


def _matched(dataset: Dataset, outside: _Outside) -> tuple[pd.Series, np.ndarray | None]:
    (n, p), values = dataset.matrix.shape, outside.values.reset_index(drop=True)
    values = values.rename("response" if values.name is None else str(values.name))
    keys = _keys(dataset, outside)
    if keys is None:
        if len(values) != n and n and p:
            advice = "Give one response for each row."
            if len(values) == p:
                advice = "If features are in rows, pass --features-in-rows (features_in_rows=True)."
            raise InputError(
                f"y has {counted(len(values), 'value')} but X has {counted(n, 'row')} and "
                f"{counted(p, 'column')}. {advice}"
            )
        if outside.table is not None and outside.ids is not None and not outside.numbered:
            warn("The response has sample ids but the data has none, so rows pair by position.")
        elif outside.table is not None:
            note("The response has no sample ids, so rows pair by position.")
        return values, None
    if outside.table is None and np.array_equal(*keys):
        return values, None  # One index on both, as for two columns of one data frame.
    mine, theirs = (pd.Index(ids.astype(object)) for ids in keys)
    for ids, owner in ((mine, "data"), (theirs, "response")):
        if not ids.is_unique:
            raise InputError(
                f"The {owner} has duplicate sample ids ({listed(ids[ids.duplicated()].unique())}), "
                "so rows cannot be matched. Make them unique."
            )
    rows = theirs.get_indexer(mine)
    matched = int((rows >= 0).sum())
    if not matched:
        raise InputError(
            f"The data's sample ids ({listed(mine, 3)}) and the response's ({listed(theirs, 3)}) "
            "have none in common. Check the ids, id_column and features_in_rows; to pair rows by "
            "position, pass the response without ids."
        )
    (note if matched == n == len(theirs) else warn)(
        f"Matched {counted(matched, 'sample')} by id; dropped {n - matched:,} without a response "
        f"and {counted(len(theirs) - matched, 'response')} without data."
    )
    if values.dtype.kind in "biu" and matched < n:
        values = pd.Series(
            pd.array(values.to_numpy()) if isinstance(values.dtype, np.dtype) else values,
            name=values.name,
        )
    return pd.Series(values.array.take(rows, allow_fill=True), name=values.name), rows < 0


def _copies_among_features(dataset: Dataset, response: pd.Series, from_file: bool) -> list[int]:
    """Features that are the response itself: by name for a file, by name and values otherwise."""
    if dataset.feature_names is None:
        return []
    found = dataset.find(str(response.name))
    if not from_file and len(found):
        wanted = pd.factorize(response, sort=True)[0]
        ranks = [pd.factorize(column, sort=True)[0] for column in dataset.features(found)]
        found = found[[np.array_equal(rank, wanted) for rank in ranks]]
    if len(found):
        note(f"The data's column {response.name!r} is the response, so it is no feature.")
    return found.tolist()
