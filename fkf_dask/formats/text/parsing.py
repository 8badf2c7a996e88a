"""Turn a batch of records into numbers: quickly if it is regular, else field by field."""

import importlib.util
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.data.dataset import Reading
from fkf_dask.formats.text.columns import EMPTY, ID, NUMBER, Columns
from fkf_dask.formats.text.dialect import Dialect
from fkf_dask.formats.text.fields import (
    EXACT_FLOAT_LIMIT,
    MISSING,
    SWAP_MARKS,
    is_comment,
    missing_numbers,
    number_in,
    split_records,
)
from fkf_dask.formats.text.header import uneven_row_error
from fkf_dask.formats.text.lines import LINE_FEED, QUOTE, Batch
from fkf_dask.formats.text.spellings import signatures_in, signatures_of

_MOST_DIGITS = 300  # A longer integer may overflow a float64.
_SMALL_BATCH_BYTES = 2**16  # A batch no larger is parsed field by field.
_TRIAL_STRINGS = 2000


class HugeInteger(NamedTuple):
    """An integer in a batch that a float would round, with its position among the numbers."""

    row: int
    number_column: int
    value: int


@dataclass
class ParsedBatch:
    """The values of one batch of a text table: its numbers as an array, and its text by column."""

    numbers: np.ndarray  # (records, number columns)
    lines: np.ndarray  # Each record's line number.
    texts: dict[int, list[str]]  # By the file's column.
    #: With features in rows: the fields of the rows that hold labels, by row.
    label_rows: dict[int, list[str]] = field(default_factory=dict)
    huge_integers: list[HugeInteger] = field(default_factory=list)
    #: The signatures of the spellings in the watched columns, as (records, those columns).
    signatures: np.ndarray = field(default_factory=lambda: np.empty((0, 0), np.uint16))
    #: With features in rows: the fields of the responses and covariates that are numbers, by row.
    response_rows: dict[int, list[str]] = field(default_factory=dict)
    #: Whether a number was missing only as another spelling of one in `na_values`.
    has_respelled_missing: bool = False


class StrayField(InputError):
    """Raised for a field that does not fit its column, such as a word among numbers."""

    def __init__(self, source: object, line: int, column: int, name: str, text: str) -> None:
        super().__init__(
            f"{source}, line {line}, column {column + 1} ({name!r}): {text!r} does not fit a "
            "column of numbers or a column of labels. Mend it, name it in na_values (--na-values) "
            "if it means missing, check decimal, or name the column in categorical or exclude."
        )
        self.line = line
        self.column = column
        self.text = text


class Parser:
    """Parses batches of one text file, whose dialect and column roles are already known."""

    def __init__(
        self, dialect: Dialect, columns: Columns, reading: Reading, source: object
    ) -> None:
        self.dialect = dialect
        self.columns = columns
        self.source = source
        self.options = reading.options
        self.excluded = set(self.options.exclude) - set(reading.responses)
        self.has_arrow = importlib.util.find_spec("pyarrow") is not None
        self.text_columns = columns.texts
        self.number_columns = columns.numbers
        self.id_column = int(np.argmax(columns.roles == ID)) if ID in columns.roles else None
        self.missing_numbers = missing_numbers(self.options.na_values, dialect.decimal)
        #: With features in rows: the names of the responses, as `alike` compares them.
        self.response_row_names: set[str] = set()
        if self.options.features_in_rows and self.id_column is not None:
            self.response_row_names = {name.strip().casefold() for name in reading.responses}

    def __call__(self, batch: Batch) -> ParsedBatch:
        """Parse a batch of rows: by the fast path if it can, and otherwise field by field."""
        has_categorical_rows = self.options.features_in_rows and self.options.categorical
        parsed = None
        if self.has_arrow and len(batch.text) > _SMALL_BATCH_BYTES and not has_categorical_rows:
            parsed = self.parse_regular(batch)
        if parsed is None:
            parsed = self.parse_by_field(batch)
        if self.missing_numbers:
            is_missing = np.isin(parsed.numbers, self.missing_numbers)
            is_missing[list(parsed.label_rows)] = False  # Their zeros only keep the place.
            parsed.numbers[is_missing] = np.nan
            parsed.has_respelled_missing = bool(is_missing.any())
        return parsed

    def parse_regular(self, batch: Batch) -> ParsedBatch | None:
        """Parse a batch of well-formed rows quickly, or return None if anything is unusual.

        NumPy finds the fields and Arrow converts them as one long column, so the cost does not
        depend on the table's width. After None, `parse_by_field` reads the batch or says what is
        wrong.
        """
        text = batch.text
        width = self.dialect.width
        raw = np.frombuffer(text, np.uint8)
        ends: Any = np.flatnonzero((raw == ord(self.dialect.delimiter)) | (raw == LINE_FEED))
        if b'"' in text:
            ends = _ends_outside_quotes(raw, ends)
            if ends is None:
                return None
        n_rows = len(ends) // width
        line_ends = ends[width - 1 :: width]
        if (
            len(ends) % width
            or np.count_nonzero(raw == LINE_FEED) != n_rows
            or (raw[line_ends] != LINE_FEED).any()
        ):
            return None
        # Every other string is a field; those between are the delimiters, marked as null.
        offsets = np.zeros(2 * len(ends) + 1, np.int32)
        offsets[1::2], offsets[2::2] = ends, ends + 1
        starts = offsets[:-1:2].reshape(n_rows, width)
        stops = offsets[1::2].reshape(n_rows, width)
        filled = stops > starts
        if self.dialect.delimiter == " " and not filled.all():
            return None
        wanted = np.zeros((n_rows, width, 2), bool)
        wanted[:, :, 0] = filled & (self.columns.roles == NUMBER)
        values = self._convert_with_arrow(text, offsets, wanted)
        if values is None:
            return None
        values = values.reshape(n_rows, width)
        positions = self.number_columns
        if len(positions) and positions[-1] - positions[0] + 1 == len(positions):  # No gaps.
            numbers = np.asfortranarray(values[:, positions[0] : positions[-1] + 1])
        else:
            numbers = np.asfortranarray(values[:, positions])
        largest = np.fmax.reduce(np.abs(numbers), axis=1, initial=-1)
        if (largest < 0).any():  # A row without any number, which may be an empty row.
            return None
        texts = {
            column: _cut_fields(text, starts[:, column], stops[:, column])
            for column in self.text_columns
        }
        parsed = ParsedBatch(numbers, batch.line + np.arange(n_rows), texts)
        watched = self.columns.watched
        parsed.signatures = signatures_in(raw, starts[:, watched], stops[:, watched])
        if self.response_row_names and self.id_column is not None:
            parsed.response_rows = {
                row: _cut_fields(text, starts[row, positions], stops[row, positions])
                for row, name in enumerate(texts[self.id_column])
                if name.casefold() in self.response_row_names
            }
        for row in np.flatnonzero(largest >= EXACT_FLOAT_LIMIT).tolist():
            for index in np.flatnonzero(np.abs(numbers[row]) >= EXACT_FLOAT_LIMIT).tolist():
                column = positions[index]
                digits = _unquote(text[starts[row, column] : stops[row, column]])
                _keep_if_huge(parsed, row, index, digits)
        return parsed

    def _convert_with_arrow(
        self, text: bytes, offsets: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray | None:
        """Convert the fields of `text` to a flat array of floats, or return None if one fails.

        `offsets` cuts the text into fields and delimiters by turns, and `wanted` marks the strings
        to convert. Other fields, and missing values, give NaN.
        """
        import pyarrow as pa
        import pyarrow.compute as pc

        missing = [*MISSING, *self.options.na_values]
        if self.dialect.decimal == ",":
            text = text.translate(bytes.maketrans(b",.", b".,"))
            missing = [word.translate(SWAP_MARKS) for word in missing]
        buffers = list(map(pa.py_buffer, (np.packbits(wanted, bitorder="little"), offsets, text)))
        strings = pa.Array.from_buffers(pa.string(), wanted.size, buffers)
        # Try the fields as they stand, unless some may be NA or the like. Then try them cleaned.
        may_have_missing = self.options.na_values or b"N" in text
        attempts = (True,) if may_have_missing else (False, True)
        for clean_first in attempts:
            if clean_first:
                strings = pc.ascii_trim(strings, ' "\t')
                strings = pc.if_else(pc.is_in(strings, pa.array(missing)), None, strings)
            try:
                # Arrow goes on after a field fails, slowly. So try the first few before all.
                pc.cast(strings[:_TRIAL_STRINGS], pa.float64())
                numbers = pc.cast(strings, pa.float64())
            except pa.ArrowInvalid:
                continue
            values = np.frombuffer(numbers.buffers()[1], np.float64, len(numbers))[::2]
            absent = numbers.is_null().to_numpy(zero_copy_only=False)[::2]
            return np.where(absent, np.nan, values)
        return None

    def parse_by_field(self, batch: Batch) -> ParsedBatch:
        """Parse a batch one field at a time: the slow path, which handles every irregularity.

        It skips comments, and raises `InputError` at an uneven row or a field that does not fit.
        """
        width = self.dialect.width
        positions = self.number_columns.tolist()
        starts_with_number = 0 in positions[:1]
        pick_numbers = (
            itemgetter(*positions)
            if len(positions) > 1
            else lambda row: [row[column] for column in positions]
        )
        parsed = ParsedBatch(np.empty(0), np.empty(0), {column: [] for column in self.text_columns})
        rows: list[np.ndarray] = []
        lines = []
        watched_fields: list[str] = []
        for record in split_records(batch, self.dialect.delimiter, self.source):
            fields = record.fields
            # A full row that starts with # is data if its first field is text, as an id may be.
            if is_comment(fields) and (
                len(fields) != width or starts_with_number or fields[0][:2] == "# "
            ):
                continue
            if len(fields) != width:
                padded = self._pad_short_row(fields, width)
                if padded is None:
                    raise uneven_row_error(record, width, self.source)
                fields = padded
            number_fields = list(pick_numbers(fields))
            name = "" if self.id_column is None else fields[self.id_column].strip()
            values = self._parse_row(number_fields, name, record.line, len(rows), parsed)
            for index in np.flatnonzero(np.abs(values) >= EXACT_FLOAT_LIMIT).tolist():
                _keep_if_huge(parsed, len(rows), index, number_fields[index])
            if name.casefold() in self.response_row_names and len(rows) not in parsed.label_rows:
                parsed.response_rows[len(rows)] = [field.strip() for field in number_fields]
            watched_fields += [fields[column] for column in self.columns.watched]
            rows.append(values)
            lines.append(record.line)
            for column, texts in parsed.texts.items():
                texts.append(fields[column].strip())
        parsed.numbers = np.array(rows).reshape(len(rows), len(positions))
        parsed.lines = np.array(lines)
        parsed.signatures = signatures_of(watched_fields).reshape(
            len(rows), len(self.columns.watched)
        )
        return parsed

    def _pad_short_row(self, fields: list[str], width: int) -> list[str] | None:
        """Pad a row with blanks to `width` if it lacks only unnamed columns; else return None.

        This allows for a delimiter at the end of some rows only.
        """
        if self.columns.names is None:
            lacks_nothing = all(self.columns.roles[len(fields) :] == EMPTY)
        else:
            lacks_nothing = not any(self.columns.names[len(fields) :])
        if len(fields) < width and lacks_nothing:
            return fields + [""] * (width - len(fields))
        return None

    def _parse_row(
        self, fields: list[str], name: str, line: int, row: int, parsed: ParsedBatch
    ) -> np.ndarray:
        """Return the numeric fields of one row as floats, or raise `StrayField` at a word.

        With features in rows, the row is the feature `name`. If it holds labels, they are put in
        `parsed.label_rows[row]` and zeros are returned. An excluded row with words gives zeros too.
        """
        options = self.options
        decimal = self.dialect.decimal
        is_categorical = options.features_in_rows and name in options.categorical
        if not (is_categorical or options.na_values or decimal == "," or "_" in "".join(fields)):
            try:
                return np.array(list(map(float, fields)))
            except ValueError:
                pass
        values = [
            number_in(field, decimal, options.na_values, self.dialect.grouped) for field in fields
        ]
        if None not in values and not is_categorical:
            return np.array(values, float)
        if options.features_in_rows:
            if name in self.excluded:
                return np.zeros(len(fields))
            if is_categorical or all(value is None or value != value for value in values):
                parsed.label_rows[row] = [field.strip() for field in fields]
                return np.zeros(len(fields))
        index = values.index(None)
        column = int(self.number_columns[index])
        name = name if options.features_in_rows else self.columns.name(column)
        raise StrayField(self.source, line, column, name, fields[index].strip())


def _keep_if_huge(parsed: ParsedBatch, row: int, number_column: int, field: str) -> None:
    """Add a field's exact value to `parsed.huge_integers`, if it is an integer a float rounds."""
    field = field.strip()
    if field.lstrip("+-").isdecimal() and len(field) < _MOST_DIGITS and int(field) != float(field):
        parsed.huge_integers.append(HugeInteger(row, number_column, int(field)))


def _cut_fields(text: bytes, starts: np.ndarray, stops: np.ndarray) -> list[str]:
    """Return the fields `text[start:stop]`, without their surrounding spaces and their quoting."""
    spans = zip(starts.tolist(), stops.tolist(), strict=True)
    return [_unquote(text[start:stop]) for start, stop in spans]


def _unquote(field: bytes) -> str:
    """Decode a CSV field, and remove its surrounding spaces and its quoting."""
    text = field.decode().strip()
    return text[1:-1].replace('""', '"').strip() if text[:1] == '"' else text


def _ends_outside_quotes(raw: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    """Return those of the delimiter positions `ends` that lie outside quotes in the bytes `raw`.

    Returns None unless every quote opens or closes a whole field.
    """
    quotes = np.flatnonzero(raw == QUOTE)
    if len(quotes) % 2:
        return None
    ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
    is_end = np.zeros(len(raw), bool)
    is_end[ends] = True  # The batch ends with a line feed, so index -1 serves for its start too.
    return ends if is_end[quotes[::2] - 1].all() and is_end[quotes[1::2] + 1].all() else None
