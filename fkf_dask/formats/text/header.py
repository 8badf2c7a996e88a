"""Find, among a table's first rows, its header if it has one, and where its data begins."""

import re
from collections import Counter

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import warn
from fkf_dask.data.dataset import Reading, alike
from fkf_dask.data.identifiers import is_id_name
from fkf_dask.formats.text.fields import (
    COMMA_NUMBER,
    POINT_NUMBER,
    Record,
    is_comment,
    is_grouped,
    number_in,
)

JUDGED_FIELDS = 300  # Only the first fields of a row are looked at.
_FIRST_FEW = 9  # Fields, for a quick check.
_DIGITS = re.compile(r"\d+")


def is_number(field: str) -> bool:
    """Return whether a field is a number with either decimal mark, or a missing value."""
    if number_in(field, ".") is not None:
        return True
    return COMMA_NUMBER.fullmatch(field.strip()) is not None or is_grouped(field.strip(), ",")


def number_flags(fields: list[str]) -> list[bool]:
    """Return, for each of a row's first fields, whether it is a number or a missing value."""
    return [is_number(field) for field in fields[:JUDGED_FIELDS]]


def _has_number(fields: list[str]) -> bool:
    """Return whether any of a row's first non-blank fields is a number or a missing value."""
    return any(number_flags([field for field in fields if field.strip()]))


def usual_width(records: list[Record]) -> int:
    """Return the most common number of fields in a row, leaving out comments."""
    rows = [record for record in records if not is_comment(record.fields)] or records
    # Titles come first, so later records count for more.
    votes: Counter[int] = Counter()
    for weight, record in enumerate(rows, 1):
        votes[len(record.fields)] += weight
    return votes.most_common(1)[0][0]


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
    data_has_numbers = any(number_flags(records[-1].fields))
    while len(records[start].fields) < width and start + 2 < len(records):
        if _has_number(records[start + 1].fields) or not data_has_numbers:
            break
        start += 1  # A title that happens to be one field short: the header follows it.
    return start


def split_header(
    records: list[Record], reading: Reading, source: object
) -> tuple[list[str] | None, list[Record]]:
    """Split a file's first records into its column names (None without a header) and its data.

    Titles and comments above the table are dropped.
    """
    header_option = reading.options.header
    width = usual_width(records)
    records = [_without_padding(record, width) for record in records]
    start = _find_table_start(records, width)
    first, rest = records[start], records[start + 1 :]
    data_flags = number_flags(records[-1].fields)
    looks_like_data = (
        len(first.fields) == width and number_flags(first.fields) == data_flags and any(data_flags)
    )
    if header_option != "no":
        commented_names = _commented_header(records, start, looks_like_data, reading)
        if commented_names:
            return commented_names, records[start:]
    is_feature = reading.options.features_in_rows and _is_feature(first, rest, width)
    if header_option == "no" or (
        header_option == "auto" and (is_feature or _is_data(first, rest, width))
    ):
        for skipped in records[:start]:
            may_be_data = _has_number(skipped.fields) or 2 * len(skipped.fields) > width > 2
            if not may_be_data or is_comment(skipped.fields):
                continue
            if len(skipped.fields) != width:
                raise uneven_row_error(skipped, width, source)
            raise InputError(
                f"{source}, line {skipped.line}: this row is mostly empty, so it may be a title or "
                "data. Remove a title, or write NA for each missing value."
            )
        return None, records[start:]
    if header_option == "auto" and looks_like_data and _has_values_for_names(first, reading):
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


def _without_padding(record: Record, width: int) -> Record:
    """Return a record without its fields past `width`, if they are all empty."""
    if len(record.fields) <= width or any(map(str.strip, record.fields[width:])):
        return record
    return Record(record.line, record.fields[:width])


def _is_feature(first: Record, rest: list[Record], width: int) -> bool:
    """Return whether the first row of a table with features in rows is one, and so is no header.

    It is if it holds numbers, and begins with a numbered name like most below, as rs7 is like rs8.
    A header would begin with a word such as "gene".
    """
    if len(first.fields) != width or not _has_number(first.fields):
        return False
    name = first.fields[0].strip()
    if is_number(name) or not _DIGITS.search(name):
        return False
    form = _DIGITS.sub("0", name)
    return 2 * sum(_DIGITS.sub("0", row.fields[0].strip()) == form for row in rest) > len(rest)


def _has_values_for_names(first: Record, reading: Reading) -> bool:
    """Return whether the numbers in a supposed header are more like values than like names.

    They are if they have fractions, or if they repeat where they should name the samples.
    """
    if any(map(POINT_NUMBER.fullmatch, first.fields[:_FIRST_FEW])):
        return True
    numbers = [field for field in first.fields[:JUDGED_FIELDS] if field and is_number(field)]
    return reading.options.features_in_rows and 2 * len(set(numbers)) < len(numbers)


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
            for name in names[:JUDGED_FIELDS]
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
    data_has_numbers = any(number_flags(records[-1].fields))
    if data_has_numbers and not looks_like_data and not any(number_flags(first)):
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
        and (numbers_rows or not any(map(is_number, first_fields)))
        and not is_id_name(first_name)
    )


def _is_data(first: Record, rest: list[Record], width: int) -> bool:
    """Return whether a table's first row holds data, and so is not a header."""
    fields = [field.strip() for field in first.fields]
    if len(fields) < width or (not fields[0] and width > 1):
        return False
    is_one_column = not any(field.strip() for row in (first, *rest) for field in row.fields[1:])
    if is_one_column and any(row.fields[0].strip() == fields[0] for row in rest):
        return True
    if width > 2 and fields in ([str(index + base) for index in range(width)] for base in (0, 1)):
        return False  # Default column names.
    return all(map(is_number, fields))


def uneven_row_error(record: Record, width: int, source: object) -> InputError:
    """Return the error to raise for a row that does not have the table's `width` fields."""
    count = len(record.fields)
    return InputError(
        f"{source}, line {record.line}, column {min(count, width) + 1}: the row has {count:,} "
        f"fields where the others have {width:,}. Mend or remove it; if the file is cut short, "
        "copy it again."
    )
