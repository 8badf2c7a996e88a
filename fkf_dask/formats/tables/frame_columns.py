"""Decide what a column of a typed table holds, where its dtype does not say: numbers or labels."""

from dataclasses import replace
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import warn
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.building import narrowest
from fkf_dask.data.dataset import Dataset, Reading, as_ids
from fkf_dask.data.identifiers import is_id_name
from fkf_dask.data.levels import Levels
from fkf_dask.data.mixed import overlay_columns
from fkf_dask.data.views import with_revisions
from fkf_dask.slicing.numerals import MOST_CLASSES, Numerals, must_stay_text
from fkf_dask.slicing.response import numbers_in, plain_column

_NUMBER_AS_TEXT = r"\s*[-+]?\d*[.,]?\d+([eE][-+]?\d+)?\s*"


def clean_column(column: pd.Series, reading: Reading) -> pd.Series:
    """Return a column ready to be encoded: with plain cells, and numbers in place of their text."""
    return _convert_numeric_text(unwrap_cells(column), reading)


def unwrap_cells(column: pd.Series) -> pd.Series:
    """Return a column with each UUID as its text, and each 0-d array as the one value it holds."""
    if isinstance(column.dtype, pd.ArrowDtype):
        cells = pd.arrays.ArrowExtensionArray(_convertible(column.array.__arrow_array__()))
        column = plain_column(pd.Series(cells, column.index, name=column.name))
    if column.dtype != object or pd.api.types.infer_dtype(column) == "string":
        return column
    if not any(issubclass(kind, UUID | np.ndarray) for kind in set(map(type, column))):
        return column
    return pd.Series(list(map(_unwrap, column)), column.index, dtype=object, name=column.name)


def convertible_table(table: Any) -> Any:
    """Return an Arrow table with each column in a type that pandas can take."""
    for position, column in enumerate(table.columns):
        converted = _convertible(column)
        if converted is not column:
            table = table.set_column(position, table.field(position).name, converted)
    return table


def _convertible(column: Any) -> Any:
    """Return an Arrow column's UUIDs as text, and a dictionary that holds NaN as plain floats.

    No pandas category may be NaN, and older releases of pyarrow give a UUID as bytes. Times of
    day become durations if they have nanoseconds, which Python's times cannot hold.
    """
    import pyarrow

    kind = column.type
    if kind == pyarrow.uuid():
        return pyarrow.chunked_array([list(map(_unwrap, column.to_pylist()))], pyarrow.string())
    if kind == pyarrow.time64("ns"):
        nanoseconds = column.cast(pyarrow.int64())
        if (nanoseconds.drop_null().to_numpy() % 1000).any():
            return nanoseconds.cast(pyarrow.duration("ns"))
    if pyarrow.types.is_dictionary(kind) and pyarrow.types.is_floating(kind.value_type):
        levels = (chunk.dictionary.to_numpy(zero_copy_only=False) for chunk in column.chunks)
        if any(np.isnan(values).any() for values in levels):
            return column.cast(kind.value_type)
    if pyarrow.types.is_dictionary(kind) and pyarrow.types.is_unsigned_integer(kind.index_type):
        # Polars writes these, and older releases of pyarrow cannot hand them to pandas.
        chunks = [
            pyarrow.DictionaryArray.from_arrays(
                chunk.indices.cast(pyarrow.int32()), chunk.dictionary, ordered=kind.ordered
            )
            for chunk in column.chunks
        ]
        return pyarrow.chunked_array(
            chunks, pyarrow.dictionary(pyarrow.int32(), kind.value_type, kind.ordered)
        )
    return column


def _unwrap(cell: Any) -> Any:
    """Return a UUID's text or a 0-d array's value, and any other cell as it is."""
    if isinstance(cell, UUID):
        return str(cell)
    if isinstance(cell, np.ndarray) and cell.ndim == 0:
        # Python has no type for nanoseconds, so NumPy would give such a time as an integer.
        return cell[()] if cell.dtype.kind in "mM" else cell.tolist()
    return cell


def _convert_numeric_text(column: pd.Series, reading: Reading) -> pd.Series:
    """Convert a column of numbers held as text to numbers, and return any other column unchanged.

    As text they would sort wrong, or pass for ids. Serial numbers, a response of classes and a
    column that is named in `categorical` stay text. Any other that is mostly numbers but cannot be
    converted raises `InputError` if it has fractions, and may otherwise draw a warning.
    """
    name = str(column.name)
    is_response = reading.is_response(name)
    is_declared = name in reading.options.categorical
    unused = name == reading.options.id_column or (reading.only_response and not is_response)
    if unused or name in label_names(reading) or pd.api.types.infer_dtype(column) != "string":
        return column
    words = column.dropna().astype(object)
    is_numeric = words.str.fullmatch(_NUMBER_AS_TEXT).astype(bool)
    if 2 * is_numeric.sum() <= len(words):
        return column
    all_whole = not words[is_numeric].str.contains(r"[.,]").any()
    few_classes = words.nunique() <= MOST_CLASSES
    numbers = numbers_in(column)
    if numbers is not None:
        present = numbers.dropna()
        # Serial numbers all differ, and have one length or leave no gaps.
        is_serial = (
            all_whole
            and words.is_unique
            and (words.str.len().nunique() == 1 or present.max() - present.min() < len(present))
        )
        stays_text = (few_classes or must_stay_text(column)) if is_response else is_serial
        loses_labels = is_declared and present.nunique() < words.nunique()  # As 1.1 and 1.10.
        return column if stays_text or loses_labels else numbers
    if is_declared or (is_response and Numerals.of(column) is not None):
        return column
    stray = f", beside {words[~is_numeric].iloc[0]!r}" if not is_numeric.all() else ""
    remedy = "Convert it to numbers, make it categorical, name it as id_column, or exclude it."
    if not all_whole:
        raise InputError(f"Column {name!r} holds numbers as text{stray}. {remedy}")
    if stray and not (few_classes or is_response or is_id_name(name)):
        warn(f"Column {name!r} holds numbers as text{stray}, so it counts as words. {remedy}")
    return column


def label_names(reading: Reading) -> set[str]:
    """Return the names of the columns that the user wants read as labels, but for covariates.

    A covariate's values are kept, as its fit takes them for labels in any case.
    """
    return set(reading.options.categorical) - set(reading.adjust.names)


def with_labels(dataset: Dataset, reading: Reading) -> Dataset:
    """Return a table's dataset with the columns that are named in `categorical` as labels.

    Each value becomes its text, so the column reads as it would from a text file.
    """
    names = label_names(reading)
    if not names:
        return dataset
    sample_columns = {
        name: pd.Series(_as_labels(column)) if name in names else column
        for name, column in dataset.sample_columns.items()
    }
    positions = np.sort(np.concatenate([dataset.find(name) for name in names]))
    codes = np.empty((dataset.matrix.shape[0], len(positions)), order="F")
    levels = dict(dataset.levels)
    for number, labels in enumerate(map(_as_labels, dataset.features(positions))):
        codes[:, number] = np.where(labels.isna(), np.nan, labels.codes)
        levels[int(positions[number])] = Levels("text", labels.categories.tolist())
    matrix = overlay_columns(dataset.matrix, ArrayMatrix(narrowest(codes)), positions)
    matrix = with_revisions(matrix, dict.fromkeys(positions.tolist(), "labels"))
    return replace(dataset, matrix=matrix, levels=levels, sample_columns=sample_columns)


def _as_labels(column: pd.Series) -> pd.Categorical:
    """Return a column's values as text labels, in sorted order. Whole floats lose their ".0"."""
    codes, distinct = pd.factorize(column)
    return pd.Categorical(as_ids(distinct).tolist()).take(codes, allow_fill=True)
