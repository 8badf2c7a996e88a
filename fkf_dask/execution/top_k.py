"""Find a block's best columns, and score only those that can be among the best of all.

The d-th best score of any d columns is a *floor*: the final cut-off is no lower. A column whose
ceiling is under the floor is dropped. One whose ceiling equals it is scored, for the count of ties.
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.scorers.base import BlockScorer

_MOST_SPARED = 0.5  # Where more of a panel gets past its ceilings, bounding did not pay.
_LONGEST_REST = 16


class Best(NamedTuple):
    """All that is kept of some columns. Two of these merge into one, in either order."""

    columns: np.ndarray  # Best first, and the lower position among equals.
    records: np.ndarray
    ties: int = 0  # How many more columns have the last one's score.
    missing_values: int = 0
    missing_columns: int = 0
    first_missing: int = -1

    def merged(self, other: "Best", d: int) -> "Best":
        columns, records = (np.concatenate(pair) for pair in zip(self[:2], other[:2], strict=True))
        scores, ties = records["score"], 0
        if len(scores):
            cutoff = np.partition(scores, -min(d, len(scores)))[-min(d, len(scores))]
            high = np.flatnonzero(scores >= cutoff)
            order = high[np.lexsort((columns[high], -scores[high]))[:d]]
            ties = len(high) - len(order)
            ties += sum(
                s.ties for s in (self, other) if s.ties and s.records["score"][-1] == cutoff
            )
            columns, records = columns[order], records[order]
        firsts = [side.first_missing for side in (self, other) if side.first_missing >= 0]
        missing = (
            self.missing_values + other.missing_values,
            self.missing_columns + other.missing_columns,
        )
        return Best(columns, records, ties, *missing, min(firsts, default=-1))

    @classmethod
    def none(cls, dtype: np.dtype) -> "Best":
        return cls(np.empty(0, np.int64), np.empty(0, dtype))


class BestOfBlock:
    """One of these serves all of a process's tasks, so each block has the floor of those before."""

    def __init__(
        self, scorer: BlockScorer, d: int, apart: np.ndarray, floor: float = -np.inf
    ) -> None:
        """The columns `apart` are never among the best."""
        self.scorer, self.d, self.apart, self.floor = scorer, d, apart, floor
        self._columns, self._scores = np.empty(0, np.int64), np.empty(0)
        self._rest = self._next_rest = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return BestOfBlock, (self.scorer, self.d, self.apart, self.floor)

    def learn(self, columns: np.ndarray, scores: np.ndarray) -> None:
        """Raise the floor. A column counts once, even if Dask runs its block again."""
        if not (higher := scores > self.floor).any():
            return
        with self._lock:
            columns, first = np.unique(np.r_[self._columns, columns[higher]], return_index=True)
            scores = np.r_[self._scores, scores[higher]][first]
            kept = np.argpartition(-scores, min(self.d, len(scores)) - 1)[: self.d]
            self._columns, self._scores = columns[kept], scores[kept]
            if len(kept) == self.d:
                self.floor = max(self.floor, self._scores.min())

    def __call__(self, block: Any, start: int) -> Best:
        best = Best.none(self.scorer.dtype)
        for offset, panel in self.scorer.panels(block):
            first, width = start + offset, panel.shape[1]
            self._rest -= 1
            hopeless = self._rest >= 0 or (self.floor == -np.inf and width <= self.d)
            if hopeless or (ceilings := self.scorer.ceilings(panel)) is None:
                found = [self._scored(panel, None, first)]
                missing = found[0].records["missing"]
            else:
                found, missing = self._bounded(panel, ceilings.scores, first), ceilings.missing
            for part in found:
                high = part.records["score"] >= self.floor
                best = best.merged(Best(part.columns[high], part.records[high]), self.d)
            if len(lacking := np.flatnonzero(missing)):
                counts = (int(missing.sum(dtype=np.float64)), len(lacking), first + int(lacking[0]))
                best = best.merged(Best(best.columns[:0], best.records[:0], 0, *counts), self.d)
        return best

    def _bounded(self, panel: Any, ceilings: np.ndarray, first: int) -> list[Best]:
        found, left = [], np.flatnonzero(ceilings >= self.floor)
        if len(left) > 4 * self.d:  # The most promising may raise the floor for the others.
            order = left[np.argpartition(-ceilings[left], 2 * self.d)]
            found.append(self._scored(panel, np.sort(order[: 2 * self.d]), first))
            left = np.sort(order[2 * self.d :])
            left = left[ceilings[left] >= self.floor]
        paid = len(left) <= _MOST_SPARED * len(ceilings)
        self._rest = self._next_rest = 0 if paid else min(2 * self._next_rest + 1, _LONGEST_REST)
        return [*found, self._scored(panel, left, first)] if len(left) else found

    def _scored(self, panel: Any, positions: np.ndarray | None, first: int) -> Best:
        """These columns, whose ceilings are high enough; or else all."""
        records = np.zeros(
            panel.shape[1] if positions is None else len(positions), self.scorer.dtype
        )
        if positions is None:
            positions = np.arange(len(records))
            self.scorer.score(panel, records)
        else:
            self.scorer.score(panel[:, positions], records)
        if len(self.apart):
            records["score"][np.isin(first + positions, self.apart)] = np.nan  # Above no floor.
        self.learn(first + positions, records["score"])
        return Best(first + positions, records)
