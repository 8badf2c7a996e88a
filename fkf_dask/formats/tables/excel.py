"""Read `.xlsx` sheets by streaming them through the text reader, so both follow the same rules."""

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
from fkf_dask.base.exclusions import excluded_among
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import check_fits_in_memory
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.columns import Hints
from fkf_dask.formats.text.parsing import StrayField
from fkf_dask.formats.text.table import TextPart, read_table
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location

_MOST_ROWS = 2**20  # Excel's own limit.
_LARGEST_CELL = 2**24  # Excel's is far lower, but links and formats follow the last cell.
_PIECE_BYTES = 2**20
_OVERLAP_BYTES = 200  # So that a tag is seen even if it spans two pieces.
_JUDGED_ROWS = 200
# The members of the archive that openpyxl parses.
_PARSED_MEMBER = re.compile(
    r"(worksheets/[^/]*|sharedStrings|styles|workbook)\.xml$", re.IGNORECASE
)
# The start of a cell, a row, a shared string, a style or the like.
_ELEMENT_START = re.compile(rb"<(\w+:)?(c|row|si|xf|mergeCell|hyperlink|definedName)[ >]")
_LARGE_ROW_NUMBER = re.compile(rb"""row [^<>]{0,150}?\br=["']\s*(\d{7,}|\d+(?:\.\d*)?[eE]\+?\d+)""")


def read(source: Source, reading: Reading) -> Dataset:
    """Read one sheet of an Excel workbook as a `Dataset`, by streaming it to the CSV reader.

    Raises `InputError` if a cell that is used holds a formula without a saved value.
    """
    location = source.location
    _check_sizes(location)
    unsaved: dict[str, str] = {}  # The formulas that lack a value, and where each first is.
    number_columns: set[int] = set()  # Those in which a cell holds a number, and not text.

    def csv_pieces() -> Generator[bytes, None, None]:
        """Yield the sheet as CSV text, in pieces."""
        with ExitStack() as stack, translate_errors(location):
            text = io.StringIO()
            writer = csv.writer(text, lineterminator="\n")
            for row in _read_rows(location, reading.options.key, stack, unsaved):
                writer.writerow(row)
                number_columns.update(
                    column for column, value in enumerate(row) if isinstance(value, int | float)
                )
                if text.tell() > _PIECE_BYTES:
                    yield text.getvalue().encode()
                    text.seek(0)
                    text.truncate()
            yield text.getvalue().encode()

    reading = replace(reading, options=replace(reading.options, delimiter=","))
    hints = Hints(marks_as_text=lambda column: column not in number_columns)
    try:
        dataset = read_table([TextPart(location, csv_pieces)], source, reading, hints)
    except StrayField as stray:
        _refuse_formulas([stray.text], unsaved, location)
        raise
    if unsaved:
        _refuse_formulas(_texts_in_use(dataset, reading), unsaved, location)
    return dataset


def _texts_in_use(dataset: Dataset, reading: Reading) -> Iterable[Any]:
    """Return the values of a dataset that may be text: sample columns, labels, names and ids.

    Excluded columns are left out, and so are a sample sheet's other columns.
    """
    used = []
    if not reading.only_response:
        excluded = excluded_among(reading.options.exclude, dataset.column_names())
        used += [column for name, column in dataset.sample_columns.items() if name not in excluded]
    used += [levels.values for levels in set(dataset.levels.values())]
    used += [names for names in (dataset.feature_names, dataset.sample_ids) if names is not None]
    return chain(*used)


def _check_sizes(location: Location) -> None:
    """Raise `InputError` if a workbook would make openpyxl use far too much memory or time.

    openpyxl holds each cell whole, and makes every row up to the number that one claims.
    """
    with location.open() as file, translate_errors(location), zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if not _PARSED_MEMBER.search(member.filename):
                continue
            if "worksheets/" not in member.filename:
                check_fits_in_memory(4 * member.file_size, f"{member.filename} in {location}")
            with archive.open(member) as stream:
                excess = _find_excess(stream)
                if excess is not None:
                    raise InputError(
                        f"{location} has {excess}, which is the limit. Open it in a spreadsheet "
                        "program and save it again, or save it as CSV."
                    )


def _find_excess(stream: Any) -> str | None:
    """Scan a workbook's XML for a huge cell or row number. Return a phrase for it, or None."""
    element_bytes = 0  # Since the last piece in which an element began.
    overlap = b""
    while piece := stream.read(_PIECE_BYTES):
        text = overlap + piece
        overlap = piece[-_OVERLAP_BYTES:]
        element_bytes = 0 if _ELEMENT_START.search(text) else element_bytes + len(piece)
        if any(float(number) > _MOST_ROWS for number in _LARGE_ROW_NUMBER.findall(text)):
            return f"a row numbered past {_MOST_ROWS:,}"
        if element_bytes > _LARGEST_CELL:
            return f"a cell or a style of over {size_text(_LARGEST_CELL)}"
    return None


def _refuse_formulas(texts: Iterable[Any], unsaved: dict[str, str], location: Location) -> None:
    """Raise `InputError` if any of `texts` is a formula that has no saved value.

    `unsaved` maps each such formula to the cell in which it first occurs.
    """
    for text in texts:
        if text in unsaved:
            raise InputError(
                f"{location}, {unsaved[text]}: the formula {text!r} has no saved value. Open the "
                "workbook in a spreadsheet program and save it, or exclude the column."
            )


def _open_sheet(location: Location, key: str | None, stack: ExitStack, saved_values: bool) -> Any:
    """Open the sheet named `key`, or else the workbook's one visible sheet that holds a table.

    With `saved_values`, a formula's cell gives its saved result, and not its text. `stack` closes
    the file.
    """
    import openpyxl

    book = openpyxl.load_workbook(
        stack.enter_context(location.open()), read_only=True, data_only=saved_values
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
    """Iterate over the values of a sheet's first rows, enough to judge its shape by."""
    return islice(sheet.iter_rows(values_only=True), _JUDGED_ROWS)


def _is_table(sheet: Any) -> bool:
    """Return whether at least two of a sheet's first rows have two or more values each."""
    return sum(sum(value is not None for value in row) > 1 for row in _first_rows(sheet)) > 1


def _read_rows(
    location: Location, key: str | None, stack: ExitStack, unsaved: dict[str, str]
) -> Iterator[list[Any]]:
    """Yield the rows of a sheet as lists of values, with each formula's saved result in its place.

    A formula without one stays as its text, so that it never passes for missing, and is added to
    `unsaved` with its cell. Short rows are padded to the width of the first rows.
    """
    sheet = _open_sheet(location, key, stack, saved_values=False)
    width = max(map(len, _first_rows(sheet)), default=0)
    # The saved results take a second reading of the sheet, which starts at the first formula.
    saved_rows: Iterator[Any] | None = None
    for number, cells in enumerate(sheet.iter_rows()):
        row = [cell.value for cell in cells]
        if saved_rows is None and any(cell.data_type == "f" for cell in cells):
            results = _open_sheet(location, sheet.title, stack, saved_values=True)
            saved_rows = islice(results.iter_rows(), number, None)
        if saved_rows is not None:
            for column, (cell, result) in enumerate(zip(cells, next(saved_rows), strict=True)):
                if result.value is not None or result.data_type == "str":  # That is a saved "".
                    row[column] = result.value
                elif cell.data_type == "f":
                    formula = str(getattr(cell.value, "text", cell.value)).strip()
                    row[column] = formula
                    unsaved.setdefault(formula, f"line {number + 1}, column {column + 1}")
        while len(row) > width and row[-1] is None:
            row.pop()
        yield row + [None] * (width - len(row)) if row else row
