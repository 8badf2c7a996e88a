"""Work out, from the first lines, a table's delimiter, decimal mark and header."""

import re
from dataclasses import dataclass

from fkf_dask.base.errors import InputError
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.building import check_width
from fkf_dask.data.dataset import Reading
from fkf_dask.formats.text.fields import (
    COMMA_NUMBER,
    NO_DELIMITER,
    POINT_NUMBER,
    Record,
    is_comment,
    is_grouped,
    split_records,
)
from fkf_dask.formats.text.header import (
    JUDGED_FIELDS,
    is_number,
    number_flags,
    split_header,
    usual_width,
)
from fkf_dask.formats.text.lines import Batch

_JUDGED_ROWS = 20  # Only the last rows of the head show how well a delimiter splits fields.
_FIRST_FEW = 9  # Lines, for a quick check.
_LONG_LINE_BYTES = 2**16
_MANY_DELIMITERS = 1000
# Such as 1,509: a fraction, or a whole number with a thousands separator.
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class NoRows(InputError):
    """Raised for a text file that is empty, or has only a header."""


@dataclass(frozen=True)
class Dialect:
    """How a text table is written: its delimiter, number format and header, with its first rows."""

    delimiter: str
    decimal: str | None  # The decimal mark, or None while no number has shown one.
    grouped: bool  # Whether numbers are known to have thousands separators.
    names: list[str] | None  # One for each field; R's absent row-name header becomes "".
    rows: list[Record]  # The first records of data.
    types: dict[int, str] | None = None  # By column, if the file declares them.

    @property
    def width(self) -> int:
        """The number of fields in a row."""
        return len(self.names or self.rows[0].fields)

    def columns_of_type(self, wanted: str) -> list[int]:
        """Return the columns that the file declares to be of one type."""
        return [column for column, declared in (self.types or {}).items() if declared == wanted]


def detect_dialect(head: Batch, reading: Reading, source: object) -> Dialect:
    """Work out a table's delimiter, header and decimal mark from `head`, its first lines.

    Whatever the user's options state is taken as given. Raises `NoRows` if there is no data.
    """
    options = reading.options
    excel_hint = re.match(rb'"?sep=(.)"?\n', head.text)
    if excel_hint:
        head = Batch(head.text[excel_hint.end() :], head.line + 1)
    if options.delimiter:
        delimiter = options.delimiter
    elif excel_hint:
        delimiter = excel_hint[1].decode()
    else:
        delimiter = _detect_delimiter(head, options, source)
    most_delimiters = max(
        line.count(delimiter.encode()) for line in head.text.split(b"\n", _FIRST_FEW)[:_FIRST_FEW]
    )
    check_width(most_delimiters + 1, source)
    records = list(split_records(head, delimiter, source))
    if all(is_comment(record.fields) for record in records):
        raise NoRows(f"{source} is empty. Check the path.")
    names, rows = split_header(records, reading, source)
    if not rows:
        raise NoRows(f"{source} has a header but no rows, so the matrix is empty. Check it.")
    decimal, grouped = (
        (options.decimal, True) if options.decimal else _detect_decimal(rows, delimiter, source)
    )
    return Dialect(delimiter=delimiter, decimal=decimal, grouped=grouped, names=names, rows=rows)


def _detect_delimiter(head: Batch, options: ReadOptions, source: object) -> str:
    """Return the delimiter that splits a file's first lines best, or `NO_DELIMITER` for one column.

    The best leaves the most even table, with the fewest fields that look unsplit.
    """
    longest = max(head.text.split(b"\n")[-3:], key=len)
    if len(longest) > _LONG_LINE_BYTES:
        return _delimiter_by_count(longest, head.text.partition(b"\n")[0])
    merits = {}
    for delimiter in ("\t", ";", ",", "|", NO_DELIMITER, " "):
        try:
            records = list(split_records(head, delimiter, source))
        except InputError:
            continue
        width = usual_width(records) if records else 0
        if width > 1 or (width and delimiter == NO_DELIMITER):
            merits[delimiter] = _delimiter_merit(records, width, delimiter)
    if options.decimal == "," and merits.get(NO_DELIMITER, 0) >= merits.get(",", 0):
        merits.pop(",", None)
    best = max(merits, key=lambda delimiter: merits[delimiter], default=",")
    if best in (",", NO_DELIMITER):
        return _delimiter_under_one_name(head, options, source) or best
    return best


def _delimiter_by_count(long_line: bytes, first_line: bytes) -> str:
    """Return the delimiter of a file with very long lines, by counting each candidate in one.

    A frequent candidate wins, unless it is a space. The line may instead be long because of one
    field, so next comes a candidate that occurs as often in the file's first line.
    """
    counts = {mark: long_line.count(mark.encode()) for mark in "\t;|, "}
    consistent = [mark for mark in "\t;|," if 0 < counts[mark] == first_line.count(mark.encode())]
    frequent = [mark for mark, count in counts.items() if count >= _MANY_DELIMITERS]
    candidates = [mark for mark in frequent if mark != " "] + consistent + frequent
    return candidates[0] if candidates else ","


def _delimiter_under_one_name(head: Batch, options: ReadOptions, source: object) -> str | None:
    """Return the delimiter of a file whose header is one name and whose rows end in numbers.

    There `1,5` is a decimal number, or else R's row name and a value. Returns None for any other
    file, and raises `InputError` if both readings fit.
    """
    records = split_records(head, ",", source)
    rows = [record for record in records if not is_comment(record.fields)]
    texts = [",".join(row.fields) for row in rows[1:]]
    # A value may follow a row name and a space.
    values = [text.strip().rpartition(" ")[2] for text in texts]
    if not texts or len(rows[0].fields) > 1 or not all(map(is_number, values)):
        return None
    has_row_names = not all(map(is_number, texts))
    if has_row_names and not all(map(COMMA_NUMBER.fullmatch, values)):
        return None
    if options.decimal == ".":
        return ","
    if options.decimal is not None:
        return " " if has_row_names else NO_DELIMITER
    before_commas = {row.fields[0] for row in rows[1:] if len(row.fields) == 2}
    if has_row_names or len(before_commas) == len(texts):  # All differ, as row names would.
        raise InputError(
            f"{source}, line {rows[1].line}: {values[0]!r} may be one number or two fields. "
            "Pass decimal ',' or delimiter ','."
        )
    return NO_DELIMITER


def _delimiter_merit(records: list[Record], width: int, delimiter: str) -> float:
    """Rate how much the rows that a delimiter produced look like a table. Higher is better.

    Rows of the usual `width` and numeric fields count for it. Fields that still hold another
    delimiter count against it.
    """
    rows = [record.fields for record in records if not is_comment(record.fields)]
    start = next((index for index, row in enumerate(rows) if len(row) == width), 0)
    body = rows[start + 1 :] or rows
    even_share = sum(len(row) == width for row in rows[1:] or rows) / max(1, len(rows) - 1)
    fields = [field.strip() for row in body[-_JUDGED_ROWS:] for field in row[:JUDGED_FIELDS]]
    words = [field for field in fields if not is_number(field)]
    n_fields = max(1, len(fields))
    number_share = 1 - len(words) / n_fields
    unsplit_share = sum(any(mark in word for mark in '\t;,|"') for word in words) / n_fields
    merit = even_share + number_share / 2 - unsplit_share
    # Any split at a delimiter other than a space is good evidence.
    if delimiter not in (" ", NO_DELIMITER):
        merit += 0.2
    # So is a first row of words at full width, which is likely a header.
    if rows and width > 1 and start == 0 and not all(number_flags(rows[0])):
        merit += 0.1
    return merit


def _detect_decimal(rows: list[Record], delimiter: str, source: object) -> tuple[str | None, bool]:
    """Return the decimal mark that these rows use, and whether they have thousands separators.

    The mark is None if no number shows one.
    """
    fields = [
        (row.line, field.strip()) for row in rows for field in row.fields[: 10 * JUDGED_FIELDS]
    ]
    commas = [(line, field) for line, field in fields if COMMA_NUMBER.fullmatch(field)]
    points = [(line, field) for line, field in fields if POINT_NUMBER.fullmatch(field)]
    for mark, with_other_mark in ((".", commas), (",", points)):
        may_be_thousands = all(_AMBIGUOUS_NUMBER.fullmatch(field) for _, field in with_other_mark)
        if may_be_thousands and any(is_grouped(field, mark) for _, field in fields):
            return mark, True
    mark, examples = (",", commas) if len(commas) > len(points) else (".", points)
    if not examples:
        return None, False
    if mark == "," or delimiter == ";":
        check_decimal_is_clear(examples, source)
    return mark, False


def check_decimal_is_clear(numbers: list[tuple[int, str]], source: object) -> None:
    """Raise `InputError` if every number is like 1,509, whose mark may be decimal or thousands.

    `numbers` holds pairs of a line number and a field.
    """
    if all(_AMBIGUOUS_NUMBER.fullmatch(field) for _, field in numbers):
        line, field = numbers[0]
        raise InputError(
            f"{source}, line {line}: in {field!r}, {field[-4]!r} may be a decimal mark or may "
            f"group thousands. Pass decimal, with the mark that this file uses for fractions."
        )
