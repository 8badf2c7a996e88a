"""A response by its column's name, from values, or from a file of its own."""

import re
from collections.abc import Iterator, Sequence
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
    labels_of,
    without_features,
)
from fkf_dask.data.keys import FAMILIES, Side
from fkf_dask.data.names import load_names, names_at
from fkf_dask.formats.omics.plink_tables import with_phenotype
from fkf_dask.formats.opening import format_of, open_dataset
from fkf_dask.slicing.response import Role, as_series
from fkf_dask.storage.locations import Location

_FOR_BOTH_FILES = ("categorical", "na_values", "encoding")
_MOST_RESPONSES = 10_000
_DIALECT = ("delimiter", "decimal")


@dataclass(frozen=True)
class Outside:
    """A response that does not come from the data."""

    values: pd.Series
    side: Side
    from_file: bool = False
    axis: str = ""
    #: The options that reading it took, so that the data need not.
    took: tuple[str, ...] = ()
    said: Messages = field(default_factory=Messages)

    def samples(self) -> Samples:
        ids = None if self.side.ids is None else self.side.ids.ids
        return Samples(count=self.side.n, ids=ids, axis=self.axis or self.side.dataset.id_name)


def column_of(
    dataset: Dataset, name: str | None, owner: str, role: Role
) -> tuple[pd.Series, list[int]]:
    (column,), positions = named_columns(dataset, [name], owner, role)
    return column, positions


def named_columns(
    dataset: Dataset, names: Sequence[str | None], owner: str, role: Role
) -> tuple[list[pd.Series], list[int]]:
    """Columns by their names, and the positions of those among the features, read together."""
    found = [_find(dataset, name, owner, role) for name in names]
    positions = [at for _, at in found if at is not None]
    features = iter(dataset.features(np.array(positions, np.intp)))
    return [
        (dataset.sample_columns[name] if at is None else next(features)).rename(name)
        for name, at in found
    ], positions


def _find(dataset: Dataset, name: str | None, owner: str, role: Role) -> tuple[str, int | None]:
    """The name as it is written, and its position unless it is a sample column."""
    if name is None:
        raise InputError(
            f"No {role.noun} was given. Name its column ({role.name_flag}), or pass its values or "
            f"its file ({role.file_flag}). {suggestion('', dataset.column_names())}"
        )
    for loosely in (False, True):
        described = [
            c for c in dataset.sample_columns if (alike(c, name) if loosely else c == name)
        ]
        found = dataset.find(name, loosely)
        if len(described) == 1:
            return described[0], None
        if len(found) == 1 and not described:
            written = (
                name if dataset.feature_names is None else names_at(dataset.feature_names, found)[0]
            )
            return written, int(found[0])
        if count := len(found) + len(described):
            raise InputError(f"{owner} has {count} columns named {name!r}. Rename all but one.")
    hint = suggestion(name, dataset.column_names())
    if (
        role.may_need_transposing
        and dataset.sample_ids is not None
        and (dataset.sample_ids == name).any()
    ):
        hint = "A row has that name. If features are in rows, pass --features-in-rows."
    raise InputError(f"{owner} has no column {name!r}. {hint}")


def from_values(y: Any, reading: Reading) -> Outside:
    y = reading.compute(y) if is_dask_collection(y) else y
    values, axis = as_series(y, reading.role), str(next(iter(getattr(y, "dims", ())), ""))
    labels = {}
    if isinstance(y, pd.Series | pd.DataFrame):
        labels = labels_of(values.index) | {"index": values.index}
    elif getattr(y, "indexes", None):
        labels = labels_of(values.index)
    return Outside(values, Side(without_features(len(values), **labels), named=False), axis=axis)


def from_file(location: Location, reading: Reading) -> Iterator[Outside]:
    """Each way to read the file that works, the one that the options ask for first.

    `header`, `delimiter` and `decimal` may have been meant for the data alone, or for both files.
    """
    name, given, takes = reading.response, reading.options, format_of(location, reading).options
    shared = {key: getattr(given, key) for key in _FOR_BOTH_FILES if key in takes}
    attempts: list[dict[str, Any]] = [{}]
    if "header" in takes:
        headers = [given.response_header] if given.response_header else [given.header, "auto"]
        dialect = {key: getattr(given, key) for key in _DIALECT if key in given.changed()}
        if not given.response_header and re.fullmatch(r"x\d+", name or ""):
            headers.append("no")
        attempts = [
            {"header": header, **more}
            for more in ([{}, dialect] if dialect else [{}])
            for header in dict.fromkeys(headers)
        ]
    errors = []
    for attempt in attempts:
        try:
            yield _read(location, name, reading, ReadOptions(**shared, **attempt))
        except InputError as error:
            errors.append(error)
    if len(errors) == len(attempts):
        raise errors[-1 if attempts[-1].get("header") == "no" else 0]


def _read(location: Location, name: str | None, reading: Reading, options: ReadOptions) -> Outside:
    given = reading.options
    wanted = given.response_id_column or given.id_column
    sheet = replace(
        reading,
        options=replace(options, id_column=wanted),
        response=name,
        progress=False,
        only_response=True,
        samples=None,
    )
    if name is None:
        with deferred_messages():
            name = _only_column(open_dataset(location, sheet))
        sheet = replace(sheet, response=name)
    with deferred_messages() as said:
        table = open_dataset(location, sheet)
    values = column_of(table, name, str(location), reading.role)[0]
    named = wanted is not None and wanted != values.name and table.has_column(wanted)
    if given.response_id_column and not named:
        hint = suggestion(given.response_id_column, table.column_names())
        raise InputError(f"{location} has no column {wanted!r} to take ids from. {hint}")
    side = Side(table.identified_by(wanted) if wanted and named else table, named, str(values.name))
    takes = format_of(location, reading).options
    took = tuple(key for key in (*_FOR_BOTH_FILES, *_DIALECT, "header") if key in takes)
    return Outside(values, side, from_file=True, took=took, said=said)


def names_in(location: Location, reading: Reading) -> list[str]:
    """The columns of a response file that do not declare themselves ids."""
    given, takes = reading.options, format_of(location, reading).options
    own = {key: getattr(given, key) for key in _FOR_BOTH_FILES if key in takes}
    own |= {"header": given.response_header or "auto"} if "header" in takes else {}
    ids = given.response_id_column or given.id_column
    sheet = replace(reading, options=ReadOptions(id_column=ids, **own), only_response=True)
    with deferred_messages():
        table = open_dataset(location, replace(sheet, progress=False))
    names = names_at(
        table.feature_names, np.arange(min(table.matrix.shape[1], _MOST_RESPONSES + 1))
    )
    if len(names) > _MOST_RESPONSES:
        raise InputError(
            f"{location} has over {_MOST_RESPONSES:,} columns. {reading.role.wide_file_remedy}"
        )
    if table.default_response or not names:
        names = [table.default_response] if table.default_response else list(table.sample_columns)
    return [name for name in names if name not in (ids, table.id_name, *FAMILIES)]


def _only_column(table: Dataset) -> str | None:
    """The name of the one column that is no id, if there is just one."""
    if table.default_response or table.feature_names is None:
        return table.default_response or ("x0" if table.matrix.shape[1] == 1 else None)
    names = load_names(table.feature_names).tolist()
    if 1 < len(names) <= 3:
        keys = [key.feature for key in Side(table, named=False).feature_keys(Side(table, True))]
        if all(re.fullmatch(r"x\d", name) for name in names) and len(names) - 2 in keys:
            return names[-1]  # No header: ids and then the response, as in PLINK's files.
        names = [name for at, name in enumerate(names) if at not in keys] or names
    return names[0] if len(names) == 1 else None


def lacks_header(data: Side, outside: Outside, options: ReadOptions) -> bool:
    """Whether what was guessed to be a file's header holds one of the data's ids."""
    return ("header" in outside.took and not options.response_header) and any(
        key.name in ours.values and key.name not in key.values
        for key, ours in product(outside.side.keys, data.keys)
        if key.name
    )


def fitted_to(data: Side, outside: Outside, location: Location, reading: Reading) -> Outside:
    """Read a file again if the data's ids show that its first line is no header, or is PLINK's."""
    given = reading.options
    if not reading.response and lacks_header(data, outside, given):
        shared = {key: getattr(given, key) for key in _FOR_BOTH_FILES}
        outside = _read(location, None, reading, ReadOptions(header="no", **shared))
    table = outside.side.dataset
    columns = table.sample_columns
    headless = "x0" in columns and "x1" in columns and not outside.side.named
    if headless and data.ids and any(name in data.dataset.sample_columns for name in FAMILIES):
        ids, known = as_ids(columns["x1"]), data.ids.values
        if 2 * pd.Index(ids.astype(object)).isin(known).sum() > min(len(ids), len(known)):
            table = replace(table, sample_columns={"FID": columns["x0"], "IID": columns["x1"]})
            name = str(outside.values.name)
            table = with_phenotype(table, name, outside.values, reading)
            side = Side(table.identified_by("IID"), named=False, response=name)
            return replace(outside, values=table.sample_columns[name].rename(name), side=side)
    return outside
