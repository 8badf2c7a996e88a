"""Read a delimited table, in one file or in parts, in one pass and in bounded memory."""

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, listed, size_text
from fkf_dask.base.messages import deferred_messages, progress
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import BYTES_FOR_A_NAME, check_shape, memory_limit
from fkf_dask.formats.parts import folder_keys, order_is_ours
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.assembly import BYTES_FOR_A_BYTE, Assembly
from fkf_dask.formats.text.columns import NUMBER, Hints, assign_roles, lacks_response
from fkf_dask.formats.text.dialect import Dialect, NoRows, check_not_grouped, detect
from fkf_dask.formats.text.fields import COMMA_NUMBER, is_grouped
from fkf_dask.formats.text.lines import Batch, batches_of, limited_pieces
from fkf_dask.formats.text.parsing import StrayField
from fkf_dask.slicing.schemes import MOST_ROWS
from fkf_dask.storage.digests import digest
from fkf_dask.storage.locations import Location
from fkf_dask.storage.urls import unsigned

_BYTES_FOR_A_COLUMN = 800
_BATCH_BYTES = 2**21
_ENOUGH = ((200, 0), (12, 2**17), (3, 2**22))  # Rows and bytes.
_PART_NAME = re.compile(r"\.(csv|tsv|txt|tab|part)(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)
Part = tuple[Location, Callable[[], Generator[bytes, None, None]]]


def recognises(source: Source) -> bool:
    named = bool(source.parts) and all(_PART_NAME.search(part.name) for part in source.parts)
    return source.kind == "file" or named


def read(source: Source, reading: Reading) -> Dataset:
    return read_files(source.parts or [source.location], source, reading, Hints())


def read_files(
    places: Sequence[Location], source: Source, reading: Reading, hints: Hints
) -> Dataset:
    size = int(np.clip(reading.memory // (4 * BYTES_FOR_A_BYTE), 2**17, _BATCH_BYTES))
    stored = [stamps[0] for place in places for stamps in place.listing().values()]
    total = sum(int(length) for length in stored if length.isdecimal())
    with progress("Reading", total, "bytes", reading.progress and total > 2**24) as advance:
        turned = reading.options.features_in_rows
        most = memory_limit() // BYTES_FOR_A_NAME if turned else MOST_ROWS
        options = (reading.options.encoding, size, advance, most)
        parts = [(place, partial(limited_pieces, place, *options)) for place in places]
        return read_table(parts, source, reading, hints)


def read_table(parts: Sequence[Part], source: Source, reading: Reading, hints: Hints) -> Dataset:
    """Types come from the first rows. Where those showed nothing, the reading may start again."""
    beside = reading.options.response_file and unsigned(reading.options.response_file)
    asked = (replace(reading.options, response_file=beside), reading.response)
    version = (source.version(), *asked, *reading.other_responses, *reading.adjust.names)
    reading = replace(reading, options=replace(reading.options, **hints.options))
    strays: dict[int, StrayField] = {}  # The columns that turned out to hold more than numbers.
    while True:
        with deferred_messages() as said, closing(_bodies(parts, reading, hints)) as bodies:
            first = next(bodies)
            place, dialect, _ = first
            _check_budget(dialect.width, reading.memory, place)
            columns = assign_roles(dialect, reading, hints, set(strays))
            dialect.rows[1:] = []
            table, sizes = Assembly(dialect, columns, reading, source), {}
            try:
                for place, _, batches in chain([first], bodies):
                    sizes[place] = table.add(batches, place)
                    check_shape(table.done, dialect.width, source, reading.options.features_in_rows)
                more = (hints.texts, columns.set_aside(), reading.options.name_column)
                dataset = table.dataset(digest(*version, *filter(None, more)))
                break
            except StrayField as stray:
                turned, comma = reading.options.features_in_rows, is_grouped(stray.text, ",")
                if dialect.decimal is None and (comma or COMMA_NUMBER.fullmatch(stray.text)):
                    check_not_grouped([(stray.line, stray.text)], place)
                    reading = replace(reading, options=replace(reading.options, decimal=","))
                elif stray.column in strays:  # It has numbers too, so the word was the stray.
                    raise strays[stray.column] from None
                elif columns.roles[stray.column] == NUMBER and (
                    stray.column in lacks_response(dialect, reading)
                    if turned
                    else columns.unseen[stray.column]
                ):
                    strays[stray.column] = stray
                else:
                    raise
    said.release()
    if len(parts) == 1 or reading.options.features_in_rows:
        return dataset
    keys = folder_keys(source.location, list(sizes), list(sizes.values()))
    keyed = {
        str(name): column for name, column in keys.items() if not dataset.has_column(str(name))
    }
    described = {**dataset.sample_columns, **keyed}
    return replace(dataset, sample_columns=described, order_is_ours=order_is_ours(list(sizes)))


def _bodies(
    parts: Sequence[Part], reading: Reading, hints: Hints
) -> Generator[tuple[Location, Dialect, Iterator[Batch]], None, None]:
    """Each part that has rows: its dialect, and its batches from the first row of data on."""
    first: Dialect | None = None
    for at, (place, pieces) in enumerate(parts, 1):
        with closing(pieces()) as stream:
            head, rest = _head(hints.body(batches_of(stream, place)))
            head = Batch(re.sub(rb"(?m)^#q2:.*", b"", head.text), head.line)  # QIIME's types.
            try:
                dialect = detect(head, reading, place)
            except NoRows:
                if first is None and at == len(parts):
                    raise
                continue
            if first is None:
                first, header = dialect, "no" if dialect.names is None else "yes"
                known: dict[str, Any] = {
                    "delimiter": first.delimiter,
                    "decimal": ".",
                    "header": header,
                }
                reading = replace(reading, options=replace(reading.options, **known))
            elif (dialect.names, dialect.width) != (first.names, first.width):
                raise InputError(
                    f"{place} has other columns ({listed(dialect.names or [dialect.width], 4)}) "
                    f"than the parts before it ({listed(first.names or [first.width], 4)}). Keep "
                    "one table in a folder, with its columns in one order. If the parts have no "
                    "header, pass header 'no'."
                )
            start = dialect.rows[0].line
            body = Batch(head.text.split(b"\n", start - head.line)[-1], start)
            yield place, dialect, chain([body], rest)


def _check_budget(width: int, memory: int, source: Location) -> None:
    """A line is parsed whole. Ordinary widths fit in the allowance for libraries."""
    if (needed := width * _BYTES_FOR_A_COLUMN) > max(memory, 2**27):
        raise InputError(
            f"Lines of {width:,} fields, as in {source}, need {size_text(needed)}. "
            "Raise memory (--memory) to that or more."
        )


def _head(batches: Iterator[Batch]) -> tuple[Batch, Iterator[Batch]]:
    """Enough lines to judge the table by (many, or a few if they are long), and all the rest."""
    taken: list[bytes] = []
    first = rows = size = 0
    for text, line in batches:
        first, start, quotes = first or line, 0, 0
        while start < len(text):
            taken.append(row := text[start : text.index(b"\n", start) + 1])
            start, line, quotes = start + len(row), line + 1, quotes + row.count(b'"')
            if len(row) > 1 and not row.startswith(b"#"):
                rows, size = rows + 1, size + len(row)
            enough = any(rows >= least and size >= most for least, most in _ENOUGH)
            if enough and (quotes % 2 == 0 or start == len(text)):
                rest = [Batch(text[start:], line)] if start < len(text) else []
                return Batch(b"".join(taken), first), chain(rest, batches)
    return Batch(b"".join(taken), first or 1), batches
