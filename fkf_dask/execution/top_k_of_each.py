"""The best columns of each of several outcomes, kept in flat arrays: thousands cost little."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.scorers.base import BlockScorer


class Bests(NamedTuple):
    """Some columns' records, and a tally with a column for each outcome."""

    outcomes: np.ndarray
    columns: np.ndarray
    records: np.ndarray
    cutoffs: np.ndarray  # Each outcome's d-th best score, or minus infinity while it has fewer.
    ties: np.ndarray  # How many more columns have that score.
    missing: np.ndarray  # Rows of the values, the columns that have any, and the first of those.


def missing_in(records: np.ndarray, first: int) -> np.ndarray:
    """As in `Bests`, from records by column and outcome."""
    counts, found = records["missing"], np.zeros((3, records.shape[1]), np.int64)
    found[2] = np.iinfo(np.int64).max
    if counts.any():
        found[0], found[1] = counts.sum(axis=0, dtype=np.int64), np.count_nonzero(counts, axis=0)
        np.copyto(found[2], first + (counts > 0).argmax(axis=0), where=found[1] > 0)
    return found


def merged(parts: Sequence[Bests], d: np.ndarray) -> Bests:
    """By outcome, then best first, and the lower position among equals."""
    outcomes, columns = (np.concatenate([part[at] for part in parts]) for at in (0, 1))
    records = np.concatenate([part.records for part in parts])
    order = np.lexsort((columns, -records["score"], outcomes))
    outcomes, scores = outcomes[order], records["score"][order]
    counts = np.bincount(outcomes, minlength=len(d))
    starts, cutoffs = counts.cumsum() - counts, np.full(len(d), -np.inf)
    cutoffs[counts >= d] = scores[(starts + d - 1)[counts >= d]]
    kept = np.arange(len(order)) < (starts + d)[outcomes]
    ties = np.bincount(outcomes[~kept & (scores == cutoffs[outcomes])], minlength=len(d))
    ties += sum(part.ties * (part.cutoffs == cutoffs) for part in parts)
    tallies = np.array([part.missing for part in parts])
    missing = np.r_[tallies[:, :2].sum(axis=0), tallies[:, 2:].min(axis=0)]
    return Bests(outcomes[kept], columns[order[kept]], records[order[kept]], cutoffs, ties, missing)


class Gathering:
    """Merges parts once they outnumber what is kept, so that each record is sorted few times."""

    def __init__(self, d: np.ndarray, floors: np.ndarray) -> None:
        """The `floors` are raised in place. No outcome's final cut-off lies under its floor."""
        self._d, self._floors, self._count = d, floors, 0
        self._parts: list[Bests] = []

    def add(self, part: Bests) -> None:
        self._parts.append(part)
        self._count += len(part.columns) + len(self._d) // 16
        if self._count > 3 * self._d.sum():
            self.result()

    def result(self) -> Bests:
        self._parts = [found := merged(self._parts, self._d)]
        self._count = len(found.columns)
        np.maximum(self._floors, found.cutoffs, out=self._floors)
        return found


class BestsOfBlock:
    """One serves all of a process's tasks, so each block has the floors of those before."""

    def __init__(self, scorer: BlockScorer, d: np.ndarray, apart: np.ndarray) -> None:
        """The columns `apart` are never among the best."""
        self.scorer, self.d, self.apart, self.floors = scorer, d, apart, np.full(len(d), -np.inf)

    def __call__(self, block: Any, start: int) -> Bests:
        floors = self.floors.copy()
        gathering, none = Gathering(self.d, floors), np.zeros(len(self.d), np.int64)
        for offset, panel in self.scorer.panels(block):
            records, first = np.zeros(panel.shape[1], self.scorer.dtype), start + offset
            self.scorer.score(panel, records)
            high = records["score"] >= floors
            high[np.isin(first + np.arange(len(records)), self.apart)] = False
            columns, outcomes = np.nonzero(high)
            missing = missing_in(records, first)
            gathering.add(Bests(outcomes, first + columns, records[high], floors, none, missing))
        found = gathering.result()
        self.floors = np.maximum(self.floors, floors)
        return found
