"""A block that its task reads piece by piece, so that it need never be in memory whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from fkf_dask.data.matrix import Matrix
from fkf_dask.storage.overlapping import overlapped


@dataclass(frozen=True)
class Unread:
    matrix: Matrix
    edges: list[int]  # Of the pieces, among the matrix's columns.
    ahead: int  # Pieces that are being fetched while one is in use.

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.edges[-1] - self.edges[0]

    def pieces(self) -> Iterator[tuple[int, Any]]:
        """Each one's first column in the block, and its values."""

        def read(span: tuple[int, int]) -> tuple[int, Any]:
            return span[0] - self.edges[0], self.matrix.read(slice(0, self.shape[0]), slice(*span))

        return overlapped(read, pairwise(self.edges), min(self.ahead, len(self.edges) - 2))
