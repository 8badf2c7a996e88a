"""Read a delimited table, in one file or in parts, in one pass and in bounded memory."""

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError, listed, size_text
from fkf_dask.base.messages import deferred_messages, progress
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import BYTES_FOR_A_NAME, check_shape, memory_limit
from fkf_dask.formats.parts import folder_keys, order_is_ours
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.assembly import BYTES_FOR_A_BYTE, TableAssembler
from fkf_dask.formats.text.columns import (
    EMPTY,
    NUMBER,
    Hints,
    Surprises,
    assign_roles,
    columns_without_response,
)
from fkf_dask.formats.text.declared_types import with_declared_types, without_directives
from fkf_dask.formats.text.dialect import Dialect, NoRows, check_decimal_is_clear, detect_dialect
from fkf_dask.formats.text.fields import COMMA_NUMBER, is_grouped
from fkf_dask.formats.text.lines import Batch, batches_of, read_pieces_with_limit
from fkf_dask.formats.text.parsing import StrayField
from fkf_dask.formats.text.spellings import TextNeeded
from fkf_dask.slicing.schemes import MOST_ROWS
from fkf_dask.storage.digests import digest
from fkf_dask.storage.locations import Location
from fkf_dask.storage.urls import unsigned

_BYTES_FOR_A_COLUMN = 800  # The memory that parsing a line takes for each of its fields.
_LIBRARY_ALLOWANCE = 2**27  # Bytes that may be used whatever the budget.
_SMALLEST_BATCH_BYTES = 2**17
_LARGEST_BATCH_BYTES = 2**21
_PROGRESS_FROM_BYTES = 2**24
#: A table's head is long enough once it reaches one of these pairs of rows and bytes.
_HEAD_SIZES = ((200, 0), (12, 2**17), (3, 2**22))
_PART_NAME = re.compile(r"\.(csv|tsv|txt|tab|part)(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)


class TextPart(NamedTuple):
    """One file of a text table, with a function that streams its bytes afresh on each call."""

    location: Location
    read_pieces: Callable[[], Generator[bytes, None, None]]


class _OpenPart(NamedTuple):
    """One file of a text table that is being read: its dialect, and its batches of data rows."""

    location: Location
    dialect: Dialect
    batches: Iterator[Batch]


def recognises(source: Source) -> bool:
    """Return whether an input may be a text table: any file, or parts all named like CSV files."""
    text_parts = bool(source.parts) and all(_PART_NAME.search(part.name) for part in source.parts)
    return source.kind == "file" or text_parts


def read(source: Source, reading: Reading) -> Dataset:
    """Read a delimited text file, or a folder or pattern of them, as one `Dataset`."""
    return read_files(source.parts or [source.location], source, reading, Hints())


def read_files(
    files: Sequence[Location], source: Source, reading: Reading, hints: Hints
) -> Dataset:
    """Read delimited text files as one table, with a progress bar if they are large.

    `hints` holds what the caller's format knows of the table's layout.
    """
    affordable_bytes = reading.memory // (4 * BYTES_FOR_A_BYTE)
    batch_bytes = int(np.clip(affordable_bytes, _SMALLEST_BATCH_BYTES, _LARGEST_BATCH_BYTES))
    sizes = [stamps[0] for file in files for stamps in file.listing().values()]
    total = sum(int(size) for size in sizes if size.isdecimal())
    show_progress = reading.progress and total > _PROGRESS_FROM_BYTES
    with progress("Reading", total, "bytes", show_progress) as advance:
        options = reading.options
        most_rows = memory_limit() // BYTES_FOR_A_NAME if options.features_in_rows else MOST_ROWS
        arguments = (options.encoding, batch_bytes, advance, most_rows)
        parts = [
            TextPart(file, partial(read_pieces_with_limit, file, *arguments)) for file in files
        ]
        return read_table(parts, source, reading, hints)


def read_table(
    parts: Sequence[TextPart], source: Source, reading: Reading, hints: Hints
) -> Dataset:
    """Parse one or more streams of delimited text into a single `Dataset`.

    The decimal mark and the columns' types are judged by the first rows. Where those showed
    nothing and a later field proves the guess wrong, the reading starts again. So it does if a
    response's numbers turn out to need their text.
    """
    response_file = reading.options.response_file and unsigned(reading.options.response_file)
    version_fields = (
        source.version(),
        replace(reading.options, response_file=response_file),
        reading.response,
        *reading.other_responses,
        *reading.adjust.all_names,
    )
    reading = replace(reading, options=replace(reading.options, **hints.options))
    features_in_rows = reading.options.features_in_rows
    surprises = Surprises()
    stray_errors: dict[int, StrayField] = {}  # The first word in each of `surprises.strays`.
    while True:
        with (
            deferred_messages() as messages,
            closing(_open_parts(parts, reading, hints)) as open_parts,
        ):
            first = next(open_parts)
            location, dialect, _ = first
            _check_line_fits_budget(dialect.width, reading.memory, location)
            columns = assign_roles(dialect, reading, hints, surprises)
            dialect.rows[1:] = []  # Free them. The first still gives the width.
            assembler = TableAssembler(dialect, columns, reading, hints, source)
            row_counts = {}
            try:
                for location, _, batches in chain([first], open_parts):
                    row_counts[location] = assembler.add_file(batches, location)
                    check_shape(assembler.n_rows, dialect.width, source, features_in_rows)
                layout = (hints.texts, columns.annotation_names(), reading.options.name_column)
                dataset = assembler.finish(digest(*version_fields, *filter(None, layout)))
                break
            except TextNeeded as needed:
                surprises.spelled.update(needed.columns)
            except StrayField as stray:
                if dialect.decimal is None and _has_decimal_comma(stray.text):
                    check_decimal_is_clear([(stray.line, stray.text)], location)
                    reading = replace(reading, options=replace(reading.options, decimal=","))
                elif stray.column in stray_errors:  # It has numbers too, so the word was the stray.
                    raise stray_errors[stray.column] from None
                elif columns.roles[stray.column] == EMPTY and columns.names is None:
                    surprises.filled.add(stray.column)
                elif columns.roles[stray.column] == NUMBER and (
                    stray.column in columns_without_response(dialect, reading)
                    if features_in_rows
                    else columns.unseen[stray.column]
                ):
                    surprises.strays.add(stray.column)  # Nothing showed that it holds numbers.
                    stray_errors[stray.column] = stray
                else:
                    raise
    messages.release()
    if len(parts) == 1 or features_in_rows:
        return dataset
    return _add_folder_keys(dataset, source.location, row_counts)


def _has_decimal_comma(field: str) -> bool:
    """Return whether a field reads as a number with a decimal comma, as 1,5 and 1.509,7 do."""
    return is_grouped(field, ",") or COMMA_NUMBER.fullmatch(field) is not None


def _add_folder_keys(dataset: Dataset, root: Location, row_counts: dict[Location, int]) -> Dataset:
    """Return a table that was read from several files, with its `key=value` folders as columns.

    `row_counts` gives each file's number of rows. The result also records whether other tools
    would join the files in another order.
    """
    files = list(row_counts)
    keys = folder_keys(root, files, list(row_counts.values()))
    key_columns = {
        str(name): column for name, column in keys.items() if not dataset.has_column(str(name))
    }
    sample_columns = {**dataset.sample_columns, **key_columns}
    return replace(dataset, sample_columns=sample_columns, order_is_ours=order_is_ours(files))


def _open_parts(
    parts: Sequence[TextPart], reading: Reading, hints: Hints
) -> Generator[_OpenPart, None, None]:
    """Open each of a table's files in turn, and yield its dialect and its batches of data rows.

    A file without rows is skipped, unless all are. One whose columns differ from the first's
    raises `InputError`.
    """
    first: Dialect | None = None
    for number, (location, read_pieces) in enumerate(parts, 1):
        with closing(read_pieces()) as pieces:
            whole_head, rest = _split_off_head(hints.body(batches_of(pieces, location)))
            head = without_directives(whole_head)
            try:
                dialect = detect_dialect(head, reading, location)
                if not reading.options.features_in_rows:
                    dialect = with_declared_types(dialect, whole_head, location)
            except NoRows:
                if first is None and number == len(parts):
                    raise
                continue
            if first is None:
                first = dialect
                # Later parts are parsed in this dialect. Fixing the options saves detecting theirs.
                options = replace(
                    reading.options,
                    delimiter=first.delimiter,
                    decimal=".",
                    header="no" if first.names is None else "yes",
                )
                reading = replace(reading, options=options)
            elif (dialect.names, dialect.width) != (first.names, first.width):
                raise InputError(
                    f"{location} has other columns ({listed(dialect.names or [dialect.width], 4)}) "
                    f"than the parts before it ({listed(first.names or [first.width], 4)}). Keep "
                    "one table in a folder, with its columns in one order. If the parts have no "
                    "header, pass header 'no'."
                )
            data_line = dialect.rows[0].line
            body = Batch(head.text.split(b"\n", data_line - head.line)[-1], data_line)
            yield _OpenPart(location, dialect, chain([body], rest))


def _check_line_fits_budget(width: int, memory: int, source: Location) -> None:
    """Raise `InputError` if parsing one line of `width` fields needs more than `memory` bytes.

    A line is parsed whole. Ordinary widths always pass: they fit in the allowance for libraries.
    """
    needed = width * _BYTES_FOR_A_COLUMN
    if needed > max(memory, _LIBRARY_ALLOWANCE):
        raise InputError(
            f"Lines of {width:,} fields, as in {source}, need {size_text(needed)}. "
            "Raise memory (--memory) to that or more."
        )


def _split_off_head(batches: Iterator[Batch]) -> tuple[Batch, Iterator[Batch]]:
    """Split a file's batches into its head, enough lines to judge the table by, and the rest.

    The head has many lines, or a few if they are long.
    """
    head_lines: list[bytes] = []
    first_line = 0
    n_rows = n_bytes = 0  # Blank lines and comments do not count.
    for text, line in batches:
        first_line = first_line or line
        start = 0
        n_quotes = 0
        while start < len(text):
            row = text[start : text.index(b"\n", start) + 1]
            head_lines.append(row)
            start += len(row)
            line += 1
            n_quotes += row.count(b'"')
            if len(row) > 1 and not row.startswith(b"#"):
                n_rows += 1
                n_bytes += len(row)
            enough = any(n_rows >= rows and n_bytes >= size for rows, size in _HEAD_SIZES)
            if enough and (n_quotes % 2 == 0 or start == len(text)):
                rest = [Batch(text[start:], line)] if start < len(text) else []
                return Batch(b"".join(head_lines), first_line), chain(rest, batches)
    return Batch(b"".join(head_lines), first_line or 1), batches
