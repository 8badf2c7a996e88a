"""Parquet files and folders. Each footer is parsed once; columns are then read in groups."""

import re
from itertools import pairwise
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from fkf_dask.data.building import TableBuilder, check_width, narrowest
from fkf_dask.data.dataset import Dataset, Reading, as_names
from fkf_dask.errors import InputError
from fkf_dask.formats.frames import joined_index, labelled, place_columns
from fkf_dask.formats.source import Source
from fkf_dask.messages import progress
from fkf_dask.storage.locations import Location, explained

_THRIFT = {"thrift_string_size_limit": 2**31 - 1, "thrift_container_size_limit": 2**31 - 1}
_MOST_COLUMNS_AT_ONCE = 2048


def parts_of(location: Location) -> list[str]:
    """A folder's data files, in natural order: part.2 comes before part.10."""
    names = [name for name in location.listing() if not re.search(r"(^|/)(\.|_(?!_))", name)]
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda m: m[0].zfill(20), name))


def recognises(source: Source) -> bool:
    if source.kind == "directory":
        parts = parts_of(source.location)
        return bool(parts) and (source.location / parts[0]).read(0, 4) == b"PAR1"
    # A text file's header may happen to begin with the gene PAR1.
    return source.start.startswith(b"PAR1") and source.start[4:5] < b" "


def read(source: Source, reading: Reading) -> Dataset:
    from pyarrow import parquet

    location = source.location
    version = location.version()
    parts = {name: _Part(parquet, location / name) for name in parts_of(location)}
    first = next(iter(parts.values()))
    names, n = first.schema.names, sum(part.n_rows for part in parts.values())
    check_width(len(names), location)
    for part in parts.values():
        if part.schema.names != names:
            raise InputError(
                f"{part.location} and {first.location} have different columns. "
                "Keep one table in a folder."
            )
    declared = (first.schema.pandas_metadata or {}).get("index_columns", [])
    in_index = [at for at, name in enumerate(names) if name in declared]
    features = [at for at, name in enumerate(names) if name not in declared]
    builder = TableBuilder(reading)
    step = int(np.clip(reading.memory // (64 * max(n, 1)), 1, _MOST_COLUMNS_AT_ONCE))
    with progress("Reading", len(features), "columns", reading.progress) as advance:
        for left in range(0, len(features) if n else 0, step):
            table = _read(list(parts.values()), features[left : left + step])
            if all(str(kind) in ("float", "double") for kind in table.schema.types):
                values = np.array([column.to_numpy() for column in table.columns]).T
                builder.place(0, left, narrowest(values))
            else:
                place_columns(builder, _as_frame(table), left, reading)
            advance(table.num_columns)
    keys = _folder_keys(parts)
    if n and keys.shape[1]:
        place_columns(builder, keys, len(features), reading)
    index = _index(list(parts.values()), in_index, declared, n)
    all_names = as_names([*(names[at] for at in features), *keys.columns] if n else [])
    return labelled(builder.matrix(version), builder, all_names, index, reading)


class _Part:
    def __init__(self, parquet: Any, location: Location) -> None:
        self.parquet, self.location = parquet, location
        with location.open() as file, explained(location):
            opened = parquet.ParquetFile(file, **_THRIFT)
            self.metadata, self.schema = opened.metadata, opened.schema_arrow
        self.n_rows = self.metadata.num_rows
        if self.metadata.num_columns != len(self.schema):
            raise InputError(f"{location} has nested columns. Flatten them into plain ones.")

    def read(self, positions: list[int]) -> Any:
        with self.location.open() as file, explained(self.location):
            opened = self.parquet.ParquetFile(file, metadata=self.metadata, **_THRIFT)
            # By position, because names may repeat.
            return opened.reader.read_all(column_indices=positions).replace_schema_metadata()


def _read(parts: list[_Part], positions: list[int]) -> Any:
    import pyarrow

    tables = [part.read(positions) for part in parts]
    with explained(parts[0].location):
        same = all(table.schema == tables[0].schema for table in tables)
        return pyarrow.concat_tables(tables, promote_options="none" if same else "permissive")


def _as_frame(table: Any) -> pd.DataFrame:
    import pyarrow

    # Integers with nulls would otherwise pass through float64.
    nullable = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    any_null = any(column.null_count for column in table.columns)
    unique = table.rename_columns([str(at) for at in range(table.num_columns)])
    frame = unique.to_pandas(types_mapper=nullable.get if any_null else None)
    return frame.set_axis(table.column_names, axis=1)


def _folder_keys(parts: dict[str, _Part]) -> pd.DataFrame:
    """The columns that a partitioned folder keeps in its names, as in `site=north/part.parquet`."""
    rows = [
        {unquote(k): unquote(v) for k, v in re.findall(r"([^/=]+)=([^/]*)/", name)}
        for name in parts
    ]
    keys = pd.DataFrame(rows, index=range(len(rows))).replace("__HIVE_DEFAULT_PARTITION__", None)
    for name in keys:
        numbers = pd.to_numeric(keys[name], errors="coerce")
        if numbers.notna().equals(keys[name].notna()):
            keys[name] = numbers
    return keys.loc[keys.index.repeat([part.n_rows for part in parts.values()])]


def _index(parts: list[_Part], positions: list[int], declared: list[Any], n: int) -> pd.Index:
    if positions:
        frame = _as_frame(_read(parts, positions))
        index = (
            pd.MultiIndex.from_frame(frame) if len(positions) > 1 else pd.Index(frame.iloc[:, 0])
        )
        if str(index.name).startswith("__"):
            ends = np.cumsum([0, *(part.n_rows for part in parts)])
            return joined_index([index[a:b].rename(None) for a, b in pairwise(ends)])
        return index
    if len(parts) == 1 and declared:
        start, stop, step, name = (declared[0][key] for key in ("start", "stop", "step", "name"))
        if len(index := pd.RangeIndex(start, stop, step, name=name)) == n:
            return index
    return pd.RangeIndex(n)
