"""`SideTable`, the one form of all responses and covariates that come from outside the data.

`side_files` reads one from a file and `side_values` from values in memory. `side_pairing` then
gives each row of the data its row of the table.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import Messages
from fkf_dask.data.dataset import Dataset, Samples
from fkf_dask.data.keys import Side, may_hold_ids
from fkf_dask.data.names import names_at

#: The most responses or covariates that are taken from a table without being named.
MOST_COLUMNS = 10_000
_MOST_ID_CANDIDATES = 8
#: A table of one response has up to two columns of ids beside it, as PLINK's FID and IID are.
_WIDEST_SINGLE_RESPONSE_TABLE = 3
_MADE_UP_NAME = re.compile(r"[xy]\d+|response|covariate(_\d+)?")
_BED_HEADER = re.compile(r"#?chr\w*\tstart\tend\t(?P<names>[^\t\n]+)\t", re.IGNORECASE)


class Wanted(NamedTuple):
    """Which columns of a side table are sought."""

    #: Their names. Without any, they are all that hold no ids.
    names: tuple[str, ...] = ()
    #: Whether there must be exactly one.
    single: bool = False
    #: Names of covariates to take from a table of responses too, if it has them.
    covariates: tuple[str, ...] = ()


@dataclass(frozen=True)
class SideTable:
    """Responses or covariates with whatever ids came along, not yet paired with the data."""

    dataset: Dataset
    names: list[str]  # Of the columns that hold the values.
    owner: str  # What errors call the table.
    #: Those of `names` that may yet turn out to hold the ids.
    id_candidates: frozenset[str] = frozenset()
    ids_chosen: bool = False  # Whether the user named its column of ids.
    #: Whether its source has a row, and not a column, for each response or covariate.
    in_rows: bool = False
    axis: str = ""  # The name of the values' dimension, if they came from xarray.
    #: The user's own labels of the columns, which may be integers, by name.
    labels: dict[str, Any] = field(default_factory=dict)
    #: The options that its file's format takes, so that the data's format need not.
    options_taken: tuple[str, ...] = ()
    #: Reads the file again with its first line as a sample. None unless that line is in doubt.
    read_without_header: Callable[[], "SideTable"] | None = None
    #: Reads the source again with its columns as the samples. None if they cannot be.
    read_in_rows: Callable[[], "SideTable"] | None = None
    #: The messages from reading it, to be released only if this is the reading that is used.
    messages: Messages = field(default_factory=Messages)

    @cached_property
    def side(self) -> Side:
        """The table with the keys by which its rows may be paired."""
        return Side(self.dataset, self.ids_chosen, set(self.names) - self.id_candidates)

    def samples(self) -> Samples:
        """Return the table's length, ids and axis name, as hints for the data's reader."""
        ids = None if self.side.ids is None else self.side.ids.ids
        return Samples(count=self.side.n_rows, ids=ids, axis=self.axis or self.dataset.id_name)

    def only_response(self) -> str | None:
        """Return the name of the one column that holds no ids, or None if there is no such."""
        names = self.names
        if 1 < len(names) <= _WIDEST_SINGLE_RESPONSE_TABLE:
            key_names = {key.name for key in self.side.keys}
            if all(map(is_made_up, names)) and names[-2] in key_names:
                return names[-1]  # No header: ids and then the response, as in PLINK's files.
            names = [name for name in names if name not in key_names] or names
        return names[0] if len(names) == 1 else None


def each_reading(
    readers: Sequence[Callable[[], SideTable]], blamed: int = 0
) -> Iterator[SideTable]:
    """Yield the table from each of several ways to read it that works, reading only on demand.

    If it cannot be read with its samples in rows, end with the error of the reader at the position
    `blamed`, or else with the first error.
    """
    errors = {}
    has_samples_in_rows = False
    for position, read in enumerate(readers):
        try:
            table = read()
        except InputError as error:
            errors[position] = error
        else:
            has_samples_in_rows |= not table.in_rows
            yield table
    if not has_samples_in_rows:
        raise errors.get(blamed) or errors[min(errors)]


def with_id_candidates(dataset: Dataset, names: Sequence[str]) -> tuple[Dataset, frozenset[str]]:
    """Find which of these columns could hold ids, and return them with the dataset to pair by.

    In that dataset they are sample columns. Where many look like ids, as ranks do, only the first
    few and the last are candidates.
    """
    positions = Side(dataset, ids_chosen=False).id_like_features if dataset.is_table else []
    feature_names = names_at(dataset.feature_names, np.array(positions, np.intp))
    features = dict(zip(feature_names, positions, strict=True))
    columns = dataset.sample_columns
    id_like = [
        name
        for name in names
        if name in features or (name in columns and may_hold_ids(columns[name]))
    ]
    candidates = frozenset(id_like[:_MOST_ID_CANDIDATES] + id_like[-1:])
    moved = sorted(features[name] for name in candidates if name in features)
    return dataset.set_aside(np.array(moved, np.intp)), candidates


def is_made_up(name: str) -> bool:
    """Return whether a name is one that this package gives to a column that has none."""
    return _MADE_UP_NAME.fullmatch(name) is not None


def bed_name_column(header: str) -> str | None:
    """Return the column that names the rows of a BED table, given its tab-separated header.

    GTEx, FastQTL and tensorQTL keep responses so: a chromosome, a start, an end and a name, and
    then a column for each sample. Return None for any other header.
    """
    match = _BED_HEADER.match(header)
    return None if match is None else match["names"].strip()
