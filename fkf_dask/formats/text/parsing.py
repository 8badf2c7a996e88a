"""Turn a batch of records into numbers: quickly if it is regular, else field by field."""

import importlib.util
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.data.dataset import Reading
from fkf_dask.formats.text.columns import ID, NUMBER, Columns
from fkf_dask.formats.text.dialect import Dialect, uneven
from fkf_dask.formats.text.fields import MISSING, SWAP_MARKS, is_comment, number_in, records_of
from fkf_dask.formats.text.lines import Batch

_EXACT = 2.0**53


@dataclass
class Parsed:
    numbers: np.ndarray  # (records, number columns)
    lines: np.ndarray
    texts: dict[int, list[str]]  # By the file's column.
    label_rows: dict[int, list[str]] = field(default_factory=dict)  # With features in rows.
    huge: list[tuple[int, int, int]] = field(default_factory=list)  # Row, number column, value.


class StrayField(InputError):
    def __init__(self, source: object, line: int, column: int, name: str, text: str) -> None:
        super().__init__(
            f"{source}, line {line}, column {column + 1} ({name!r}): {text!r} does not fit a "
            "column of numbers or a column of labels. Mend it, name it in na_values (--na-values) "
            "if it means missing, check decimal, or name the column in categorical or exclude."
        )
        self.line, self.column, self.text = line, column, text


class Parser:
    def __init__(
        self, dialect: Dialect, columns: Columns, reading: Reading, source: object
    ) -> None:
        self.dialect, self.columns, self.source = dialect, columns, source
        self.options = reading.options
        self.excluded = set(self.options.exclude) - set(reading.responses)
        self.has_arrow = importlib.util.find_spec("pyarrow") is not None
        self.texts, self.numbers = columns.texts, columns.numbers
        self.id_column = int(np.argmax(columns.roles == ID)) if ID in columns.roles else None

    def __call__(self, batch: Batch) -> Parsed:
        by_name = self.options.features_in_rows and self.options.categorical
        quick = self.has_arrow and len(batch.text) > 2**16 and not by_name
        return (self.regular(batch) if quick else None) or self.by_field(batch)

    def regular(self, batch: Batch) -> Parsed | None:
        """Find the fields with NumPy and convert them with Arrow, as one long column.

        The cost does not depend on the table's width. Returns None at anything unusual, and
        `by_field` then either reads it or says what is wrong.
        """
        text, width = batch.text, self.dialect.width
        raw = np.frombuffer(text, np.uint8)
        ends: Any = np.flatnonzero((raw == ord(self.dialect.delimiter)) | (raw == 10))
        if b'"' in text and (ends := _outside_quotes(raw, ends)) is None:
            return None
        n, line_ends = len(ends) // width, ends[width - 1 :: width]
        if len(ends) % width or np.count_nonzero(raw == 10) != n or (raw[line_ends] != 10).any():
            return None
        # Every other string is a field; those between are the delimiters, marked as null.
        offsets = np.zeros(2 * len(ends) + 1, np.int32)
        offsets[1::2], offsets[2::2] = ends, ends + 1
        starts, stops = offsets[:-1:2].reshape(n, width), offsets[1::2].reshape(n, width)
        filled = stops > starts
        if self.dialect.delimiter == " " and not filled.all():
            return None
        wanted = np.zeros((n, width, 2), bool)
        wanted[:, :, 0] = filled & (self.columns.roles == NUMBER)
        values = self._cast(text, offsets, wanted)
        if values is None:
            return None
        values = values.reshape(n, width)
        span = self.numbers
        whole = len(span) and span[-1] - span[0] + 1 == len(span)
        numbers = np.asfortranarray(values[:, span[0] : span[-1] + 1] if whole else values[:, span])
        largest = np.fmax.reduce(np.abs(numbers), axis=1, initial=-1)
        if (largest < 0).any():  # Perhaps an empty row.
            return None
        texts = {
            column: [
                _unquoted(text[a:b])
                for a, b in zip(starts[:, column].tolist(), stops[:, column].tolist(), strict=True)
            ]
            for column in self.texts
        }
        parsed = Parsed(numbers, batch.line + np.arange(n), texts)
        for row in np.flatnonzero(largest >= _EXACT).tolist():
            for at in np.flatnonzero(np.abs(numbers[row]) >= _EXACT).tolist():
                _keep_if_huge(
                    parsed, row, at, _unquoted(text[starts[row, span[at]] : stops[row, span[at]]])
                )
        return parsed

    def _cast(self, text: bytes, offsets: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
        import pyarrow as pa
        import pyarrow.compute as pc

        missing = [*MISSING, *self.options.na_values]
        if self.dialect.decimal == ",":
            text = text.translate(bytes.maketrans(b",.", b".,"))
            missing = [word.translate(SWAP_MARKS) for word in missing]
        buffers = [pa.py_buffer(b) for b in (np.packbits(wanted, bitorder="little"), offsets, text)]
        strings = pa.Array.from_buffers(pa.string(), wanted.size, buffers)
        # Arrow goes on after a field fails, slowly. So look at the first few before trying all.
        plain = not self.options.na_values and b"N" not in text
        for trimmed in (False, True)[not plain :]:
            if trimmed:
                strings = pc.ascii_trim(strings, ' "\t')
                strings = pc.if_else(pc.is_in(strings, pa.array(missing)), None, strings)
            try:
                pc.cast(strings[:2000], pa.float64())
                numbers = pc.cast(strings, pa.float64())
            except pa.ArrowInvalid:
                continue
            values = np.frombuffer(numbers.buffers()[1], np.float64, len(numbers))[::2]
            absent = numbers.is_null().to_numpy(zero_copy_only=False)[::2]
            return np.where(absent, np.nan, values)
        return None

    def by_field(self, batch: Batch) -> Parsed:
        width, span = self.dialect.width, self.numbers.tolist()
        pick = itemgetter(*span) if len(span) > 1 else lambda row: [row[at] for at in span]
        parsed = Parsed(np.empty(0), np.empty(0), {column: [] for column in self.texts})
        rows: list[np.ndarray] = []
        lines = []
        for record in records_of(batch, self.dialect.delimiter, self.source):
            fields = record.fields
            # A full row that starts with # is data if its first field is text, as an id may be.
            if is_comment(fields) and (
                len(fields) != width or 0 in span[:1] or fields[0][:2] == "# "
            ):
                continue
            if len(fields) != width:
                fields = self._evened(record.fields, width) or []
                if not fields:
                    raise uneven(record, width, self.source)
            own = list(pick(fields))
            name = "" if self.id_column is None else fields[self.id_column].strip()
            values = self._row(own, name, record.line, len(rows), parsed)
            for at in np.flatnonzero(np.abs(values) >= _EXACT).tolist():
                _keep_if_huge(parsed, len(rows), at, own[at])
            rows.append(values)
            lines.append(record.line)
            for column, kept in parsed.texts.items():
                kept.append(fields[column].strip())
        parsed.numbers, parsed.lines = np.array(rows).reshape(len(rows), len(span)), np.array(lines)
        return parsed

    def _evened(self, fields: list[str], width: int) -> list[str] | None:
        """Allow for delimiters at the ends of some rows only, where no named column is lost."""
        names = self.columns.names or ["?"] * width
        if len(fields) < width and not any(names[len(fields) :]):
            return fields + [""] * (width - len(fields))
        return None

    def _row(self, fields: list[str], name: str, line: int, row: int, parsed: Parsed) -> np.ndarray:
        options, decimal = self.options, self.dialect.decimal
        declared = options.features_in_rows and name in options.categorical
        if not (declared or options.na_values or decimal == "," or "_" in "".join(fields)):
            try:
                return np.array(list(map(float, fields)))
            except ValueError:
                pass
        values = [
            number_in(field, decimal, options.na_values, self.dialect.grouped) for field in fields
        ]
        if None not in values and not declared:
            return np.array(values, float)
        if options.features_in_rows:
            if name in self.excluded:
                return np.zeros(len(fields))
            if declared or all(value is None or value != value for value in values):
                parsed.label_rows[row] = [field.strip() for field in fields]
                return np.zeros(len(fields))
        at = values.index(None)
        column = int(self.numbers[at])
        name = name if options.features_in_rows else self.columns.name(column)
        raise StrayField(self.source, line, column, name, fields[at].strip())


def _keep_if_huge(parsed: Parsed, row: int, at: int, field: str) -> None:
    """Keep an integer that a float would round."""
    field = field.strip()
    if field.lstrip("+-").isdecimal() and len(field) < 300 and int(field) != float(field):
        parsed.huge.append((row, at, int(field)))


def _unquoted(field: bytes) -> str:
    text = field.decode().strip()
    return text[1:-1].replace('""', '"').strip() if text[:1] == '"' else text


def _outside_quotes(raw: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    """The field ends that lie outside quotes, if every quote opens or closes a whole field."""
    quotes = np.flatnonzero(raw == 34)
    if len(quotes) % 2:
        return None
    ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
    border = np.zeros(len(raw), bool)
    border[ends] = True  # The batch ends with a line feed, which so stands before its start too.
    return ends if border[quotes[::2] - 1].all() and border[quotes[1::2] + 1].all() else None
