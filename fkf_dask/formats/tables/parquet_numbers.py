"""A Parquet table's columns of plain numbers, which each task reads for itself.

A column is *plain* if int8, float32 or float64 holds it exactly, and its *rank* is the position of
the first of those that does. A *leaf* is one of Parquet's physical columns.
"""

import copy
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np

from fkf_dask.data.matrix import Edges, Matrix, edges_by_weight
from fkf_dask.formats.tables.parquet_parts import Part
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import with_retries
from fkf_dask.storage.locations import Location
from fkf_dask.storage.overlapping import overlapped

#: By rank. Each holds all the values that those before it do.
_DTYPES = [np.dtype(name) for name in ("i1", "f4", "f8")]
_INT8, _FLOAT32, _FLOAT64 = range(len(_DTYPES))
#: The rank of a column that none of them is known to hold, such as text or huge integers.
NOT_PLAIN = len(_DTYPES)
_FLOAT_RANKS = {"halffloat": _FLOAT32, "float": _FLOAT32, "double": _FLOAT64}
#: The rank of whole numbers of which the footer tells nothing, and which so may have nulls.
_INTEGER_RANKS = {
    "bool": _FLOAT32,
    "int8": _FLOAT32,
    "uint8": _FLOAT32,
    "int16": _FLOAT32,
    "uint16": _FLOAT32,
    "int32": _FLOAT64,
    "uint32": _FLOAT64,
    "int64": NOT_PLAIN,
    "uint64": NOT_PLAIN,
}
_MOST_VALUES_AT_ONCE = 2**19
_LEAST_ROWS = 512  # Arrow's objects for a column weigh as much as this many values.
_PARTS_AHEAD = 3  # Remote parts that are fetched while an earlier one is awaited.
# What reading one part costs, in microseconds.
_TO_OPEN_A_PART = 100
_TO_OPEN_A_COLUMN = 0.6  # For each column that the part has, whether it is read or not.
_TO_PARSE_A_COLUMN = 4  # The same, if the footer must be parsed again.
_TO_READ_A_COLUMN = 25
_TO_READ_A_VALUE = 0.005
_READING_OVER_OPENING = 10  # A read is wide enough if it takes this many times as long as opening.


def dtype_ranks(part: Part, types: Sequence[Any], leaves: np.ndarray) -> np.ndarray:
    """Return a code for the narrowest dtype that holds each column of a Parquet file exactly.

    The codes, or ranks, are 0 for int8, 1 for float32, 2 for float64, and `NOT_PLAIN`. The columns
    have these Arrow `types`, and are the physical columns `leaves`. Only the footer is consulted.
    """
    groups = [part.metadata.row_group(index) for index in range(part.metadata.num_row_groups)]

    def rank(kind: str, leaf: int) -> int:
        if kind not in _INTEGER_RANKS:
            return _FLOAT_RANKS.get(kind, NOT_PLAIN)
        fallback = _INTEGER_RANKS[kind]
        return max((_integer_rank(group.column(leaf), fallback) for group in groups), default=_INT8)

    return np.fromiter(map(rank, map(str, types), leaves.tolist()), np.int8)


def _integer_rank(chunk: Any, fallback: int) -> int:
    """Return the rank of the narrowest dtype that holds a Parquet column chunk of integers.

    It is judged by the chunk's statistics in the footer, and is `fallback` if they are lacking.
    """
    statistics = chunk.statistics
    if statistics is None or not statistics.has_null_count:
        return fallback
    if not statistics.has_min_max:
        return _FLOAT32 if statistics.null_count == chunk.num_values else fallback
    largest = max(-int(statistics.min), int(statistics.max))
    if largest < 2**7 and not statistics.null_count:
        return _INT8
    if largest <= 2**24:
        return _FLOAT32
    return _FLOAT64 if largest <= 2**53 else NOT_PLAIN


class ParquetNumbers(Matrix):
    """A lazy matrix over the numeric columns of a Parquet table, which tasks read from its files.

    Its other columns, whose rank is `NOT_PLAIN`, read as zeros.
    """

    parser = "pyarrow"

    def __init__(
        self,
        parts: list[Part],
        leaves: list[np.ndarray],
        ranks: np.ndarray,
        version: str,
        memory: int,
    ) -> None:
        """Describe a Parquet table's numbers, and size its reads to a budget of `memory` bytes.

        `leaves` gives, for each part, the physical column of each feature. Parts that agree share
        one array. `ranks` holds each feature's dtype rank.
        """
        self._parts = parts
        self._leaves = leaves
        self._version = version
        self._row_edges = np.cumsum([0, *(part.n_rows for part in parts)]).tolist()
        self._features = np.arange(len(ranks))  # Each column's position before any were dropped.
        self._ranks = ranks
        n_rows = self._row_edges[-1]
        self.location = parts[0].location
        self.chunks = (n_rows, 1)
        self._values_at_once = min(_MOST_VALUES_AT_ONCE, memory // 1024)
        ahead = min(_PARTS_AHEAD, len(parts) - 1, memory // 2**28)
        self._parts_ahead = ahead if self.location.is_distant else 0
        # Stored bytes, decoded values and their cast, each of about 8 bytes at most.
        tallest = max(part.n_rows for part in parts)
        self.chunk_bytes = (1 + self._parts_ahead) * 32 * max(self._values_at_once, tallest)
        self.least_width = _least_width(parts, len(ranks))
        self._set_shape_and_dtype()

    def _set_shape_and_dtype(self) -> None:
        """Set the shape, and the narrowest dtype that holds all columns that were not dropped."""
        self.shape = (self._row_edges[-1], len(self._ranks))
        self.dtype = _DTYPES[self._ranks[self._ranks != NOT_PLAIN].max(initial=_INT8)]

    def without(self, dropped: np.ndarray) -> Matrix:
        """Return a copy of this matrix without the `dropped` columns, perhaps in a narrower dtype.

        So a float64 response, once dropped, leaves float32 features as they are.
        """
        narrower = copy.copy(self)
        narrower.drop(dropped)
        return narrower

    def drop(self, dropped: np.ndarray) -> None:
        """Remove the columns at the positions `dropped` from this matrix, in place."""
        self._features = np.delete(self._features, dropped)
        self._ranks = np.delete(self._ranks, dropped)
        self._version = digest(self._version, dropped)
        self._set_shape_and_dtype()

    def version(self) -> str:
        return self._version

    @property
    def sources(self) -> list[Location]:
        return []  # Its folder or pattern is already watched for changes.

    def tiles(self, size: float) -> tuple[Edges, Edges]:
        """Split the table into bands of whole parts, and by columns only if a part is too large."""
        p = self.shape[1]
        n_values = size / self.dtype.itemsize
        part_edges = np.unique(self._row_edges)
        rows = part_edges[edges_by_weight(part_edges, n_values / p)]
        width = max(1, int(n_values // np.diff(rows).max()))
        return rows, np.r_[0:p:width, p]

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        first = bisect_right(self._row_edges, rows.start) - 1
        stop = max(first, bisect_left(self._row_edges, rows.stop))
        band = self._read_parts(range(first, stop), np.arange(columns.start, columns.stop))
        top = self._row_edges[first]
        return band[rows.start - top : rows.stop - top]

    def columns(self, positions: np.ndarray) -> np.ndarray:
        return self._read_parts(range(len(self._parts)), positions)

    def _read_parts(self, indices: range, positions: np.ndarray) -> np.ndarray:
        """Read the columns at `positions` from a run of consecutive parts, and open no other."""
        wanted, inverse = np.unique(positions, return_inverse=True)
        top = self._row_edges[indices.start]
        height = self._row_edges[indices.stop] - top
        out = np.empty((len(wanted), height), self.dtype)  # A row for each column.
        is_plain = self._ranks[wanted] != NOT_PLAIN
        out[~is_plain] = 0
        out_rows = np.flatnonzero(is_plain)
        features = self._features[wanted[is_plain]]

        def read_part(index: int) -> None:
            """Read the wanted columns of one file into its share of the output."""
            part = self._parts[index]
            target = out[:, self._row_edges[index] - top : self._row_edges[index + 1] - top]
            if part.n_rows and len(out_rows):
                leaves = self._leaves[index][features]
                step = max(1, self._values_at_once // max(part.n_rows, _LEAST_ROWS))
                with_retries(
                    lambda: _read_into(part, leaves, target, out_rows, step), part.location
                )

        list(overlapped(read_part, indices, self._parts_ahead))
        return (out if np.array_equal(wanted, positions) else out[inverse]).T


def _least_width(parts: list[Part], n_columns: int) -> int:
    """Return how many columns a read must take for opening the table's parts to cost little."""
    n_forgotten = sum(not part.keeps_footer for part in parts)
    opening = len(parts) * (_TO_OPEN_A_PART + n_columns * _TO_OPEN_A_COLUMN)
    parsing = n_forgotten * n_columns * _TO_PARSE_A_COLUMN
    one_column = sum(_TO_READ_A_COLUMN + part.n_rows * _TO_READ_A_VALUE for part in parts)
    return int(_READING_OVER_OPENING * (opening + parsing) / one_column)


def _read_into(
    part: Part, leaves: np.ndarray, target: np.ndarray, target_rows: np.ndarray, step: int
) -> None:
    """Read a Parquet file's physical columns `leaves` into rows of `target`, `step` at a time.

    Column `leaves[i]` goes to row `target_rows[i]`. Raises `ValueError` if the data contradict the
    file's footer.
    """
    import pyarrow

    kind = pyarrow.from_numpy_dtype(target.dtype)
    with part.reader() as reader:
        for start in range(0, len(leaves), step):
            group = slice(start, start + step)
            table = reader.read_all(column_indices=leaves[group].tolist(), use_threads=False)
            if len(table) != part.n_rows:
                raise ValueError("its footer miscounts its rows")
            for row, column in zip(target_rows[group].tolist(), table.columns, strict=True):
                if target.dtype.kind == "i" and column.null_count:
                    raise ValueError("its footer miscounts its nulls")
                # A cast fails if it would change a value, so no false footer passes.
                target[row] = (column if column.type == kind else column.cast(kind)).to_numpy()
