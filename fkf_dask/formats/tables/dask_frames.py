"""Read Dask data frames, computing each partition once.

On a cluster the numbers stay on the workers, and only the columns that need encoding, such as text,
come to the driver. Otherwise the numbers go to memory, or to a temporary copy.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd

from fkf_dask.data.building import TableBuilder
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.matrix import Edges, Matrix, chunk_sizes
from fkf_dask.data.names import as_names
from fkf_dask.formats.arrays.dask_arrays import DaskMatrix
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables.frames import (
    convert_numeric_text,
    excluded_names,
    labelled_dataset,
    split_numbers,
)
from fkf_dask.storage.digests import digest
from fkf_dask.storage.watching import Changed

#: Partitions times blocks. Past this, Dask's shuffle is faster than a task for each cut.
MOST_CUTS = 1000


class _PartitionInfo(NamedTuple):
    """What the driver needs of one partition of a Dask data frame: all but its array of numbers."""

    index: pd.Index
    other_columns: dict[int, pd.Series]  # Those that need encoding on the driver, by position.
    dtype: np.dtype  # Of the array of numbers.
    version: str  # A digest of the partition's content.


def is_dask_frame(source: Any) -> bool:
    """Return whether an object is a Dask data frame.

    It does not import `dask.dataframe`, which needs pyarrow.
    """
    return hasattr(source, "npartitions") and hasattr(source, "columns")


def recognises(source: Source) -> bool:
    """Return whether an input is a Dask data frame."""
    return is_dask_frame(source.value)


def read(source: Source, reading: Reading) -> Dataset:
    """Compute a Dask data frame as a `Dataset`, leaving its numbers on the cluster if any."""
    frame = source.value
    partitions = frame.to_delayed()
    persisted = None
    if not reading.checkpoint_needs_values():
        persisted = reading.persist(_split_lazily(partitions, reading, fetch_response=True))
    if persisted is None:
        builder, infos = _gather(_split_lazily(partitions, reading, fetch_response=False), reading)
        for position, column in _join_other_columns(infos, lambda: builder.matrix("")):
            builder.place_column(position, convert_numeric_text(column, reading))
        matrix = builder.matrix(_frame_version(infos))
        levels = builder.levels
    else:
        lazy_infos = [dask.delayed(itemgetter(1))(split) for split in persisted]
        infos = reading.compute(dask.delayed(lazy_infos))
        numbers = _PersistedNumbers(persisted, infos, len(frame.columns), reading)
        builder = TableBuilder(reading, in_memory=True)
        positions: list[int] = []
        for position, column in _join_other_columns(infos, lambda: numbers):
            builder.place_column(len(positions), convert_numeric_text(column, reading))
            positions.append(position)
        matrix, levels = builder.overlay_on(numbers, np.array(positions, np.intp))
    index = infos[0].index.append([info.index for info in infos[1:]])
    names = as_names(frame.columns)
    return labelled_dataset(matrix, levels, names, index, reading, keep_index=True)


def _split_lazily(partitions: list[Any], reading: Reading, fetch_response: bool) -> list[Any]:
    """Return a delayed task for each partition, which splits its numbers from its other columns.

    `fetch_response` counts the response among those others, which go to the driver. That saves a
    pass, and may let the numbers take a narrower dtype.
    """
    split = dask.delayed(_split, pure=False)
    response = reading.response if fetch_response else None
    return [split(partition, excluded_names(reading), response) for partition in partitions]


def _split(
    partition: pd.DataFrame, excluded: set[str], response: str | None
) -> tuple[np.ndarray, _PartitionInfo]:
    """Split a partition into an array of its numbers, and the index and columns for the driver.

    The column named `response` always goes to the driver, and the `excluded` ones are not read.
    """
    values, others = split_numbers(
        partition, excluded if response is None else excluded | {response}
    )
    others += [position for position, name in enumerate(partition.columns) if str(name) == response]
    version = digest(pd.util.hash_pandas_object(partition).to_numpy())
    columns = {}
    if len(partition):
        columns = {position: partition.iloc[:, position].copy() for position in others}
    return values, _PartitionInfo(partition.index, columns, values.dtype, version)


def _frame_version(infos: list[_PartitionInfo]) -> str:
    """Return a digest of a whole data frame's content, made from those of its partitions."""
    return digest([info.version for info in infos])


def _gather(splits: list[Any], reading: Reading) -> tuple[TableBuilder, list[_PartitionInfo]]:
    """Compute delayed partitions one at a time, and stack their numbers on the driver.

    Returns the builder that holds the numbers, and the rest of each partition.
    """
    builder = TableBuilder(reading)
    infos = []
    first_row = 0
    for values, info in map(reading.compute, splits):
        if values.size:
            builder.place(first_row, 0, values)
        infos.append(info)
        first_row += len(values)
    return builder, infos


def _join_other_columns(
    infos: list[_PartitionInfo], get_numbers: Callable[[], Matrix]
) -> Iterable[tuple[int, pd.Series]]:
    """Yield the position and full values of each column that partitions sent to the driver.

    Where only some partitions sent a column, the rest of it is read from `get_numbers()`.
    """
    pieces_by_column: dict[int, list[tuple[int, pd.Series]]] = defaultdict(list)
    n_rows = 0
    for info in infos:
        for position, piece in info.other_columns.items():
            pieces_by_column[position].append((n_rows, piece))
        n_rows += len(info.index)
    for position, pieces in sorted(pieces_by_column.items()):
        if sum(len(piece) for _, piece in pieces) == n_rows:
            yield position, pd.concat([piece for _, piece in pieces])
            continue
        # Huge integers in some partitions only: the others went in as floats, exactly.
        floats = get_numbers().columns(np.array([position]))[:, 0].tolist()
        values = [None if value != value else int(value) for value in floats]
        for start, piece in pieces:
            values[start : start + len(piece)] = piece.tolist()
        yield position, pd.Series(values, dtype=object)


class _PersistedNumbers(DaskMatrix):
    """The numbers of a Dask data frame, as a matrix whose partitions stay on the workers.

    Dask holds the partitions, spills them, and recuts them by columns, with no shared disk.
    """

    splittable = True

    def __init__(
        self, persisted: list[Any], infos: list[_PartitionInfo], n_columns: int, reading: Reading
    ) -> None:
        dtype = np.result_type(*{info.dtype for info in infos})
        numbers = dask.delayed(_numbers)
        bands = [
            da.from_delayed(
                numbers(split, info.version, dtype), (len(info.index), n_columns), dtype
            )
            for split, info in zip(persisted, infos, strict=True)
        ]
        super().__init__(da.concatenate(bands), reading.compute)
        self.chunks = (1, 1)
        self._version = _frame_version(infos)
        self.fits_driver = reading.holds(self.shape[0] * n_columns)

    def edges(self, width: int) -> Edges:
        return Matrix.edges(self, width)

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        shuffle = remote and self.array.npartitions * (len(columns) - 1) > MOST_CUTS
        chunks = (chunk_sizes(rows), chunk_sizes(columns))
        return self.array.rechunk(chunks, method="p2p" if shuffle else "tasks")

    def version(self) -> str:
        return self._version


def _numbers(split: tuple[np.ndarray, _PartitionInfo], version: str, dtype: np.dtype) -> np.ndarray:
    """Return a partition's numbers as `dtype`, or raise `Changed` if its digest is not `version`.

    A partition that is computed again, after a worker is lost, may come out differently.
    """
    values, info = split
    if info.version != version:  # Its rows might pair with the wrong responses.
        raise Changed(
            "A worker was lost, and its part of the Dask data frame came out differently the "
            "second time. Run again, or write the frame to Parquet first."
        )
    return values.astype(dtype, copy=False)
