"""Decide what each column of a text table is: numbers, labels, ids, or nothing."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fkf_dask.data.building import is_id_name
from fkf_dask.data.dataset import Reading, alike
from fkf_dask.errors import listed
from fkf_dask.formats.text.dialect import Dialect
from fkf_dask.formats.text.fields import number_in
from fkf_dask.messages import note

NUMBER, LABEL, IGNORED, ID, EMPTY, ANNOTATION = range(6)
_FEATURE_HEADER = re.compile(r"gene|feature|probe|name|symbol|entrez|variable|(^|_)id", re.I)
_DRESSED = re.compile(r"\W*\d[\d.,'\s]*\W*")  # 12%, $1,200: to be reported among numbers.
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+")
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


@dataclass(frozen=True)
class Columns:
    roles: np.ndarray
    names: list[str] | None
    unseen: np.ndarray  # Columns without any value in the first rows.

    @cached_property
    def in_matrix(self) -> np.ndarray:
        return np.flatnonzero(self.roles <= IGNORED)

    @cached_property
    def numbers(self) -> np.ndarray:
        return np.flatnonzero(self.roles == NUMBER)

    @cached_property
    def texts(self) -> list[int]:
        """The columns whose fields are kept as written."""
        return np.flatnonzero(np.isin(self.roles, (LABEL, ID, EMPTY))).tolist()

    def name(self, column: int) -> str:
        return self.names[column] if self.names else f"x{column}"


def assign_roles(dialect: Dialect, reading: Reading, labels: set[int]) -> Columns:
    """`labels` are columns that turned out to hold words, after a start without any value."""
    options, width = reading.options, dialect.width
    rows = [row.fields for row in dialect.rows if len(row.fields) == width]
    words, numbers = np.zeros(width, int), np.zeros(width, int)
    for row in rows:
        values = [number_in(field, dialect.decimal, options.na_values) for field in row]
        wordy = [v is None and not _DRESSED.fullmatch(f) for v, f in zip(values, row, strict=True)]
        words += wordy
        numbers += [not word and value == value for word, value in zip(wordy, values, strict=True)]
    columns = Columns(np.full(width, NUMBER, np.int8), dialect.names, words + numbers == 0)

    def sample(column: int) -> list[str]:
        return [row[column].strip() for row in rows]

    roles, names = columns.roles, dialect.names or []
    for column in (column for column, name in enumerate(names) if not name):
        if not any(sample(column)):
            roles[column] = EMPTY
    first = int(np.argmax(roles != EMPTY))
    unnamed = bool(names) and not names[first]
    if options.features_in_rows:
        roles[(words > numbers) & (numbers.sum() > words.sum() - len(rows))] = ANNOTATION
        named = bool(names) and (is_id_name(names[first]) or _FEATURE_HEADER.match(names[first]))
        named = named and not re.search(r"\d$", names[first])
        named = named and not any(map(_FRACTION.fullmatch, sample(first)))
        if options.id_column in names:
            roles[names.index(options.id_column or "")] = ID
        elif unnamed or named or 2 * words[first] > len(rows):
            roles[first] = ID
        if skipped := np.flatnonzero(roles == ANNOTATION).tolist():
            note(f"Skipped as notes on the features: {listed(map(columns.name, skipped))}.")
        return columns
    roles[[*np.flatnonzero(words > numbers), *labels]] = LABEL
    declared, excluded = set(options.categorical), set(options.exclude)
    for column in range(width):
        name = columns.name(column)
        if roles[column] == EMPTY:
            continue
        if reading.response is not None and alike(name, reading.response):
            roles[column] = LABEL if name in declared else roles[column]
        elif name == options.id_column or (column == first and unnamed):
            roles[column] = ID
        elif name in declared:
            roles[column] = LABEL
        elif (column < 50 or width < 1000) and _holds_ids(
            name, sample(column), column == first, roles[column]
        ):
            roles[column] = ID
        elif name in excluded or (reading.only_response and reading.response and column != first):
            keeps_ids = (
                reading.only_response and len(set(sample(column))) == len(rows) == words[column]
            )
            roles[column] = LABEL if keeps_ids else IGNORED
    return columns


def _holds_ids(name: str, fields: list[str], first: bool, role: int) -> bool:
    """Ids that the rule for text would miss, because some or all of them look like numbers."""
    distinct, digits = len(set(fields)) == len(fields), all(map(str.isdecimal, fields))
    if is_id_name(name):
        plain = not any(map(_FRACTION.fullmatch, fields))
        # Repeats do not make a column called "id" a feature: matching must refuse them.
        return plain and (distinct or 2 * len(set(fields)) > len(fields))
    if digits and distinct and any(len(field) > 1 and field[0] == "0" for field in fields):
        return True
    if first and name == "X" and fields == [str(at + 1) for at in range(len(fields))]:
        return True  # What R makes of its own row names, when it reads and writes them again.
    return first and role == LABEL and distinct and not all(map(ISO_DATE.fullmatch, fields))
