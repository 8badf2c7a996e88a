"""Put a column's values and the response into a few bins, which are narrow at the ends.

With covariates, the rows are also put into *strata*, within which the fitted response is alike.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.arrays import missing_counts
from fkf_dask.kernels.legendre import scores_of_runs
from fkf_dask.kernels.numpy_kernel.marked import ordered_rows
from fkf_dask.kernels.numpy_kernel.smooth import parts_to_sort
from fkf_dask.kernels.numpy_kernel.smooth_runs import Runs
from fkf_dask.scorers.smooth.missing import Omitted
from fkf_dask.slicing.smooth_marks import SmoothMarks

N_BINS = 12
_UNEVEN = 0.15
_TINY = 1e-300


def _bins_of(middles: np.ndarray) -> np.ndarray:
    """Return the bin of each run, from the middle of its stretch of the distribution function."""
    return np.minimum(np.arccos(1 - 2 * middles) * (N_BINS / np.pi), N_BINS - 1).astype(np.intp)


def _ordered_bins(kinds: np.ndarray) -> np.ndarray:
    """Return each row's bin, from 0 up and with none empty, given its place in the response."""
    sizes = np.bincount(kinds)
    bins = _bins_of((sizes.cumsum() - sizes / 2) / len(kinds))
    return np.unique(bins[kinds], return_inverse=True)[1]


class BinnedResponse(NamedTuple):
    """A target's rows by stratum and by bin of the response."""

    marks: SmoothMarks
    strata: np.ndarray  # Of each row.
    cells: np.ndarray  # Each row's stratum and bin, as one number.
    counts: np.ndarray  # (strata, bins)
    means: np.ndarray | None  # (strata, bins, marks). None for plain classes.
    peak: float  # The greatest squared length of a row's marks.
    #: (strata, marks, marks): the mean cross-products of a row's marks. None for plain classes.
    by_stratum: np.ndarray | None = None

    @classmethod
    def of(cls, marks: SmoothMarks) -> "BinnedResponse":
        """Bin a target's rows. A class is a bin by itself."""
        n = len(marks.kinds)
        bins = marks.kinds
        if marks.events is not None:  # Censored rows have other marks than events at their times.
            bins = np.empty(n, np.intp)
            bins[marks.events] = _ordered_bins(marks.kinds[marks.events])
            bins[~marks.events] = _ordered_bins(marks.kinds[~marks.events])
            bins[~marks.events] += bins[marks.events].max() + 1
        elif marks.is_ordered:
            bins = _ordered_bins(marks.kinds)
        if marks.values is None:
            peak = (1 - marks.sizes.min() / n) ** 2 * marks.class_scales.max() ** 2
            return cls(marks, np.broadcast_to(np.uint8(0), n), bins, marks.sizes[None], None, peak)
        strata = np.zeros(n, np.uint8) if marks.strata is None else marks.strata
        shape = (int(strata.max()) + 1, int(bins.max()) + 1)
        cells = np.ravel_multi_index((strata, bins), shape).astype(np.int32)
        counts = np.bincount(cells, minlength=shape[0] * shape[1])
        sums = np.transpose([np.bincount(cells, mark, len(counts)) for mark in marks.values.T])
        means = (sums / np.maximum(counts, 1)[:, None]).reshape(*shape, -1)
        parts = (marks.values[strata == stratum] for stratum in range(shape[0]))
        by_stratum = np.array([part.T @ part / len(part) for part in parts])
        peak = (marks.values**2).sum(axis=1).max()
        return cls(marks, strata, cells, counts.reshape(shape), means, peak, by_stratum)

    @property
    def covariance(self) -> np.ndarray:
        """The marks' cross-products, over all rows."""
        assert self.by_stratum is not None
        return np.tensordot(self.counts.sum(axis=1), self.by_stratum, 1)

    @property
    def evened(self) -> np.ndarray:
        """What the chi-squared law takes `by_stratum` to be: `covariance`, scaled for each."""
        assert self.by_stratum is not None
        shares = np.trace(self.by_stratum, axis1=1, axis2=2) / np.trace(self.covariance)
        return shares[:, None, None] * self.covariance

    @property
    def is_uneven(self) -> bool:
        """Whether the marks of some stratum vary in much other directions than the rest do."""
        if self.by_stratum is None:
            return False
        evened = self.evened
        differences = np.linalg.norm(self.by_stratum - evened, axis=(1, 2))
        return bool((differences > _UNEVEN * np.linalg.norm(evened, axis=(1, 2))).any())

    def observed_counts(self, omitted: Omitted | None) -> np.ndarray:
        """Return the `counts` of each column's observed rows; one array for all, if none is out."""
        if omitted is None:
            return self.counts[None]
        return self.counts - omitted.counts(self.cells, self.counts.size).reshape(
            -1, *self.counts.shape
        )


@lru_cache(maxsize=2)
def untied_counts(n: int) -> np.ndarray:
    """Return what `binned_columns` gives for one untied column, with a single stratum."""
    return np.bincount(_bins_of((np.arange(n) + 0.5) / n), minlength=N_BINS)[None, :, None]


def binned_columns(panel: Any, strata: np.ndarray, omit: bool) -> np.ndarray:
    """Count the rows of a dense or CSC panel, by column, bin of the column's values and stratum."""
    sizes = np.bincount(strata)
    with_blank = np.append(strata, len(sizes))
    counts = np.zeros((panel.shape[1], N_BINS, len(sizes)))
    for part, values in parts_to_sort(panel):
        ordered = ordered_rows(values)
        runs = Runs.of(ordered, len(strata), missing_counts(values) > 0 if omit else None)
        low, high = runs.stretches()
        width = values.shape[1]
        slots = np.repeat(np.arange(width) * N_BINS, np.diff(runs.starts)) + _bins_of(
            (low + high) / 2
        )
        if len(sizes) == 1:
            counts[part, :, 0] = np.bincount(slots, runs.lengths, width * N_BINS).reshape(width, -1)
            continue
        of_entries = (slots * (len(sizes) + 1)).repeat(
            np.diff(runs.firsts, append=len(ordered.rows))
        )
        of_entries += with_blank.take(ordered.rows)
        of_part = np.bincount(of_entries, minlength=width * N_BINS * (len(sizes) + 1))
        of_part = of_part.reshape(width, N_BINS, -1)[..., :-1]
        if runs.zeros is not None:
            of_part[np.arange(width), slots[runs.zeros] % N_BINS] += sizes - of_part.sum(axis=1)
        counts[part] = of_part
    return counts


def binned_amounts(
    products: np.ndarray, counts: np.ndarray, response: BinnedResponse
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `amounts` and the `row_counts` that `correction_for` takes, and an excess.

    That is the factor by which the strata give T more variance than the chi-squared law does.
    `products` is (m, scores, marks), and `counts` comes from `binned_columns`.
    """
    lengths = counts.sum(axis=-1)
    filled = np.argsort(lengths == 0, axis=1, kind="stable")[:, : (lengths > 0).sum(axis=1).max()]
    counts = np.take_along_axis(counts, filled[..., None], axis=1).mT
    scores = scores_of_runs(counts.sum(axis=1))[:, None]
    sizes = np.maximum(counts.sum(axis=-1), 1)[..., None, None]
    scores = scores - counts[:, :, None] @ scores / sizes
    by_mark = scores @ products[:, None]
    marks = response.marks
    if response.means is None or response.by_stratum is None:
        amounts = np.zeros((*counts.shape, len(marks.sizes)))
        amounts[..., -marks.width :] = by_mark * marks.class_scales
        return amounts, counts, np.ones(len(counts))
    of_scores = _overlaps((scores * counts[..., None]).mT @ scores)
    actual, assumed = (
        (of_scores * _overlaps(of_marks)).sum(axis=(1, 2))
        for of_marks in (response.by_stratum, response.evened)
    )
    return by_mark @ response.means.mT, counts, np.maximum(actual / np.maximum(assumed, _TINY), 1)


def _overlaps(matrices: np.ndarray) -> np.ndarray:
    """Return the inner product of each pair of strata's matrices, which lie along the last axes."""
    flat = matrices.reshape(*matrices.shape[:-2], -1)
    return flat @ flat.mT
