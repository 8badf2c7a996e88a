"""Find sorted columns' widest gaps by bounding each band of rows, and entering only a few bands.

A *band* is a stretch of consecutive sorted rows. It is held as one word, with a bit for each row,
so a slice's rows in it are counted at once. Distribution functions never fall, so within a band the
gap is at most the highest function at its end minus the lowest at its start. A band that cannot
beat a gap already seen is skipped. The others are split into bytes, which are bounded in the same
way, and those that remain into rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.exact import Gaps, envelopes, gaps_between, scaled_envelopes
from fkf_dask.kernels.layout import Layout, counts_by_slice

_ENTERED_AT_ONCE = 2**16  # Bands times slices.
_MOST_FOR_BYTES = 800  # Rows. Up to here a band is a byte, which saves the middle step.
_FEWEST_FOR_LOOP = 64  # Columns. From here on, bands are added up in a loop and not by `cumsum`.
_LAST_BIT_OF_BYTE = 128
#: For each row of a byte, the bits of the rows up to and including it.
_PREFIX_MASKS = (2 ** np.arange(1, 9) - 1).astype(np.uint8)[:, None]


class Bands(NamedTuple):
    """Stretches of sorted rows, as bit masks, that may hold one scheme's widest gap.

    The bands lie along the last axis of each array.
    """

    rows: np.ndarray  # For each slice, a word with a bit for each of its rows.
    after: np.ndarray  # For each slice, the number of its rows up to the band's end.
    ends: np.ndarray | None  # A bit for each row that ends a run of equal values. None if all do.
    columns: np.ndarray  # The column that each band is from.


def band_gaps(
    ordered: np.ndarray, run_ends: np.ndarray, layout: Layout, observed: Sequence[np.ndarray] | None
) -> Gaps:
    """Compute each scheme's Kolmogorov statistic for columns that are sorted already.

    `ordered` has the rows' cells in order of value, and `run_ends` flags the last of each run of
    equal values. Both are (columns, rows), as `sort_cells` returns them. `observed` holds each
    slice's size in each column, if missing values are omitted.
    """
    width, n = ordered.shape
    word = _word_type(n, layout.n_cells)
    below = _bits_below_edges(ordered, word, layout.n_cells)
    ends = None if run_ends.all() else _pack_bits(_pad_to_words(run_ends, word, False), word)
    after = np.bitwise_count(below).astype(layout.counter, copy=False)
    if width < _FEWEST_FOR_LOOP:
        np.cumsum(after, axis=1, out=after)
    else:
        for band in range(1, after.shape[1]):
            after[:, band] += after[:, band - 1]
    sizes = observed or layout.sizes
    scales = None if observed else layout.scales
    searches = []
    for scheme, edges in enumerate(layout.edges):
        search = _GapSearch(sizes[scheme], None if scales is None else int(scales[scheme]), width)
        search.run(below, after, ends, edges)
        searches.append(search)
    if scales is None:
        return gaps_between(np.stack([search.functions for search in searches], axis=1), sizes)
    return Gaps(np.array([search.best for search in searches], np.float64), scales[:, None] * 1.0)


def _word_type(n: int, n_cells: int) -> np.dtype:
    """Choose the unsigned type that holds one band, a bit a row: wider for more rows or cells."""
    ideal_height = max(0.7 * n**0.5 if n > _MOST_FOR_BYTES else 0, n_cells / 2)
    for size in (1, 2, 4):
        if ideal_height < 12 * size:  # Halfway between this word's bits and the next one's.
            return np.dtype(f"<u{size}")
    return np.dtype("<u8")


def _pad_to_words(columns: np.ndarray, word: np.dtype, padding: int) -> np.ndarray:
    """Pad a (columns, rows) array until the rows are a multiple of the bits in a `word`."""
    width, n = columns.shape
    height = 8 * word.itemsize
    if n % height == 0:
        return columns
    padded = np.empty((width, -(-n // height) * height), columns.dtype)
    padded[:, :n] = columns
    padded[:, n:] = padding
    return padded


def _pack_bits(columns: np.ndarray, word: np.dtype) -> np.ndarray:
    """Pack a (columns, rows) array into (bands, columns) words, with a bit set for each nonzero."""
    bits = np.packbits(columns.reshape(-1), bitorder="little")
    return np.ascontiguousarray(bits.view(word).reshape(len(columns), -1).T)


def _bits_below_edges(ordered: np.ndarray, word: np.dtype, n_cells: int) -> np.ndarray:
    """Return, for each c from 0 to `n_cells`, bit masks of the sorted rows whose cell is below c.

    `ordered` has the cells, as (columns, rows). The result is (n_cells + 1, bands, columns).
    """
    cells = _pad_to_words(ordered, word, n_cells)
    below = np.empty((n_cells + 1, cells.shape[1] // (8 * word.itemsize), len(cells)), word)
    below[0] = 0
    for shift in range(n_cells.bit_length()):  # Compare the low bits first.
        bit = 1 << shift
        clear = ~_pack_bits(cells & bit, word)
        higher = below[bit : 2 * bit]
        np.bitwise_or(below[: len(higher)], clear, out=higher)
        below[1:bit] &= clear
    return below


class _GapSearch:
    """A branch-and-bound search for each column's widest gap in one scheme.

    The result is `best`: whole numbers, times `scale`, if there is a scale, and else floats.
    """

    def __init__(self, sizes: np.ndarray, scale: int | None, width: int) -> None:
        self._sizes = sizes
        self._scale = scale
        self.best = np.zeros(width, np.float64 if scale is None else np.min_scalar_type(scale))
        self.functions = np.zeros((2, width))  # With floats, the highest and lowest at `best`.

    def run(
        self, below: np.ndarray, after: np.ndarray, ends: np.ndarray | None, edges: np.ndarray
    ) -> None:
        """Search all the bands of rows, and leave each column's widest gap in `best`.

        `below` has a bit for each row below each cell edge, and `after` counts those rows up to
        each band's end; both are (cell edges, bands, columns). `ends` has a bit for each row that
        ends a run, unless all do. The scheme's slices are cut at the cells `edges`.
        """
        counts = counts_by_slice(after, edges)
        last_bit = 1 << (8 * below.itemsize - 1)
        highest, lowest = self._update_best(
            counts, None if ends is None else ends >= last_bit, None
        )
        highest[1:] -= lowest[:-1]  # This bounds the gap inside each band.
        may_win = highest > self.best
        chosen = np.flatnonzero(may_win if ends is None else may_win & (ends > 0))
        step = max(16, _ENTERED_AT_ONCE // len(counts))
        for start in range(0, len(chosen), step):
            part = chosen[start : start + step]
            words = np.array([below[edge].take(part) for edge in edges])
            bands = Bands(
                rows=words[1:] ^ words[:-1],
                after=counts.reshape(len(counts), -1).take(part, axis=1),
                ends=None if ends is None else ends.take(part),
                columns=part % len(self.best),
            )
            self._search_rows(bands if below.itemsize == 1 else self._promising_bytes(bands))

    def _promising_bytes(self, bands: Bands) -> Bands:
        """Split bands into bytes of 8 rows, and return those that may still beat the widest gap.

        The gaps at the bytes' ends raise `best` on the way.
        """
        rows = _split_into_bytes(bands.rows)
        ends = None if bands.ends is None else _split_into_bytes(bands.ends)
        in_byte = np.bitwise_count(rows)
        counts = np.empty((len(rows), rows.shape[1] + 1, rows.shape[2]), bands.after.dtype)
        counts[:, -1] = bands.after
        for byte in reversed(range(rows.shape[1])):
            np.subtract(counts[:, byte + 1], in_byte[:, byte], out=counts[:, byte])
        is_end = None
        if ends is not None:
            is_end = np.r_[np.zeros_like(ends[:1], bool), ends >= _LAST_BIT_OF_BYTE]
        highest, lowest = self._update_best(counts, is_end, bands.columns)
        may_win = highest[1:] - lowest[:-1] > self.best.take(bands.columns)
        chosen = np.flatnonzero(may_win if ends is None else may_win & (ends > 0))
        return Bands(
            rows=rows.reshape(len(rows), -1).take(chosen, axis=1),
            after=counts.reshape(len(rows), -1).take(chosen + rows.shape[2], axis=1),
            ends=None if ends is None else ends.take(chosen),
            columns=bands.columns.take(chosen, mode="wrap"),
        )

    def _search_rows(self, bands: Bands) -> None:
        """Measure the gap after each row of these one-byte bands, and keep the widest in `best`."""
        counts = bands.after[:, None] - np.bitwise_count(bands.rows[:, None] & ~_PREFIX_MASKS)
        is_end = None if bands.ends is None else (bands.ends & _PREFIX_MASKS) > (_PREFIX_MASKS >> 1)
        self._update_best(counts, is_end, bands.columns)

    def _update_best(
        self, counts: np.ndarray, is_end: np.ndarray | None, columns: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Raise `best` to the gaps that `counts` show, and return the highest and lowest function.

        `counts` is (slices, positions, columns): each slice's rows up to each position. Only
        positions that end a run raise `best`. `is_end` flags them, and `columns` gives the column
        of each entry along the last axis; None means all.
        """
        if self._scale is not None:
            highest, lowest = scaled_envelopes(counts, self._sizes[:, 0], self._scale)
        else:
            sizes = self._sizes
            if columns is not None and sizes.shape[1] > 1:
                sizes = sizes.take(columns, axis=1)
            highest, lowest = envelopes(counts, sizes[:, None])
        gaps = highest - lowest
        if is_end is not None:
            gaps *= is_end
        if columns is None:
            self.best[:] = gaps.max(axis=0)
        else:
            np.maximum.at(self.best, columns, gaps.max(axis=0).astype(self.best.dtype))
        if self._scale is None:
            if columns is None:
                columns = np.arange(len(self.best))
            winners = np.flatnonzero((gaps == self.best.take(columns)) & (gaps > 0))
            functions = highest.take(winners), lowest.take(winners)
            self.functions[:, columns.take(winners, mode="wrap")] = functions
        return highest, lowest


def _split_into_bytes(words: np.ndarray) -> np.ndarray:
    """Split words of shape (..., bands) into bytes of shape (..., bytes of a word, bands)."""
    return np.ascontiguousarray(words.view(np.uint8).reshape(*words.shape, -1).swapaxes(-1, -2))
