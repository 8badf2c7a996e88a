"""Read a table through Arrow, some columns at a time. Files and streams share this."""

from collections.abc import Callable, Collection
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import progress
from fkf_dask.data.building import TableBuilder, check_width, narrowest
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import check_shape
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import as_names
from fkf_dask.data.views import with_revisions
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables.frame_columns import convertible_table
from fkf_dask.formats.tables.frames import excluded_names, labelled_dataset, place_columns

_MOST_COLUMNS_AT_ONCE = 2048
_BYTES_FOR_A_VALUE = 64  # The share of the memory budget for each value that is read at once.


class LazyFeatures(NamedTuple):
    """The features of a table that are in a matrix already, most often one that tasks read."""

    matrix: Matrix  # As wide as the table, with zeros for the other features.
    mask: np.ndarray  # True for each of these features.


def feature_positions(schema: Any) -> list[int]:
    """Return the positions of the columns of an Arrow schema that are no part of a pandas index."""
    index_columns = _pandas_index_columns(schema)
    return [position for position, name in enumerate(schema.names) if name not in index_columns]


def _pandas_index_columns(schema: Any) -> list[Any]:
    """Return pandas' record of its index in an Arrow schema: column names, or a range as a dict."""
    return (schema.pandas_metadata or {}).get("index_columns", [])


def read_columns(
    schema: Any,
    n_rows: int,
    fetch: Callable[[list[int]], Any],
    source: Source,
    reading: Reading,
    extra_columns: pd.DataFrame | None = None,
    lazy: LazyFeatures | None = None,
    revised: Collection[str] = (),
    version: str | None = None,
) -> Dataset:
    """Read an Arrow-based table into a `Dataset`, as many columns at a time as the budget allows.

    `fetch` takes positions in `schema`, and returns those columns as an Arrow table.
    `extra_columns` are put after the table's. The features in `lazy` are not fetched.
    `revised` names the columns that an earlier release read otherwise, so that the version differs.
    `version` is the digest of a table that is in no file.
    """
    if version is None:
        version = source.version() if lazy is None else ""  # A lazy matrix has its own.
    names = schema.names
    index_columns = _pandas_index_columns(schema)
    check_width(len(names), source)
    check_shape(n_rows, len(names), source, reading.options.features_in_rows)
    index_positions = [position for position, name in enumerate(names) if name in index_columns]
    nested = _nested_columns_to_skip(schema, source, reading)
    features = feature_positions(schema)
    wanted = features if lazy is None else list(compress(features, ~lazy.mask))
    excluded = excluded_names([*names, *(() if extra_columns is None else extra_columns)], reading)
    builder = TableBuilder(reading)
    affordable = reading.memory // (_BYTES_FOR_A_VALUE * max(n_rows, 1))
    step = int(np.clip(affordable, 1, _MOST_COLUMNS_AT_ONCE))
    with progress("Reading", len(wanted), "columns", reading.progress and bool(wanted)) as advance:
        if n_rows:
            for start in range(0, len(wanted), step):
                group = wanted[start : start + step]
                table = _fetch_or_zeros(fetch, group, nested, n_rows)
                table = table.rename_columns([names[position] for position in group])
                if all(str(kind) in ("float", "double") for kind in table.schema.types):
                    values = np.array([column.to_numpy() for column in table.columns]).T
                    builder.place(0, start, narrowest(values))
                else:
                    place_columns(builder, _to_pandas(table), start, excluded, reading)
                advance(table.num_columns)
    if extra_columns is None:
        extra_columns = pd.DataFrame()
    if n_rows and extra_columns.shape[1]:
        place_columns(builder, extra_columns, len(wanted), excluded, reading)
    if index_positions:
        index = _index_from_columns(_to_pandas(fetch(index_positions)))
    else:
        index = _range_index(index_columns, n_rows, source)
    all_names = as_names(
        [*(names[position] for position in features), *extra_columns.columns] if n_rows else []
    )
    if lazy is None:
        matrix, levels = builder.matrix(version), builder.levels
    else:
        matrix, levels = builder.overlay_on(lazy.matrix, np.flatnonzero(~lazy.mask))
    revisions: dict[int, str] = {}
    for name in revised:
        revisions |= dict.fromkeys(np.flatnonzero(all_names == name).tolist(), "revised")
    matrix = with_revisions(matrix, revisions)
    return labelled_dataset(matrix, levels, all_names, index, reading, source.kind == "object")


def _nested_columns_to_skip(schema: Any, source: Source, reading: Reading) -> set[int]:
    """Return the positions of the columns that hold lists or structures, which cannot be read.

    Raises `InputError` if one of them is needed, as a response or as a feature.
    """
    from pyarrow import types

    nested = {
        position
        for position, kind in enumerate(schema.types)
        if types.is_nested(getattr(kind, "storage_type", kind))
    }
    excluded = excluded_names(schema.names, reading)
    for position in sorted(nested):
        name = schema.field(position).name
        is_response = reading.is_response(name)
        if is_response or not (reading.only_response or name in excluded):
            raise InputError(
                f"In {source}, column {name!r} is nested: it holds a list or a structure in each "
                "row. Give each value its own column, or exclude it."
            )
    return nested


def _fetch_or_zeros(
    fetch: Callable[[list[int]], Any], positions: list[int], skipped: set[int], n_rows: int
) -> Any:
    """Fetch the columns at `positions` as an Arrow table, with zeros for the `skipped` ones."""
    import pyarrow

    if skipped.isdisjoint(positions):
        return fetch(positions)
    wanted = [position for position in positions if position not in skipped]
    columns = dict(zip(wanted, fetch(wanted).columns, strict=True)) if wanted else {}
    zeros = np.zeros(n_rows, np.float32)
    return pyarrow.table(
        [columns.get(position, zeros) for position in positions], list(map(str, positions))
    )


def _to_pandas(table: Any) -> pd.DataFrame:
    """Convert an Arrow table to pandas, keeping repeated names and exact 64-bit integers."""
    import pyarrow

    # Integers with nulls would otherwise pass through float64.
    nullable = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    any_null = any(column.null_count for column in table.columns)
    numbered = table.rename_columns([str(position) for position in range(table.num_columns)])
    frame = (
        convertible_table(numbered)
        .replace_schema_metadata()
        .to_pandas(types_mapper=nullable.get if any_null else None)
    )
    return frame.set_axis(table.column_names, axis=1)


def _index_from_columns(columns: pd.DataFrame) -> pd.Index:
    """Rebuild a pandas index from the columns in which it was stored.

    A stand-in name, such as `__index_level_0__`, is dropped.
    """
    if columns.shape[1] > 1:
        index = pd.MultiIndex.from_frame(columns)
    else:
        index = pd.Index(columns.iloc[:, 0])
    return index.rename(None) if str(index.name).startswith("__") else index


def _range_index(index_columns: list[Any], n_rows: int, source: Source) -> pd.Index:
    """Return the range index that pandas described in a file's metadata, or else 0, 1, 2, ...

    The description counts only for a table in one file, and only if its length is `n_rows`.
    """
    if len(source.parts) <= 1 and index_columns:
        stored = index_columns[0]
        index = pd.RangeIndex(stored["start"], stored["stop"], stored["step"], name=stored["name"])
        if len(index) == n_rows:
            return index
    return pd.RangeIndex(n_rows)
