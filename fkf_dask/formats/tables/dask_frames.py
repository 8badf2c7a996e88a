"""Read Dask data frames, computing each partition once if it has no unexpected column.

On a cluster the numbers stay on the workers, and only the columns that need encoding, such as text,
come to the driver. Otherwise the numbers go to memory, or to a temporary copy. Partitions are
joined by their columns' names, as `compute()` joins them.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed
from fkf_dask.base.task_names import unique_name
from fkf_dask.data.building import TableBuilder
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.matrix import Edges, Matrix, chunk_sizes
from fkf_dask.data.names import as_names
from fkf_dask.data.views import with_revisions
from fkf_dask.formats.arrays.dask_arrays import DaskMatrix
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables.frame_columns import clean_column, unwrap_cells
from fkf_dask.formats.tables.frames import excluded_names, labelled_dataset, split_numbers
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
    names: pd.Index | None  # The columns that it came with, if those were not the expected ones.


class _Computed(NamedTuple):
    """A Dask data frame's computed partitions, whose numbers are on the driver or on a cluster."""

    infos: list[_PartitionInfo]
    builder: TableBuilder  # It holds the numbers if they are on the driver, and is otherwise empty.
    persisted: list[Any] | None  # Each partition's split, if they are on a cluster.


class _JoinedColumn(NamedTuple):
    """A column that the driver has put together from the partitions' pieces of it."""

    position: int
    values: pd.Series
    #: Whether its codes depend on more than the partitions' digests, which see only the values.
    needs_revision: bool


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
    computed = _compute_partitions(partitions, frame.columns, reading)
    columns = _columns_in_any(computed.infos, frame.columns)
    if not columns.equals(frame.columns):  # Dask only guesses them, often from the first partition.
        del computed  # So that the table is never held twice.
        computed = _compute_partitions(partitions, columns, reading)
    infos, builder, persisted = computed
    if persisted is None:
        joined = _join_other_columns(infos, lambda: builder.matrix(""))
    else:
        numbers = _PersistedNumbers(persisted, infos, len(columns), reading)
        joined = _join_other_columns(infos, lambda: numbers)
    positions: list[int] = []
    revisions = {}
    for position, values, needs_revision in joined:
        # The builder holds either the whole table, or only the columns that the cluster does not.
        target = position if persisted is None else len(positions)
        builder.place_column(target, clean_column(values, reading))
        positions.append(position)
        if needs_revision:
            coded = builder.levels.get(target)
            revisions[position] = digest(coded and (coded.kind, coded.values))
    if persisted is None:
        matrix, levels = builder.matrix(_frame_version(infos)), builder.levels
    else:
        matrix, levels = builder.overlay_on(numbers, np.array(positions, np.intp))
    matrix = with_revisions(matrix, revisions)
    index = infos[0].index.append([info.index for info in infos[1:]])
    return labelled_dataset(matrix, levels, as_names(columns), index, reading, keep_index=True)


def _compute_partitions(partitions: list[Any], columns: pd.Index, reading: Reading) -> _Computed:
    """Compute delayed partitions with these `columns`, keeping their numbers on any cluster."""
    if not reading.checkpoint_needs_values():
        splits = _split_lazily(partitions, columns, reading, fetch_response=True)
        persisted = reading.persist(splits)
        if persisted is not None:
            lazy_infos = [
                _task("describing partition", itemgetter(1), split) for split in persisted
            ]
            infos = reading.compute(dask.delayed(lazy_infos))
            return _Computed(infos, TableBuilder(reading, in_memory=True), persisted)
    return _gather(_split_lazily(partitions, columns, reading, fetch_response=False), reading)


def _columns_in_any(infos: list[_PartitionInfo], expected: pd.Index) -> pd.Index:
    """Return the columns that any partition has: first the `expected` ones, in their order."""
    is_present = np.full(len(expected), any(info.names is None for info in infos))
    unexpected: dict[Any, None] = {}
    for info in infos:
        if info.names is not None:
            is_present |= expected.isin(info.names)
            unexpected |= dict.fromkeys(info.names[~info.names.isin(expected)])
    return pd.Index([*expected[is_present], *unexpected]) if unexpected else expected[is_present]


def _split_lazily(
    partitions: list[Any], columns: pd.Index, reading: Reading, fetch_response: bool
) -> list[Any]:
    """Return a delayed task for each partition, which splits its numbers from its other columns.

    `fetch_response` counts the response among those others, which go to the driver. That saves a
    pass, and may let the numbers take a narrower dtype.
    """
    shared_columns = dask.delayed(columns, traverse=False)  # So the graph holds them only once.
    excluded = excluded_names(columns, reading)
    response = reading.response if fetch_response else None
    return [
        _task("splitting partition", _split, partition, shared_columns, excluded, response)
        for partition in partitions
    ]


def _task(label: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a delayed call of a function, under a new name that says what it does."""
    return dask.delayed(function)(*arguments, dask_key_name=unique_name(label))


def _split(
    partition: pd.DataFrame, columns: pd.Index, excluded: set[str], response: str | None
) -> tuple[np.ndarray, _PartitionInfo]:
    """Split a partition into an array of its numbers, and the index and columns for the driver.

    It is first given these `columns`, in this order. The column named `response` always goes to
    the driver, and the `excluded` ones are not read.
    """
    names = None if partition.columns.equals(columns) else partition.columns
    if names is not None:
        partition = _with_columns(partition, columns)
    values, others = split_numbers(
        partition, excluded if response is None else excluded | {response}
    )
    others += [position for position, name in enumerate(partition.columns) if str(name) == response]
    pieces = {}
    if len(partition):
        pieces = {position: partition.iloc[:, position].copy() for position in others}
    version = _partition_version(partition)
    return values, _PartitionInfo(partition.index, pieces, values.dtype, version, names)


def _with_columns(partition: pd.DataFrame, columns: pd.Index) -> pd.DataFrame:
    """Return a partition with just these `columns`, in order. Any that it lacks is all missing."""
    for names in (partition.columns, columns):
        if names.has_duplicates:
            raise InputError(
                "The Dask data frame's partitions differ in their columns, which cannot be joined "
                f"by name, as {listed(names[names.duplicated()].unique())} comes twice. Give each "
                "column its own name."
            )
    return partition.reindex(columns=columns)


def _partition_version(partition: pd.DataFrame) -> str:
    """Return a digest of a partition's values and index. It does not see their dtypes."""
    try:
        hashes = pd.util.hash_pandas_object(partition)
    except TypeError:  # Some cells are arrays or lists, which pandas can hash only as text.
        columns = (unwrap_cells(column) for _, column in partition.items())
        texts = [column.map(repr) if column.dtype == object else column for column in columns]
        hashes = pd.util.hash_pandas_object(pd.concat(texts, axis=1))
    return digest(hashes.to_numpy())


def _frame_version(infos: list[_PartitionInfo]) -> str:
    """Return a digest of a whole data frame's content, made from those of its partitions."""
    return digest([info.version for info in infos])


def _gather(splits: list[Any], reading: Reading) -> _Computed:
    """Compute delayed partitions one at a time, and stack their numbers on the driver."""
    builder = TableBuilder(reading)
    infos = []
    first_row = 0
    for values, info in map(reading.compute, splits):
        if values.size:
            builder.place(first_row, 0, values)
        infos.append(info)
        first_row += len(values)
    return _Computed(infos, builder, persisted=None)


def _join_other_columns(
    infos: list[_PartitionInfo], get_numbers: Callable[[], Matrix]
) -> Iterator[_JoinedColumn]:
    """Yield each column that partitions sent to the driver, in order, with all its rows.

    Where only some partitions sent a column, the rest of it is read from `get_numbers()`.
    """
    pieces_by_column: dict[int, list[tuple[int, pd.Series]]] = defaultdict(list)
    n_rows = 0
    for info in infos:
        for position, piece in info.other_columns.items():
            pieces_by_column[position].append((n_rows, piece))
        n_rows += len(info.index)
    for position, pieces in sorted(pieces_by_column.items()):
        is_category = all(piece.dtype == "category" for _, piece in pieces)
        if sum(len(piece) for _, piece in pieces) == n_rows:
            column = pd.concat([piece for _, piece in pieces])
            # pandas forgets that they are labels if the partitions' categories differ.
            column = column.astype("category") if is_category else column
            yield _JoinedColumn(position, column, needs_revision=is_category)
            continue
        # The other partitions lack the column, or hold it as numbers that floats keep exactly.
        floats = get_numbers().columns(np.array([position]))[:, 0].astype(np.float64)
        cells = [_as_python_number(value) for value in floats.tolist()]
        has_fractions = any(isinstance(cell, float) for cell in cells)
        for start, piece in pieces:
            cells[start : start + len(piece)] = piece.tolist()
        column = pd.Series(cells, dtype=object, name=pieces[0][1].name)
        if is_category and column.count() == sum(piece.count() for _, piece in pieces):
            dtypes = {piece.dtype for _, piece in pieces}
            column = column.astype(dtypes.pop() if len(dtypes) == 1 else "category")
        yield _JoinedColumn(position, column, needs_revision=is_category or has_fractions)


def _as_python_number(value: float) -> int | float | None:
    """Return a float as an int if it is whole, so that it can join huge integers; None for NaN."""
    if math.isnan(value):
        return None
    return int(value) if value.is_integer() else value


class _PersistedNumbers(DaskMatrix):
    """The numbers of a Dask data frame, as a matrix whose partitions stay on the workers.

    Dask holds the partitions, spills them, and recuts them by columns, with no shared disk.
    """

    splittable = True

    def __init__(
        self, persisted: list[Any], infos: list[_PartitionInfo], n_columns: int, reading: Reading
    ) -> None:
        self._splits = persisted
        self._infos = infos
        self._n_columns = n_columns
        super().__init__(self._indexable_array(), reading.compute)
        self.chunks = (1, 1)
        self._version = _frame_version(infos)
        self.fits_driver = reading.holds(self.shape[0] * n_columns)

    def _indexable_array(self) -> da.Array:
        """Return the numbers as a Dask array whose tasks have names that were never used before.

        Dask fuses a task with others as each computation allows, and keeps its name. A scheduler
        that had yet to forget the last computation would then have two tasks of one name.
        """
        dtype = np.result_type(*{info.dtype for info in self._infos})
        bands = [
            da.from_delayed(
                _task("taking numbers", _numbers, split, info.version, dtype),
                (len(info.index), self._n_columns),
                dtype,
            )
            for split, info in zip(self._splits, self._infos, strict=True)
        ]
        return da.concatenate(bands)

    def edges(self, width: int) -> Edges:
        return Matrix.edges(self, width)

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        shuffle = remote and self.array.npartitions * (len(columns) - 1) > MOST_CUTS
        chunks = (chunk_sizes(rows), chunk_sizes(columns))
        return self._indexable_array().rechunk(chunks, method="p2p" if shuffle else "tasks")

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
