"""Pair a `SideTable` with the data, once for all its columns, and put them in the data's order."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed
from fkf_dask.base.messages import deferred_messages, note
from fkf_dask.data.dataset import Dataset, Reading, as_ids
from fkf_dask.data.keys import FAMILY_COLUMNS, Side
from fkf_dask.data.names import names_at
from fkf_dask.formats.omics.plink_tables import id_columns, without_unknown_zeros
from fkf_dask.inputs.alignment import Pairing, pair_rows
from fkf_dask.inputs.lookup import (
    columns_named,
    locate_columns,
    no_name_error,
    read_columns,
    repeated_name_error,
)
from fkf_dask.inputs.side_tables import SideTable, Wanted
from fkf_dask.slicing.response import COVARIATE

#: The names that PLINK's FID and IID get in a file without a header.
_HEADERLESS_PLINK_IDS = ("x0", "x1")


class PairedColumns(NamedTuple):
    """A dataset, columns put in the order of its rows, and how they were paired with those."""

    dataset: Dataset
    columns: dict[Any, pd.Series]  # By the user's label, which may be an integer.
    pairing: Pairing
    #: For each response that PLINK's rule took zeros from, by name, a mask of those rows.
    unknown_zeros: dict[str, np.ndarray]
    #: The covariates that were found beside the responses.
    covariates: tuple[pd.Series, ...] = ()
    n_rows: int = 0  # Of the table that the columns came from.


def pair_table(
    data: Side,
    tables: Iterable[SideTable],
    wanted: Wanted,
    reading: Reading,
    by_row_numbers: bool = True,
) -> PairedColumns:
    """Pair the data with the first of `tables` that fits it, and return the wanted columns.

    `tables` are the ways to read one side table. Only the messages of the one that is used are
    emitted. If none pairs, raise the first error. Unless `by_row_numbers`, one side's row numbers
    are not matched with the other's ids.
    """
    errors: list[InputError] = []
    for table in tables:
        if table.in_rows and not _shares_ids(table, data):
            continue
        try:
            with deferred_messages() as messages:
                settled = _settled_by_data(table, data, wanted, reading)
                pairing = pair_rows(
                    data, settled.side, reading.options.match, reading.role, by_row_numbers
                )
        except InputError as error:
            errors.insert(0 if table.in_rows else len(errors), error)
            continue
        settled.messages.release()
        messages.release()
        return _in_data_order(settled, data.dataset, pairing, wanted, reading)
    raise errors[0]


def _settled_by_data(table: SideTable, data: Side, wanted: Wanted, reading: Reading) -> SideTable:
    """Return a table with what only the data's ids can show: its layout, and PLINK's ids.

    If a single response is wanted, the table keeps only that. Raise `InputError` if it is unclear
    which columns are wanted.
    """
    role = reading.role
    if table.read_in_rows is not None and _has_samples_in_columns(table, data):
        table = table.read_in_rows()
    if table.in_rows:
        note(f"The columns of {table.owner} are samples, so each row was taken as a {role.noun}.")
    elif table.read_without_header is not None and _header_is_a_sample(table, data):
        table = table.read_without_header()
    table = _with_plink_ids(table, data, wanted)
    for name, count in Counter(table.names).items():
        if count > 1:
            raise repeated_name_error(table.owner, name, count)
    if not wanted.single:
        return table
    response = table.only_response()
    if response is None:
        raise no_name_error(table.dataset, role)
    if table.names == [response]:
        return table
    return replace(table, names=[response], id_candidates=frozenset())


def _shares_ids(table: SideTable, data: Side) -> bool:
    """Return whether most of the samples in a table, or in the data, have an id of the other's."""
    ids = table.side.ids
    if ids is None:
        return False
    n_samples = min(table.side.n_rows, data.n_rows)
    keys = [key for key in data.keys + data.feature_keys(table.side) if not key.numbers_rows]
    return any(2 * ids.values.isin(key.values).sum() > n_samples for key in keys)


def _has_samples_in_columns(table: SideTable, data: Side) -> bool:
    """Return whether a table's columns, and not its rows, are named by most of the data's ids."""
    if table.in_rows or data.ids is None or table.side.n_rows == data.n_rows:
        return False
    dataset = table.dataset
    width = len(dataset.sample_columns) + dataset.matrix.shape[1]
    if 2 * width <= data.n_rows:
        return False
    n_named = data.ids.values.isin(list(dataset.column_names())).sum()
    return bool(2 * n_named > data.n_rows) and not _shares_ids(table, data)


def _header_is_a_sample(table: SideTable, data: Side) -> bool:
    """Return whether a file's first line, guessed to be a header, is really a sample.

    It is if the name of one of the file's id columns is an id of the data, and is not repeated in
    that column.
    """
    return any(
        key.name in data_key.values and key.name not in key.values
        for key, data_key in product(table.side.keys, data.keys)
        if key.name
    )


def _with_plink_ids(table: SideTable, data: Side, wanted: Wanted) -> SideTable:
    """Return a table identified by PLINK's FID and IID, if it has them under any names.

    They may be spelled in any letter case, or be the first two columns of a file with no header.
    """
    dataset = table.dataset
    if dataset.is_plink:
        return table
    data_has_families = any(name in data.dataset.sample_columns for name in FAMILY_COLUMNS)
    family, individual = id_columns(dataset)
    is_plink = (family, individual) == ("FID", "IID")
    if data_has_families and _begins_with_unnamed_plink_ids(table, data, wanted):
        family, individual = _HEADERLESS_PLINK_IDS
        is_plink = True
    if individual is None or (family is None and not data_has_families):
        return table
    id_names = (family, individual)
    for name in filter(None, id_names):
        if name not in dataset.sample_columns:
            dataset = dataset.set_aside(dataset.find(name))
    columns = dict(dataset.sample_columns)
    ids = columns[individual]
    columns["FID"] = pd.Series("0", ids.index) if family is None else columns[family]
    if individual in _HEADERLESS_PLINK_IDS:
        columns = {name: columns[name] for name in columns if name not in _HEADERLESS_PLINK_IDS}
        individual = "IID"
    dataset = replace(dataset, sample_columns=columns | {individual: ids}, is_plink=is_plink)
    if not table.ids_chosen:
        dataset = dataset.identified_by(individual)
    if wanted.names:
        return replace(table, dataset=dataset)
    names = [name for name in table.names if name not in id_names]
    return replace(table, dataset=dataset, names=names)


def _begins_with_unnamed_plink_ids(table: SideTable, data: Side, wanted: Wanted) -> bool:
    """Return whether a file without a header has the data's ids in the second of its columns."""
    dataset = table.dataset
    if data.ids is None or table.ids_chosen:
        return False
    values = set(table.names).difference(_HEADERLESS_PLINK_IDS)
    if not values or (wanted.names and len(values) < len(table.names)):
        return False
    if not all(map(dataset.has_column, _HEADERLESS_PLINK_IDS)):
        return False
    (column,) = read_columns(dataset, columns_named(dataset, ["x1"])["x1"][:1])
    n_shared = pd.Index(as_ids(column).astype(object)).isin(data.ids.values).sum()
    return bool(2 * n_shared > min(len(column), data.n_rows))


def _in_data_order(
    table: SideTable, dataset: Dataset, pairing: Pairing, wanted: Wanted, reading: Reading
) -> PairedColumns:
    """Read a paired table's columns, each in the order of the rows of the data, `dataset`."""
    role = reading.role
    names = table.names
    # A column that the rows were matched by holds ids, whatever else it looked like.
    if pairing.response_key_name in table.id_candidates:
        names = [name for name in names if name != pairing.response_key_name]
    covariate_names = list(columns_named(table.dataset, wanted.covariates))
    covariates = locate_columns(table.dataset, covariate_names, table.owner, COVARIATE)
    if not (wanted.names or wanted.single):
        taken = [covariate.name for covariate in covariates if covariate.name in names]
        names = [name for name in names if name not in taken]
        if taken:
            part = "covariates" if reading.adjust.names else "weights"
            note(f"Taken as {part}, not responses: {listed(taken)}.")
    if not names:
        raise InputError(f"{table.owner} has no column but its ids. {role.empty_file_remedy}")
    columns = {}
    unknown_zeros = {}
    located = locate_columns(table.dataset, names, table.owner, role)
    for name, column in zip(names, read_columns(table.dataset, located), strict=True):
        values, zeros = without_unknown_zeros(table.dataset, column, reading)
        columns[table.labels.get(name, name)] = reordered(values, pairing.rows)
        if zeros is not None:
            rows = pairing.rows
            unknown_zeros[name] = zeros if rows is None else zeros[rows] & (rows >= 0)
    in_order = [reordered(c, pairing.rows) for c in read_columns(table.dataset, covariates)]
    dataset = _with_id_feature_as_ids(dataset, pairing)
    return PairedColumns(
        dataset, columns, pairing, unknown_zeros, tuple(in_order), table.side.n_rows
    )


def reordered(values: pd.Series, rows: np.ndarray | None) -> pd.Series:
    """Return the values at the positions `rows`, missing for -1; or all of them for None."""
    if rows is None:
        return values
    # NumPy's integers and booleans cannot be missing, so they become pandas' nullable types.
    is_whole = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biu"
    array = pd.array(values.to_numpy()) if is_whole and (rows < 0).any() else values.array
    return pd.Series(array.take(rows, allow_fill=True), name=values.name, copy=False)


def _with_id_feature_as_ids(dataset: Dataset, pairing: Pairing) -> Dataset:
    """Return the dataset with the feature by which rows were paired, if any, as its sample ids.

    That column stops being a feature.
    """
    if pairing.id_feature is None:
        return dataset
    positions = np.array([pairing.id_feature])
    (name,) = names_at(dataset.feature_names, positions)
    return dataset.set_aside(positions).identified_by(name)
