"""Work out, from the first lines, a table's delimiter, decimal mark and header."""

import re
from collections import Counter
from dataclasses import dataclass

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import warn
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.building import check_width
from fkf_dask.data.dataset import Reading, alike
from fkf_dask.data.identifiers import is_id_name
from fkf_dask.formats.text.fields import (
    COMMA_NUMBER,
    NO_DELIMITER,
    POINT_NUMBER,
    Record,
    is_comment,
    is_grouped,
    number_in,
    split_records,
)
from fkf_dask.formats.text.lines import Batch

_JUDGED_FIELDS = 300  # Only the first fields of a row are looked at.
_JUDGED_ROWS = 20  # Only the last rows of the head show how well a delimiter splits fields.
_FIRST_FEW = 9  # Lines or fields, for a quick check.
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

    @property
    def width(self) -> int:
        """The number of fields in a row."""
        return len(self.names or self.rows[0].fields)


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
    names, rows = _split_header(records, reading, source)
    if not rows:
        raise NoRows(f"{source} has a header but no rows, so the matrix is empty. Check it.")
    decimal, grouped = (
        (options.decimal, True) if options.decimal else _detect_decimal(rows, delimiter, source)
    )
    return Dialect(delimiter=delimiter, decimal=decimal, grouped=grouped, names=names, rows=rows)


def _is_number(field: str) -> bool:
    """Return whether a field is a number with either decimal mark, or a missing value."""
    if number_in(field, ".") is not None:
        return True
    return COMMA_NUMBER.fullmatch(field.strip()) is not None or is_grouped(field.strip(), ",")


def _number_flags(fields: list[str]) -> list[bool]:
    """Return, for each of a row's first fields, whether it is a number or a missing value."""
    return [_is_number(field) for field in fields[:_JUDGED_FIELDS]]


def _has_number(fields: list[str]) -> bool:
    """Return whether any of a row's first non-blank fields is a number or a missing value."""
    return any(_number_flags([field for field in fields if field.strip()]))


def _usual_width(records: list[Record]) -> int:
    """Return the most common number of fields in a row, leaving out comments."""
    rows = [record for record in records if not is_comment(record.fields)] or records
    # Titles come first, so later records count for more.
    votes: Counter[int] = Counter()
    for weight, record in enumerate(rows, 1):
        votes[len(record.fields)] += weight
    return votes.most_common(1)[0][0]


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
        width = _usual_width(records) if records else 0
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
    if not texts or len(rows[0].fields) > 1 or not all(map(_is_number, values)):
        return None
    has_row_names = not all(map(_is_number, texts))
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
    fields = [field.strip() for row in body[-_JUDGED_ROWS:] for field in row[:_JUDGED_FIELDS]]
    words = [field for field in fields if not _is_number(field)]
    n_fields = max(1, len(fields))
    number_share = 1 - len(words) / n_fields
    unsplit_share = sum(any(mark in word for mark in '\t;,|"') for word in words) / n_fields
    merit = even_share + number_share / 2 - unsplit_share
    # Any split at a delimiter other than a space is good evidence.
    if delimiter not in (" ", NO_DELIMITER):
        merit += 0.2
    # So is a first row of words at full width, which is likely a header.
    if rows and width > 1 and start == 0 and not all(_number_flags(rows[0])):
        merit += 0.1
    return merit


def _find_table_start(records: list[Record], width: int) -> int:
    """Return the index of the table's first row, header or data, past any titles and comments."""
    filled = [sum(bool(field.strip()) for field in record.fields) for record in records]
    fullest = max(
        count for count, record in zip(filled, records, strict=True) if len(record.fields) == width
    )

    def spans_table(index: int) -> bool:
        """Return whether a record is as wide as the table, and filled enough to be no title."""
        fields = records[index].fields
        unnamed = len(fields) < width or not fields[0].strip()  # No name over the row names.
        enough = 2 * filled[index] > fullest or (unnamed and filled[index] == fullest - 1)
        return enough and len(fields) in (width - 1, width) and not is_comment(fields)

    start = next(filter(spans_table, range(len(records))), 0)
    data_has_numbers = any(_number_flags(records[-1].fields))
    while len(records[start].fields) < width and start + 2 < len(records):
        if _has_number(records[start + 1].fields) or not data_has_numbers:
            break
        start += 1  # A title that happens to be one field short: the header follows it.
    return start


def _split_header(
    records: list[Record], reading: Reading, source: object
) -> tuple[list[str] | None, list[Record]]:
    """Split a file's first records into its column names (None without a header) and its data.

    Titles and comments above the table are dropped.
    """
    header_option = reading.options.header
    width = _usual_width(records)
    start = _find_table_start(records, width)
    first, rest = records[start], records[start + 1 :]
    data_flags = _number_flags(records[-1].fields)
    looks_like_data = (
        len(first.fields) == width and _number_flags(first.fields) == data_flags and any(data_flags)
    )
    if header_option != "no":
        commented_names = _commented_header(records, start, looks_like_data, reading)
        if commented_names:
            return commented_names, records[start:]
    if header_option == "no" or (header_option == "auto" and _is_data(first, rest, width)):
        for skipped in records[:start]:
            may_be_data = _has_number(skipped.fields) or 2 * len(skipped.fields) > width > 2
            if may_be_data and not is_comment(skipped.fields):
                raise uneven_row_error(skipped, width, source)
        return None, records[start:]
    if (
        header_option == "auto"
        and looks_like_data
        and any(map(POINT_NUMBER.fullmatch, first.fields[:_FIRST_FEW]))
    ):
        warn(
            f"Line {first.line} of {source} was taken as the header. "
            "If it is data, pass header 'no'."
        )
    names = [name.strip() for name in first.fields]
    rows = [row for row in rest if len(row.fields) == width]
    if len(names) == width - 1:
        return _complete_short_header(names, rows, source), rest
    # A spreadsheet pads R's short header at the wrong end.
    padded = names[0] and not names[-1] and any(row.fields[-1].strip() for row in rows)
    if padded and _begin_with_row_names(rows, names[0]):
        return ["", *names[:-1]], rest
    if len(names) != width:
        raise uneven_row_error(first, width, source)
    return names, rest


def _commented_header(
    records: list[Record], start: int, looks_like_data: bool, reading: Reading
) -> list[str] | None:
    """Return the column names from a comment line above the table, or None if none holds them.

    NumPy, QIIME and BIOM write such a header, which begins with #. `records[start]` is the table's
    first row, and `looks_like_data` says that it has numbers where the last record does.
    """
    first = [field.strip() for field in records[start].fields]

    def names_known_column(names: list[str]) -> bool:
        """Return whether one of these names is the response's, or that of a column of ids."""
        known = [name for name in (reading.response, reading.options.id_column) if name]
        return any(
            is_id_name(name) or any(alike(name, known_name) for known_name in known)
            for name in names[:_JUDGED_FIELDS]
        )

    candidates = []
    for record in records[:start]:
        if not is_comment(record.fields):
            continue
        names = [record.fields[0].lstrip("#/ "), *(name.strip() for name in record.fields[1:])]
        if len(names) > len(first) and not names[0]:  # The # was a field of its own.
            names = names[1:]
        if len(names) == len(first):
            candidates.append([name.strip() for name in names])
    if not candidates or names_known_column(first):
        return None
    data_has_numbers = any(_number_flags(records[-1].fields))
    if data_has_numbers and not looks_like_data and not any(_number_flags(first)):
        return None  # Words above numbers: the first row is the header.
    if len(first) > 1:
        for names in candidates:
            if names_known_column(names):
                return names
    below = [record.fields for record in records[start + 1 :] if len(record.fields) == len(first)]
    # A value that comes again in its column is data, and no name.
    repeats = len(first) > 1 and any(
        value == later.strip() != ""
        for row in below
        for value, later in zip(first, row, strict=True)
    )
    return candidates[-1] if looks_like_data or repeats else None


def _complete_short_header(names: list[str], rows: list[Record], source: object) -> list[str]:
    """Add an empty name at the start or the end of a header that is one field short.

    It goes first if R left out the name over its row names, and last if the rows end in a
    delimiter. Raises `InputError` if both fit.
    """
    if not names[-1] or any(row.fields[-1].strip() for row in rows):
        return ["", *names]
    if _begin_with_row_names(rows, names[0]):
        raise InputError(
            f"{source}, line {rows[0].line}: the rows have one more field than the header, and "
            "their last is empty, so it is unclear which column lacks a name. Name every column."
        )
    return [*names, ""]


def _begin_with_row_names(rows: list[Record], first_name: str) -> bool:
    """Return whether the first column looks like R's unnamed row names: 1, 2, 3, ... or all words.

    It does not if `first_name`, the header's first name, is that of a column of ids.
    """
    first_fields = [row.fields[0].strip() for row in rows]
    numbers_rows = first_fields == [str(index + 1) for index in range(len(rows))]
    return (
        bool(rows)
        and (numbers_rows or not any(map(_is_number, first_fields)))
        and not is_id_name(first_name)
    )


def _is_data(first: Record, rest: list[Record], width: int) -> bool:
    """Return whether a table's first row holds data, and so is not a header."""
    fields = [field.strip() for field in first.fields]
    if len(fields) < width or (not fields[0] and width > 1):
        return False
    if width == 1 and any(row.fields[0].strip() == fields[0] for row in rest):
        return True
    if width > 2 and fields in ([str(index + base) for index in range(width)] for base in (0, 1)):
        return False  # Default column names.
    return all(map(_is_number, fields))


def uneven_row_error(record: Record, width: int, source: object) -> InputError:
    """Return the error to raise for a row that does not have the table's `width` fields."""
    count = len(record.fields)
    return InputError(
        f"{source}, line {record.line}, column {min(count, width) + 1}: the row has {count:,} "
        f"fields where the others have {width:,}. Mend or remove it; if the file is cut short, "
        "copy it again."
    )


def _detect_decimal(rows: list[Record], delimiter: str, source: object) -> tuple[str | None, bool]:
    """Return the decimal mark that these rows use, and whether they have thousands separators.

    The mark is None if no number shows one.
    """
    fields = [
        (row.line, field.strip()) for row in rows for field in row.fields[: 10 * _JUDGED_FIELDS]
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
