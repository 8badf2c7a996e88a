"""Read pandas' data frames, whose columns may each have a different type."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.exclusions import excluded_among
from fkf_dask.data.arrays import ArrayMatrix, SparseMatrix
from fkf_dask.data.building import TableBuilder, narrowest
from fkf_dask.data.dataset import Dataset, Reading, sample_labels_from_index
from fkf_dask.data.identifiers import is_id_name, with_identifiers
from fkf_dask.data.levels import Levels, fits_float
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import as_names
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables.frame_columns import (
    clean_column,
    label_names,
    with_labels,
)

_NUMERIC_KINDS = "biuf"  # Of dtypes: boolean, signed, unsigned and float.
# Numeric columns of ids are sought among the first and the last columns only, by short names.
_FIRST_COLUMNS = 1000
_LAST_COLUMNS = 50
_ID_NAME_LIMIT = 20


def recognises(source: Source) -> bool:
    """Return whether an input is a pandas data frame."""
    return isinstance(source.value, pd.DataFrame)


def read(source: Source, reading: Reading) -> Dataset:
    """Convert a pandas data frame to a `Dataset`."""
    return from_frame(source.value, reading)


def from_frame(frame: pd.DataFrame, reading: Reading) -> Dataset:
    """Convert a pandas data frame to a `Dataset` in memory, encoding its non-numeric columns."""
    names = as_names(frame.columns)
    dtypes = set(frame.dtypes)
    is_sparse = bool(dtypes) and all(
        isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in dtypes
    )
    builder = TableBuilder(reading, in_memory=True)
    matrix: Matrix
    if len(dtypes) == 1 and all(
        isinstance(dtype, np.dtype) and dtype.kind in _NUMERIC_KINDS for dtype in dtypes
    ):
        matrix = ArrayMatrix(frame.to_numpy())
    elif is_sparse and not _has_label_features(frame, reading):
        matrix = SparseMatrix(frame.sparse.to_coo())
    else:
        place_columns(builder, frame, 0, excluded_names(frame.columns, reading), reading)
        matrix = builder.matrix("")
    return labelled_dataset(matrix, builder.levels, names, frame.index, reading, keep_index=True)


def _has_label_features(frame: pd.DataFrame, reading: Reading) -> bool:
    """Return whether the user wants a feature read as labels, which no sparse matrix can hold."""
    names = frame.index if reading.options.features_in_rows else frame.columns
    return not label_names(reading).isdisjoint(map(str, names))


def labelled_dataset(
    matrix: Matrix,
    levels: Mapping[int, Levels],
    names: np.ndarray,
    index: pd.Index,
    reading: Reading,
    keep_index: bool = False,
) -> Dataset:
    """Build a `Dataset` from a table's matrix, its column names and its row index.

    Columns of ids are moved out of the features, the table is transposed if its features are in
    rows, and those that are named in `categorical` become labels. `keep_index` says that the user
    has this index, and so may have a response that shares it.
    """
    labels: dict[str, Any] = {}
    if matrix.shape[1]:
        labels = sample_labels_from_index(index) | {"index": index if keep_index else None}
    dataset = Dataset(matrix, feature_names=names, levels=levels, **labels)
    dataset = with_identifiers(dataset, reading, _columns_named_like_ids(names))
    if reading.options.features_in_rows:
        dataset = dataset.transposed()
        if matrix.is_in_memory and matrix.density is None:
            dataset = replace(dataset, matrix=ArrayMatrix(dataset.matrix.whole()))
    return with_labels(dataset, reading)


def _columns_named_like_ids(names: np.ndarray) -> list[int]:
    """Return the positions of the names that suggest ids, among a table's first and last ones."""
    width = len(names)
    outer = np.unique(np.r_[: min(width, _FIRST_COLUMNS), max(0, width - _LAST_COLUMNS) : width])
    short = outer[np.strings.str_len(names[outer]) < _ID_NAME_LIMIT].tolist()
    return [position for position in short if is_id_name(names[position])]


def place_columns(
    builder: TableBuilder, frame: pd.DataFrame, start: int, excluded: set[str], reading: Reading
) -> None:
    """Put a data frame's columns into `builder` from column `start` on, encoding non-numbers."""
    values, others = split_numbers(frame, excluded)
    if values.size:
        builder.place(0, start, values)
    for position in others:
        builder.place_column(start + position, clean_column(frame.iloc[:, position], reading))


def excluded_names(names: Iterable[Any], reading: Reading) -> set[str]:
    """Return which of all a table's `names` the user excludes, so that they need not be read.

    A response or a covariate is still read, and so is a column of ids that only a pattern matches.
    """
    options = reading.options
    matched = excluded_among(options.exclude, names) - {*options.exclude, options.id_column}
    unneeded = {name for name in matched if not (reading.is_response(name) or is_id_name(name))}
    return unneeded | (set(options.exclude) - set(reading.responses))


def split_numbers(frame: pd.DataFrame, excluded: Collection[str]) -> tuple[np.ndarray, list[int]]:
    """Return a data frame's numbers as one array, and the positions of the columns to encode.

    Those are the columns that floats do not hold exactly, such as text and huge integers. The
    array has the frame's shape, with placeholders for them and zeros for the `excluded` columns.
    """
    by_dtype = defaultdict(list)
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if str(name) not in excluded:
            by_dtype[dtype].append(position)
    fits_float32 = all(
        isinstance(dtype, np.dtype) and np.can_cast(dtype, np.float32)
        for dtype in by_dtype
        if dtype.kind in _NUMERIC_KINDS
    )
    values = np.zeros(frame.shape, np.float32 if fits_float32 else np.float64, order="F")
    others = []
    for dtype, positions in by_dtype.items():
        part = frame.iloc[:, positions].to_numpy() if isinstance(dtype, np.dtype) else None
        if part is not None and fits_float(part):
            values[:, positions] = part
        elif part is None and dtype.kind in _NUMERIC_KINDS:  # Such as pandas' nullable numbers.
            floats = frame.iloc[:, positions].to_numpy(np.float64, na_value=np.nan)
            values[:, positions] = floats
            may_be_rounded = (np.abs(floats) >= 2**53).any(axis=0) & (dtype.kind != "f")
            others += np.array(positions)[may_be_rounded].tolist()
        else:
            others += positions
    return narrowest(values), others
