"""Get a response from a named column, from values in memory, or from a file of its own.

Covariates come by the same functions, and `Reading.role` says which of the two is being read.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from dask.base import is_dask_collection

from fkf_dask.base.errors import InputError, suggestion
from fkf_dask.base.messages import Messages, deferred_messages
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.dataset import (
    Dataset,
    Reading,
    Samples,
    alike,
    as_ids,
    sample_labels_from_index,
    without_features,
)
from fkf_dask.data.keys import FAMILY_COLUMNS, Side
from fkf_dask.data.names import load_names, names_at
from fkf_dask.formats.omics.plink_tables import with_phenotype
from fkf_dask.formats.opening import format_of, open_dataset
from fkf_dask.slicing.response import Role, as_series
from fkf_dask.storage.locations import Location

#: The options that hold for the response file as well as for the data.
_SHARED_OPTIONS = ("categorical", "na_values", "encoding")
#: The options that may have been meant for the data alone, as may `header`.
_DIALECT_OPTIONS = ("delimiter", "decimal")
_MOST_RESPONSES = 10_000
#: A file of one response has up to two columns of ids beside it, as PLINK's FID and IID are.
_WIDEST_SINGLE_RESPONSE_FILE = 3


@dataclass(frozen=True)
class ExternalResponse:
    """A response that was given as values or in a file of its own, not yet paired with the data."""

    values: pd.Series
    side: Side  # The ids and other columns that came with the values.
    from_file: bool = False
    axis: str = ""  # The name of the values' dimension, if they came from xarray.
    #: The options that its file's format takes, so that the data's format need not.
    options_taken: tuple[str, ...] = ()
    #: The messages from reading it, to be released only if this is the reading that is used.
    messages: Messages = field(default_factory=Messages)

    def samples(self) -> Samples:
        """Return the response's length, ids and axis name, as hints for the data's reader."""
        ids = None if self.side.ids is None else self.side.ids.ids
        axis = self.axis or self.side.dataset.id_name
        return Samples(count=self.side.n_rows, ids=ids, axis=axis)


def read_column(
    dataset: Dataset, name: str | None, owner: str, role: Role
) -> tuple[pd.Series, list[int]]:
    """Return a dataset's column by name, and a list of its position if it is among the features.

    The list is empty for a sample column. `owner` is what errors call the dataset.
    """
    (column,), positions = read_columns(dataset, [name], owner, role)
    return column, positions


def read_columns(
    dataset: Dataset, names: Sequence[str | None], owner: str, role: Role
) -> tuple[list[pd.Series], list[int]]:
    """Return a dataset's columns by name, and the positions of those that are among the features.

    The features are read together. `owner` is what errors call the dataset.
    """
    located = [_locate_column(dataset, name, owner, role) for name in names]
    positions = [position for _, position in located if position is not None]
    features = iter(dataset.features(np.array(positions, np.intp)))
    columns = []
    for name, position in located:
        column = dataset.sample_columns[name] if position is None else next(features)
        columns.append(column.rename(name))
    return columns, positions


def _locate_column(
    dataset: Dataset, name: str | None, owner: str, role: Role
) -> tuple[str, int | None]:
    """Return a column's name as the dataset spells it, and its position among the features.

    The position is None for a sample column. An exact name wins over one that differs in letter
    case or surrounding spaces. Raise `InputError` if no column has the name, or several do.
    """
    if name is None:
        raise InputError(
            f"No {role.noun} was given. Name its column ({role.name_flag}), or pass its values or "
            f"its file ({role.file_flag}). {suggestion('', dataset.column_names())}"
        )
    for loosely in (False, True):
        sample_columns = [
            other
            for other in dataset.sample_columns
            if (alike(other, name) if loosely else other == name)
        ]
        positions = dataset.find(name, loosely)
        if len(sample_columns) == 1:
            return sample_columns[0], None
        if len(positions) == 1 and not sample_columns:
            if dataset.feature_names is not None:
                name = names_at(dataset.feature_names, positions)[0]
            return name, int(positions[0])
        if count := len(positions) + len(sample_columns):
            raise InputError(f"{owner} has {count} columns named {name!r}. Rename all but one.")
    hint = suggestion(name, dataset.column_names())
    ids = dataset.sample_ids
    if role.may_need_transposing and ids is not None and (ids == name).any():
        hint = "A row has that name. If features are in rows, pass --features-in-rows."
    raise InputError(f"{owner} has no column {name!r}. {hint}")


def from_values(y: Any, reading: Reading) -> ExternalResponse:
    """Return the response that `y` holds, with the ids of its pandas or xarray index, if any."""
    if is_dask_collection(y):
        y = reading.compute(y)
    values = as_series(y, reading.role)
    axis = str(next(iter(getattr(y, "dims", ())), ""))
    labels = {}
    if isinstance(y, pd.Series | pd.DataFrame):
        labels = sample_labels_from_index(values.index) | {"index": values.index}
    elif getattr(y, "indexes", None):
        labels = sample_labels_from_index(values.index)
    side = Side(without_features(len(values), **labels), ids_chosen=False)
    return ExternalResponse(values, side, axis=axis)


def candidates_from_file(location: Location, reading: Reading) -> Iterator[ExternalResponse]:
    """Yield the response from a file, once for each plausible set of options that can read it.

    There may be several, as `header`, `delimiter` and `decimal` may have been meant for the data
    alone, or for both files. The reading that the options ask for comes first. Raise `InputError`
    if none works.
    """
    name = reading.response
    accepted = format_of(location, reading).options
    shared = _shared_options(reading.options, accepted)
    attempts = _text_options_to_try(name, reading.options) if "header" in accepted else [{}]
    errors = []
    for attempt in attempts:
        try:
            yield _read_response(location, name, reading, ReadOptions(**shared, **attempt))
        except InputError as error:
            errors.append(error)
    if len(errors) == len(attempts):
        raise errors[-1 if attempts[-1].get("header") == "no" else 0]


def _shared_options(options: ReadOptions, accepted: Collection[str]) -> dict[str, Any]:
    """Return, as keywords, the user's options that also hold for a response file, if `accepted`."""
    return {name: getattr(options, name) for name in _SHARED_OPTIONS if name in accepted}


def _text_options_to_try(name: str | None, options: ReadOptions) -> list[dict[str, Any]]:
    """Return the sets of header, delimiter and decimal options to try on a response file, in order.

    The delimiter and decimal mark are first left to be detected, and then taken from `options`.
    """
    if options.response_header:
        headers = [options.response_header]
    else:
        headers = [options.header, "auto"]
        if re.fullmatch(r"x\d+", name or ""):  # The name of a column in a file without a header.
            headers.append("no")
    dialect = {key: getattr(options, key) for key in _DIALECT_OPTIONS if key in options.changed()}
    dialects = [{}, dialect] if dialect else [{}]
    return [
        {"header": header, **dialect} for dialect in dialects for header in dict.fromkeys(headers)
    ]


def _read_response(
    location: Location, name: str | None, reading: Reading, file_options: ReadOptions
) -> ExternalResponse:
    """Read the column `name` of a response file, and its ids, with one set of `file_options`.

    If `name` is None, read the file's only column that holds no ids.
    """
    options = reading.options
    id_column = options.response_id_column or options.id_column
    file_reading = replace(
        reading,
        options=replace(file_options, id_column=id_column),
        response=name,
        progress=False,
        only_response=True,
        samples=None,
    )
    if name is None:
        with deferred_messages():
            name = _guess_response_name(open_dataset(location, file_reading))
        file_reading = replace(file_reading, response=name)
    with deferred_messages() as messages:
        table = open_dataset(location, file_reading)
    values, _ = read_column(table, name, str(location), reading.role)
    ids_chosen = id_column is not None and id_column != values.name and table.has_column(id_column)
    if options.response_id_column and not ids_chosen:
        hint = suggestion(options.response_id_column, table.column_names())
        raise InputError(f"{location} has no column {id_column!r} to take ids from. {hint}")
    if id_column and ids_chosen:
        table = table.identified_by(id_column)
    side = Side(table, ids_chosen, str(values.name))
    accepted = format_of(location, reading).options
    taken = tuple(key for key in (*_SHARED_OPTIONS, *_DIALECT_OPTIONS, "header") if key in accepted)
    return ExternalResponse(values, side, from_file=True, options_taken=taken, messages=messages)


def response_names_in(location: Location, reading: Reading) -> list[str]:
    """Return the names of a response file's columns, except those that are known to hold ids."""
    options = reading.options
    accepted = format_of(location, reading).options
    keywords = _shared_options(options, accepted)
    if "header" in accepted:
        keywords["header"] = options.response_header or "auto"
    id_column = options.response_id_column or options.id_column
    file_options = ReadOptions(id_column=id_column, **keywords)
    file_reading = replace(reading, options=file_options, only_response=True, progress=False)
    with deferred_messages():
        table = open_dataset(location, file_reading)
    n_listed = min(table.matrix.shape[1], _MOST_RESPONSES + 1)
    names = names_at(table.feature_names, np.arange(n_listed))
    if len(names) > _MOST_RESPONSES:
        raise InputError(
            f"{location} has over {_MOST_RESPONSES:,} columns. {reading.role.wide_file_remedy}"
        )
    if table.default_response:
        names = [table.default_response]
    elif not names:
        names = list(table.sample_columns)
    return [name for name in names if name not in (id_column, table.id_name, *FAMILY_COLUMNS)]


def _guess_response_name(table: Dataset) -> str | None:
    """Return the name of a table's default response, or of its one column that holds no ids.

    Return None if there is no single such column.
    """
    if table.default_response:
        return table.default_response
    if table.feature_names is None:
        return "x0" if table.matrix.shape[1] == 1 else None
    names = load_names(table.feature_names).tolist()
    if 1 < len(names) <= _WIDEST_SINGLE_RESPONSE_FILE:
        keys = Side(table, ids_chosen=False).feature_keys(Side(table, ids_chosen=True))
        id_positions = [key.feature for key in keys]
        if all(re.fullmatch(r"x\d", name) for name in names) and len(names) - 2 in id_positions:
            return names[-1]  # No header: ids and then the response, as in PLINK's files.
        others = [name for position, name in enumerate(names) if position not in id_positions]
        names = others or names
    return names[0] if len(names) == 1 else None


def lacks_header(data: Side, response: ExternalResponse, options: ReadOptions) -> bool:
    """Return whether a response file's first line, guessed to be a header, is really a sample.

    It is if the name of one of the file's id columns is an id of the data, and is not repeated in
    that column.
    """
    if "header" not in response.options_taken or options.response_header:
        return False
    return any(
        key.name in data_key.values and key.name not in key.values
        for key, data_key in product(response.side.keys, data.keys)
        if key.name
    )


def reinterpret_if_headerless(
    data: Side, response: ExternalResponse, location: Location, reading: Reading
) -> ExternalResponse:
    """Return a file's response, corrected if the data's ids show that the file has no header.

    A file whose first line is a sample is read again. If the data has PLINK's family ids, and its
    ids match the second column of a file without a header, the first two become FID and IID.
    """
    options = reading.options
    if not reading.response and lacks_header(data, response, options):
        shared = {key: getattr(options, key) for key in _SHARED_OPTIONS}
        response = _read_response(location, None, reading, ReadOptions(header="no", **shared))
    if not _is_headerless_plink_table(data, response.side):
        return response
    table = response.side.dataset
    columns = table.sample_columns
    table = replace(table, sample_columns={"FID": columns["x0"], "IID": columns["x1"]})
    name = str(response.values.name)
    table = with_phenotype(table, name, response.values, reading)
    side = Side(table.identified_by("IID"), ids_chosen=False, response_name=name)
    return replace(response, values=table.sample_columns[name].rename(name), side=side)


def _is_headerless_plink_table(data: Side, response: Side) -> bool:
    """Return whether a response file's first two columns are PLINK's FID and IID, left unnamed.

    They are if the data has family ids, and its ids mostly match the second column.
    """
    columns = response.dataset.sample_columns
    if "x0" not in columns or "x1" not in columns or response.ids_chosen:
        return False
    if not data.ids or not any(name in data.dataset.sample_columns for name in FAMILY_COLUMNS):
        return False
    file_ids = as_ids(columns["x1"])
    data_ids = data.ids.values
    n_shared = pd.Index(file_ids.astype(object)).isin(data_ids).sum()
    return bool(2 * n_shared > min(len(file_ids), len(data_ids)))
