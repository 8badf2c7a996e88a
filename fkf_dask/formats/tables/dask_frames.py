"""Dask data frames. Each partition is computed once. Only what needs coding comes to the driver.

On a cluster the numbers stay on the workers. Otherwise they go to memory, or a temporary copy.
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
from fkf_dask.formats.tables.frames import checked_text, labelled, split_numbers, unwanted_in
from fkf_dask.storage.digests import digest
from fkf_dask.storage.watching import Changed

#: Partitions times blocks. Past this, Dask's shuffle is faster than a task for each cut.
MOST_CUTS = 1000


class _Facts(NamedTuple):
    """All of a partition but its numbers."""

    index: pd.Index
    others: dict[int, pd.Series]
    dtype: np.dtype
    version: str


def is_dask_frame(source: Any) -> bool:
    """Without importing `dask.dataframe`, which needs pyarrow."""
    return hasattr(source, "npartitions") and hasattr(source, "columns")


def recognises(source: Source) -> bool:
    return is_dask_frame(source.value)


def read(source: Source, reading: Reading) -> Dataset:
    frame = source.value
    parts = frame.to_delayed()
    kept = None if reading.wants_values() else reading.persist(_split_lazily(parts, reading, True))
    if kept is None:
        builder, facts = _gathered(_split_lazily(parts, reading, False), reading)
        for at, column in _other_columns(facts, lambda: builder.matrix("")):
            builder.place_column(at, checked_text(column, reading))
        matrix, levels = builder.matrix(_version(facts)), builder.levels
    else:
        facts = reading.compute(dask.delayed([dask.delayed(itemgetter(1))(part) for part in kept]))
        numbers = _OnWorkers(kept, facts, len(frame.columns), reading)
        builder = TableBuilder(reading, in_memory=True)
        positions: list[int] = []
        for at, column in _other_columns(facts, lambda: numbers):
            builder.place_column(len(positions), checked_text(column, reading))
            positions.append(at)
        matrix, levels = builder.over(numbers, np.array(positions, np.intp))
    index = facts[0].index.append([own.index for own in facts[1:]])
    return labelled(matrix, levels, as_names(frame.columns), index, reading, held=True)


def _split_lazily(parts: list[Any], reading: Reading, with_response: bool) -> list[Any]:
    """`with_response` counts it among the others. That saves a pass, and may narrow the numbers."""
    split, fetched = dask.delayed(_split, pure=False), reading.response if with_response else None
    return [split(part, unwanted_in(reading), fetched) for part in parts]


def _split(
    part: pd.DataFrame, unwanted: set[str], fetched: str | None
) -> tuple[np.ndarray, _Facts]:
    values, others = split_numbers(part, unwanted if fetched is None else unwanted | {fetched})
    others += [at for at, name in enumerate(part.columns) if str(name) == fetched]
    version = digest(pd.util.hash_pandas_object(part).to_numpy())
    columns = {at: part.iloc[:, at].copy() for at in (others if len(part) else ())}
    return values, _Facts(part.index, columns, values.dtype, version)


def _version(facts: list[_Facts]) -> str:
    return digest([own.version for own in facts])


def _gathered(lazy: list[Any], reading: Reading) -> tuple[TableBuilder, list[_Facts]]:
    builder, facts, top = TableBuilder(reading), [], 0
    for values, own in map(reading.compute, lazy):
        if values.size:
            builder.place(top, 0, values)
        facts.append(own)
        top += len(values)
    return builder, facts


def _other_columns(
    facts: list[_Facts], numbers: Callable[[], Matrix]
) -> Iterable[tuple[int, pd.Series]]:
    held: dict[int, list[tuple[int, pd.Series]]] = defaultdict(list)
    top = 0
    for own in facts:
        for at, piece in own.others.items():
            held[at].append((top, piece))
        top += len(own.index)
    for at, pieces in sorted(held.items()):
        if sum(len(piece) for _, piece in pieces) == top:
            yield at, pd.concat([piece for _, piece in pieces])
            continue
        # Huge integers in some partitions only: the others went in as floats, exactly.
        floats = numbers().columns(np.array([at]))[:, 0].tolist()
        values = [None if value != value else int(value) for value in floats]
        for start, piece in pieces:
            values[start : start + len(piece)] = piece.tolist()
        yield at, pd.Series(values, dtype=object)


class _OnWorkers(DaskMatrix):
    """Dask holds the partitions, spills them, and recuts them by columns, with no shared disk."""

    splittable = True

    def __init__(self, kept: list[Any], facts: list[_Facts], p: int, reading: Reading) -> None:
        dtype, numbers = np.result_type(*{own.dtype for own in facts}), dask.delayed(_numbers)
        bands = [
            da.from_delayed(numbers(part, own.version, dtype), (len(own.index), p), dtype)
            for part, own in zip(kept, facts, strict=True)
        ]
        super().__init__(da.concatenate(bands), reading.compute)
        self.chunks, self._version = (1, 1), _version(facts)
        self.fits_driver = reading.holds(self.shape[0] * p)

    def edges(self, width: int) -> Edges:
        return Matrix.edges(self, width)

    def to_dask(self, rows: Edges, columns: Edges, name: str, remote: bool) -> da.Array:
        many = remote and self.array.npartitions * (len(columns) - 1) > MOST_CUTS
        chunks = (chunk_sizes(rows), chunk_sizes(columns))
        return self.array.rechunk(chunks, method="p2p" if many else "tasks")

    def version(self) -> str:
        return self._version


def _numbers(split: tuple[np.ndarray, _Facts], version: str, dtype: np.dtype) -> np.ndarray:
    if split[1].version != version:  # Its rows might now pair with the wrong responses.
        raise Changed(
            "A worker was lost, and its part of the Dask data frame came out differently the "
            "second time. Run again, or write the frame to Parquet first."
        )
    return split[0].astype(dtype, copy=False)
