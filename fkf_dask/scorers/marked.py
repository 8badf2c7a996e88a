"""Scorers in which sums of marks take the place of the slices' distribution functions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.arrays import has_missing, is_sparse, missing_counts
from fkf_dask.kernels.exact import Ceilings
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.levels import LevelSums, level_sums
from fkf_dask.kernels.low_cardinality import levels_of, suits_counting
from fkf_dask.kernels.marks import Marks, SortedRows, as_scores, marks_bytes, sort_with_merged_zeros
from fkf_dask.kernels.nonzeros import entries_of
from fkf_dask.kernels.numpy_kernel.marked import running_sums
from fkf_dask.scorers.base import MISSING_REFUSED, BlockScorer
from fkf_dask.scorers.groups import GroupScorer
from fkf_dask.slicing.groups import Grouping

_PANEL_VALUES = 2**20
_SLICES_A_COLUMN = 8  # The most slices, for each column of a panel, that may get ceilings.
_COPYING = 0.25  # The share of their memory that marks take again while they are arranged.


def least_marks_bytes(n: int, sizes: Sequence[Sequence[Sequence[int]]]) -> int:
    """Return the least memory in which `n` rows can be scored by marks, before any are made.

    `sizes` has the sizes of the slices, for each target and scheme.
    """
    each = [marks_bytes(n, [len(scheme) - 1 for scheme in schemes]) for schemes in sizes]
    return int(sum(each) + _COPYING * max(each))


class MarksScorer(BlockScorer):
    """The fused Kolmogorov statistic of one target with covariates, weights or censored times.

    With an `alternative` of "up" or "down", the target is a group, and only that side counts.
    """

    def __init__(
        self,
        layout: Layout,
        marks: Marks,
        used: np.ndarray,
        options: ScoreOptions,
        kernel: str,
        alternative: str = "both",
    ) -> None:
        super().__init__(used, len(layout.edges) if options.per_scheme else 0)
        self.layout = layout
        self.marks = marks
        self.options = options
        self.kernel = kernel
        self.alternative = alternative
        self.refusal = MISSING_REFUSED if options.missing == "raise" else None
        self.resident_bytes = marks_bytes(marks.n, np.diff(marks.firsts).tolist())
        self._counts_levels = alternative == "both" and suits_counting(layout)
        self.takes_packed = self._counts_levels

    def identity(self) -> tuple[Any, ...]:
        two_sided = ("marks", self.options.missing, self.marks.by_slice, self.marks.firsts)
        return two_sided if self.alternative == "both" else (*two_sided, self.alternative)

    def panel_width(self, stored_rows: float) -> int:
        return int(_PANEL_VALUES // (stored_rows + 1) // 16 * 16 or 16)

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        per_column = 112 * (stored_rows + 5) + 160 * len(self.marks.by_slice)
        marks = (1 + _COPYING) * self.resident_bytes
        return int(width * per_column + marks) + 32 * self.n_rows + 2**23

    def score(self, panel: Any, records: np.ndarray) -> None:
        if (levels := self._sums_by_level(panel)) is not None:
            records["missing"] = levels.counts[:, 0] if levels.has_missing else 0
            self._record_gaps(_gaps_between_levels(levels, self.marks), records)
            return
        records["missing"] = missing_counts(panel)
        if self.alternative == "both":
            self._record_gaps(self.routines.marked_gaps(panel, self.marks), records)
        else:
            ordered = sort_with_merged_zeros(panel)
            rows = ordered.rows.astype(np.intp)
            records["score"] = _group_gaps(self.marks, ordered, rows, self.alternative).score

    def ceilings(self, panel: Any) -> Ceilings | None:
        """Return a bound on each column's score; or None, unless that would spare a sort."""
        if not isinstance(panel, np.ndarray) or levels_of(panel, self.layout) is not None:
            return None
        # The bounds' own table of marks must fit in the room that a sort would have.
        if len(self.marks.by_slice) + len(self.marks.schemes) > _SLICES_A_COLUMN * panel.shape[1]:
            return None
        return self.routines.marked_ceilings(panel, self.layout, self.marks)

    def _sums_by_level(self, panel: Any) -> LevelSums | None:
        """Add up the marks at each distinct value, if the panel has only a few; else None."""
        if is_sparse(panel) or not self._counts_levels:
            return None
        return level_sums(panel, self.marks.by_slice[:, :-1].T, totals=0)

    def _record_gaps(self, gaps: np.ndarray, records: np.ndarray) -> None:
        """Write the scores, from the widest gaps by scheme and column, on the marks' scale."""
        records["score"] = as_scores(gaps.sum(axis=0), self.marks.scale)
        if self.options.per_scheme:
            records["parts"] = as_scores(gaps, self.marks.scale).T


def _gaps_between_levels(levels: LevelSums, marks: Marks) -> np.ndarray:
    """Return the widest gaps, by scheme and column, from the marks' sums at each distinct value."""
    below = np.ascontiguousarray(levels.sums.T).cumsum(axis=1)
    schemes = (below[slices] for slices in marks.schemes)
    return np.array([(s.max(0, initial=0) - s.min(0, initial=0)).max(0) for s in schemes])


class AdjustedGroupScorer(GroupScorer):
    """Scores every group by its marks. The means and the shares of zeros stay unadjusted."""

    def __init__(self, grouping: Grouping, options: ScoreOptions, kernel: str) -> None:
        super().__init__(grouping, options, kernel)
        self.marks = grouping.marks
        self.resident_bytes = sum(marks.by_slice.nbytes for marks in self.marks)

    def identity(self) -> tuple[Any, ...]:
        return (*super().identity(), *(marks.by_slice for marks in self.marks))

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        adjusting = int(112 * width * (stored_rows + 1)) + self.resident_bytes
        return adjusting + super().workspace(width, stored_rows, itemsize)

    def score(self, panel: Any, records: np.ndarray) -> None:
        self._describe(panel, records)
        ordered = sort_with_merged_zeros(panel)
        rows = ordered.rows.astype(np.intp)
        for marks, group_records in zip(self.marks, records.T, strict=True):
            gaps = _group_gaps(marks, ordered, rows, self.direction)
            for name, values in zip(("score", "threshold", "direction"), gaps, strict=True):
                group_records[name] = values

    def _describe(self, panel: Any, records: np.ndarray) -> None:
        """Write the counts of missing values, the means, and the shares that are not zero."""
        super().score(panel, records)


class WeightedGroupScorer(AdjustedGroupScorer):
    """Scores and describes every group, with each row counted by its weight."""

    def __init__(self, grouping: Grouping, options: ScoreOptions, kernel: str) -> None:
        super().__init__(grouping, options, kernel)
        assert grouping.slicing.weights is not None
        self._weights = np.where(self.groups >= 0, grouping.slicing.weights, 0)
        self._totals = np.bincount(np.maximum(self.groups, 0), self._weights, len(self.sizes))

    def identity(self) -> tuple[Any, ...]:
        return (*super().identity(), self._weights)

    def _describe(self, panel: Any, records: np.ndarray) -> None:
        numbers = np.where(self.groups >= 0, np.arange(self.n_rows, dtype=np.int32), -1)
        starts, values, rows = entries_of(panel, numbers)
        shape = (len(records), len(self.sizes))
        slots = np.repeat(np.arange(shape[0]) * shape[1], np.diff(starts)) + self.groups[rows]

        def tally(amounts: np.ndarray) -> np.ndarray:
            return np.bincount(slots, amounts, shape[0] * shape[1]).reshape(shape)

        weights = self._weights[rows]
        observed = np.broadcast_to(self._totals, shape)
        if has_missing(values):
            is_missing = np.isnan(values)
            records["missing"] = tally(is_missing).sum(axis=1, keepdims=True)
            observed = observed - tally(weights * is_missing)
            weights[is_missing] = 0
            values = np.where(is_missing, 0, values)
        self._record_means(tally(weights * values.astype(float)), tally(weights), observed, records)


class _GroupGaps(NamedTuple):
    """For each column, one group's widest gap, the value where it lies, and its sign."""

    score: np.ndarray
    threshold: np.ndarray
    direction: np.ndarray


def _group_gaps(
    marks: Marks, ordered: SortedRows, rows: np.ndarray, alternative: str
) -> _GroupGaps:
    """Find where a group's running sum of marks strays furthest, on either side or on one.

    `rows` are `ordered.rows` as intp, which the caller converts once for all groups.
    """
    starts = ordered.starts[:-1]
    sums = running_sums(marks.by_slice[0], ordered, rows) * ordered.ends
    down = np.maximum.reduceat(sums, starts)
    up = 0 - np.minimum.reduceat(sums, starts)
    up_scores, down_scores = as_scores(np.stack([up, down]), marks.scale)
    rises = up_scores >= down_scores if alternative == "both" else alternative == "up"
    scores: Any = np.where(rises, up_scores, down_scores)
    extremes = np.repeat(np.where(rises, -up, down), np.diff(ordered.starts))
    reached = np.flatnonzero(np.abs(sums - extremes) <= marks.n)  # Each mark is rounded.
    thresholds = ordered.values[reached[np.searchsorted(reached, starts)]]
    has_gap = scores > 0
    return _GroupGaps(
        scores, np.where(has_gap, thresholds, np.nan), np.where(rises, 1, -1) * has_gap
    )
