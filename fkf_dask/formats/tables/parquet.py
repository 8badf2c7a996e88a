"""Parquet files and folders. The driver reads the footers, and the columns that need coding."""

from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, listed
from fkf_dask.data.building import check_width
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import check_shape
from fkf_dask.formats.parts import folder_keys, order_is_ours
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables.arrow_tables import InPlace, features_of, read_columns
from fkf_dask.formats.tables.parquet_numbers import NOT_PLAIN, ParquetNumbers, ranks_in
from fkf_dask.formats.tables.parquet_parts import Part
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.overlapping import overlapped

MOST_READ_AT_ONCE = 2**20  # Values. So small a table costs less to read than to plan for.
_FOOTERS_AHEAD = 15


def recognises(source: Source) -> bool:
    start = source.parts[0].read(0, 5) if source.parts else source.start
    return start.startswith(b"PAR1") and start[4:5] < b" "  # A header may begin with the gene PAR1.


def read(source: Source, reading: Reading) -> Dataset:
    import pyarrow

    places = source.parts or [source.location]
    ahead = _FOOTERS_AHEAD if source.location.is_distant else 0
    parts = list(overlapped(Part, places, ahead))
    schema, sizes = parts[0].schema(), [part.rows for part in parts]
    n, options = sum(sizes), reading.options
    check_shape(n, len(schema), source, options.features_in_rows)
    check_width(len(schema), source)
    lazy = n * len(schema) > MOST_READ_AT_ONCE and not (
        options.features_in_rows
        or reading.only_response
        or (reading.holds(n * len(schema)) and reading.wants_values())
    )
    leaves, ranks = _surveyed(parts, schema, lazy)

    def fetch(positions: list[int]) -> Any:
        tables = list(
            overlapped(
                lambda at: parts[at].read(leaves[at][positions].tolist()), range(len(parts)), ahead
            )
        )
        with translate_errors(source):
            tables = _in_one_unit(tables)
            same = all(table.schema == tables[0].schema for table in tables)
            return pyarrow.concat_tables(tables, promote_options="none" if same else "permissive")

    keys = folder_keys(source.location, places, sizes)
    keys = keys.drop(columns=keys.columns.intersection(schema.names))
    in_place = None
    if lazy and 2 * np.count_nonzero(ranks == NOT_PLAIN) < len(ranks):
        features = features_of(schema)
        ranks = np.r_[ranks[features], np.full(keys.shape[1], NOT_PLAIN, np.int8)]
        picked = {id(own): own[features] for own in leaves}
        numbers = ParquetNumbers(
            parts, [picked[id(own)] for own in leaves], ranks, source.version(), reading.memory
        )
        numbers.fits_driver = reading.holds(n * len(schema))
        in_place = InPlace(numbers, ranks != NOT_PLAIN)
    dataset = read_columns(schema, n, fetch, source, reading, keys, in_place)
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


def _surveyed(parts: list[Part], schema: Any, rank: bool) -> tuple[list[np.ndarray], np.ndarray]:
    """Where each part has each of the first one's columns; and their ranks, if asked for."""
    ranks, leaves = np.zeros(len(schema), np.int8), []
    first = _layout(parts[0], schema, parts[0], schema)
    for part in parts:
        own = schema if part is parts[0] else part.schema()
        types, found = first if own.equals(schema) else _layout(part, own, parts[0], schema)
        leaves.append(found)
        if rank:
            with translate_errors(part.location):
                np.maximum(ranks, ranks_in(part, types, found), out=ranks)
    return leaves, ranks


def _layout(part: Part, own: Any, first: Part, schema: Any) -> tuple[list[Any], np.ndarray]:
    """The type and the first leaf that this part has for each column of `schema`."""
    names, wanted, types = own.names, schema.names, own.types
    order: Any = range(len(names))
    if names != wanted:
        places = {name: at for at, name in enumerate(names)}
        if sorted(places) != sorted(wanted) or len(places) != len(names):
            raise InputError(
                f"{part.location} and {first.location} have different columns "
                f"({listed(sorted(set(names) ^ set(wanted)))}). Keep one table in a folder."
            )
        order = [places[name] for name in wanted]
    firsts = np.fromiter(accumulate(map(_leaves, types), initial=0), np.int32)
    return [types[at] for at in order], firsts[order]


def _leaves(kind: Any) -> int:
    """How many of Parquet's columns hold one of Arrow's."""
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaves(kind.field(at).type) for at in range(kind.num_fields)) or 1
