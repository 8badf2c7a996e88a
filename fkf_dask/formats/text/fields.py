"""Split lines into fields, and say what a field holds."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fkf_dask.base.errors import InputError
from fkf_dask.formats.text.lines import Batch

EXACT_FLOAT_LIMIT = 2.0**53  # From here on, a float64 may round a whole number.
NO_DELIMITER = "\x1f"  # For a file of one column.
#: Missing in any column.
MISSING = frozenset(["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "\\N"])
#: Missing among numbers, in any letter case. Among labels, these may be classes.
MISSING_NUMBER = frozenset(
    [*map(str.lower, MISSING), "none", "#na", "n.a.", ".", "?", "-", "--", "\u2013", "\u2014"]
)
COMMA_NUMBER = re.compile(r"[-+\u2212]?\d*,\d+([eE][-+]?\d+)?")
POINT_NUMBER = re.compile(r"[-+\u2212]?\d*\.\d+([eE][-+]?\d+)?")
_WITH_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
#: Exchanges commas and points, so that a number with a decimal comma reads as Python expects.
SWAP_MARKS = str.maketrans(",.", ".,")
_ZERO_PADDED = re.compile(r"0\d+")

# The types that a file may declare for a column.
IDENTIFIER = "identifier"
DISCRETE = "discrete"
NUMERIC = "numeric"


class Record(NamedTuple):
    """One row of a text table, split into fields, with the number of the line it starts on."""

    line: int
    fields: list[str]


def split_records(batch: Batch, delimiter: str, source: object) -> Iterator[Record]:
    """Split a batch of text into rows of fields, and yield the rows that are not blank.

    Fields keep their trailing spaces. `source` names the file in an error.
    """
    lines: Iterable[str] = batch.text.decode().split("\n")[:-1]
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    line = batch.line
    try:
        for fields in reader:
            if any(map(str.strip, fields)):
                yield Record(line, fields)
            line = batch.line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{source}, line {line}: {error}. Check for an unclosed quote, and the delimiter."
        ) from None


def is_comment(fields: list[str]) -> bool:
    """Return whether a row starts with # or //, other than as a missing value such as #N/A."""
    first = fields[0].strip()
    return first.startswith(("#", "//")) and first.lower() not in MISSING_NUMBER


def is_grouped(field: str, decimal: str | None) -> bool:
    """Return whether a field can only be a number with thousands separators, such as 1,509.7.

    1,509,700 is one too, but 1,509 may be a fraction. With a decimal comma, the marks swap roles.
    """
    field = field.translate(SWAP_MARKS) if decimal == "," else field
    return field.count(",") + field.count(".") > 1 and _WITH_THOUSANDS.fullmatch(field) is not None


def number_in(
    field: str, decimal: str | None, missing: Iterable[str] = (), grouped: bool = False
) -> float | None:
    """Parse a field: return its number, NaN if it is missing, or None if it is not a number.

    `decimal` is the decimal mark, and `missing` adds to the usual spellings of a missing value.
    `grouped` says that the file uses thousands separators, so that 1,509 is no fraction.
    """
    field = field.strip()
    if field in missing or field.lower() in MISSING_NUMBER:
        return float("nan")
    if "_" in field:  # Python would read 1_2 as twelve.
        return None
    field = field.translate(SWAP_MARKS) if decimal == "," else field
    if "," in field and (_WITH_THOUSANDS.fullmatch(field) if grouped else is_grouped(field, ".")):
        field = field.replace(",", "")
    try:
        return float(field.replace("\u2212", "-"))
    except ValueError:
        return None


def missing_numbers(missing: Iterable[str], decimal: str | None = ".") -> list[float]:
    """Return the numbers among the spellings of `missing`, so that -9 also matches -9.0 and -9e0.

    A code such as 007, or an integer that a float would round, matches only as it is written.
    """
    numbers = []
    for word in missing:
        number = number_in(word, decimal if "," in word else ".")
        if number is None or number != number or _ZERO_PADDED.fullmatch(word):
            continue
        if not (word.lstrip("+-").isdecimal() and abs(number) >= EXACT_FLOAT_LIMIT):
            numbers.append(number)
    return numbers
