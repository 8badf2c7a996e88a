"""Split lines into fields, and say what a field holds."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fkf_dask.base.errors import InputError
from fkf_dask.formats.text.lines import Batch

NO_DELIMITER = "\x1f"  # For a file of one column.
#: Missing in any column.
MISSING = frozenset(["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "\\N"])
#: Missing among numbers, in any letter case. Among labels, these may be classes.
MISSING_NUMBER = frozenset(
    [*map(str.lower, MISSING), "none", "#na", "n.a.", ".", "?", "-", "--", "\u2013", "\u2014"]
)
COMMA_NUMBER = re.compile(r"[-+\u2212]?\d*,\d+([eE][-+]?\d+)?")
POINT_NUMBER = re.compile(r"[-+\u2212]?\d*\.\d+([eE][-+]?\d+)?")
_GROUPS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
SWAP_MARKS = str.maketrans(",.", ".,")


class Record(NamedTuple):
    line: int
    fields: list[str]


def records_of(batch: Batch, delimiter: str, source: object) -> Iterator[Record]:
    """The records that are not empty. Fields keep the spaces that follow them."""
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
    first = fields[0].strip()
    return first.startswith(("#", "//")) and first.lower() not in MISSING_NUMBER


def is_grouped(field: str, decimal: str | None) -> bool:
    """Whether this can only be a number with its thousands marked: 1,509.7 or 1,509,700."""
    field = field.translate(SWAP_MARKS) if decimal == "," else field
    return field.count(",") + field.count(".") > 1 and _GROUPS.fullmatch(field) is not None


def number_in(
    field: str, decimal: str | None, missing: Iterable[str] = (), grouped: bool = False
) -> float | None:
    """The field's number, NaN if it is missing, or None if it is a word.

    `grouped` says that the file marks its thousands, so that 1,509 is no fraction.
    """
    field = field.strip()
    if field in missing or field.lower() in MISSING_NUMBER:
        return float("nan")
    if "_" in field:
        return None
    field = field.translate(SWAP_MARKS) if decimal == "," else field
    if "," in field and (_GROUPS.fullmatch(field) if grouped else is_grouped(field, ".")):
        field = field.replace(",", "")
    try:
        return float(field.replace("\u2212", "-"))
    except ValueError:
        return None
