"""A Parquet table's columns of plain numbers, which each task reads for itself."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from fkf_dask.data.matrix import Matrix
from fkf_dask.formats.tables.parquet_parts import Part
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import with_retries
from fkf_dask.storage.locations import Location
from fkf_dask.storage.overlapping import overlapped

#: Each holds all that those before it do. A column's *rank* is the first that holds its values.
_DTYPES = [np.dtype(name) for name in ("i1", "f4", "f8")]
NOT_PLAIN = len(_DTYPES)
_FLOATS = {"halffloat": 1, "float": 1, "double": 2}
#: The rank of whole numbers of which the footer tells nothing.
_WHOLE = {"bool": 1, "int8": 1, "uint8": 1, "int16": 1, "uint16": 1, "int32": 2, "uint32": 2}
_WHOLE |= {"int64": NOT_PLAIN, "uint64": NOT_PLAIN}
_MOST_AT_ONCE = 2**19  # Values.
_LEAST_ROWS = 512  # Arrow's objects for a column weigh as much as this many values.
_PARTS_AHEAD = 3


def ranks_in(part: Part, types: Sequence[Any], leaves: np.ndarray) -> np.ndarray:
    """Of the columns with these Arrow types, which lie at these `leaves`."""
    groups = [part.metadata.row_group(at) for at in range(part.metadata.num_row_groups)]

    def rank(kind: str, leaf: int) -> int:
        if kind not in _WHOLE:
            return _FLOATS.get(kind, NOT_PLAIN)
        return max((_whole_rank(group.column(leaf), _WHOLE[kind]) for group in groups), default=0)

    return np.fromiter(map(rank, map(str, types), leaves.tolist()), np.int8)


def _whole_rank(chunk: Any, unknown: int) -> int:
    if (told := chunk.statistics) is None or not told.has_null_count:
        return unknown
    if not told.has_min_max:
        return 1 if told.null_count == chunk.num_values else unknown
    largest = max(-int(told.min), int(told.max))
    if largest < 128 and not told.null_count:
        return 0
    return 1 if largest <= 2**24 else 2 if largest <= 2**53 else NOT_PLAIN


class ParquetNumbers(Matrix):
    """Columns that are `NOT_PLAIN` read as zeros."""

    parser = "pyarrow"

    def __init__(
        self,
        parts: list[Part],
        leaves: list[np.ndarray],
        ranks: np.ndarray,
        version: str,
        memory: int,
    ) -> None:
        """`leaves` says where each part has each column. Parts that agree share one array."""
        self._parts, self._leaves, self._version = parts, leaves, version
        self._tops = np.cumsum([0, *(part.rows for part in parts)]).tolist()
        self._features, self._ranks = np.arange(len(ranks)), ranks
        self.location, self.chunks = parts[0].location, (self._tops[-1], 1)
        self._at_once = min(_MOST_AT_ONCE, memory // 1024)
        ahead = min(_PARTS_AHEAD, len(parts) - 1, memory // 2**28)
        self._ahead = ahead if self.location.is_distant else 0
        # Stored bytes, decoded values and their cast, each of about 8 bytes at most.
        tallest = max(part.rows for part in parts)
        self.chunk_bytes = (1 + self._ahead) * 32 * max(self._at_once, tallest)
        # Opening a part takes 0.6 µs for each of its columns; reading one, 25 µs and 5 ns a row.
        self.least_width = int(6 * len(ranks) / (25 + self._tops[-1] / len(parts) / 200))
        self._fit()

    def _fit(self) -> None:
        self.shape = (self._tops[-1], len(self._ranks))
        self.dtype = _DTYPES[self._ranks[self._ranks != NOT_PLAIN].max(initial=0)]

    def without(self, dropped: np.ndarray) -> Matrix:
        """So a float64 response leaves float32 features as they are."""
        less = copy.copy(self)
        less.drop(dropped)
        return less

    def drop(self, dropped: np.ndarray) -> None:
        self._features, self._ranks = (np.delete(a, dropped) for a in (self._features, self._ranks))
        self._version = digest(self._version, dropped)
        self._fit()

    def version(self) -> str:
        return self._version

    @property
    def sources(self) -> list[Location]:
        return []  # Its folder or pattern is under watch.

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self.columns(np.arange(columns.start, columns.stop))[rows]

    def columns(self, positions: np.ndarray) -> np.ndarray:
        wanted, places = np.unique(positions, return_inverse=True)
        out = np.empty((len(wanted), self.shape[0]), self.dtype)
        plain = self._ranks[wanted] != NOT_PLAIN
        out[~plain] = 0
        lines, features = np.flatnonzero(plain), self._features[wanted[plain]]

        def fill(at: int) -> None:
            part, target = self._parts[at], out[:, self._tops[at] : self._tops[at + 1]]
            if part.rows and len(lines):
                leaves = self._leaves[at][features]
                step = max(1, self._at_once // max(part.rows, _LEAST_ROWS))
                with_retries(lambda: _fill(part, leaves, target, lines, step), part.location)

        list(overlapped(fill, range(len(self._parts)), self._ahead))
        return (out if np.array_equal(wanted, positions) else out[places]).T


def _fill(part: Part, leaves: np.ndarray, target: np.ndarray, lines: np.ndarray, step: int) -> None:
    import pyarrow

    kind = pyarrow.from_numpy_dtype(target.dtype)
    with part.reader() as reader:
        for start in range(0, len(leaves), step):
            some = slice(start, start + step)
            table = reader.read_all(column_indices=leaves[some].tolist(), use_threads=False)
            if len(table) != part.rows:
                raise ValueError("its footer miscounts its rows")
            for line, column in zip(lines[some].tolist(), table.columns, strict=True):
                if target.dtype.kind == "i" and column.null_count:
                    raise ValueError("its footer miscounts its nulls")
                # A cast fails if it would change a value, so no false footer passes.
                target[line] = (column if column.type == kind else column.cast(kind)).to_numpy()
