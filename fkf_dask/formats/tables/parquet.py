"""Read Parquet files and folders.

Of a large table, the driver reads only the footers and the columns that need encoding, such as
text. A *part* is one file. A *leaf* is one of Parquet's physical columns: a nested column has
several, so a column's leaf number may differ from its position.
"""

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
from fkf_dask.formats.tables.arrow_tables import LazyFeatures, feature_positions, read_columns
from fkf_dask.formats.tables.parquet_numbers import NOT_PLAIN, ParquetNumbers, dtype_ranks
from fkf_dask.formats.tables.parquet_parts import Part
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.overlapping import overlapped

MOST_READ_AT_ONCE = 2**20  # Values. So small a table costs less to read than to plan for.
_FOOTERS_AHEAD = 15  # Remote parts that are fetched while an earlier one is awaited.


def recognises(source: Source) -> bool:
    """Return whether an input is a Parquet file, or a folder or pattern whose first part is one."""
    start = source.parts[0].read(0, 5) if source.parts else source.start
    # A text table's header may begin with the gene PAR1, so the next byte must be unprintable.
    return start.startswith(b"PAR1") and start[4:5] < b" "


def read(source: Source, reading: Reading) -> Dataset:
    """Open a Parquet file, or a folder or pattern of them, as a `Dataset`.

    If the table is large and mostly plain numbers, those are left for tasks to read. Otherwise the
    driver reads all of it.
    """
    import pyarrow

    files = source.parts or [source.location]
    ahead = _FOOTERS_AHEAD if source.location.is_distant else 0
    parts = list(overlapped(Part, files, ahead))
    schema = parts[0].schema()
    row_counts = [part.n_rows for part in parts]
    n_rows = sum(row_counts)
    n_values = n_rows * len(schema)
    features_in_rows = reading.options.features_in_rows
    check_shape(n_rows, len(schema), source, features_in_rows)
    check_width(len(schema), source)
    may_be_lazy = n_values > MOST_READ_AT_ONCE and not (
        features_in_rows
        or reading.only_response
        or (reading.holds(n_values) and reading.checkpoint_needs_values())
    )
    leaves, ranks = _survey_parts(parts, schema, with_ranks=may_be_lazy)

    def fetch(positions: list[int]) -> Any:
        """Read the columns at `positions` from every part, as one Arrow table."""

        def read_part(index: int) -> Any:
            return parts[index].read(leaves[index][positions].tolist())

        tables = list(overlapped(read_part, range(len(parts)), ahead))
        with translate_errors(source):
            tables = _unify_time_units(tables)
            same = all(table.schema == tables[0].schema for table in tables)
            return pyarrow.concat_tables(tables, promote_options="none" if same else "permissive")

    keys = folder_keys(source.location, files, row_counts)
    keys = keys.drop(columns=keys.columns.intersection(schema.names))
    lazy = None
    if may_be_lazy and 2 * np.count_nonzero(ranks == NOT_PLAIN) < len(ranks):
        features = feature_positions(schema)
        ranks = np.r_[ranks[features], np.full(keys.shape[1], NOT_PLAIN, np.int8)]
        # Parts that share one array of leaves go on sharing one.
        selected = {id(part_leaves): part_leaves[features] for part_leaves in leaves}
        feature_leaves = [selected[id(part_leaves)] for part_leaves in leaves]
        numbers = ParquetNumbers(parts, feature_leaves, ranks, source.version(), reading.memory)
        numbers.fits_driver = reading.holds(n_values)
        lazy = LazyFeatures(numbers, ranks != NOT_PLAIN)
    dataset = read_columns(schema, n_rows, fetch, source, reading, keys, lazy)
    return replace(dataset, order_is_ours=order_is_ours(files))


def _unify_time_units(tables: list[Any]) -> list[Any]:
    """Cast a timestamp column to microseconds in all these Arrow tables, if any has it so.

    One part's times may need microseconds to reach their years, and the parts must then agree.
    """
    if len(tables) == 1:
        return tables
    for position, field in enumerate(tables[0].schema):
        if not str(field.type).startswith("timestamp"):
            continue
        types = {str(table.field(position).type): table.field(position).type for table in tables}
        in_microseconds = [kind for name, kind in types.items() if "[us" in name]
        if len(types) > 1 and in_microseconds:
            common = in_microseconds[0]
            tables = [
                table.set_column(position, field.name, table.column(position).cast(common))
                for table in tables
            ]
    return tables


def _survey_parts(
    parts: list[Part], schema: Any, with_ranks: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return where each Parquet file stores each column of `schema`, and each column's dtype rank.

    The first result has an array of leaf (physical column) numbers for each part. A rank stands
    for the narrowest dtype that holds the column in all parts. Without `with_ranks`, all are zero.
    """
    ranks = np.zeros(len(schema), np.int8)
    leaves = []
    first_layout = _locate_columns(parts[0], schema, parts[0], schema)
    for part in parts:
        part_schema = schema if part is parts[0] else part.schema()
        if part_schema.equals(schema):
            types, part_leaves = first_layout
        else:
            types, part_leaves = _locate_columns(part, part_schema, parts[0], schema)
        leaves.append(part_leaves)
        if with_ranks:
            with translate_errors(part.location):
                np.maximum(ranks, dtype_ranks(part, types, part_leaves), out=ranks)
    return leaves, ranks


def _locate_columns(
    part: Part, part_schema: Any, first_part: Part, schema: Any
) -> tuple[list[Any], np.ndarray]:
    """Return the Arrow type and first physical column that `part` has for each column of `schema`.

    `schema` is that of `first_part`. The order of the columns may differ between the two, but
    other names raise `InputError`.
    """
    names, types = part_schema.names, part_schema.types
    wanted = schema.names
    order: Any = range(len(names))
    if names != wanted:
        positions = {name: position for position, name in enumerate(names)}
        if sorted(positions) != sorted(wanted) or len(positions) != len(names):
            raise InputError(
                f"{part.location} and {first_part.location} have different columns "
                f"({listed(sorted(set(names) ^ set(wanted)))}). Keep one table in a folder."
            )
        order = [positions[name] for name in wanted]
    first_leaves = np.fromiter(accumulate(map(_count_leaves, types), initial=0), np.int32)
    return [types[position] for position in order], first_leaves[order]


def _count_leaves(kind: Any) -> int:
    """Return how many physical Parquet columns it takes to store a column of this Arrow type."""
    kind = getattr(kind, "storage_type", kind)
    return sum(_count_leaves(kind.field(index).type) for index in range(kind.num_fields)) or 1
