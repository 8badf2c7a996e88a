"""`.xlsx` sheets, streamed through the text reader so that the same rules apply to both."""

import csv
import io
import re
import zipfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from fkf_dask.base.errors import InputError, listed, size_text, suggestion
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import check_fits_in_memory
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.columns import Hints
from fkf_dask.formats.text.parsing import StrayField
from fkf_dask.formats.text.table import read_table
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location

_MOST_ROWS = 2**20  # Excel's own limit.
_LARGEST_CELL = 2**24  # Excel's is far lower, but links and formats follow the last cell.
_PARSED = re.compile(r"(worksheets/[^/]*|sharedStrings|styles|workbook)\.xml$", re.IGNORECASE)
_BREAK = re.compile(rb"<(\w+:)?(c|row|si|xf|mergeCell|hyperlink|definedName)[ >]")
_FAR_ROW = re.compile(rb"""row [^<>]{0,150}?\br=["']\s*(\d{7,}|\d+(?:\.\d*)?[eE]\+?\d+)""")


def read(source: Source, reading: Reading) -> Dataset:
    _check_sizes(location := source.location)
    unsaved: dict[str, str] = {}  # The formulas that lack a value, and where each first is.

    def pieces() -> Generator[bytes, None, None]:
        with ExitStack() as stack, translate_errors(location):
            text = io.StringIO()
            writer = csv.writer(text, lineterminator="\n")
            for row in _rows(location, reading.options.key, stack, unsaved):
                writer.writerow(row)
                if text.tell() > 2**20:
                    yield text.getvalue().encode()
                    text.seek(0)
                    text.truncate()
            yield text.getvalue().encode()

    reading = replace(reading, options=replace(reading.options, delimiter=","))
    try:
        dataset = read_table([(location, pieces)], source, reading, Hints())
    except StrayField as stray:
        _refuse_formulas([stray.text], unsaved, location)
        raise
    if unsaved:
        columns = [] if reading.only_response else dataset.sample_columns.items()
        used = [column for name, column in columns if name not in reading.options.exclude]
        used += [levels.values for levels in set(dataset.levels.values())]
        used += [
            names for names in (dataset.feature_names, dataset.sample_ids) if names is not None
        ]
        _refuse_formulas(chain(*used), unsaved, location)
    return dataset


def _check_sizes(location: Location) -> None:
    """openpyxl holds each cell whole, and makes every row up to the number that one claims."""
    with location.open() as file, translate_errors(location), zipfile.ZipFile(file) as archive:
        for member in (m for m in archive.infolist() if _PARSED.search(m.filename)):
            if "worksheets/" not in member.filename:
                check_fits_in_memory(4 * member.file_size, f"{member.filename} in {location}")
            with archive.open(member) as stream:
                unbroken, last = 0, b""
                while piece := stream.read(2**20):
                    text, last = last + piece, piece[-200:]
                    unbroken = 0 if _BREAK.search(text) else unbroken + len(piece)
                    far = [n for n in _FAR_ROW.findall(text) if float(n) > _MOST_ROWS]
                    if far or unbroken > _LARGEST_CELL:
                        fault = (
                            f"a row numbered past {_MOST_ROWS:,}"
                            if far
                            else f"a cell or a style of over {size_text(_LARGEST_CELL)}"
                        )
                        raise InputError(
                            f"{location} has {fault}, which is the limit. Open it in a spreadsheet "
                            "program and save it again, or save it as CSV."
                        )


def _refuse_formulas(texts: Iterable[Any], unsaved: dict[str, str], location: Location) -> None:
    for formula in filter(unsaved.__contains__, texts):
        raise InputError(
            f"{location}, {unsaved[formula]}: the formula {formula!r} has no saved value. Open the "
            "workbook in a spreadsheet program and save it, or exclude the column."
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


def _rows(
    location: Location, key: str | None, stack: ExitStack, unsaved: dict[str, str]
) -> Iterator[list[Any]]:
    sheet = _sheet(location, key, stack, computed=False)
    width = max(map(len, _first_rows(sheet)), default=0)
    computed: Iterator[Any] | None = None
    for number, cells in enumerate(sheet.iter_rows()):
        row = [cell.value for cell in cells]
        if computed is None and any(cell.data_type == "f" for cell in cells):
            results = _sheet(location, sheet.title, stack, computed=True)
            computed = islice(results.iter_rows(), number, None)
        for at, (cell, result) in enumerate(
            zip(cells, next(computed), strict=True) if computed else ()
        ):
            if result.value is not None or result.data_type == "str":  # That is a saved "".
                row[at] = result.value
            elif cell.data_type == "f":  # It stays as its text, and never passes for missing.
                row[at] = formula = str(getattr(cell.value, "text", cell.value)).strip()
                unsaved.setdefault(formula, f"line {number + 1}, column {at + 1}")
        while len(row) > width and row[-1] is None:
            row.pop()
        yield row + [None] * (width - len(row)) if row else row
