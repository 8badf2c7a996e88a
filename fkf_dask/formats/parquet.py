"""Parquet files and folders. Each footer is parsed once; columns are then read in groups."""

from dataclasses import replace
from itertools import accumulate
from typing import Any

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import check_shape
from fkf_dask.errors import InputError, listed
from fkf_dask.formats.arrow_tables import read_columns
from fkf_dask.formats.parts import folder_keys, order_is_ours
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import explained
from fkf_dask.storage.locations import Location

_THRIFT = {"thrift_string_size_limit": 2**31 - 1, "thrift_container_size_limit": 2**31 - 1}
_MICROSECONDS_OF_NS = 2**63 // 1000


def recognises(source: Source) -> bool:
    start = source.parts[0].read(0, 5) if source.parts else source.start
    return start.startswith(b"PAR1") and start[4:5] < b" "  # A header may begin with the gene PAR1.


def read(source: Source, reading: Reading) -> Dataset:
    import pyarrow

    places = source.parts or [source.location]
    parts = [_Part(place) for place in places]
    first, sizes = parts[0], [part.metadata.num_rows for part in parts]
    check_shape(sum(sizes), len(first.schema), source, reading.options.features_in_rows)
    orders = [part.positions_of(first) for part in parts]

    def fetch(positions: list[int]) -> Any:
        tables = [
            part.read([order[at] for at in positions])
            for part, order in zip(parts, orders, strict=True)
        ]
        with explained(source):
            tables = _in_one_unit(tables)
            same = all(table.schema == tables[0].schema for table in tables)
            return pyarrow.concat_tables(tables, promote_options="none" if same else "permissive")

    keys = folder_keys(source.location, places, sizes)
    keys = keys.drop(columns=keys.columns.intersection(first.schema.names))
    dataset = read_columns(first.schema, sum(sizes), fetch, source, reading, keys)
    return replace(dataset, order_is_ours=order_is_ours(places))


def _in_one_unit(tables: list[Any]) -> list[Any]:
    """Where one part's times need microseconds to reach their years, all the parts' do."""
    for at, field in enumerate(tables[0].schema if len(tables) > 1 else ()):
        if str(field.type).startswith("timestamp"):
            kinds = {str(table.field(at).type): table.field(at).type for table in tables}
            if len(kinds) > 1 and (coarse := [k for n, k in kinds.items() if "[us" in n]):
                tables = [
                    t.set_column(at, field.name, t.column(at).cast(coarse[0])) for t in tables
                ]
    return tables


def _leaves(kind: Any) -> int:
    """How many of Parquet's columns hold one of Arrow's."""
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaves(kind.field(at).type) for at in range(kind.num_fields)) or 1


class _Part:
    def __init__(self, location: Location) -> None:
        from pyarrow import parquet

        self.location = location
        with location.open() as file, explained(location):
            opened = parquet.ParquetFile(file, **_THRIFT)
            self.metadata, self.schema = opened.metadata, opened.schema_arrow
        self._firsts = list(accumulate(map(_leaves, self.schema.types), initial=0))

    def positions_of(self, first: "_Part") -> Any:
        """Where this part has each of the first part's columns."""
        names, wanted = self.schema.names, first.schema.names
        if names == wanted:
            return range(len(names))
        places = {name: at for at, name in enumerate(names)}
        if sorted(places) != sorted(wanted) or len(places) != len(names):
            raise InputError(
                f"{self.location} and {first.location} have different columns "
                f"({listed(sorted(set(names) ^ set(wanted)))}). Keep one table in a folder."
            )
        return [places[name] for name in wanted]

    def read(self, positions: list[int]) -> Any:
        """By position, because names may repeat."""
        table = self._read([self._firsts[at] for at in positions])
        for at, (position, kind) in enumerate(zip(positions, table.schema.types, strict=True)):
            leaf = self._firsts[position]
            if (
                getattr(kind, "unit", "") == "ns"
                and self.metadata.schema.column(leaf).physical_type == "INT96"
            ):
                # Spark's times may lie beyond the years that nanoseconds reach, and would wrap.
                coarse = self._read([leaf], coerce_int96_timestamp_unit="us")
                counts = coarse.column(0).cast("int64").drop_null().to_numpy()
                if (abs(counts) >= _MICROSECONDS_OF_NS).any():
                    table = table.set_column(at, coarse.field(0), coarse.column(0))
        return table

    def _read(self, leaves: list[int], **options: Any) -> Any:
        from pyarrow import parquet

        with self.location.open() as file, explained(self.location):
            opened = parquet.ParquetFile(file, metadata=self.metadata, **_THRIFT, **options)
            return opened.reader.read_all(column_indices=leaves).replace_schema_metadata()
