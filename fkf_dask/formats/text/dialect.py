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
    records_of,
)
from fkf_dask.formats.text.lines import Batch

_JUDGED_FIELDS = 300
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class NoRows(InputError):
    pass


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str | None  # None while no number has shown one.
    grouped: bool  # Whether numbers are known to mark their thousands.
    names: list[str] | None  # One for each field; R's absent row-name header becomes "".
    rows: list[Record]  # The first records of data.

    @property
    def width(self) -> int:
        return len(self.names or self.rows[0].fields)


def detect(head: Batch, reading: Reading, source: object) -> Dialect:
    options = reading.options
    declared = re.match(rb'"?sep=(.)"?\n', head.text)  # Excel's own hint.
    if declared:
        head = Batch(head.text[declared.end() :], head.line + 1)
    delimiter = (
        options.delimiter
        or (declared and declared[1].decode())
        or _delimiter(head, options, source)
    )
    check_width(
        max(line.count(delimiter.encode()) for line in head.text.split(b"\n", 9)[:9]) + 1, source
    )
    records = list(records_of(head, delimiter, source))
    if all(is_comment(record.fields) for record in records):
        raise NoRows(f"{source} is empty. Check the path.")
    names, rows = _split_header(records, reading, source)
    if not rows:
        raise NoRows(f"{source} has a header but no rows, so the matrix is empty. Check it.")
    decimal, grouped = (
        (options.decimal, True) if options.decimal else _decimal(rows, delimiter, source)
    )
    return Dialect(delimiter=delimiter, decimal=decimal, grouped=grouped, names=names, rows=rows)


def _holds_number(field: str) -> bool:
    if number_in(field, ".") is not None:
        return True
    return COMMA_NUMBER.fullmatch(field.strip()) is not None or is_grouped(field.strip(), ",")


def _usual_width(records: list[Record]) -> int:
    rows = [record for record in records if not is_comment(record.fields)] or records
    # Titles come first, so later records count for more.
    votes: Counter[int] = Counter()
    for weight, record in enumerate(rows, 1):
        votes[len(record.fields)] += weight
    return votes.most_common(1)[0][0]


def _delimiter(head: Batch, options: ReadOptions, source: object) -> str:
    """The delimiter that leaves the most even table, with the fewest fields that look unsplit."""
    longest = max(head.text.split(b"\n")[-3:], key=len)
    if len(longest) > 2**16:  # Counting tells enough.
        counts = {mark: longest.count(mark.encode()) for mark in "\t;|, "}
        first = head.text.partition(b"\n")[0]  # It may be one field that is long.
        even = [mark for mark in "\t;|," if 0 < counts[mark] == first.count(mark.encode())]
        many = [mark for mark, count in counts.items() if count >= 1000]
        return [*(mark for mark in many if mark != " "), *even, *many, ","][0]
    merits = {}
    for delimiter in ("\t", ";", ",", "|", NO_DELIMITER, " "):
        try:
            records = list(records_of(head, delimiter, source))
        except InputError:
            continue
        width = _usual_width(records) if records else 0
        if width > 1 or (width and delimiter == NO_DELIMITER):
            merits[delimiter] = _merit(records, width, delimiter)
    if options.decimal == "," and merits.get(NO_DELIMITER, 0) >= merits.get(",", 0):
        merits.pop(",", None)
    best = max(merits, key=lambda delimiter: merits[delimiter], default=",")
    if best in (",", NO_DELIMITER):
        return _comma_or_none(head, options, source) or best
    return best


def _comma_or_none(head: Batch, options: ReadOptions, source: object) -> str | None:
    """Under a single name, `1,5` is a decimal number, or else R's row name and a value."""
    records = records_of(head, ",", source)
    rows = [record for record in records if not is_comment(record.fields)]
    texts = [",".join(row.fields) for row in rows[1:]]
    lasts = [text.strip().rpartition(" ")[2] for text in texts]  # After a row name and a space.
    if not texts or len(rows[0].fields) > 1 or not all(map(_holds_number, lasts)):
        return None
    named = not all(map(_holds_number, texts))
    if named and not all(map(COMMA_NUMBER.fullmatch, lasts)):
        return None
    if options.decimal is not None:
        return "," if options.decimal == "." else " " if named else NO_DELIMITER
    if named or len({row.fields[0] for row in rows[1:] if len(row.fields) == 2}) == len(texts):
        raise InputError(
            f"{source}, line {rows[1].line}: {lasts[0]!r} may be one number or two fields. "
            "Pass decimal ',' or delimiter ','."
        )
    return NO_DELIMITER


def _merit(records: list[Record], width: int, delimiter: str) -> float:
    rows = [record.fields for record in records if not is_comment(record.fields)]
    start = next((at for at, row in enumerate(rows) if len(row) == width), 0)
    body = rows[start + 1 :] or rows
    even = sum(len(row) == width for row in rows[1:] or rows) / max(1, len(rows) - 1)
    fields = [field.strip() for row in body[-20:] for field in row[:_JUDGED_FIELDS]]
    words = [field for field in fields if not _holds_number(field)]
    numbers = 1 - len(words) / max(1, len(fields))
    unsplit = sum(any(mark in word for mark in '\t;,|"') for word in words) / max(1, len(fields))
    # A header of words at full width is good evidence, as is any split at a firm delimiter.
    headed = bool(rows) and width > 1 and not all(map(_holds_number, rows[start][:_JUDGED_FIELDS]))
    firm = delimiter not in (" ", NO_DELIMITER)
    return even + numbers / 2 - unsplit + 0.2 * firm + 0.1 * (headed and start == 0)


def _pattern(fields: list[str]) -> list[bool]:
    return [_holds_number(field) for field in fields[:_JUDGED_FIELDS]]


def _split_header(
    records: list[Record], reading: Reading, source: object
) -> tuple[list[str] | None, list[Record]]:
    options, width = reading.options, _usual_width(records)
    filled = [sum(bool(field.strip()) for field in record.fields) for record in records]
    fullest = max(n for n, r in zip(filled, records, strict=True) if len(r.fields) == width)

    def spans_table(at: int) -> bool:
        fields = records[at].fields
        unnamed = len(fields) < width or not fields[0].strip()  # No name over the row names.
        enough = 2 * filled[at] > fullest or (unnamed and filled[at] == fullest - 1)
        return enough and len(fields) in (width - 1, width) and not is_comment(fields)

    at = next((at for at in range(len(records)) if spans_table(at)), 0)
    like_data = _pattern(records[-1].fields)
    while len(records[at].fields) < width and at + 2 < len(records):
        following = records[at + 1].fields
        if any(_pattern([f for f in following if f.strip()])) or not any(like_data):
            break
        at += 1  # A title that happens to be one field short: the header follows it.
    first, rest = records[at], records[at + 1 :]
    same_kind = (
        len(first.fields) == width and _pattern(first.fields) == like_data and any(like_data)
    )
    if options.header != "no" and (names := _commented_header(records, at, same_kind, reading)):
        return names, records[at:]
    if options.header == "no" or (options.header == "auto" and _is_data(first, rest, width)):
        for skipped in records[:at]:
            lost = any(_pattern([field for field in skipped.fields if field.strip()]))
            if not is_comment(skipped.fields) and (lost or 2 * len(skipped.fields) > width > 2):
                raise uneven(skipped, width, source)
        return None, records[at:]
    if (
        options.header == "auto"
        and same_kind
        and any(map(POINT_NUMBER.fullmatch, first.fields[:9]))
    ):
        warn(
            f"Line {first.line} of {source} was taken as the header. "
            "If it is data, pass header 'no'."
        )
    names = [name.strip() for name in first.fields]
    rows = [row for row in rest if len(row.fields) == width]
    if len(names) == width - 1:
        return _completed(names, rows, source), rest
    padded = names[0] and not names[-1] and any(row.fields[-1].strip() for row in rows)
    if padded and _begin_with_row_names(rows, names[0]):  # R's short header, after a spreadsheet.
        return ["", *names[:-1]], rest
    if len(names) != width:
        raise uneven(first, width, source)
    return names, rest


def _commented_header(
    records: list[Record], at: int, same_kind: bool, reading: Reading
) -> list[str] | None:
    """A header that begins with #, as NumPy, QIIME and BIOM write it, above the record `at`."""
    first = [field.strip() for field in records[at].fields]

    def is_header(names: list[str]) -> bool:
        wanted = [name for name in (reading.response, reading.options.id_column) if name]
        return any(
            is_id_name(name) or any(alike(name, w) for w in wanted)
            for name in names[:_JUDGED_FIELDS]
        )

    found = []
    for record in (record for record in records[:at] if is_comment(record.fields)):
        names = [record.fields[0].lstrip("#/ "), *(name.strip() for name in record.fields[1:])]
        names = names[1:] if len(names) > len(first) and not names[0] else names
        if len(names) == len(first):
            found.append([name.strip() for name in names])
    if (
        not found
        or is_header(first)
        or (any(_pattern(records[-1].fields)) and not same_kind and not any(_pattern(first)))
    ):
        return None
    if len(first) > 1 and (named := next(filter(is_header, found), None)):
        return named
    below = [record.fields for record in records[at + 1 :] if len(record.fields) == len(first)]
    repeats = len(first) > 1 and any(
        a == b.strip() != "" for row in below for a, b in zip(first, row, strict=True)
    )
    return found[-1] if same_kind or repeats else None


def _completed(names: list[str], rows: list[Record], source: object) -> list[str]:
    """A header is one field short if R left out the first name, or if rows end in a delimiter."""
    if not names[-1] or any(row.fields[-1].strip() for row in rows):
        return ["", *names]
    if _begin_with_row_names(rows, names[0]):
        raise InputError(
            f"{source}, line {rows[0].line}: the rows have one more field than the header, and "
            "their last is empty, so it is unclear which column lacks a name. Name every column."
        )
    return [*names, ""]


def _begin_with_row_names(rows: list[Record], first_name: str) -> bool:
    firsts = [row.fields[0].strip() for row in rows]
    numbering = firsts == [str(at + 1) for at in range(len(rows))]
    return (
        bool(rows)
        and (numbering or not any(map(_holds_number, firsts)))
        and not is_id_name(first_name)
    )


def _is_data(first: Record, rest: list[Record], width: int) -> bool:
    fields = [field.strip() for field in first.fields]
    if len(fields) < width or (not fields[0] and width > 1):
        return False
    if width == 1 and any(row.fields[0].strip() == fields[0] for row in rest):
        return True
    if width > 2 and fields in ([str(at + base) for at in range(width)] for base in (0, 1)):
        return False  # Default column names.
    return all(map(_holds_number, fields))


def uneven(record: Record, width: int, source: object) -> InputError:
    count = len(record.fields)
    return InputError(
        f"{source}, line {record.line}, column {min(count, width) + 1}: the row has {count:,} "
        f"fields where the others have {width:,}. Mend or remove it; if the file is cut short, "
        "copy it again."
    )


def _decimal(rows: list[Record], delimiter: str, source: object) -> tuple[str | None, bool]:
    """The decimal mark, and whether thousands are marked too."""
    fields = [(row.line, f.strip()) for row in rows for f in row.fields[: 10 * _JUDGED_FIELDS]]
    commas = [(line, field) for line, field in fields if COMMA_NUMBER.fullmatch(field)]
    points = [(line, field) for line, field in fields if POINT_NUMBER.fullmatch(field)]
    for mark, against in ((".", commas), (",", points)):
        plain = all(_GROUPED.fullmatch(field) for _, field in against)
        if plain and any(is_grouped(field, mark) for _, field in fields):
            return mark, True
    mark, shown = (",", commas) if len(commas) > len(points) else (".", points)
    if not shown:
        return None, False
    if mark == "," or delimiter == ";":
        check_not_grouped(shown, source)
    return mark, False


def check_not_grouped(numbers: list[tuple[int, str]], source: object) -> None:
    if all(_GROUPED.fullmatch(field) for _, field in numbers):
        line, field = numbers[0]
        raise InputError(
            f"{source}, line {line}: in {field!r}, {field[-4]!r} may be a decimal mark or may "
            f"group thousands. Pass decimal, with the mark that this file uses for fractions."
        )
