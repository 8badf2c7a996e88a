"""pandas and Dask data frames, whose columns may each have their own type."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.data.arrays import ArrayMatrix, SparseMatrix
from fkf_dask.data.building import TableBuilder, narrowest
from fkf_dask.data.dataset import Dataset, Reading, labels_of
from fkf_dask.data.identifiers import is_id_name, with_identifiers
from fkf_dask.data.levels import fits_float
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import as_names
from fkf_dask.errors import InputError
from fkf_dask.formats.source import Source
from fkf_dask.messages import warn
from fkf_dask.response import MOST_CLASSES, numbers_in
from fkf_dask.storage.locations import digest


def is_dask_frame(source: Any) -> bool:
    """Without importing `dask.dataframe`, which needs pyarrow."""
    return hasattr(source, "npartitions") and hasattr(source, "columns")


def recognises(source: Source) -> bool:
    arrow = source.package in ("pyarrow", "polars") and hasattr(source.value, "to_pandas")
    return arrow or isinstance(source.value, pd.DataFrame) or is_dask_frame(source.value)


def read(source: Source, reading: Reading) -> Dataset:
    frame = source.value
    if is_dask_frame(frame):
        return _from_dask_frame(frame, reading)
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
    return labelled(matrix, builder, as_names(frame.columns), frame.index, reading, held=True)


def labelled(
    matrix: Matrix,
    builder: TableBuilder,
    names: np.ndarray,
    index: pd.Index,
    reading: Reading,
    held: bool = False,
) -> Dataset:
    """The table with its names, its ids and the orientation asked for.

    `held` says that the caller has this index, and so may have a response that shares it.
    """
    labels: Any = labels_of(index) | {"index": index if held else None} if matrix.shape[1] else {}
    dataset = Dataset(matrix, feature_names=names, levels=builder.levels, **labels)
    outer = np.unique(np.r_[: min(len(names), 1000), max(0, len(names) - 50) : len(names)])
    short = outer[np.strings.str_len(names[outer]) < 20].tolist()
    dataset = with_identifiers(dataset, reading, [at for at in short if is_id_name(names[at])])
    if not reading.options.features_in_rows:
        return dataset
    dataset = dataset.transposed()
    if matrix.location is None and matrix.density is None:
        return replace(dataset, matrix=ArrayMatrix(dataset.matrix.whole()))
    return dataset


def place_columns(builder: TableBuilder, frame: pd.DataFrame, left: int, reading: Reading) -> None:
    """Place whole columns, the first of them at position `left`."""
    for at in _place_numbers(builder, frame, 0, left, reading):
        builder.place_column(left + at, _checked(frame.iloc[:, at], reading))


def _checked(column: pd.Series, reading: Reading) -> pd.Series:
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


def _place_numbers(
    builder: TableBuilder, frame: pd.DataFrame, top: int, left: int, reading: Reading
) -> list[int]:
    """Place the columns that floats hold exactly, and return the positions of the others."""
    by_dtype = defaultdict(list)
    unwanted = set(reading.options.exclude) - {reading.response}
    for at, (name, dtype) in enumerate(frame.dtypes.items()):
        if str(name) not in unwanted:
            by_dtype[dtype].append(at)
    values, others = np.zeros(frame.shape, order="F"), []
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
    if values.size:
        builder.place(top, left, narrowest(values))
    return others


def _from_dask_frame(frame: Any, reading: Reading) -> Dataset:
    """Each partition is computed once. Only the columns that need coding stay in memory."""
    builder, indexes, hashes, top = TableBuilder(reading), [], [], 0
    held: dict[int, list[tuple[int, pd.Series]]] = defaultdict(list)
    for partition in frame.to_delayed():
        part = reading.compute(partition)
        for at in _place_numbers(builder, part, top, 0, reading) if len(part) else []:
            held[at].append((top, part.iloc[:, at].copy()))
        indexes.append(part.index)
        hashes.append(digest(pd.util.hash_pandas_object(part).to_numpy()))
        top += len(part)
    for at, pieces in held.items():
        builder.place_column(at, _checked(_whole_column(builder, at, pieces, top), reading))
    matrix = builder.matrix(digest(hashes))
    index = indexes[0].append(indexes[1:])
    return labelled(matrix, builder, as_names(frame.columns), index, reading, held=True)


def _whole_column(
    builder: TableBuilder, at: int, pieces: list[tuple[int, pd.Series]], n: int
) -> pd.Series:
    if sum(len(piece) for _, piece in pieces) == n:
        return pd.concat([piece for _, piece in pieces])
    # Huge integers in some partitions only: the others went in as floats, exactly.
    floats = builder.matrix("").columns(np.array([at]))[:, 0].tolist()
    values = [None if value != value else int(value) for value in floats]
    for top, piece in pieces:
        values[top : top + len(piece)] = piece.tolist()
    return pd.Series(values, dtype=object)
