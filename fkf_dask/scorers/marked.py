"""Scorers in which sums of marks take the place of the slices' distribution functions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.arrays import is_sparse, missing_counts
from fkf_dask.kernels.backend import kernel_module
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.low_cardinality import levels_of
from fkf_dask.kernels.marks import Marks, SortedRows, as_scores, sort_with_merged_zeros
from fkf_dask.kernels.numpy_kernel.marked import running_sums
from fkf_dask.scorers.base import MISSING_REFUSED, BlockScorer
from fkf_dask.scorers.groups import GroupScorer
from fkf_dask.slicing.groups import Grouping

_PANEL_VALUES = 2**18
_COPYING = 0.25  # The share of their memory that marks take again while they are arranged.


def marks_bytes(n: int, sizes: Sequence[Sequence[Sequence[int]]]) -> int:
    """Return the least memory in which `n` rows can be scored by marks, before any are made.

    `sizes` has the sizes of the slices, for each target and scheme.
    """
    each = [
        _resident_bytes(n, sum(map(len, schemes)) - len(schemes), len(schemes)) for schemes in sizes
    ]
    return int(sum(each) + _COPYING * max(each))


def _resident_bytes(n: int, n_slices: int, n_schemes: int) -> int:
    """Return the memory of one target's marks, by slice and again as a kernel arranges them."""
    return 8 * (n + 1) * (2 * n_slices + n_schemes)


class MarksScorer(BlockScorer):
    """The fused Kolmogorov statistic of one target that is adjusted for covariates.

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
        self.resident_bytes = _resident_bytes(marks.n, len(marks.by_slice), len(marks.schemes))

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
        records["missing"] = missing_counts(panel)
        if self.alternative != "both":
            ordered = sort_with_merged_zeros(panel)
            rows = ordered.rows.astype(np.intp)
            records["score"] = _group_gaps(self.marks, ordered, rows, self.alternative).score
            return
        gaps = None if is_sparse(panel) else self._gaps_without_sorting(panel)
        if gaps is None:
            gaps = kernel_module(self.kernel, self.options.kernel).marked_gaps(panel, self.marks)
        records["score"] = as_scores(gaps.sum(axis=0), self.marks.scale)
        if self.options.per_scheme:
            records["parts"] = as_scores(gaps, self.marks.scale).T

    def _gaps_without_sorting(self, panel: np.ndarray) -> np.ndarray | None:
        """Return the widest gaps, by scheme and column, if the panel has few values; else None.

        The sum of the marks at each distinct value is then a product of matrices.
        """
        if (levels := levels_of(panel, self.layout)) is None:
            return None
        matches = [panel == level if level == level else panel != panel for level in levels]
        if sum(map(np.count_nonzero, matches)) < panel.size:  # The levels came from a sample.
            return None
        table = self.marks.by_slice[:, :-1]
        sums = np.zeros((len(levels), len(table), panel.shape[1]))
        for level, is_level in enumerate(matches[:-1]):
            sums[level + 1] = sums[level] + table @ is_level.astype(np.float64)
        schemes = (sums[:, slices] for slices in self.marks.schemes)
        return np.array([(s.max(1, initial=0) - s.min(1, initial=0)).max(0) for s in schemes])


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
        super().score(panel, records)
        ordered = sort_with_merged_zeros(panel)
        rows = ordered.rows.astype(np.intp)
        for marks, group_records in zip(self.marks, records.T, strict=True):
            gaps = _group_gaps(marks, ordered, rows, self.direction)
            for name, values in zip(("score", "threshold", "direction"), gaps, strict=True):
                group_records[name] = values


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
    reached = np.flatnonzero(sums == extremes)
    thresholds = ordered.values[reached[np.searchsorted(reached, starts)]]
    has_gap = scores > 0
    return _GroupGaps(
        scores, np.where(has_gap, thresholds, np.nan), np.where(rises, 1, -1) * has_gap
    )
