"""Make a `SideTable` of responses or covariates that were passed as values."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.base import is_dask_collection

from fkf_dask.base.errors import InputError, listed
from fkf_dask.base.messages import deferred_messages, note
from fkf_dask.data.dataset import Reading, as_ids, sample_labels_from_index, without_features
from fkf_dask.data.identifiers import is_id_name, with_best_ids
from fkf_dask.data.keys import holds_ids
from fkf_dask.inputs.lookup import by_position
from fkf_dask.inputs.side_tables import (
    MOST_COLUMNS,
    SideTable,
    bed_name_column,
    each_reading,
    with_id_candidates,
)
from fkf_dask.slicing.response import RESPONSE, Role, as_series, in_pandas, refuse_query

#: A column with a name such as "id" holds ids, repeats and all, if this share of it is distinct.
_DISTINCT_SHARE_OF_IDS = 0.9
_BED_COLUMNS = 4


def tables_of_one_column(y: Any, reading: Reading) -> Iterator[SideTable]:
    """Yield the table of one response or covariate: flat values, or a frame of them with ids."""
    if is_dask_collection(y):
        y = reading.compute(y)
    if isinstance(y, pd.DataFrame) and y.shape[1] > 1:
        return _tables_in_frame(y, reading, single=True)
    values = as_series(y, reading.role)
    labels = {}
    if isinstance(y, pd.Series | pd.DataFrame):
        labels = sample_labels_from_index(values.index) | {"index": values.index}
    elif getattr(y, "indexes", None):
        labels = sample_labels_from_index(values.index)
    name = reading.role.noun if values.name is None else str(values.name)
    table = _table_of({name: values}, labels, reading.role)
    return iter([replace(table, axis=str(next(iter(getattr(y, "dims", ())), "")))])


def tables_of_columns(Y: Any, reading: Reading, prefix: str) -> Iterator[SideTable]:
    """Yield the tables that a frame, a mapping or a two-dimensional or structured array may be.

    Columns without names are numbered after `prefix`, as in y0, y1 and so on.
    """
    role = reading.role
    if is_dask_collection(Y):
        Y = reading.compute(Y)
    refuse_query(Y, role)
    if hasattr(Y, "to_pandas"):
        Y = in_pandas(Y)
    if isinstance(Y, Mapping | pd.Series):
        try:
            Y = pd.DataFrame(Y)
        except ValueError as error:
            raise InputError(f"The {role.noun}s do not make a table: {error}.") from None
    if isinstance(Y, pd.DataFrame):
        return _tables_in_frame(Y, reading, single=False)
    if hasattr(Y, "toarray"):
        Y = Y.toarray()
    values = np.asanyarray(Y, object if isinstance(Y, list | tuple) else None)
    if values.dtype.names:
        columns = {name: values[name] for name in values.dtype.names}
    elif values.ndim == 2:
        columns = {f"{prefix}{position}": column for position, column in enumerate(values.T)}
    else:
        hint = " For one response, use screen." if role == RESPONSE else ""
        raise InputError(
            f"{role.table_argument} has shape {values.shape}, but must have a row for each "
            f"sample and a column for each {role.noun}.{hint}"
        )
    return iter([_table_of(columns, {}, role)])


def check_distinct(names: list[Any], role: Role) -> None:
    """Raise `InputError` if two responses, or two covariates, have the same name."""
    index = pd.Index(names)
    repeated = index[index.duplicated()].unique()
    if len(repeated):
        raise InputError(
            f"{role.noun.capitalize()}s need distinct names, but {listed(repeated)} comes twice."
        )


def _table_of(columns: Mapping[str, Any], row_labels: dict[str, Any], role: Role) -> SideTable:
    """Return a table of these columns, uncopied. `row_labels` are keywords of its `Dataset`."""
    if not columns:
        raise InputError(f"{role.table_argument} has no columns. Give at least one {role.noun}.")
    series = {name: by_position(as_series(values, role), name) for name, values in columns.items()}
    keywords = row_labels | {"sample_columns": row_labels.get("sample_columns", {}) | series}
    n_rows = len(next(iter(series.values())))
    dataset = without_features(n_rows, is_table=True, **keywords)
    return SideTable(dataset, list(series), owner=role.table_argument)


def _tables_in_frame(frame: pd.DataFrame, reading: Reading, single: bool) -> Iterator[SideTable]:
    """Yield a frame as a table with a row for each sample, and then with a column for each."""
    readers = [partial(_read_frame, frame, reading, single)]
    if 0 < len(frame) <= MOST_COLUMNS and frame.shape[1] > 1:
        readers.append(partial(_read_frame_in_rows, frame, reading))
    return each_reading(readers)


def _read_frame(frame: pd.DataFrame, reading: Reading, single: bool) -> SideTable:
    """Return a frame as a table, with its ids taken from its index and its columns as a file's are.

    With `single`, raise `InputError` unless it has one column beside its ids.
    """
    role = reading.role
    labels = [label if isinstance(label, int | str) else str(label) for label in frame.columns]
    names = list(map(str, labels))
    check_distinct(names, role)
    columns = {name: frame.iloc[:, position] for position, name in enumerate(names)}
    table = _table_of(columns, sample_labels_from_index(frame.index) | {"index": frame.index}, role)
    with deferred_messages() as messages:
        table = _with_ids_from_columns(table, reading)
    if single and table.only_response() is None:
        raise InputError(
            f"The {role.noun} must be one column of values, but its shape is {frame.shape}. "
            "Pass one value for each row, or a column's name."
        )
    return replace(
        table,
        labels=dict(zip(names, labels, strict=True)),
        read_in_rows=partial(_read_frame_in_rows, frame, reading),
        messages=messages,
    )


def _with_ids_from_columns(table: SideTable, reading: Reading) -> SideTable:
    """Return a frame's table with its columns of ids set apart from its values, with a note.

    A table of one column has only values.
    """
    dataset = table.dataset
    id_column = reading.options.id_column
    id_names = [
        name
        for name in table.names
        if name == id_column or _is_id_column(name, dataset.sample_columns[name])
    ]
    names = [name for name in table.names if name not in id_names]
    if not names:
        return table
    ids_chosen = id_column in id_names
    if id_names:
        note(f"Taken as ids, not {reading.role.noun}s: {listed(id_names)}.")
    if id_column is not None and ids_chosen:
        dataset = dataset.identified_by(id_column)
    elif id_names and dataset.numbered:
        ids = {name: as_ids(dataset.sample_columns[name]) for name in id_names}
        dataset = with_best_ids(dataset, ids)
    dataset, id_candidates = with_id_candidates(dataset, names if len(names) > 1 else [])
    return replace(
        table, dataset=dataset, names=names, id_candidates=id_candidates, ids_chosen=ids_chosen
    )


def _is_id_column(name: str, column: pd.Series) -> bool:
    """Return whether a frame's column is sure to hold ids: by its name, or as distinct words."""
    if is_id_name(name):
        is_whole = column.dtype.kind in "iuf" and (column.dropna() % 1 == 0).all()
        if not (is_whole or _is_text(column)):
            return False
        return bool(column.nunique() > _DISTINCT_SHARE_OF_IDS * len(column))
    return _is_text(column) and holds_ids(column)


def _is_text(column: pd.Series) -> bool:
    """Return whether a column holds text, as it is or as the labels of a category."""
    values = column.cat.categories if column.dtype == "category" else column
    return bool(pd.api.types.infer_dtype(values) == "string")


def _read_frame_in_rows(frame: pd.DataFrame, reading: Reading) -> SideTable:
    """Return a frame that has a column for each sample as a table.

    Its rows are named by the fourth column of a BED table, or by a first column of text, or else
    by its index.
    """
    header = "\t".join(map(str, frame.columns[: _BED_COLUMNS + 1]))
    if bed_name_column(header) is not None:
        samples = frame.iloc[:, _BED_COLUMNS:].select_dtypes("number")
        frame = samples.set_axis(frame.iloc[:, _BED_COLUMNS - 1])
    elif isinstance(frame.index, pd.RangeIndex) and _is_text(frame.iloc[:, 0]):
        frame = frame.iloc[:, 1:].set_axis(frame.iloc[:, 0])
    table = _read_frame(frame.T.infer_objects(), reading, single=False)
    return replace(table, in_rows=True)
