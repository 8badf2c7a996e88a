"""Data frames, whose columns may each have their own type."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import warn
from fkf_dask.data.arrays import ArrayMatrix, SparseMatrix
from fkf_dask.data.building import TableBuilder, narrowest
from fkf_dask.data.dataset import Dataset, Reading, labels_of
from fkf_dask.data.identifiers import is_id_name, with_identifiers
from fkf_dask.data.levels import Levels, fits_float
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import as_names
from fkf_dask.formats.source import Source
from fkf_dask.slicing.response import MOST_CLASSES, numbers_in


def recognises(source: Source) -> bool:
    arrow = source.package in ("pyarrow", "polars") and hasattr(source.value, "to_pandas")
    return arrow or isinstance(source.value, pd.DataFrame)


def read(source: Source, reading: Reading) -> Dataset:
    frame = source.value
    return from_frame(frame if isinstance(frame, pd.DataFrame) else frame.to_pandas(), reading)


def from_frame(frame: pd.DataFrame, reading: Reading) -> Dataset:
    dtypes = set(frame.dtypes)
    builder = TableBuilder(reading, in_memory=True)
    matrix: Matrix
    if len(dtypes) == 1 and all(isinstance(t, np.dtype) and t.kind in "biuf" for t in dtypes):
        matrix = ArrayMatrix(frame.to_numpy())
    elif dtypes and all(isinstance(t, pd.SparseDtype) and t.fill_value == 0 for t in dtypes):
        matrix = SparseMatrix(frame.sparse.to_coo())
    else:
        place_columns(builder, frame, 0, reading)
        matrix = builder.matrix("")
    return labelled(
        matrix, builder.levels, as_names(frame.columns), frame.index, reading, held=True
    )


def labelled(
    matrix: Matrix,
    levels: Mapping[int, Levels],
    names: np.ndarray,
    index: pd.Index,
    reading: Reading,
    held: bool = False,
) -> Dataset:
    """The table with its names, its ids and the orientation asked for.

    `held` says that the caller has this index, and so may have a response that shares it.
    """
    labels: Any = labels_of(index) | {"index": index if held else None} if matrix.shape[1] else {}
    dataset = Dataset(matrix, feature_names=names, levels=levels, **labels)
    outer = np.unique(np.r_[: min(len(names), 1000), max(0, len(names) - 50) : len(names)])
    short = outer[np.strings.str_len(names[outer]) < 20].tolist()
    dataset = with_identifiers(dataset, reading, [at for at in short if is_id_name(names[at])])
    if not reading.options.features_in_rows:
        return dataset
    dataset = dataset.transposed()
    if matrix.is_in_memory and matrix.density is None:
        return replace(dataset, matrix=ArrayMatrix(dataset.matrix.whole()))
    return dataset


def place_columns(builder: TableBuilder, frame: pd.DataFrame, left: int, reading: Reading) -> None:
    """Place whole columns, the first of them at position `left`."""
    values, others = split_numbers(frame, unwanted_in(reading))
    if values.size:
        builder.place(0, left, values)
    for at in others:
        builder.place_column(left + at, checked_text(frame.iloc[:, at], reading))


def unwanted_in(reading: Reading) -> set[str]:
    return set(reading.options.exclude) - set(reading.responses)


def checked_text(column: pd.Series, reading: Reading) -> pd.Series:
    """Numbers held as text become numbers. As text they would sort wrong, or pass for ids."""
    name, is_response = str(column.name), reading.is_response(str(column.name))
    unused = name == reading.options.id_column or (reading.only_response and not is_response)
    if unused or pd.api.types.infer_dtype(column) != "string":
        return column
    words = column.dropna().astype(object)
    numeric = words.str.fullmatch(r"\s*[-+]?\d*[.,]?\d+([eE][-+]?\d+)?\s*").astype(bool)
    if 2 * numeric.sum() <= len(words):
        return column
    whole, few = not words[numeric].str.contains(r"[.,]").any(), words.nunique() <= MOST_CLASSES
    if (numbers := numbers_in(column)) is not None:
        seen = numbers.dropna()
        serial = (
            whole
            and words.is_unique
            and (words.str.len().nunique() == 1 or seen.max() - seen.min() < len(seen))
        )
        return column if (few if is_response else serial) else numbers
    stray = f", beside {words[~numeric].iloc[0]!r}" if not numeric.all() else ""
    remedy = "Convert it to numbers, make it categorical, name it as id_column, or exclude it."
    if not whole:
        raise InputError(f"Column {name!r} holds numbers as text{stray}. {remedy}")
    if stray and not (few or is_response or is_id_name(name)):
        warn(f"Column {name!r} holds numbers as text{stray}, so it counts as words. {remedy}")
    return column


def split_numbers(frame: pd.DataFrame, unwanted: Collection[str]) -> tuple[np.ndarray, list[int]]:
    """The columns that floats hold exactly, with zeros for the rest; and the rest's positions."""
    by_dtype = defaultdict(list)
    for at, (name, dtype) in enumerate(frame.dtypes.items()):
        if str(name) not in unwanted:
            by_dtype[dtype].append(at)
    numbers = [dtype for dtype in by_dtype if dtype.kind in "biuf"]
    narrow = all(isinstance(t, np.dtype) and np.can_cast(t, np.float32) for t in numbers)
    values, others = np.zeros(frame.shape, np.float32 if narrow else np.float64, order="F"), []
    for dtype, positions in by_dtype.items():
        part = frame.iloc[:, positions].to_numpy() if isinstance(dtype, np.dtype) else None
        if part is not None and fits_float(part):
            values[:, positions] = part
        elif part is None and dtype.kind in "biuf":
            floats = frame.iloc[:, positions].to_numpy(np.float64, na_value=np.nan)
            values[:, positions] = floats
            huge = (np.abs(floats) >= 2**53).any(axis=0) & (dtype.kind != "f")
            others += np.array(positions)[huge].tolist()
        else:
            others += positions
    return narrowest(values), others
