"""Read a file of responses or covariates as a `SideTable`, with all its columns together."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, listed, suggestion
from fkf_dask.base.messages import Messages, deferred_messages
from fkf_dask.base.options import AdjustOptions, ReadOptions
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.keys import FAMILY_COLUMNS
from fkf_dask.data.names import names_at
from fkf_dask.formats.catalogue import Format
from fkf_dask.formats.opening import SHARED_OPTIONS, format_of, open_dataset
from fkf_dask.formats.source import Source
from fkf_dask.inputs.lookup import columns_named, locate_columns, read_columns
from fkf_dask.inputs.side_tables import (
    MOST_COLUMNS,
    SideTable,
    Wanted,
    bed_name_column,
    each_reading,
    with_id_candidates,
)
from fkf_dask.slicing.response import COVARIATE
from fkf_dask.storage.locations import Location

#: The options that may have been meant for the data alone, as may `header`.
_DIALECT_OPTIONS = ("delimiter", "decimal")


def tables_in_file(wanted: Wanted, reading: Reading) -> Iterator[SideTable]:
    """Yield the options' `response_file` as a table, once for each plausible way to read it.

    There may be several, as `header`, `delimiter` and `decimal` may have been meant for the data
    alone, and the table may have a column for each sample. The likeliest comes first, and the next
    is read only on demand. Raise `InputError` if none works.
    """
    location = reading.located(reading.options.response_file)
    file = _SideFile(location, format_of(location, reading), wanted, reading)
    attempts = _text_options_to_try(wanted, reading.options) if file.is_text else [{}]
    readers: list[Callable[[], SideTable]] = [partial(file.read, **attempt) for attempt in attempts]
    blamed = len(attempts) - 1 if attempts[-1].get("header") == "no" else 0
    if file.may_be_in_rows:
        if file.bed_name_column is not None:
            return each_reading([file.read_in_rows, *readers])
        readers.append(file.read_in_rows)
    return each_reading(readers, blamed)


def _text_options_to_try(wanted: Wanted, options: ReadOptions) -> list[dict[str, Any]]:
    """Return the sets of header, delimiter and decimal options to try on a side file, in order.

    The delimiter and decimal mark are first left to be detected, and then taken from `options`.
    """
    if options.response_header:
        headers = [options.response_header]
    elif wanted.names or wanted.single:
        headers = [options.header, "auto"]
    else:  # Any reading has some columns to take, so a wrong `header` would go unnoticed.
        headers = ["auto", options.header]
    # These are the names of the columns in a file without a header.
    if not options.response_header and any(re.fullmatch(r"x\d+", name) for name in wanted.names):
        headers.append("no")
    dialect = {key: getattr(options, key) for key in _DIALECT_OPTIONS if key in options.changed()}
    dialects = [{}, dialect] if dialect else [{}]
    return [
        {"header": header, **dialect} for dialect in dialects for header in dict.fromkeys(headers)
    ]


@dataclass(frozen=True)
class _SideFile:
    """A file of responses or covariates, and what is sought in it."""

    location: Location
    format: Format
    wanted: Wanted
    reading: Reading

    @property
    def is_text(self) -> bool:
        """Whether the text reader parses it, as it does a spreadsheet too."""
        return "header" in self.format.options

    @property
    def may_be_in_rows(self) -> bool:
        """Whether its format can name rows and columns alike, so that samples may be columns."""
        return self.format.parsed and "features_in_rows" in self.format.options

    @cached_property
    def bed_name_column(self) -> str | None:
        """The column that names the rows, if the file is a BED table."""
        with Source(self.location) as source:
            return bed_name_column(source.text) if self.is_text else None

    def read_in_rows(self) -> SideTable:
        """Read the file as a table that has a column for each sample."""
        return self.read(features_in_rows=True, id_column=self.bed_name_column)

    def read(self, **layout: Any) -> SideTable:
        """Read the file, with these reading options beside those that it shares with the data."""
        options = self.reading.options
        accepted = self.format.options
        shared = {name: getattr(options, name) for name in SHARED_OPTIONS if name in accepted}
        file_options = ReadOptions(**shared, **layout)
        id_column = options.response_id_column or file_options.id_column or options.id_column
        file_options = replace(file_options, id_column=id_column)
        in_rows = file_options.features_in_rows
        dataset, messages = self._open(file_options)
        if self.wanted.names:
            names = self._named_columns(dataset)
            possible_ids = list(columns_named(dataset, self.wanted.covariates))
        else:
            names = self._all_columns(dataset, id_column, in_rows)
            if doubtful := self._possible_labels(dataset, names):
                dataset, messages = self._open(file_options, doubtful)
            possible_ids = names if len(names) > 1 else []
        ids_chosen = not in_rows and self._has_chosen_ids(dataset, id_column, names)
        if id_column and ids_chosen:
            dataset = dataset.identified_by(id_column)
        dataset, id_candidates = with_id_candidates(dataset, possible_ids)
        header_in_doubt = (
            self.is_text
            and not (in_rows or self.wanted.names or options.response_header)
            and file_options.header != "no"
        )
        without_header = partial(self.read, **{**layout, "header": "no"})
        optional = (*SHARED_OPTIONS, *_DIALECT_OPTIONS, "header")
        return SideTable(
            dataset,
            names,
            owner=str(self.location),
            id_candidates=id_candidates,
            ids_chosen=ids_chosen,
            in_rows=in_rows,
            options_taken=tuple(name for name in optional if name in accepted),
            read_without_header=without_header if header_in_doubt else None,
            read_in_rows=self.read_in_rows if self.may_be_in_rows else None,
            messages=messages,
        )

    def _open(self, options: ReadOptions, more: Sequence[str] = ()) -> tuple[Dataset, Messages]:
        """Open the file, telling its reader the wanted names and `more`; withhold its messages."""
        names = [*self.wanted.names, *self.wanted.covariates, *more]
        # A bare vector takes the first name that is asked for, but a covariate's may be the data's.
        may_name_vector = self.reading.role != COVARIATE or self.is_text
        response = names.pop(0) if self.wanted.names and may_name_vector else None
        reading = replace(
            self.reading,
            options=options,
            response=response,
            other_responses=tuple(names),
            adjust=AdjustOptions(),
            progress=False,
            only_response=True,
            samples=None,
        )
        with deferred_messages() as messages:
            return open_dataset(self.location, reading), messages

    def _named_columns(self, dataset: Dataset) -> list[str]:
        """Return the wanted columns' names as the file spells them.

        It must have every response, but only one of the covariates, as the rest may be elsewhere.
        """
        names = list(self.wanted.names)
        role = self.reading.role
        if role == COVARIATE:
            names = list(columns_named(dataset, names))
            if not names:
                others = (name for name in dataset.column_names() if name != dataset.id_name)
                raise InputError(
                    f"covariate_file has none of {listed(self.wanted.names)}, but "
                    f"{listed(others)}.{comma_hint(self.wanted.names)}"
                )
        return [column.name for column in locate_columns(dataset, names, str(self.location), role)]

    def _all_columns(self, dataset: Dataset, id_column: str | None, in_rows: bool) -> list[str]:
        """Return the names of the file's columns, except those that are known to hold ids."""
        if dataset.default_response:
            return [dataset.default_response]
        width = dataset.matrix.shape[1]
        if width > MOST_COLUMNS:
            remedy = self.reading.role.wide_file_remedy
            lines = "rows" if in_rows else "columns"
            raise InputError(f"{self.location} has over {MOST_COLUMNS:,} {lines}. {remedy}")
        names = names_at(dataset.feature_names, np.arange(width)) or list(dataset.sample_columns)
        names = [name for name in names if name not in (id_column, dataset.id_name)]
        return [name for name in names if name not in FAMILY_COLUMNS or names == ["family"]]

    def _possible_labels(self, dataset: Dataset, names: list[str]) -> list[str]:
        """Return those of these columns whose numbers may be labels, or whose text may be numbers.

        A reader settles that only for the columns that it is asked for by name.
        """
        if dataset.feature_names is None or not self.format.parsed:
            return []
        columns = [matches[0] for matches in columns_named(dataset, names).values()]
        doubtful = []
        for (name, position), values in zip(columns, read_columns(dataset, columns), strict=True):
            if position in dataset.levels:
                is_doubtful = not self.is_text
            else:
                is_doubtful = position is not None and 2 * values.nunique() <= len(values)
            if is_doubtful:
                doubtful.append(name)
        return doubtful

    def _has_chosen_ids(self, dataset: Dataset, id_column: str | None, names: list[str]) -> bool:
        """Return whether the file has the user's column of ids, beside the wanted `names`.

        Raise `InputError` if it lacks the `response_id_column`.
        """
        if id_column is None:
            return False
        is_present = id_column not in names and dataset.has_column(id_column)
        if self.reading.options.response_id_column and not is_present:
            hint = suggestion(id_column, dataset.column_names())
            raise InputError(
                f"{self.location} has no column {id_column!r} to take ids from. {hint}"
            )
        return is_present


def comma_hint(names: Sequence[str]) -> str:
    """Return advice to give covariates' names one by one if any holds a comma, and otherwise "".

    PLINK's users join names with commas.
    """
    if any("," in name for name in names):
        return " Give each name apart: repeat --adjust-for."
    return ""
