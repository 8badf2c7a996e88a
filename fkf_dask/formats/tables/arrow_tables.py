"""What Parquet, Feather and Delta share: a table that Arrow reads some columns at a time."""

from collections.abc import Callable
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
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables.frames import labelled, place_columns

_MOST_COLUMNS_AT_ONCE = 2048


class InPlace(NamedTuple):
    """The features that tasks read for themselves. The others are zeros in `matrix`."""

    matrix: Matrix
    features: np.ndarray  # A mask.


def features_of(schema: Any) -> list[int]:
    """The positions of the columns that are no part of a pandas index."""
    declared = _declared(schema)
    return [at for at, name in enumerate(schema.names) if name not in declared]


def _declared(schema: Any) -> list[Any]:
    return (schema.pandas_metadata or {}).get("index_columns", [])


def read_columns(
    schema: Any,
    n: int,
    fetch: Callable[[list[int]], Any],
    source: Source,
    reading: Reading,
    more: pd.DataFrame | None = None,
    in_place: InPlace | None = None,
) -> Dataset:
    """`fetch` gives the columns at these positions, as an Arrow table. `more` follow them."""
    version = source.version() if in_place is None else ""  # That matrix has its own.
    names, declared = schema.names, _declared(schema)
    check_width(len(names), source)
    check_shape(n, len(names), source, reading.options.features_in_rows)
    in_index = [at for at, name in enumerate(names) if name in declared]
    unread = _unread(schema, source, reading)
    features = wanted = features_of(schema)
    if in_place is not None:
        wanted = list(compress(features, ~in_place.features))
    builder = TableBuilder(reading)
    step = int(np.clip(reading.memory // (64 * max(n, 1)), 1, _MOST_COLUMNS_AT_ONCE))
    with progress("Reading", len(wanted), "columns", reading.progress and bool(wanted)) as advance:
        for left in range(0, len(wanted) if n else 0, step):
            group = wanted[left : left + step]
            table = _fetched(fetch, group, unread, n).rename_columns([names[at] for at in group])
            if all(str(kind) in ("float", "double") for kind in table.schema.types):
                values = np.array([column.to_numpy() for column in table.columns]).T
                builder.place(0, left, narrowest(values))
            else:
                place_columns(builder, _as_frame(table), left, reading)
            advance(table.num_columns)
    more = pd.DataFrame() if more is None else more
    if n and more.shape[1]:
        place_columns(builder, more, len(wanted), reading)
    index = _index(_as_frame(fetch(in_index)) if in_index else None, declared, n, source)
    all_names = as_names([*(names[at] for at in features), *more.columns] if n else [])
    if in_place is None:
        return labelled(builder.matrix(version), builder.levels, all_names, index, reading)
    matrix, levels = builder.over(in_place.matrix, np.flatnonzero(~in_place.features))
    return labelled(matrix, levels, all_names, index, reading)


def _unread(schema: Any, source: Source, reading: Reading) -> set[int]:
    """The positions of the columns of lists and structures, none of which may be wanted."""
    from pyarrow import types

    nested = {
        at
        for at, kind in enumerate(schema.types)
        if types.is_nested(getattr(kind, "storage_type", kind))
    }
    for name in (schema.field(at).name for at in sorted(nested)):
        is_response = reading.is_response(name)
        if is_response or not (reading.only_response or name in reading.options.exclude):
            raise InputError(
                f"In {source}, column {name!r} is nested: it holds a list or a structure in each "
                "row. Give each value its own column, or exclude it."
            )
    return nested


def _fetched(fetch: Callable[[list[int]], Any], group: list[int], unread: set[int], n: int) -> Any:
    import pyarrow

    if unread.isdisjoint(group):
        return fetch(group)
    wanted = [at for at in group if at not in unread]
    columns = dict(zip(wanted, fetch(wanted).columns, strict=True)) if wanted else {}
    zeros = np.zeros(n, np.float32)
    return pyarrow.table([columns.get(at, zeros) for at in group], list(map(str, group)))


def _as_frame(table: Any) -> pd.DataFrame:
    import pyarrow

    # Integers with nulls would otherwise pass through float64.
    nullable = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    any_null = any(column.null_count for column in table.columns)
    unique = table.rename_columns([str(at) for at in range(table.num_columns)])
    frame = unique.replace_schema_metadata().to_pandas(
        types_mapper=nullable.get if any_null else None
    )
    return frame.set_axis(table.column_names, axis=1)


def _index(columns: pd.DataFrame | None, declared: list[Any], n: int, source: Source) -> pd.Index:
    """pandas stores its index as columns, or describes it if it is a range."""
    if columns is not None:
        index = (
            pd.MultiIndex.from_frame(columns)
            if columns.shape[1] > 1
            else pd.Index(columns.iloc[:, 0])
        )
        return index.rename(None) if str(index.name).startswith("__") else index
    if len(source.parts) <= 1 and declared:
        start, stop, step, name = (declared[0][key] for key in ("start", "stop", "step", "name"))
        if len(index := pd.RangeIndex(start, stop, step, name=name)) == n:
            return index
    return pd.RangeIndex(n)
