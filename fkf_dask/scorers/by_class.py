"""Score each class against the rest, in the same pass as the targets that they belong to."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fkf_dask.scorers.base import BlockScorer, by_target, copy_fields
from fkf_dask.scorers.groups import GroupScorer

_PANEL_RECORDS = 2**16


class ClassScorer(BlockScorer):
    """Gives a record for each class of one response, and then one for all its classes together.

    A class's score is K, its two-sample statistic against the rest, from the scorer of `groups`.
    The last score is Σ π (1 - π) K², where π is a class's share of the rows. Unlike the filter's
    score, it still tells columns apart where two classes lie wholly apart in each of them.
    """

    def __init__(self, groups: GroupScorer) -> None:
        shares = groups.sizes[:-1] / groups.sizes.sum()
        super().__init__(np.ones(groups.n_rows, bool), n_targets=len(shares) + 1)
        self.weights = shares * (1 - shares)
        self.resident_bytes = groups.resident_bytes
        self._groups = groups

    def identity(self) -> tuple[Any, ...]:
        return ("by class", *self._groups.identity())

    def panel_width(self, stored_rows: float) -> int:
        return self._groups.panel_width(stored_rows)

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        records = 2 * width * self._groups.dtype.itemsize
        return records + self._groups.workspace(width, stored_rows, itemsize)

    def score(self, panel: Any, records: np.ndarray) -> None:
        statistics = self._groups(panel)["score"]
        records["score"][:, :-1] = statistics
        records["score"][:, -1] = (self.weights * statistics**2).sum(axis=1)


class SideBySide(BlockScorer):
    """Gives the records of the `main` scorer, and after them those of `others`, in one row.

    The data has `n` rows. The others' records are widened to the main one's fields.
    """

    def __init__(self, main: BlockScorer, others: Sequence[BlockScorer], n: int) -> None:
        self.extra_fields = main.extra_fields
        self._scorers = [main, *others]
        self._counts = [sum(scorer.dtype.shape) or 1 for scorer in self._scorers]
        super().__init__(np.ones(n, bool), main.n_parts, sum(self._counts))
        self.all_missing = main.all_missing
        self.kernel = main.kernel
        self.refusal = main.refusal
        self.resident_bytes = sum(scorer.resident_bytes for scorer in self._scorers)

    def identity(self) -> tuple[Any, ...]:
        each = ((scorer.rows, *scorer.identity()) for scorer in self._scorers)
        return ("side by side", *(part for parts in each for part in parts))

    def panel_width(self, stored_rows: float) -> int:
        most = max(16, _PANEL_RECORDS // sum(self._counts) // 16 * 16)
        return min(most, self._scorers[0].panel_width(stored_rows))

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        working = max(
            scorer.workspace(min(width, scorer.panel_width(stored_rows)), stored_rows, itemsize)
            - scorer.resident_bytes
            for scorer in self._scorers
        )
        return working + self.resident_bytes + 2 * width * self.dtype.itemsize

    def score(self, panel: Any, records: np.ndarray) -> None:
        start = 0
        for scorer, count in zip(self._scorers, self._counts, strict=True):
            for target, scored in enumerate(by_target(scorer(panel)).T, start):
                copy_fields(scored, records[:, target])
            start += count
