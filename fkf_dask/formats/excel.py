"""`.xlsx` sheets, streamed through the text reader so that the same rules apply to both."""

import csv
import io
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from typing import Any

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.errors import InputError, listed, suggestion
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.table import read_table
from fkf_dask.storage.locations import Location, explained


def read(source: Source, reading: Reading) -> Dataset:
    location = source.location

    def pieces() -> Generator[bytes, None, None]:
        with ExitStack() as stack, explained(location):
            text = io.StringIO()
            writer = csv.writer(text, lineterminator="\n")
            for row in _rows(location, reading.options.key, stack):
                writer.writerow(row)
                if text.tell() > 2**20:
                    yield text.getvalue().encode()
                    text.seek(0)
                    text.truncate()
            yield text.getvalue().encode()

    return read_table(
        pieces, location, replace(reading, options=replace(reading.options, delimiter=","))
    )


def _sheet(location: Location, key: str | None, stack: ExitStack, computed: bool) -> Any:
    import openpyxl

    book = openpyxl.load_workbook(
        stack.enter_context(location.open()), read_only=True, data_only=computed
    )
    if key is not None:
        if key not in book.sheetnames:
            raise InputError(f"{location} has no sheet {key!r}. {suggestion(key, book.sheetnames)}")
        sheets = [book[key]]
    else:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        sheet.reset_dimensions()  # Some writers state a wrong size, which cuts the table short.
    tables = [sheet for sheet in sheets if _is_table(sheet)] or sheets[:1]
    if len(tables) > 1:
        names = listed(sheet.title for sheet in tables)
        raise InputError(f"{location} has several sheets ({names}). Name one with key (--key).")
    return tables[0]


def _first_rows(sheet: Any) -> Iterator[Any]:
    return islice(sheet.iter_rows(values_only=True), 200)


def _is_table(sheet: Any) -> bool:
    return sum(sum(value is not None for value in row) > 1 for row in _first_rows(sheet)) > 1


def _rows(location: Location, key: str | None, stack: ExitStack) -> Iterator[list[Any]]:
    sheet = _sheet(location, key, stack, computed=False)
    width = max(map(len, _first_rows(sheet)), default=0)
    computed: Iterator[Any] | None = None
    for number, cells in enumerate(sheet.iter_rows()):
        row = [cell.value for cell in cells]
        if computed is None and any(cell.data_type == "f" for cell in cells):
            results = _sheet(location, sheet.title, stack, computed=True)
            computed = islice(results.iter_rows(values_only=True), number, None)
        if computed is not None:
            # A formula without a saved result stays as its text, and never passes for missing.
            row = [
                new if new is not None else old
                for old, new in zip(row, next(computed), strict=True)
            ]
        while len(row) > width and row[-1] is None:
            row.pop()
        yield row + [None] * (width - len(row))
