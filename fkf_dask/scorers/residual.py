"""The scorer of a later round, which scores what the columns chosen so far leave of the others."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.exact import Ceilings
from fkf_dask.kernels.residuals import CACHED_VALUES, NormalScoreFit
from fkf_dask.scorers.base import BlockScorer, by_target

_PANEL_VALUES = 2**18


class Adjustment(NamedTuple):
    """How a later round treats one target."""

    fit: NormalScoreFit  # Takes the chosen columns out of any other column.
    scorer: BlockScorer  # Scores those residuals. Its rows count among the first round's.


class ResidualScorer(BlockScorer):
    """Scores each column's residual on the chosen columns, for each target that has `adjustments`.

    A record's field `first` is the record that the scorer of the `first` round gives, since the
    driver may have kept only the best of those. A target without an adjustment scores NaN.
    """

    def __init__(self, first: BlockScorer, adjustments: Mapping[int, Adjustment], n: int) -> None:
        used = np.zeros(n, bool)
        used[slice(None) if first.rows is None else first.rows] = True
        self.extra_fields = (("first", first.dtype.base),)
        super().__init__(used, n_targets=sum(first.dtype.shape))
        self.first = first
        self.adjustments = adjustments
        self.kernel = first.kernel
        self._fit_bytes = sum(
            fit.vectors.nbytes + fit.by_rank.nbytes for fit, _ in adjustments.values()
        )
        self._marks_bytes = [scorer.resident_bytes for _, scorer in adjustments.values()]
        self.resident_bytes = first.resident_bytes + self._fit_bytes + sum(self._marks_bytes)

    def identity(self) -> tuple[Any, ...]:
        parts: list[Any] = ["residuals"]
        for index, (fit, scorer) in self.adjustments.items():
            parts += [fit.vectors, *scorer.identity()]
            if self.dtype.shape:
                parts += [index, scorer.rows]
        return (*parts, *self.first.identity())

    def panel_width(self, stored_rows: float) -> int:
        width = _PANEL_VALUES // self.n_rows // 16 * 16 or 16
        return min(width, self.first.panel_width(stored_rows)) if self.dtype.shape else width

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        size = (
            (4 + itemsize) * width * self.n_rows
            + 96 * max(self.n_rows, CACHED_VALUES)
            + self._fit_bytes
        )
        size += self.first.workspace(width, stored_rows, itemsize)
        # One target is scored at a time, while the marks of all stay in memory.
        size += max(
            scorer.workspace(width, self.n_rows, 4) - scorer.resident_bytes
            for _, scorer in self.adjustments.values()
        )
        return size + sum(self._marks_bytes)

    def ceilings(self, panel: Any) -> Ceilings | None:
        """Return a bound on the score of each column's residual, where there is one target.

        Only numba has such bounds, so with another kernel the residuals are not even made.
        """
        if self.dtype.shape or self.kernel != "numba":
            return None
        fit, scorer = self.adjustments[0]
        return scorer.ceilings(fit.residuals(scorer.used_rows(panel)))

    def score(self, panel: Any, records: np.ndarray) -> None:
        self.first.score(panel, records["first"])
        records["score"] = np.nan
        for index, (fit, scorer) in self.adjustments.items():
            scorer.score(fit.residuals(scorer.used_rows(panel)), by_target(records)[:, index])
