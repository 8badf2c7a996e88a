"""A block that its task reads piece by piece, so that it need never be in memory whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from fkf_dask.data.matrix import Matrix
from fkf_dask.storage.overlapping import overlapped


@dataclass(frozen=True)
class LazyBlock:
    """A block of a matrix's columns that is not read yet, to be read a few columns at a time."""

    matrix: Matrix
    edges: list[int]  # The matrix's columns at which the pieces begin, and the last one's end.
    ahead: int  # How many more pieces are being fetched while one is in use.

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.edges[-1] - self.edges[0]

    def pieces(self) -> Iterator[tuple[int, Any]]:
        """Read the block piece by piece, and yield each piece's first column and its values.

        A piece is a range of full-height columns. Its first column is counted from the block's.
        """

        def read(span: tuple[int, int]) -> tuple[int, Any]:
            start, stop = span
            values = self.matrix.read(slice(0, self.shape[0]), slice(start, stop))
            return start - self.edges[0], values

        n_pieces = len(self.edges) - 1
        return overlapped(read, pairwise(self.edges), min(self.ahead, n_pieces - 1))
