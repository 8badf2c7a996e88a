"""Open the data once, and pair it with several responses as `open_paired` would with each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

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
from fkf_dask.inputs.response_files import Outside
from fkf_dask.slicing.response import RESPONSE, Role, as_series
from fkf_dask.storage.locations import is_path

#: Gives the data, knowing what is to be paired with it.
Beside = Callable[[Outside, Reading], Side]


@dataclass(frozen=True)
class Responses:
    pairs: dict[Any, Paired]  # By name. They share their dataset.
    taken: list[str]  # The data's columns that are no features, as they are responses.

    def as_alone(self, paired: Paired, settings: Settings) -> Settings:
        """The settings with which `screen` gives this response the same result."""
        others = [name for name in self.taken if name != paired.response.name]
        exclude = tuple(dict.fromkeys((*settings.read.exclude, *others)))
        return replace(settings, read=replace(settings.read, exclude=exclude))


def open_responses(source: Any, Y: Any, reading: Reading) -> Responses:
    source, names, options = reading.located(source), _names_in(Y), reading.options
    loading.check_response(options, as_values=Y is not None and names is None)
    keys = None
    if options.response_file is not None:
        beside = partial(loading.side_beside, source)
        dataset, columns, pairing = columns_from_file(beside, names, reading)
    elif Y is not None and names is None:
        values = as_columns(Y, reading)
        beside, keys = partial(loading.side_beside, source), list(values)
        dataset, columns, pairing = columns_from_values(beside, values, reading)
    elif names is None:
        raise InputError(
            "No responses were given. Name their columns (--response, once for each), or pass "
            "their values or their file (--response-file)."
        )
    else:
        own = replace(reading, response=names[0], other_responses=tuple(names[1:]))
        dataset, pairing = (
            loading.side_of(open_dataset(source, own), options).dataset,
            loading.BY_COLUMN,
        )
        columns, gone = response_files.named_columns(dataset, names, "The data", reading.role)
    if pairing is not loading.BY_COLUMN:
        filed = options.response_file is not None
        gone = [at for own in columns for at in loading.copies_among_features(dataset, own, filed)]
    _check_distinct(labels := [own.name for own in columns], reading.role)
    taken = names_at(dataset.feature_names, np.array(gone, np.intp))
    dataset = loading.trimmed(dataset, options, gone, labels)
    pairs = [Paired(dataset, column, pairing) for column in columns]
    return Responses(dict(zip(keys or labels, pairs, strict=True)), taken)


def _names_in(Y: Any) -> list[str] | None:
    """None if it holds values."""
    if is_path(Y) and not isinstance(Y, str):
        raise InputError("Y is a path. Pass a file of responses as response_file.")
    flat = isinstance(Y, list | tuple | pd.Index) or (isinstance(Y, np.ndarray) and Y.ndim == 1)
    if flat and not len(Y):
        raise InputError("The list of responses is empty. Name at least one.")
    if isinstance(Y, str) or (flat and all(isinstance(name, str) for name in Y)):
        return _check_distinct([Y] if isinstance(Y, str) else list(map(str, Y)), RESPONSE)
    return None


def _check_distinct(names: list[Any], role: Role) -> list[Any]:
    if len(repeated := (index := pd.Index(names))[index.duplicated()].unique()):
        raise InputError(
            f"{role.noun.capitalize()}s need distinct names, but {listed(repeated)} comes twice."
        )
    return names


def as_columns(Y: Any, reading: Reading, stem: str = "y") -> dict[Any, Any]:
    """Only columns of a frame have an index to pair by."""
    role = reading.role
    Y = reading.compute(Y) if is_dask_collection(Y) else Y
    if hasattr(Y, "to_pandas"):
        Y = Y.to_pandas()
    if isinstance(Y, Mapping | pd.Series):
        try:
            Y = pd.DataFrame(Y)
        except ValueError as error:
            raise InputError(f"The {role.noun}s do not make a table: {error}.") from None
    if isinstance(Y, pd.DataFrame):
        keys = [key if isinstance(key, int | str) else str(key) for key in Y.columns.tolist()]
        found = {key: Y.iloc[:, at] for at, key in enumerate(_check_distinct(keys, role))}
    else:
        Y = Y.toarray() if hasattr(Y, "toarray") else Y
        values = np.asanyarray(Y, object if isinstance(Y, list | tuple) else None)
        if values.dtype.names:
            return {name: values[name] for name in values.dtype.names}
        if values.ndim != 2:
            hint = " For one response, use screen." if role == RESPONSE else ""
            raise InputError(
                f"{role.table_argument} has shape {values.shape}, but must have a row for each "
                f"sample and a column for each {role.noun}.{hint}"
            )
        found = {f"{stem}{at}": column for at, column in enumerate(values.T)}
    if not found:
        raise InputError(f"{role.table_argument} has no columns. Give at least one {role.noun}.")
    return found


def columns_from_values(
    beside: Beside, values: dict[Any, Any], reading: Reading
) -> tuple[Dataset, list[pd.Series], Pairing]:
    first = response_files.from_values(next(iter(values.values())), reading)
    data = beside(first, reading)
    pairing = loading.first_pairing(data, iter([first]), reading)[1]
    columns = [
        loading.in_rows(as_series(own, reading.role).rename(str(key)), pairing.rows)
        for key, own in values.items()
    ]
    return loading.with_ids(data.dataset, pairing), columns, pairing


def columns_in_file(beside: Beside, reading: Reading) -> tuple[Side | None, list[str], Reading]:
    """The data if it was needed, the file's columns, and the reading that gives those."""
    location = reading.located(reading.options.response_file)
    if not (names := response_files.names_in(location, reading)):
        return None, names, reading
    first = next(response_files.from_file(location, own := replace(reading, response=names[-1])))
    if response_files.lacks_header(data := beside(first, own), first, reading.options):
        reading = replace(reading, options=replace(reading.options, response_header="no"))
        names = response_files.names_in(location, reading)
    return data, names, reading


def columns_from_file(
    beside: Beside, names: list[str] | None, reading: Reading
) -> tuple[Dataset, list[pd.Series], Pairing]:
    """Each column is read and paired as it would be alone. They must all pair alike."""
    location, data = reading.located(reading.options.response_file), None
    found: dict[str, tuple[Outside, Pairing, Messages] | InputError] = {}
    covariates = () if reading.as_covariate else reading.adjust.names
    if not (wanted := names):
        data, wanted, reading = columns_in_file(beside, reading)
    for name in wanted:
        if not names and any(alike(name, other) for other in covariates):
            continue
        own = replace(reading, response=name)
        first = next(readings := response_files.from_file(location, own))
        data = data or beside(first, own)
        try:
            with deferred_messages() as said:
                found[name] = (*loading.first_pairing(data, chain([first], readings), own), said)
        except InputError as error:
            found[name] = error
    # Unless the user named it, a column that the others were matched by is no response.
    matched = [own for own in found.values() if isinstance(own, tuple) and not names]
    keys = {pairing.key for _, pairing, _ in matched}
    if any("IID" in outside.side.dataset.sample_columns for outside, *_ in matched):
        keys |= {"x0", "x1"} if wanted[0] in ("x0", "x1") else set()  # PLINK's, without a header.
    paired = []
    for outcome in (outcome for name, outcome in found.items() if name not in keys):
        if isinstance(outcome, InputError):
            raise outcome
        paired.append(outcome)
    if data is None or not paired:
        raise InputError(f"{location} has no column but its ids. {reading.role.empty_file_remedy}")
    pairing = paired[0][1]
    for outside, other, _ in paired:
        if other.feature != pairing.feature or not np.array_equal(other.rows, pairing.rows):  # type: ignore[arg-type]
            raise InputError(
                f"{paired[0][0].values.name!r} and {outside.values.name!r} would pair with rows "
                "differently. Say how they pair, with match (--match) or id_column (--id-column)."
                f"{reading.role.match_caveat}{reading.role.id_column_caveat}"
            )
    kinds = ("warnings", "notes")
    distinct = (dict.fromkeys(m for *_, said in paired for m in getattr(said, k)) for k in kinds)
    Messages(*map(list, distinct)).release()  # type: ignore[arg-type]
    columns = [loading.in_rows(outside.values, pairing.rows) for outside, *_ in paired]
    return loading.with_ids(data.dataset, pairing), columns, pairing
