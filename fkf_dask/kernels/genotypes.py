"""Count genotypes as PLINK packs them, four to a byte, without ever expanding them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.low_cardinality import BYTE_MAX, Counts

_LOW_BITS = np.uint64(0x0101010101010101)  # The lowest bit of each byte.
_TRANSPOSED_VARIANTS = 128  # At a time.
_CODES_BY_BYTE = (np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3).astype(np.uint8)
_VALUES_BY_BYTE = np.array([2, np.nan, 1, 0], np.float32)[_CODES_BY_BYTE]
#: The codes from the lowest value up, with a missing one first.
CODES_IN_ORDER = np.array([1, 3, 2, 0], np.uint8)


@dataclass(frozen=True)
class Packed:
    """A block of genotypes, samples by variants, in PLINK's two-bit codes.

    The codes 0 to 3 mean 2 copies, missing, 1 copy and none.
    """

    codes: np.ndarray  # (variants, bytes)
    rows: np.ndarray  # The samples that the block has, by their positions in the file.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.codes)

    def __getitem__(self, index: tuple[Any, Any]) -> "Packed":
        return replace(self, rows=self.rows[index[0]], codes=self.codes[index[1]])


def unpacked(panel: Any) -> Any:
    """Return `Packed` genotypes as float32, with NaN for missing; other panels as they are."""
    return _look_up(panel, _VALUES_BY_BYTE) if isinstance(panel, Packed) else panel


def unpacked_codes(block: Packed) -> np.ndarray:
    """Return the genotypes' two-bit codes, a byte each, as (samples, variants)."""
    return _look_up(block, _CODES_BY_BYTE)


def _look_up(block: Packed, by_byte: np.ndarray) -> np.ndarray:
    """Return (samples, variants), given a table of the four entries for each value of a byte."""
    values = by_byte.take(block.codes, axis=0).reshape(len(block.codes), -1)
    n = len(block.rows)
    if np.array_equal(block.rows, np.arange(n)):
        return values[:, :n].T
    return values.take(block.rows, axis=1).T


def count_packed(block: Packed, layout: Layout) -> Counts:
    """Count each cell's samples at or below each genotype, for every variant of a packed block.

    The three levels counted are missing, no copy and one copy. With the variants side by side, one
    64-bit sum counts for eight of them.
    """
    width = len(block.codes)
    transposed = np.empty((block.codes.shape[1], -(-width // 8) * 8), np.uint8)
    for start in range(0, width, _TRANSPOSED_VARIANTS):
        stop = min(width, start + _TRANSPOSED_VARIANTS)
        transposed[:, start:stop] = block.codes[start:stop].T
    sums = np.zeros((layout.n_cells, 3, transposed.shape[1]), np.int32)
    for cell, members in enumerate(layout.rows_by_cell):
        for rows in np.array_split(block.rows[members], -(-len(members) // BYTE_MAX)):
            high = transposed.view(np.uint64)[rows // 4]
            high >>= (rows % 4 * 2).astype(np.uint64)[:, None]
            low = high & _LOW_BITS
            high >>= np.uint64(1)
            high &= _LOW_BITS
            sums[cell, 1] += low.sum(axis=0).view(np.uint8)  # Missing, or no copy.
            sums[cell, 2] += high.sum(axis=0).view(np.uint8)  # One copy, or none.
            low &= high
            sums[cell, 0] -= low.sum(axis=0).view(np.uint8)  # No copy.
    sums[:, 0] += sums[:, 1]
    sums[:, 2] += sums[:, 0]
    return Counts(sums[:, :, :width], has_missing=True)
