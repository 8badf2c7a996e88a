"""Open the data once, and pair it with several responses as `open_paired` would with each.

The functions that read and pair several columns serve covariates too.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.base import is_dask_collection

from fkf_dask.base.errors import InputError, listed
from fkf_dask.base.messages import Messages, deferred_messages
from fkf_dask.base.options import Settings
from fkf_dask.data.dataset import Dataset, Reading, alike
from fkf_dask.data.keys import Side
from fkf_dask.data.names import names_at
from fkf_dask.formats.opening import open_dataset
from fkf_dask.inputs import loading, response_files
from fkf_dask.inputs.alignment import Pairing
from fkf_dask.inputs.loading import Paired
from fkf_dask.inputs.response_files import ExternalResponse
from fkf_dask.slicing.response import RESPONSE, Role, as_series
from fkf_dask.storage.locations import is_path

#: A function that returns the data, ready for pairing, given the first column to be paired with it.
DataOpener = Callable[[ExternalResponse, Reading], Side]
#: The names that PLINK's FID and IID get in a file without a header.
_HEADERLESS_PLINK_IDS = ("x0", "x1")


@dataclass(frozen=True)
class Responses:
    """Several responses, each paired with the rows of one shared dataset."""

    pairs: dict[Any, Paired]  # By name.
    #: The names of the data's columns that are no features, as they are responses.
    response_columns: list[str]

    def settings_for_one(self, paired: Paired, settings: Settings) -> Settings:
        """Return the settings with which `screen` gives this one response the same result.

        They exclude the data's columns that hold the other responses.
        """
        others = [name for name in self.response_columns if name != paired.response.name]
        exclude = tuple(dict.fromkeys((*settings.read.exclude, *others)))
        return replace(settings, read=replace(settings.read, exclude=exclude))


class PairedColumns(NamedTuple):
    """A dataset, columns from elsewhere put in the order of its rows, and how they were paired."""

    dataset: Dataset
    columns: list[pd.Series]
    pairing: Pairing


class FileListing(NamedTuple):
    """The names of the columns in a file of responses or covariates, and how to read them."""

    names: list[str]
    reading: Reading  # It says that the file has no header, if the data's ids showed that.
    data: Side | None  # The data, if it had to be opened to tell.


class _PairedFileColumn(NamedTuple):
    """One column of a file, its pairing with the data's rows, and the messages not yet emitted."""

    response: ExternalResponse
    pairing: Pairing
    messages: Messages


def open_responses(source: Any, Y: Any, reading: Reading) -> Responses:
    """Open the data and several responses, and pair each response with the data's rows.

    `Y` is a table of values, names of columns in the data or in the response file, or None for
    every column of the response file but its ids and the covariates.
    """
    source = reading.located(source)
    names = _as_response_names(Y)
    options = reading.options
    as_values = Y is not None and names is None
    from_file = options.response_file is not None
    loading.check_response_options(options, as_values)
    open_data = partial(loading.open_data_side, source)
    keys = None  # A table's own labels, which may be integers.
    if from_file:
        dataset, columns, pairing = pair_file_columns(open_data, names, reading)
    elif as_values:
        values = split_into_columns(Y, reading)
        keys = list(values)
        dataset, columns, pairing = pair_value_columns(open_data, values, reading)
    elif names is None:
        raise InputError(
            "No responses were given. Name their columns (--response, once for each), or pass "
            "their values or their file (--response-file)."
        )
    else:
        data_reading = replace(reading, response=names[0], other_responses=tuple(names[1:]))
        dataset = loading.data_side(open_dataset(source, data_reading), options).dataset
        pairing = loading.BY_COLUMN
        columns, positions = response_files.read_columns(dataset, names, "The data", reading.role)
    if pairing is not loading.BY_COLUMN:
        positions = []
        for column in columns:
            positions += loading.find_response_copies(dataset, column, from_file)
    labels = [column.name for column in columns]
    _check_distinct(labels, reading.role)
    response_columns = names_at(dataset.feature_names, np.array(positions, np.intp))
    dataset = loading.drop_non_features(dataset, options, positions, labels)
    pairs = [Paired(dataset, column, pairing) for column in columns]
    return Responses(dict(zip(keys or labels, pairs, strict=True)), response_columns)


def _as_response_names(Y: Any) -> list[str] | None:
    """Return the column names that `Y` gives, or None if it holds values or is None."""
    if isinstance(Y, str):
        return [Y]
    if is_path(Y):
        raise InputError("Y is a path. Pass a file of responses as response_file.")
    is_flat = isinstance(Y, list | tuple | pd.Index) or (isinstance(Y, np.ndarray) and Y.ndim == 1)
    if is_flat and not len(Y):
        raise InputError("The list of responses is empty. Name at least one.")
    if is_flat and all(isinstance(name, str) for name in Y):
        names = list(map(str, Y))
        _check_distinct(names, RESPONSE)
        return names
    return None


def _check_distinct(names: list[Any], role: Role) -> None:
    """Raise `InputError` if two responses, or two covariates, have the same name."""
    index = pd.Index(names)
    repeated = index[index.duplicated()].unique()
    if len(repeated):
        raise InputError(
            f"{role.noun.capitalize()}s need distinct names, but {listed(repeated)} comes twice."
        )


def split_into_columns(Y: Any, reading: Reading, prefix: str = "y") -> dict[Any, Any]:
    """Split a frame, a mapping or a two-dimensional or structured array into columns by name.

    Columns without names are numbered after `prefix`: y0, y1 and so on. Only the columns of a frame
    have an index to pair by.
    """
    role = reading.role
    if is_dask_collection(Y):
        Y = reading.compute(Y)
    if hasattr(Y, "to_pandas"):
        Y = Y.to_pandas()
    if isinstance(Y, Mapping | pd.Series):
        try:
            Y = pd.DataFrame(Y)
        except ValueError as error:
            raise InputError(f"The {role.noun}s do not make a table: {error}.") from None
    if isinstance(Y, pd.DataFrame):
        keys = [key if isinstance(key, int | str) else str(key) for key in Y.columns.tolist()]
        _check_distinct(keys, role)
        columns = {key: Y.iloc[:, position] for position, key in enumerate(keys)}
    else:
        if hasattr(Y, "toarray"):
            Y = Y.toarray()
        values = np.asanyarray(Y, object if isinstance(Y, list | tuple) else None)
        if values.dtype.names:
            return {name: values[name] for name in values.dtype.names}
        if values.ndim != 2:
            hint = " For one response, use screen." if role == RESPONSE else ""
            raise InputError(
                f"{role.table_argument} has shape {values.shape}, but must have a row for each "
                f"sample and a column for each {role.noun}.{hint}"
            )
        columns = {f"{prefix}{position}": column for position, column in enumerate(values.T)}
    if not columns:
        raise InputError(f"{role.table_argument} has no columns. Give at least one {role.noun}.")
    return columns


def pair_value_columns(
    open_data: DataOpener, values: dict[Any, Any], reading: Reading
) -> PairedColumns:
    """Pair columns of values in memory with the data's rows, all as the first column pairs."""
    first = response_files.from_values(next(iter(values.values())), reading)
    data = open_data(first, reading)
    _, pairing = loading.pair_first_that_fits(data, iter([first]), reading)
    columns = [
        loading.in_data_order(as_series(column, reading.role).rename(str(key)), pairing.rows)
        for key, column in values.items()
    ]
    return PairedColumns(loading.promote_id_feature(data.dataset, pairing), columns, pairing)


def list_file_columns(open_data: DataOpener, reading: Reading) -> FileListing:
    """List the response file's columns other than ids, using the data to check for a header.

    If the file's first line holds one of the data's ids, it is listed as a file without a header.
    """
    location = reading.located(reading.options.response_file)
    names = response_files.response_names_in(location, reading)
    if not names:
        return FileListing(names, reading, data=None)
    column_reading = replace(reading, response=names[-1])
    last_column = next(response_files.candidates_from_file(location, column_reading))
    data = open_data(last_column, column_reading)
    if response_files.lacks_header(data, last_column, reading.options):
        reading = replace(reading, options=replace(reading.options, response_header="no"))
        names = response_files.response_names_in(location, reading)
    return FileListing(names, reading, data)


def pair_file_columns(
    open_data: DataOpener, names: list[str] | None, reading: Reading
) -> PairedColumns:
    """Read the named columns of the response file, and pair them with the data's rows.

    Without `names`, take every column but the ids and, when reading responses, the covariates.
    Each column is read and paired as it would be alone, and they must all pair alike.
    """
    location = reading.located(reading.options.response_file)
    data = None
    if names:
        wanted = names
        covariates: tuple[str, ...] = ()
    else:
        wanted, reading, data = list_file_columns(open_data, reading)
        covariates = reading.adjust.names if reading.role == RESPONSE else ()
    # An error waits until it is known that its column does not hold the others' ids.
    attempts: dict[str, _PairedFileColumn | InputError] = {}
    for name in wanted:
        if any(alike(name, covariate) for covariate in covariates):
            continue
        column_reading = replace(reading, response=name)
        candidates = response_files.candidates_from_file(location, column_reading)
        first = next(candidates)
        if data is None:
            data = open_data(first, column_reading)
        try:
            with deferred_messages() as messages:
                response, pairing = loading.pair_first_that_fits(
                    data, chain([first], candidates), column_reading
                )
            attempts[name] = _PairedFileColumn(response, pairing, messages)
        except InputError as error:
            attempts[name] = error
    # Unless the user named it, a column that the others were matched by is no response.
    id_columns = set() if names else _id_columns_used(attempts, wanted)
    paired = []
    for name, attempt in attempts.items():
        if name in id_columns:
            continue
        if isinstance(attempt, InputError):
            raise attempt
        paired.append(attempt)
    if data is None or not paired:
        raise InputError(f"{location} has no column but its ids. {reading.role.empty_file_remedy}")
    _check_paired_alike(paired, reading.role)
    _release_distinct([column.messages for column in paired])
    pairing = paired[0].pairing
    columns = [loading.in_data_order(column.response.values, pairing.rows) for column in paired]
    return PairedColumns(loading.promote_id_feature(data.dataset, pairing), columns, pairing)


def _id_columns_used(
    attempts: Mapping[str, _PairedFileColumn | InputError], file_columns: list[str]
) -> set[str]:
    """Return the names of a file's columns that served as ids when its columns were paired."""
    paired = [attempt for attempt in attempts.values() if isinstance(attempt, _PairedFileColumn)]
    names = {column.pairing.response_key_name for column in paired}
    is_plink = any("IID" in column.response.side.dataset.sample_columns for column in paired)
    if is_plink and file_columns[0] in _HEADERLESS_PLINK_IDS:
        names.update(_HEADERLESS_PLINK_IDS)
    return names


def _check_paired_alike(columns: list[_PairedFileColumn], role: Role) -> None:
    """Raise `InputError` unless all of a file's columns pair with the data's rows in one way."""
    first = columns[0]
    for column in columns:
        same_ids = column.pairing.id_feature == first.pairing.id_feature
        same_rows = np.array_equal(column.pairing.rows, first.pairing.rows)  # type: ignore[arg-type]
        if not (same_ids and same_rows):
            raise InputError(
                f"{first.response.values.name!r} and {column.response.values.name!r} would pair "
                "with rows differently. Say how they pair, with match (--match) or id_column "
                f"(--id-column).{role.match_caveat}{role.id_column_caveat}"
            )


def _release_distinct(deferred: list[Messages]) -> None:
    """Emit each distinct note and warning once, from several sets of deferred messages."""
    warnings = dict.fromkeys(text for messages in deferred for text in messages.warnings)
    notes = dict.fromkeys(text for messages in deferred for text in messages.notes)
    Messages(warnings=list(warnings), notes=list(notes)).release()
