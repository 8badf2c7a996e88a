"""GEO series matrices: notes on the samples, and then a table between two marker lines."""

import csv
import io
from collections.abc import Iterator

import pandas as pd

from fkf_dask.errors import InputError
from fkf_dask.formats.text.fields import MISSING
from fkf_dask.formats.text.lines import Batch

_BEGIN, _END = b"!series_matrix_table_begin", b"!series_matrix_table_end"
_MOST_NOTES = 2**28


def is_series_matrix(first: Batch) -> bool:
    return first.text.lstrip().startswith((b"!Series_", b"!Sample_", _BEGIN))


def table_of(batches: Iterator[Batch], notes: bytearray, source: object) -> Iterator[Batch]:
    """The batches between the markers. What comes before them is added to `notes`."""
    inside = False
    for text, line in batches:
        if not inside:
            before, marker, after = text.partition(_BEGIN)
            notes += before
            if len(notes) > _MOST_NOTES:
                break
            if not marker:
                continue
            inside, line, text = True, line + before.count(b"\n") + 1, after.partition(b"\n")[2]
        text, marker, _ = text.partition(_END)
        if text:
            yield Batch(text, line)
        if marker:
            return
    if inside:
        raise InputError(f"{source} ends before its table does. Download it again.")
    raise no_table(source)


def no_table(source: object) -> InputError:
    return InputError(
        f"{source} is a GEO series matrix without a table of values, as is usual for sequencing. "
        "Screen the series' supplementary file of counts."
    )


def sample_columns(notes: bytes, n: int) -> dict[str, pd.Series]:
    """Each `!Sample_` line as a column, and each characteristic (`tissue: liver`) by its key."""
    found: dict[str, list[str | None]] = {}
    start = max(0, notes.find(b"!Sample_"))
    for name, *fields in filter(
        None, csv.reader(io.StringIO(notes[start:].decode()), delimiter="\t")
    ):
        if not name.startswith("!Sample_") or len(fields) != n:
            continue
        for sample, field in enumerate(fields):
            key, colon, value = field.partition(":")
            if not (colon and name.startswith("!Sample_characteristics")):
                key, value = name.removeprefix("!Sample_"), field
            if value.strip() not in MISSING:
                found.setdefault(key.strip(), [None] * n)[sample] = value.strip()
    return {name: _typed(pd.Series(values, dtype=object)) for name, values in found.items()}


def _typed(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.count() == column.count() else column
