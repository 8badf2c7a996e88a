"""Genotypes as PLINK packs them, four to a byte. They are counted so, and never expanded."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.low_cardinality import Counts

_LOW_BITS = np.uint64(0x0101010101010101)
_BAND = 128


@dataclass(frozen=True)
class Packed:
    """A block. Its two-bit codes 0 to 3 mean 2 copies, missing, 1 copy and none."""

    codes: np.ndarray  # Bytes, by variant.
    rows: np.ndarray  # The samples that the block has, by their places in the file.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.codes)

    def __getitem__(self, index: tuple[Any, Any]) -> "Packed":
        return replace(self, rows=self.rows[index[0]], codes=self.codes[index[1]])


def count_packed(block: Packed, layout: Layout) -> Counts:
    """With the variants side by side, one 64-bit sum counts for eight of them."""
    width = len(block.codes)
    across = np.empty((block.codes.shape[1], -(-width // 8) * 8), np.uint8)
    for start in range(0, width, _BAND):
        across[:, start : min(width, start + _BAND)] = block.codes[start : start + _BAND].T
    sums = np.zeros((layout.n_cells, 3, across.shape[1]), np.int32)
    for cell, members in enumerate(layout.rows_by_cell):
        for rows in np.array_split(block.rows[members], -(-len(members) // 255)):
            high = across.view(np.uint64)[rows // 4]
            high >>= (rows % 4 * 2).astype(np.uint64)[:, None]
            low = high & _LOW_BITS
            high >>= np.uint64(1)
            high &= _LOW_BITS
            sums[cell, 1] += low.sum(axis=0).view(np.uint8)  # Missing, or no copy.
            sums[cell, 2] += high.sum(axis=0).view(np.uint8)  # One copy, or none.
            low &= high
            sums[cell, 0] -= low.sum(axis=0).view(np.uint8)
    sums[:, 0] += sums[:, 1]
    sums[:, 2] += sums[:, 0]
    return Counts(sums[:, :, :width], has_missing=True)
