"""Read Parquet files and folders.

Of a large table, the driver reads only the footers and the columns that need encoding, such as
text. A *part* is one file. A *leaf* is one of Parquet's physical columns: a nested column has
several, so a column's leaf number may differ from its position.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, chain, pairwise, product
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError, listed
from fkf_dask.base.messages import progress
from fkf_dask.data.building import TableBuilder, check_width, narrowest
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import check_shape
from fkf_dask.data.matrix import Matrix
from fkf_dask.formats.parts import folder_keys, order_is_ours, revised_keys
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables.arrow_tables import LazyFeatures, feature_positions, read_columns
from fkf_dask.formats.tables.frame_columns import label_names
from fkf_dask.formats.tables.parquet_numbers import NOT_PLAIN, ParquetNumbers, dtype_ranks
from fkf_dask.formats.tables.parquet_parts import Part
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.overlapping import overlapped

MOST_READ_AT_ONCE = 2**20  # Values. So small a table costs less to read than to plan for.
_FOOTERS_AHEAD = 15  # Remote parts that are fetched while an earlier one is awaited.
_TILES_IN_BUDGET = 8  # Reading and narrowing a tile copies it a few times.
#: Parsed footers may take this many bytes in each process, or half the budget if that is more.
FOOTER_ALLOWANCE = 2**27


class _Survey(NamedTuple):
    """What the footers say of a Parquet table."""

    parts: list[Part]
    schema: Any  # The first part's.
    leaves: list[np.ndarray]  # For each part, the physical column of each column of the schema.
    ranks: np.ndarray  # For each column, a code for the narrowest dtype that holds it in all parts.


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
    features_in_rows = reading.options.features_in_rows
    parts, schema, leaves, ranks = _survey_parts(overlapped(Part, files, ahead), source, reading)
    row_counts = [part.n_rows for part in parts]
    n_rows = sum(row_counts)
    n_values = n_rows * len(schema)
    check_shape(n_rows, len(schema), source, features_in_rows)
    may_be_lazy = n_values > MOST_READ_AT_ONCE and not (
        features_in_rows
        or reading.only_response
        or (reading.holds(n_values) and reading.checkpoint_needs_values())
    )

    def fetch(positions: list[int]) -> Any:
        """Read the columns at `positions` from every part, as one Arrow table."""

        def read_part(index: int) -> Any:
            return parts[index].read(leaves[index][positions].tolist())

        tables = list(overlapped(read_part, range(len(parts)), ahead))
        with translate_errors(source):
            tables = _unify_time_units(tables)
            same = all(table.schema == tables[0].schema for table in tables)
            return pyarrow.concat_tables(tables, promote_options="none" if same else "permissive")

    keys = folder_keys(source.location, files, row_counts, label_names(reading))
    keys = keys.drop(columns=keys.columns.intersection(schema.names))
    revised = [name for name in revised_keys(source.location, files) if name in keys]
    lazy = None
    features = feature_positions(schema)
    is_lazy = may_be_lazy and 2 * np.count_nonzero(ranks == NOT_PLAIN) < len(ranks)
    # A few columns at a time, the driver would open each part of a large table many times.
    is_read_by_parts = len(parts) > 1 and not reading.holds(n_rows * len(features))
    if is_lazy or (is_read_by_parts and (ranks[features] != NOT_PLAIN).any()):
        ranks = np.r_[ranks[features], np.full(keys.shape[1], NOT_PLAIN, np.int8)]
        # Parts that share one array of leaves go on sharing one.
        selected = {id(part_leaves): part_leaves[features] for part_leaves in leaves}
        feature_leaves = [selected[id(part_leaves)] for part_leaves in leaves]
        numbers = ParquetNumbers(parts, feature_leaves, ranks, source.version(), reading.memory)
        numbers.fits_driver = reading.holds(n_values)
        lazy = LazyFeatures(numbers if is_lazy else _copied(numbers, reading), ranks != NOT_PLAIN)
    dataset = read_columns(schema, n_rows, fetch, source, reading, keys, lazy, revised)
    return replace(dataset, order_is_ours=order_is_ours(files))


def _copied(numbers: ParquetNumbers, reading: Reading) -> Matrix:
    """Read a table's numbers into temporary files on the driver, a few parts at a time."""
    builder = TableBuilder(reading)
    row_edges, column_edges = numbers.tiles(reading.memory // _TILES_IN_BUDGET)
    tiles = list(product(pairwise(row_edges.tolist()), pairwise(column_edges.tolist())))
    with progress("Reading", len(tiles), "tiles", reading.progress) as advance:
        for (top, bottom), (left, right) in tiles:
            values = numbers.read(slice(top, bottom), slice(left, right))
            builder.place(top, left, narrowest(values))
            advance(1)
    return builder.matrix(numbers.version())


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


def _survey_parts(opened: Iterator[Part], source: Source, reading: Reading) -> _Survey:
    """Go through the footers of a table's files as they are `opened`, and keep those that fit.

    Thousands of footers can outweigh the budget, so all that is needed of each is taken at once.
    """
    first = next(opened)
    schema = first.schema()
    check_width(len(schema), source)
    first_layout = _locate_columns(first, schema, first, schema)
    survey = _Survey([], schema, [], np.zeros(len(schema), np.int8))
    room = max(FOOTER_ALLOWANCE, reading.memory // 2)
    for part in chain([first], opened):
        part_schema = schema if part is first else part.schema()
        if part_schema.equals(schema):
            types, leaves = first_layout
        else:
            types, leaves = _locate_columns(part, part_schema, first, schema)
        survey.parts.append(part)
        survey.leaves.append(leaves)
        with translate_errors(part.location):
            np.maximum(survey.ranks, dtype_ranks(part, types, leaves), out=survey.ranks)
        room -= part.footer_bytes
        if room < 0 and part is not first:
            part.forget_footer()
    return survey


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
