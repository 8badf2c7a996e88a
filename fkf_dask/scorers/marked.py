"""Scorers in which sums of marks take the place of the slices' distribution functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.arrays import is_sparse, missing_counts
from fkf_dask.kernels.backend import kernel_module
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.low_cardinality import levels_of
from fkf_dask.kernels.marks import Marks, as_scores, without_zeros
from fkf_dask.kernels.numpy_kernel.marked import running_sums
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.scorers.groups import GroupScorer
from fkf_dask.scorers.kolmogorov import REFUSAL

_PANEL_VALUES = 2**18


class MarksScorer(BlockScorer):
    def __init__(
        self, layout: Layout, marks: Marks, used: np.ndarray, options: ScoreOptions, kernel: str
    ) -> None:
        super().__init__(used, len(layout.edges) if options.per_scheme else 0)
        self.layout, self.marks, self.options, self.kernel = layout, marks, options, kernel
        self.refusal = REFUSAL if options.missing == "raise" else None
        self.resident_bytes = 2 * marks.by_slice.nbytes + 8 * marks.n * len(marks.schemes)

    def identity(self) -> tuple[Any, ...]:
        return ("marks", self.options.missing, self.marks.by_slice, self.marks.firsts)

    def panel_width(self, stored_rows: float) -> int:
        return int(_PANEL_VALUES // (stored_rows + 1) // 16 * 16 or 16)

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        each = 112 * (stored_rows + 5) + 160 * len(self.marks.by_slice)
        return int(width * each + 1.25 * self.resident_bytes) + 32 * self.n_rows + 2**23

    def score(self, panel: Any, records: np.ndarray) -> None:
        if is_sparse(panel) or (gaps := self._by_levels(panel)) is None:
            gaps = kernel_module(self.kernel, self.options.kernel).marked_gaps(panel, self.marks)
        records["score"] = as_scores(gaps.sum(axis=0), self.marks.scale)
        records["missing"] = missing_counts(panel)
        if self.options.per_scheme:
            records["parts"] = as_scores(gaps, self.marks.scale).T

    def _by_levels(self, panel: np.ndarray) -> np.ndarray | None:
        """With few distinct values, each one's marks are a product of matrices. Else None."""
        if (levels := levels_of(panel, self.layout)) is None:
            return None
        hits = [panel == level if level == level else panel != panel for level in levels]
        if sum(map(np.count_nonzero, hits)) < panel.size:  # The levels came from a sample.
            return None
        table = self.marks.by_slice[:, :-1]
        sums = np.zeros((len(levels), len(table), panel.shape[1]))
        for at, own in enumerate(hits[:-1]):
            sums[at + 1] = sums[at] + table @ own.astype(np.float64)
        parts = (sums[:, scheme] for scheme in self.marks.schemes)
        return np.array([(own.max(1, initial=0) - own.min(1, initial=0)).max(0) for own in parts])


class AdjustedGroupScorer(GroupScorer):
    """The means and the shares of zeros stay unadjusted."""

    def __init__(self, marks: Sequence[Marks], *arguments: Any) -> None:
        """Each group's `marks` are of all the rows, with the group as the second slice."""
        super().__init__(*arguments)
        self.marks, self.resident_bytes = marks, sum(own.by_slice.nbytes for own in marks)

    def identity(self) -> tuple[Any, ...]:
        return (*super().identity(), *(own.by_slice for own in self.marks))

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        own = int(112 * width * (stored_rows + 1)) + self.resident_bytes
        return own + super().workspace(width, stored_rows, itemsize)

    def score(self, panel: Any, records: np.ndarray) -> None:
        super().score(panel, records)
        ordered = without_zeros(panel)
        rows, starts = ordered.rows.astype(np.intp), ordered.starts[:-1]
        for marks, own in zip(self.marks, records.T, strict=True):
            sums = running_sums(marks.by_slice[0], ordered, rows) * ordered.ends
            down, up = np.maximum.reduceat(sums, starts), 0 - np.minimum.reduceat(sums, starts)
            scores = as_scores(np.stack([up, down]), marks.scale)
            rises = scores[0] >= scores[1] if self.direction == "both" else self.direction == "up"
            own["score"] = np.where(rises, *scores)
            hits = np.flatnonzero(
                sums == np.repeat(np.where(rises, -up, down), np.diff(ordered.starts))
            )
            places = ordered.values[hits[np.searchsorted(hits, starts)]]
            own["threshold"] = np.where(apart := own["score"] > 0, places, np.nan)
            own["direction"] = np.where(rises, 1, -1) * apart
