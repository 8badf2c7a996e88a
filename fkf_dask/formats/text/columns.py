"""Decide what each column of a text table is: numbers, labels, ids, or nothing."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, listed, suggestion
from fkf_dask.base.messages import note
from fkf_dask.data.dataset import Reading
from fkf_dask.data.dates import is_date
from fkf_dask.data.identifiers import is_id_name
from fkf_dask.formats.text.dialect import Dialect
from fkf_dask.formats.text.fields import number_in
from fkf_dask.formats.text.lines import Batch

# The first three are in the matrix. TEXTS describe the samples, and an ANNOTATION the features.
NUMBER, LABEL, IGNORED, ID, EMPTY, ANNOTATION, TEXTS = range(7)
_MOST_TEXTS = 1000
_ANNOTATION_HEADER = re.compile(
    r"chr(om(osome)?)?|start|end|stop|strand|(gene|exon|effective|transcript)?[ _.]?length|"
    r"entrez.*|description|taxonomy|symbol|gene[ _.]?(id|name|symbol|type|biotype)s?",
    re.IGNORECASE,
)
_FEATURE_HEADER = re.compile(r"gene|feature|probe|name|symbol|entrez|variable|(^|_)id", re.I)
_DRESSED = re.compile(r"\W*\d[\d.,'\s]*\W*")  # 12%, $1,200: to be reported among numbers.
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+")
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


@dataclass(frozen=True)
class Hints:
    """What a format that is built on a text table knows about it beforehand."""

    options: dict[str, Any] = field(default_factory=dict)
    #: Takes away whatever surrounds the table.
    body: Callable[[Iterator[Batch]], Iterator[Batch]] = iter
    #: The columns to keep as they are written, as sample columns.
    texts: tuple[str, ...] = ()
    #: With features in rows: the first column names them, and this many more describe them.
    annotations: int | None = None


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
        return np.flatnonzero(np.isin(self.roles, (LABEL, ID, EMPTY, TEXTS))).tolist()

    def name(self, column: int) -> str:
        return self.names[column] if self.names else f"x{column}"

    def set_aside(self) -> tuple[str, ...]:
        return tuple(map(self.name, np.flatnonzero(self.roles == ANNOTATION).tolist()))


def assign_roles(dialect: Dialect, reading: Reading, hints: Hints, strays: set[int]) -> Columns:
    """`strays` are columns that turned out to hold words, though their first rows showed none."""
    options, width = reading.options, dialect.width
    rows = [row.fields for row in dialect.rows if len(row.fields) == width]
    words, numbers = np.zeros(width, int), np.zeros(width, int)
    for row in rows:
        values = [number_in(f, dialect.decimal, options.na_values, dialect.grouped) for f in row]
        wordy = [v is None and _is_word(f) for v, f in zip(values, row, strict=True)]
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
        if hints.annotations is None:
            roles[[*strays, *_annotations(dialect, reading, words)]] = ANNOTATION
        else:
            roles[: 1 + hints.annotations] = ANNOTATION
        named = bool(names) and (is_id_name(names[first]) or _FEATURE_HEADER.match(names[first]))
        named = named and not re.search(r"\d$", names[first])
        named = named and not any(map(_FRACTION.fullmatch, sample(first)))
        if unnamed or named or 2 * words[first] > len(rows) or hints.annotations is not None:
            roles[first] = ID
        if options.name_column and options.name_column not in names:
            hint = suggestion(options.name_column, names)
            raise InputError(
                f"There is no column {options.name_column!r} to name the features. {hint}"
            )
        if (wanted := options.name_column or options.id_column) in names:
            roles[roles == ID], roles[names.index(wanted or "")] = ANNOTATION, ID
        if skipped := columns.set_aside():
            note(f"Skipped as notes on the features: {listed(skipped)}.")
        return columns
    if options.name_column:
        raise InputError(
            "A table's header names its features. Drop name_column, or add features_in_rows."
        )
    roles[[*np.flatnonzero(words > numbers), *strays]] = LABEL
    declared, excluded = set(options.categorical), set(options.exclude)
    only_response = reading.only_response and reading.response is not None
    for column in range(width):
        name = columns.name(column)
        if roles[column] == EMPTY:
            continue
        if name in hints.texts:
            roles[column] = TEXTS
        elif reading.is_response(name):
            roles[column] = LABEL if name in declared else roles[column]
        elif name == options.id_column or (column == first and unnamed):
            roles[column] = ID
        elif name in declared and not only_response:
            roles[column] = LABEL
        elif (column < 50 or width - column < 50 or width < 1000) and _holds_ids(
            name, sample(column), column == first, roles[column]
        ):
            roles[column] = ID
        elif only_response:  # Any of a sheet's other columns may hold the ids, or anything at all.
            roles[column] = TEXTS if column < _MOST_TEXTS else IGNORED
        elif name in excluded:
            roles[column] = IGNORED
    return columns


def _is_word(field: str) -> bool:
    return not _DRESSED.fullmatch(field) or is_date(field.strip())


def _annotations(dialect: Dialect, reading: Reading, words: np.ndarray) -> list[int]:
    """With features in rows, the columns that are no samples, though they may hold numbers."""
    strangers, excluded = lacks_response(dialect, reading), set(reading.options.exclude)
    return [
        column
        for column, name in enumerate(dialect.names or ())
        if name in excluded
        or (column in strangers and words[column])
        or (_ANNOTATION_HEADER.fullmatch(name) and (column in strangers or not strangers))
    ]


def lacks_response(dialect: Dialect, reading: Reading) -> set[int]:
    """With features in rows, the columns that the response does not name, if it names others."""
    ids = None if reading.samples is None else reading.samples.ids
    known, names = set([] if ids is None else ids.tolist()), dialect.names or ()
    strangers = {column for column, name in enumerate(names) if name not in known}
    return strangers if 2 * (len(names) - len(strangers)) > min(len(known), len(names)) else set()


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
