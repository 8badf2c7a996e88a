"""Count genotypes as PLINK packs them, for 16 variants at once.

A lane holds one variant's word of 16 samples. Its counter has a byte for each of the four codes.
"""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import LINE_BYTES
from fkf_dask.kernels.genotypes import Packed
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.low_cardinality import BYTE_MAX, Counts
from fkf_dask.kernels.numba_kernel.jit import buffer, entry
from fkf_dask.kernels.numba_kernel.simd import (
    LANES,
    advance,
    load,
    pointer,
    splat,
    store,
    transpose,
)

_SAMPLES_IN_A_WORD = 16


class _Samples(NamedTuple):
    """Where the samples lie in a tile of words, cell after cell."""

    offsets: np.ndarray
    shifts: np.ndarray
    cell_sizes: np.ndarray


def count_packed(block: Packed, layout: Layout) -> Counts:
    """Return what `genotypes.count_packed` does."""
    width, n_bytes = block.codes.shape
    padded = np.zeros((-(-width // LANES) * LANES, -(-n_bytes // LINE_BYTES) * LINE_BYTES), "u1")
    padded[:width, :n_bytes] = block.codes
    words = padded.view("<i4")
    word, place = np.divmod(block.rows[layout.rows_in_order], _SAMPLES_IN_A_WORD)
    samples = _Samples(word * LANES, (2 * place).astype(np.int32), layout.cell_sizes)
    below = np.empty((layout.n_cells, 3, len(words)), np.int32)
    _count(words, samples, buffer(words.shape[1] * LANES, np.int32), below)
    return Counts(below[:, :, :width].astype(layout.counter), has_missing=True)


@entry
def _count(words: Any, samples: _Samples, tile_buffer: Any, out: Any) -> None:
    """Write each cell's samples that are missing, or have at most no copy or one, into `out`.

    `words` is (variants, words), and `out` is (cells, 3, variants).
    """
    width, n_words = words.shape
    tile = pointer(tile_buffer)
    offsets, shifts = pointer(samples.offsets), pointer(samples.shifts)
    zero = splat(tile, 0)
    for first in range(0, width, LANES):
        for word in range(0, n_words, LANES):
            square = advance(pointer(words), first * n_words + word)
            transpose(square, n_words, advance(tile, word * LANES), LANES)
        stop = 0
        for cell in range(len(samples.cell_sizes)):
            start, stop = stop, stop + samples.cell_sizes[cell]
            missing = one_copy = no_copy = zero
            for part in range(start, stop, BYTE_MAX):
                counter = zero
                for sample in range(part, min(part + BYTE_MAX, stop)):
                    code = load(tile, offsets[sample]) >> shifts[sample] & 3
                    counter = counter + (zero + 1 << (code << 3))
                missing = missing + (counter >> 8 & BYTE_MAX)
                one_copy = one_copy + (counter >> 16 & BYTE_MAX)
                no_copy = no_copy + (counter >> 24)
            below = advance(pointer(out), 3 * cell * width + first)
            store(below, 0, missing)
            store(below, width, missing + no_copy)
            store(below, 2 * width, missing + no_copy + one_copy)
