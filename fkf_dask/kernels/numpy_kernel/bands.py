"""Sorted columns in NumPy: bound the gap in each band of rows, and enter only a few bands.

A band is one word, with a bit for each row, so a slice's rows in it are counted at once.
Distribution functions never fall, so within a band the gap is at most the highest function at its
end minus the lowest at its start. A band that cannot beat a gap already seen is skipped. The others
are split into bytes, which are bounded in the same way, and those that remain into rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.exact import Gaps, envelopes, gaps_between, scaled_envelopes
from fkf_dask.kernels.layout import Layout, in_slices

_ENTERED_AT_ONCE = 2**16  # Bands times slices.
_MOST_FOR_BYTES = 800  # Rows. Up to here a band is a byte, which saves the middle step.
_UP_TO = (2 ** np.arange(1, 9) - 1).astype(np.uint8)[:, None]


class Bands(NamedTuple):
    """Bands of one scheme, along the last axis."""

    rows: np.ndarray  # For each slice, a word with a bit for each of its rows.
    after: np.ndarray  # For each slice, its rows up to the band's end.
    ends: np.ndarray | None  # A bit for each row that ends a run. None if all do.
    columns: np.ndarray


def band_gaps(
    ordered: np.ndarray, run_ends: np.ndarray, layout: Layout, observed: Sequence[np.ndarray] | None
) -> Gaps:
    """The statistics of columns as `sort_cells` returns them.

    `observed` holds each slice's size in each column, if missing values are omitted.
    """
    width, n = ordered.shape
    height = max(0.7 * n**0.5 if n > _MOST_FOR_BYTES else 0, layout.n_cells / 2)
    word = np.dtype(f"<u{next((size for size in (1, 2, 4) if height < 12 * size), 8)}")
    below = _below_edges(ordered, word, layout.n_cells)
    ends = None if run_ends.all() else _words(_padded(run_ends, word, False), word)
    after = np.bitwise_count(below).astype(layout.counter, copy=False)
    if width < 64:
        np.cumsum(after, axis=1, out=after)
    for band in range(1, after.shape[1] if width >= 64 else 0):
        after[:, band] += after[:, band - 1]
    sizes, scales = (observed, None) if observed else (layout.sizes, layout.scales)
    found = []
    for scheme, edges in enumerate(layout.edges):
        search = _Search(sizes[scheme], None if scales is None else int(scales[scheme]), width)
        search.through(below, after, ends, edges)
        found.append(search)
    if scales is None:
        return gaps_between(np.stack([search.functions for search in found], axis=1), sizes)
    return Gaps(np.array([search.best for search in found], np.float64), scales[:, None] * 1.0)


def _padded(columns: np.ndarray, word: np.dtype, padding: int) -> np.ndarray:
    width, n = columns.shape
    if n % (height := 8 * word.itemsize) == 0:
        return columns
    padded = np.empty((width, -(-n // height) * height), columns.dtype)
    padded[:, :n], padded[:, n:] = columns, padding
    return padded


def _words(columns: np.ndarray, word: np.dtype) -> np.ndarray:
    """A bit for each value that is not 0, by band and column."""
    bits = np.packbits(columns.reshape(-1), bitorder="little")
    return np.ascontiguousarray(bits.view(word).reshape(len(columns), -1).T)


def _below_edges(ordered: np.ndarray, word: np.dtype, n_cells: int) -> np.ndarray:
    """A bit for each row whose cell lies below an edge: (edges, bands, columns)."""
    cells = _padded(ordered, word, n_cells)
    below = np.empty((n_cells + 1, cells.shape[1] // (8 * word.itemsize), len(cells)), word)
    below[0] = 0
    for bit in (1 << place for place in range(n_cells.bit_length())):  # Compare the low bits first.
        clear = ~_words(cells & bit, word)
        higher = below[bit : 2 * bit]
        np.bitwise_or(below[: len(higher)], clear, out=higher)
        below[1:bit] &= clear
    return below


class _Search:
    """One scheme's widest gaps: in whole numbers if there is a `scale`, and else in floats."""

    def __init__(self, sizes: np.ndarray, scale: int | None, width: int) -> None:
        self._sizes, self._scale = sizes, scale
        self.best = np.zeros(width, np.float64 if scale is None else np.min_scalar_type(scale))
        self.functions = np.zeros((2, width))  # With floats, the highest and lowest at `best`.

    def through(
        self, below: np.ndarray, after: np.ndarray, ends: np.ndarray | None, edges: np.ndarray
    ) -> None:
        counts = in_slices(after, edges)
        last_bit = 1 << 8 * below.itemsize - 1
        highest, lowest = self._reach(counts, None if ends is None else ends >= last_bit, None)
        highest[1:] -= lowest[:-1]
        may_win = highest > self.best
        chosen = np.flatnonzero(may_win if ends is None else may_win & (ends > 0))
        step = max(16, _ENTERED_AT_ONCE // len(counts))
        for part in (chosen[start : start + step] for start in range(0, len(chosen), step)):
            words = np.array([below[edge].take(part) for edge in edges])
            bands = Bands(
                rows=words[1:] ^ words[:-1],
                after=counts.reshape(len(counts), -1).take(part, axis=1),
                ends=None if ends is None else ends.take(part),
                columns=part % len(self.best),
            )
            self._enter_bytes(bands if below.itemsize == 1 else self._likely_bytes(bands))

    def _likely_bytes(self, bands: Bands) -> Bands:
        rows = _bytes(bands.rows)
        ends = None if bands.ends is None else _bytes(bands.ends)
        passed = np.bitwise_count(rows)
        counts = np.empty((len(rows), rows.shape[1] + 1, rows.shape[2]), bands.after.dtype)
        counts[:, -1] = bands.after
        for at in reversed(range(rows.shape[1])):
            np.subtract(counts[:, at + 1], passed[:, at], out=counts[:, at])
        counted = None if ends is None else np.r_[np.zeros_like(ends[:1], bool), ends >= 128]
        highest, lowest = self._reach(counts, counted, bands.columns)
        may_win = highest[1:] - lowest[:-1] > self.best.take(bands.columns)
        chosen = np.flatnonzero(may_win if ends is None else may_win & (ends > 0))
        return Bands(
            rows=rows.reshape(len(rows), -1).take(chosen, axis=1),
            after=counts.reshape(len(rows), -1).take(chosen + rows.shape[2], axis=1),
            ends=None if ends is None else ends.take(chosen),
            columns=bands.columns.take(chosen, mode="wrap"),
        )

    def _enter_bytes(self, bands: Bands) -> None:
        counts = bands.after[:, None] - np.bitwise_count(bands.rows[:, None] & ~_UP_TO)
        counted = None if bands.ends is None else bands.ends & _UP_TO > _UP_TO >> 1
        self._reach(counts, counted, bands.columns)

    def _reach(
        self, counts: np.ndarray, counted: np.ndarray | None, columns: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The envelopes of `counts`, (slices, places, columns). `counted` places raise `best`."""
        if self._scale is not None:
            highest, lowest = scaled_envelopes(counts, self._sizes[:, 0], self._scale)
        else:
            sizes = self._sizes
            if columns is not None and sizes.shape[1] > 1:
                sizes = sizes.take(columns, axis=1)
            highest, lowest = envelopes(counts, sizes[:, None])
        gaps = highest - lowest
        if counted is not None:
            gaps *= counted
        if columns is None:
            self.best[:] = gaps.max(axis=0)
        else:
            np.maximum.at(self.best, columns, gaps.max(axis=0).astype(self.best.dtype))
        if self._scale is None:
            own = np.arange(len(self.best)) if columns is None else columns
            at = np.flatnonzero((gaps == self.best.take(own)) & (gaps > 0))
            self.functions[:, own.take(at, mode="wrap")] = highest.take(at), lowest.take(at)
        return highest, lowest


def _bytes(words: np.ndarray) -> np.ndarray:
    """(..., bands) as (..., bytes of a word, bands)."""
    return np.ascontiguousarray(words.view(np.uint8).reshape(*words.shape, -1).swapaxes(-1, -2))
