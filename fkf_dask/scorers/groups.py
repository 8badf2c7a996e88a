"""Each group's two-sample Kolmogorov statistic, against the rest or a reference, from one sort."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.arrays import has_missing
from fkf_dask.kernels.nonzeros import Entries, GroupLeads, entries_of, sort_entries
from fkf_dask.scorers.base import MISSING_REFUSED, BlockScorer, copy_fields
from fkf_dask.scorers.multi_response import ManyScorer
from fkf_dask.slicing.groups import Grouping
from fkf_dask.slicing.schemes import Slicing

_CACHED_VALUES = 2**16
_HUGE_MEAN = 1e9
#: The fields of a group's record that describe a feature. Each is a column of the table.
DESCRIPTIONS = ("direction", "threshold", "mean", "mean_other", "nonzero", "nonzero_other")


class GroupScorer(BlockScorer):
    """Scores every group at once, and describes how each column differs in it."""

    extra_fields: tuple[tuple[Any, ...], ...] = tuple(
        (name, "i1" if name == "direction" else "<f8") for name in DESCRIPTIONS
    )

    def __init__(self, grouping: Grouping, options: ScoreOptions, kernel: str) -> None:
        n_groups = len(grouping.classes)
        self.groups = grouping.group_of_row.astype(np.int32)
        super().__init__(np.ones(len(self.groups), bool), n_targets=n_groups)
        self.against_rest = grouping.reference is None
        self.direction = grouping.direction
        #: The rows of each group, and last those that are only compared with.
        self.sizes = np.bincount(self.groups[self.groups >= 0], minlength=n_groups + 1)
        self.all_missing = int(self.sizes.sum())
        self.options = options
        self.kernel = kernel
        self.refusal = MISSING_REFUSED if options.missing == "raise" else None
        # Rows of a last class that is too small to score have the number it would have as a group.
        unscored = np.setdiff1d(np.arange(len(grouping.slicing.sizes[0])), grouping.classes)
        self._omits_last_class = self.against_rest and unscored.tolist() == [n_groups]

    def identity(self) -> tuple[Any, ...]:
        parts = ("groups", self.options.missing, self.against_rest, self.direction, self.groups)
        return (*parts, "without the last") if self._omits_last_class else parts

    def can_resume(self, records: np.ndarray) -> bool:
        """Return False for a group's huge mean, which spoilt `mean_other` in release 0.2.0."""
        return not (self.against_rest and (np.abs(records["mean"]) > _HUGE_MEAN).any())

    def panel_width(self, stored_rows: float) -> int:
        least = 8 if stored_rows == self.n_rows else 1  # A row of fewer wastes its cache line.
        return max(least, int(_CACHED_VALUES // (stored_rows + len(self.sizes))))

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        bytes_per_value = 80 if self.kernel == self.options.kernel == "numba" else 224
        return int(bytes_per_value * width * (stored_rows + 4 * len(self.sizes))) + 2**22

    def score(self, panel: Any, records: np.ndarray) -> None:
        self._score_and_sort(panel, records)

    def _score_and_sort(self, panel: Any, records: np.ndarray) -> tuple[Entries, np.ndarray]:
        """Write a panel's records, and return what `sort_entries` gave for it on the way."""
        entries = entries_of(panel, self.groups)
        sizes = observed = np.broadcast_to(self.sizes * 1.0, (len(records), len(self.sizes)))
        if has_missing(entries.values):
            is_missing = np.isnan(entries.values)
            n_missing = entries.tally(is_missing, len(self.sizes))
            records["missing"] = n_missing.sum(axis=1, keepdims=True)
            observed = sizes - n_missing
            if self.options.missing == "omit":
                entries = entries.only(~is_missing)
                sizes = observed
        ordered = sort_entries(entries, len(self.sizes))
        swept = self.routines.sweep_groups(*ordered, sizes, self.against_rest)
        self._record_gaps(swept, sizes, records)
        nonzero = swept.stored if observed is sizes else swept.stored - (sizes - observed)
        self._record_means(swept.sums, nonzero, observed, records)
        return ordered

    def _record_means(
        self, sums: np.ndarray, nonzero: np.ndarray, observed: np.ndarray, records: np.ndarray
    ) -> None:
        """Write the means and the shares that are not zero, from tallies by column and group."""
        observed_others = self._counts_of_others(observed)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            np.divide(sums[:, :-1], observed[:, :-1], out=records["mean"])
            np.divide(self._sums_of_others(sums), observed_others, out=records["mean_other"])
            np.divide(nonzero[:, :-1], observed[:, :-1], out=records["nonzero"])
            np.divide(
                self._counts_of_others(nonzero), observed_others, out=records["nonzero_other"]
            )

    def _counts_of_others(self, counts: np.ndarray) -> np.ndarray:
        """From counts by column and group, return those of the rows each is compared with."""
        if not self.against_rest:
            return counts[:, -1:]
        return counts.sum(axis=1, keepdims=True) - counts[:, :-1]

    def _sums_of_others(self, sums: np.ndarray) -> np.ndarray:
        """From sums of values by column and group, return those of the rows each is compared with.

        The groups before and after each are added up, in order. The total less the group's own sum
        would lose them to one infinite or huge value inside it.
        """
        if not self.against_rest:
            return sums[:, -1:]
        others = sums[:, :0:-1].cumsum(axis=1)[:, ::-1]
        others[:, 1:] += sums[:, :-2].cumsum(axis=1)
        return others

    def _record_gaps(self, swept: GroupLeads, sizes: np.ndarray, records: np.ndarray) -> None:
        """Write each group's score, and the threshold and direction of its widest gap."""
        # A group whose values are higher has the lower distribution function.
        down = swept.highest[:, :-1]
        up = 0 - swept.lowest[:, :-1]
        rises = up >= down if self.direction == "both" else self.direction == "up"
        gaps = np.where(rises, up, down)
        pairs = np.maximum(1, sizes[:, :-1] * self._counts_of_others(sizes))
        np.divide(gaps, pairs, out=records["score"])
        thresholds = np.where(rises, swept.lowest_at[:, :-1], swept.highest_at[:, :-1])
        has_gap = gaps > 0
        records["threshold"] = np.where(has_gap, thresholds, np.nan)
        records["direction"] = (np.int8(2) * rises - np.int8(1)) * has_gap


class OneGroupScorer(BlockScorer):
    """Scores and describes a single group, from its slicing, with one record for each column."""

    extra_fields = GroupScorer.extra_fields

    def __init__(self, slicing: Slicing, options: ScoreOptions, kernel: str) -> None:
        grouping = Grouping(slicing, np.array([1]), 0, slicing.alternative)
        self._scorer = GroupScorer(grouping, options, kernel)
        super().__init__(np.ones(len(slicing.used), bool))
        self.kernel = kernel
        self.refusal = self._scorer.refusal

    def identity(self) -> tuple[Any, ...]:
        return self._scorer.identity()

    def panel_width(self, stored_rows: float) -> int:
        return self._scorer.panel_width(stored_rows)

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        return self._scorer.workspace(width, stored_rows, itemsize)

    def score(self, panel: Any, records: np.ndarray) -> None:
        self._scorer.score(panel, records[:, None])


class RescoredGroupScorer(BlockScorer):
    """Describes every group as the filter's `describer` does, but scores it by another method.

    `scorers` has that method's scorer for each group.
    """

    def __init__(self, describer: GroupScorer, scorers: Sequence[BlockScorer]) -> None:
        self.extra_fields = (*describer.extra_fields, *scorers[0].extra_fields)
        super().__init__(np.ones(describer.n_rows, bool), n_targets=len(scorers))
        self._describer = describer
        self._many = ManyScorer(scorers, self.n_rows)
        self.all_missing = describer.all_missing
        self.kernel = describer.kernel
        self.refusal = scorers[0].refusal or describer.refusal

    def identity(self) -> tuple[Any, ...]:
        return (*self._describer.identity(), *self._many.identity())

    def can_resume(self, records: np.ndarray) -> bool:
        return self._describer.can_resume(records)

    def panel_width(self, stored_rows: float) -> int:
        return max(self._describer.panel_width(stored_rows), self._many.panel_width(stored_rows))

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        each = (
            scorer.workspace(min(width, scorer.panel_width(stored_rows)), stored_rows, itemsize)
            for scorer in (self._describer, self._many)
        )
        return sum(each) + width * self.dtype.itemsize

    def score(self, panel: Any, records: np.ndarray) -> None:
        copy_fields(self._describer(panel), records)
        n_missing = records["missing"].copy()
        copy_fields(self._many(panel), records)
        records["missing"] = np.maximum(records["missing"], n_missing)
