"""Decide what each column of a text table is: numbers, labels, ids, or nothing."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError, listed, suggestion
from fkf_dask.base.exclusions import excluded_among
from fkf_dask.base.messages import note
from fkf_dask.data.dataset import Reading
from fkf_dask.data.dates import is_date
from fkf_dask.data.identifiers import is_id_name
from fkf_dask.formats.text.dialect import Dialect
from fkf_dask.formats.text.fields import DISCRETE, IDENTIFIER, NUMERIC, number_in
from fkf_dask.formats.text.lines import Batch

# The roles that a column can have. The first three are in the matrix.
NUMBER = 0
LABEL = 1  # Text, which is stored as integer codes.
IGNORED = 2  # Not parsed, so the matrix has zeros there.
ID = 3  # Names the rows.
EMPTY = 4  # Has no name, and must have no values.
ANNOTATION = 5  # With features in rows: describes the features, and is skipped.
TEXTS = 6  # Describes the samples, and is kept as it is written.

_MOST_TEXTS = 1000  # The columns of a sample sheet that are kept as text.
# In a table of `_WIDE_TABLE` columns or more, ids are sought only this near to either edge.
_EDGE_COLUMNS = 50
_WIDE_TABLE = 1000
_ANNOTATION_HEADER = re.compile(
    r"chr(om(osome)?)?|start|end|stop|strand|(gene|exon|effective|transcript)?[ _.]?length|"
    r"entrez.*|description|taxonomy|symbol|gene[ _.]?(id|name|symbol|type|biotype)s?",
    re.IGNORECASE,
)
_CHROMOSOME_HEADER = re.compile(r"#?chr(om(osome)?)?", re.IGNORECASE)
_LOCUS_HEADER = re.compile(r"(chrom)?(start|end)|stop|pos(ition)?|strand", re.IGNORECASE)
_FEATURE_HEADER = re.compile(r"gene|feature|probe|name|symbol|entrez|variable|(^|_)id", re.I)
# Such as 12% or $1,200. These count as numbers, so that the parser reports them.
_DECORATED_NUMBER = re.compile(r"\W*\d[\d.,'\s]*\W*")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+")
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


@dataclass(frozen=True)
class Hints:
    """What a format built on a text table, such as GCT, tells the text reader about its layout."""

    #: Reading options that the format fixes, in place of the user's.
    options: dict[str, Any] = field(default_factory=dict)
    #: Takes away whatever surrounds the table.
    body: Callable[[Iterator[Batch]], Iterator[Batch]] = iter
    #: The columns to keep as they are written, as sample columns.
    texts: tuple[str, ...] = ()
    #: With features in rows: the first column names them, and this many more describe them.
    annotations: int | None = None
    #: Says whether the format marks a column's cells as text, once they have all been read.
    marks_as_text: Callable[[int], bool] = lambda column: False


@dataclass
class Surprises:
    """The columns that an earlier reading of a table showed to be other than its first rows did."""

    #: They hold words.
    strays: set[int] = field(default_factory=set)
    #: They hold values, though they have no name and are empty at first.
    filled: set[int] = field(default_factory=set)
    #: They hold numbers that may be labels, so that their text is needed.
    spelled: set[int] = field(default_factory=set)


@dataclass(frozen=True)
class Columns:
    """The name of each column of a text table, and its role: numbers, labels, ids and so on."""

    roles: np.ndarray
    names: list[str] | None
    unseen: np.ndarray  # A mask of the columns without any value in the first rows.
    #: The columns of numbers that are responses or covariates, and so may turn out to be labels.
    watched: list[int] = field(default_factory=list)
    #: Those whose text is needed to tell, and which are watched no longer.
    spelled: frozenset[int] = frozenset()

    @cached_property
    def in_matrix(self) -> np.ndarray:
        """The positions in the file of the columns that go into the matrix."""
        return np.flatnonzero(self.roles <= IGNORED)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The positions in the file of the columns that are parsed as numbers."""
        return np.flatnonzero(self.roles == NUMBER)

    @cached_property
    def texts(self) -> list[int]:
        """The positions in the file of the columns whose fields the parser returns as text."""
        as_text = np.flatnonzero(np.isin(self.roles, (LABEL, ID, EMPTY, TEXTS)))
        return [*as_text.tolist(), *sorted(self.spelled)]

    def feature(self, column: int) -> int:
        """Return the position in the matrix of one of the file's columns."""
        return int(np.searchsorted(self.in_matrix, column))

    def name(self, column: int) -> str:
        """Return a column's name in the header, or "x" and its position if there is no header."""
        return self.names[column] if self.names else f"x{column}"

    def annotation_names(self) -> tuple[str, ...]:
        """Return the names of the columns that are skipped because they describe the features."""
        return tuple(map(self.name, np.flatnonzero(self.roles == ANNOTATION).tolist()))


class _FirstRows(NamedTuple):
    """The first data rows of a table, with each column's count of words and of numbers in them."""

    rows: list[list[str]]
    n_words: np.ndarray
    n_numbers: np.ndarray

    def fields(self, column: int) -> list[str]:
        """Return one column's fields in these rows, without surrounding spaces."""
        return [row[column].strip() for row in self.rows]


def assign_roles(dialect: Dialect, reading: Reading, hints: Hints, surprises: Surprises) -> Columns:
    """Decide from a table's first rows what each column holds: numbers, labels, ids and so on."""
    sample = _count_words_and_numbers(dialect, reading)
    roles = np.full(dialect.width, NUMBER, np.int8)
    roles[_find_empty(dialect, sample, surprises.filled)] = EMPTY
    columns = Columns(roles, dialect.names, unseen=sample.n_words + sample.n_numbers == 0)
    if reading.options.features_in_rows:
        _assign_with_features_in_rows(columns, sample, dialect, reading, hints, surprises.strays)
        return columns
    types = dialect.types or {}
    responses = _assign_with_samples_in_rows(
        columns, sample, types, reading, hints, surprises.strays
    )
    watched = [
        column
        for column in responses
        if roles[column] == NUMBER
        and types.get(column) != NUMERIC
        and column not in surprises.spelled
    ]
    return replace(columns, watched=watched, spelled=frozenset(surprises.spelled))


def _find_empty(dialect: Dialect, sample: _FirstRows, filled: set[int]) -> list[int]:
    """Return the columns that have neither a name nor, in the first rows, a field.

    Without a header only the last columns count, which delimiters at the ends of the lines make.
    Those known to be `filled` further down do not.
    """
    if dialect.names is not None:
        unnamed = [column for column, name in enumerate(dialect.names) if not name]
        return [column for column in unnamed if not any(sample.fields(column))]
    last_first = range(dialect.width - 1, max(filled, default=0), -1)
    return list(takewhile(lambda column: not any(sample.fields(column)), last_first))


def _count_words_and_numbers(dialect: Dialect, reading: Reading) -> _FirstRows:
    """Count each column's words and numbers in the first rows. A missing value is neither."""
    width = dialect.width
    missing = reading.options.na_values
    rows = [row.fields for row in dialect.rows if len(row.fields) == width]
    n_words, n_numbers = np.zeros(width, int), np.zeros(width, int)
    for row in rows:
        values = [number_in(text, dialect.decimal, missing, dialect.grouped) for text in row]
        is_word = [
            value is None and _is_word(text) for value, text in zip(values, row, strict=True)
        ]
        n_words += is_word
        # A missing value is NaN, which does not equal itself.
        n_numbers += [
            not word and value == value for word, value in zip(is_word, values, strict=True)
        ]
    return _FirstRows(rows, n_words, n_numbers)


def _assign_with_features_in_rows(
    columns: Columns,
    sample: _FirstRows,
    dialect: Dialect,
    reading: Reading,
    hints: Hints,
    strays: set[int],
) -> None:
    """Mark in `columns.roles` the column that names the features, and those that describe them.

    This is for a table with a feature in each row, whose other columns are samples.
    """
    options = reading.options
    roles = columns.roles
    names = columns.names or []
    rows, n_words, n_numbers = sample
    first = int(np.argmax(roles != EMPTY))
    if n_numbers.sum() > n_words.sum() - len(rows):  # Mostly numbers, but for a column of names.
        roles[n_words > n_numbers] = ANNOTATION
    if hints.annotations is None:
        roles[[*strays, *_find_annotations(dialect, reading, n_words)]] = ANNOTATION
    else:
        roles[: 1 + hints.annotations] = ANNOTATION
    after_locus = _find_names_after_locus(columns, sample, first)
    if after_locus is not None and hints.annotations is None:
        roles[first:after_locus] = ANNOTATION
        roles[after_locus] = ID
    elif (
        (names and _names_features(names[first], sample.fields(first)))
        or 2 * n_words[first] > len(rows)
        or hints.annotations is not None
    ):
        roles[first] = ID
    if options.name_column and options.name_column not in names:
        hint = suggestion(options.name_column, names)
        raise InputError(f"There is no column {options.name_column!r} to name the features. {hint}")
    chosen = options.name_column or options.id_column
    if chosen is not None and chosen in names:
        roles[roles == ID] = ANNOTATION
        roles[names.index(chosen)] = ID
    if skipped := columns.annotation_names():
        note(f"Skipped as notes on the features: {listed(skipped)}.")


def _find_names_after_locus(columns: Columns, sample: _FirstRows, first: int) -> int | None:
    """Return the column that names the features in a table that begins with their loci, or None.

    Such a table's `first` column is the chromosome, as in a BED file: `#chr start end gene_id`.
    """
    names = columns.names
    if names is None or not _CHROMOSOME_HEADER.fullmatch(names[first]):
        return None
    for column in range(first + 1, len(names)):
        if not _LOCUS_HEADER.fullmatch(names[column]):
            has_words = 2 * sample.n_words[column] > len(sample.rows)
            is_note = has_words and columns.roles[column] == ANNOTATION
            is_named_so = names[column] and _names_features(names[column], sample.fields(column))
            return column if is_note or is_named_so else None
    return None


def _names_features(header: str, fields: list[str]) -> bool:
    """Return whether a first column's header is blank, or says that it names the features.

    A header such as "gene" or "id" does, unless it ends in a digit or is above any fraction.
    """
    if not header:
        return True
    if not (is_id_name(header) or _FEATURE_HEADER.match(header)):
        return False
    return not re.search(r"\d$", header) and not any(map(_FRACTION.fullmatch, fields))


def _assign_with_samples_in_rows(
    columns: Columns,
    sample: _FirstRows,
    types: dict[int, str],
    reading: Reading,
    hints: Hints,
    strays: set[int],
) -> list[int]:
    """Mark in `columns.roles` the columns of labels, ids and kept text, and those to ignore.

    This is for a table with a sample in each row, whose other columns are numbers. `types` are
    those that the file declares. Return the columns that are responses or covariates.
    """
    options = reading.options
    if options.name_column:
        raise InputError(
            "A table's header names its features. Drop name_column, or add features_in_rows."
        )
    roles = columns.roles
    width = len(roles)
    first = int(np.argmax(roles != EMPTY))
    roles[[*np.flatnonzero(sample.n_words > sample.n_numbers), *strays]] = LABEL
    categorical = set(options.categorical)
    excluded = excluded_among(options.exclude, map(columns.name, range(width)))
    only_response = reading.only_response and reading.response is not None
    responses = []
    for column in range(width):
        if roles[column] == EMPTY:
            continue
        name = columns.name(column)
        is_discrete = types.get(column) == DISCRETE
        may_be_ids = width < _WIDE_TABLE or column < _EDGE_COLUMNS or width - column < _EDGE_COLUMNS
        if name in hints.texts:
            roles[column] = TEXTS
        elif reading.is_response(name):
            responses.append(column)
            if name in categorical or is_discrete:
                roles[column] = LABEL
        elif types.get(column) == IDENTIFIER:
            roles[column] = TEXTS
        elif name == options.id_column or (column == first and not name):
            roles[column] = ID
        elif name in categorical and not only_response:
            roles[column] = LABEL
        elif may_be_ids and _holds_ids(name, sample.fields(column), column == first, roles[column]):
            roles[column] = ID
        elif only_response:  # Any of a sheet's other columns may hold the ids, or anything at all.
            roles[column] = TEXTS if column < _MOST_TEXTS else IGNORED
        elif name in excluded:
            roles[column] = IGNORED
        elif is_discrete:
            roles[column] = LABEL
    return responses


def _is_word(field: str) -> bool:
    """Return whether a field that is no plain number is text or a date, unlike 12% or $1,200."""
    return not _DECORATED_NUMBER.fullmatch(field) or is_date(field.strip())


def _find_annotations(dialect: Dialect, reading: Reading, n_words: np.ndarray) -> list[int]:
    """Return the columns that are no samples, in a table with features in rows.

    They may hold numbers, as a gene's length does. The evidence is a column's name, its count of
    words, and whether the response has a sample of that name.
    """
    unmatched = columns_without_response(dialect, reading)
    excluded = set(reading.options.exclude)
    return [
        column
        for column, name in enumerate(dialect.names or ())
        if name in excluded
        or (column in unmatched and n_words[column])
        or (_ANNOTATION_HEADER.fullmatch(name) and (column in unmatched or not unmatched))
    ]


def columns_without_response(dialect: Dialect, reading: Reading) -> set[int]:
    """Return the columns whose names are not among the response's sample ids.

    This is for a table with features in rows. The set is empty unless the names and the ids
    mostly match, since a failure to match then tells nothing.
    """
    ids = None if reading.samples is None else reading.samples.ids
    known = set([] if ids is None else ids.tolist())
    names = dialect.names or ()
    unmatched = {column for column, name in enumerate(names) if name not in known}
    n_matched = len(names) - len(unmatched)
    return unmatched if 2 * n_matched > min(len(known), len(names)) else set()


def _holds_ids(name: str, fields: list[str], is_first: bool, role: int) -> bool:
    """Return whether a column holds sample ids, judging by its name and its first fields.

    This finds ids that the later rule for text columns would miss, because some or all of them
    look like numbers. `is_first` says that it is the table's first column.
    """
    distinct = len(set(fields)) == len(fields)
    if is_id_name(name):
        has_fractions = any(map(_FRACTION.fullmatch, fields))
        # Repeats do not make a column called "id" a feature: matching must refuse them.
        return not has_fractions and (distinct or 2 * len(set(fields)) > len(fields))
    all_digits = all(map(str.isdecimal, fields))
    if all_digits and distinct and any(len(field) > 1 and field[0] == "0" for field in fields):
        return True
    if is_first and name == "X" and fields == [str(index + 1) for index in range(len(fields))]:
        return True  # What R makes of its own row names, when it reads and writes them again.
    return is_first and role == LABEL and distinct and not all(map(ISO_DATE.fullmatch, fields))
