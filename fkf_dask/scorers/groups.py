"""Each group's two-sample Kolmogorov statistic, against the rest or a reference, from one sort."""

from typing import Any

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.arrays import has_missing
from fkf_dask.kernels.backend import kernel_module
from fkf_dask.kernels.nonzeros import Swept, entries_of, in_order
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.scorers.kolmogorov import REFUSAL

_CACHED_VALUES = 2**16
DESCRIPTIONS = ("direction", "threshold", "mean", "mean_other", "nonzero", "nonzero_other")


class GroupScorer(BlockScorer):
    """Gives a record for each column and group."""

    extra_fields: tuple[tuple[Any, ...], ...] = tuple(
        (name, "i1" if name == "direction" else "<f8") for name in DESCRIPTIONS
    )

    def __init__(
        self,
        groups: np.ndarray,
        count: int,
        rest: bool,
        direction: str,
        options: ScoreOptions,
        kernel: str,
    ) -> None:
        """Rows have a group below `count`; or `count` itself, to be compared with only; or -1."""
        super().__init__(np.ones(len(groups), bool), outcomes=count)
        self.groups, self.rest, self.direction = groups.astype(np.int32), rest, direction
        self.sizes = np.bincount(groups[groups >= 0], minlength=count + 1)
        self.options, self.kernel = options, kernel
        self.refusal = REFUSAL if options.missing == "raise" else None

    def identity(self) -> tuple[Any, ...]:
        return ("groups", self.options.missing, self.rest, self.direction, self.groups)

    def panel_width(self, stored_rows: float) -> int:
        least = 8 if stored_rows == self.n_rows else 1  # A row of fewer wastes its cache line.
        return max(least, int(_CACHED_VALUES // (stored_rows + len(self.sizes))))

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        each = 80 if self.kernel == self.options.kernel == "numba" else 224
        return int(each * width * (stored_rows + 4 * len(self.sizes))) + 2**22

    def score(self, panel: Any, records: np.ndarray) -> None:
        entries = entries_of(panel, self.groups)
        sizes = seen = np.broadcast_to(self.sizes * 1.0, (len(records), len(self.sizes)))
        if has_missing(entries.values):
            absent = entries.tally(missing := np.isnan(entries.values), len(self.sizes))
            records["missing"], seen = absent.sum(axis=1, keepdims=True), sizes - absent
            if self.options.missing == "omit":
                entries, sizes = entries.only(~missing), seen
        kernel = kernel_module(self.kernel, self.options.kernel)
        swept = kernel.sweep_groups(*in_order(entries, len(self.sizes)), sizes, self.rest)
        self._note_gaps(swept, sizes, records)
        nonzero = swept.stored if seen is sizes else swept.stored - (sizes - seen)
        others = self._of_others(seen)
        with np.errstate(invalid="ignore", divide="ignore"):
            for name, totals in (("mean", swept.sums), ("nonzero", nonzero)):
                np.divide(totals[:, :-1], seen[:, :-1], out=records[name])
                np.divide(self._of_others(totals), others, out=records[f"{name}_other"])

    def _of_others(self, totals: np.ndarray) -> np.ndarray:
        """The rest's are summed in order, since `sum` may add by the array's layout."""
        return totals.cumsum(axis=1)[:, -1:] - totals[:, :-1] if self.rest else totals[:, -1:]

    def _note_gaps(self, swept: Swept, sizes: np.ndarray, records: np.ndarray) -> None:
        """A group whose values are higher has the lower distribution function."""
        down, up = swept.highest[:, :-1], 0 - swept.lowest[:, :-1]
        rises = up >= down if self.direction == "both" else self.direction == "up"
        gaps = np.where(rises, up, down)
        pairs = np.maximum(1, sizes[:, :-1] * self._of_others(sizes))
        np.divide(gaps, pairs, out=records["score"])
        places = np.where(rises, swept.lowest_at[:, :-1], swept.highest_at[:, :-1])
        records["threshold"] = np.where(apart := gaps > 0, places, np.nan)
        records["direction"] = (np.int8(2) * rises - np.int8(1)) * apart
