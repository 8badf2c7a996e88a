"""Find each target's best d columns, and score only those that can be among them.

The d-th best score of any d columns is a *floor*: the final cut-off is no lower. A column whose
*ceiling*, a bound on its score, is under the floor is dropped unscored. One whose ceiling equals it
is scored, for the count of ties. All targets share flat arrays, so thousands of them cost little.
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.backend import WITHOUT_CEILINGS
from fkf_dask.scorers.base import BlockScorer, by_target

_MOST_SURVIVING = 0.5  # Where more of a panel gets past its ceilings, bounding did not pay.
_LONGEST_REST = 16  # Panels that are then scored whole before bounding is tried again.
_MOST_EMPTY_NAMED = 9
#: Stands for the first column with a missing value, where there is none.
NO_COLUMN = np.iinfo(np.int64).max


class MissingTally(NamedTuple):
    """For each target: the missing values, the columns that have any, and the first of those."""

    values: np.ndarray
    columns: np.ndarray
    first: np.ndarray

    @classmethod
    def none(cls, n_targets: int) -> "MissingTally":
        """Return the tally of columns that lack nothing."""
        zeros = np.zeros(n_targets, np.int64)
        return cls(zeros, zeros, np.full(n_targets, NO_COLUMN))

    def plus(self, other: "MissingTally") -> "MissingTally":
        """Return the tally of the columns of both."""
        first = np.minimum(self.first, other.first)
        return MissingTally(self.values + other.values, self.columns + other.columns, first)

    def plus_counts(self, counts: np.ndarray, start: int) -> "MissingTally":
        """Add the missing values of the columns from `start` on, given by column and target."""
        if not counts.any():
            return self
        lacks = counts > 0
        columns = np.count_nonzero(lacks, axis=0)
        first = np.where(columns > 0, start + lacks.argmax(axis=0), NO_COLUMN)
        return self.plus(MissingTally(counts.sum(axis=0, dtype=np.int64), columns, first))


class EmptyColumns(NamedTuple):
    """The columns that have no value at all: their number, and the first few of their positions."""

    number: int = 0
    first: tuple[int, ...] = ()

    @classmethod
    def among(cls, counts: np.ndarray, start: int, scorer: BlockScorer) -> "EmptyColumns":
        """Find them among the columns from `start` on, given the missing values by target."""
        positions = start + np.flatnonzero(counts[:, 0] >= scorer.all_missing)
        return cls(len(positions), tuple(positions[:_MOST_EMPTY_NAMED].tolist()))

    def plus(self, other: "EmptyColumns") -> "EmptyColumns":
        """Return the empty columns of both."""
        first = sorted((*self.first, *other.first))[:_MOST_EMPTY_NAMED]
        return EmptyColumns(self.number + other.number, tuple(first))


class Candidates(NamedTuple):
    """Records that may be among the best, each with its target and its column."""

    targets: np.ndarray
    columns: np.ndarray
    records: np.ndarray


class Best(NamedTuple):
    """Each target's best columns in some part of the data. Parts merge in any order."""

    candidates: Candidates  # By target, then best first, and the lower position among equals.
    cutoffs: np.ndarray  # Each target's d-th best score, or minus infinity while it has fewer.
    ties: np.ndarray  # How many columns with that score were not kept.
    missing: MissingTally
    empty: EmptyColumns = EmptyColumns()  # A checkpoint does not keep these.


class _Ranked(NamedTuple):
    """The outcome of `_rank`."""

    kept: np.ndarray  # Indexes of the best, in the order of `Best.candidates`.
    cutoffs: np.ndarray
    ties: np.ndarray


def _rank(targets: np.ndarray, columns: np.ndarray, scores: np.ndarray, d: np.ndarray) -> _Ranked:
    """Pick the `d[target]` highest scores of each target, the lower column first among equals."""
    order = np.lexsort((columns, -scores, targets))
    targets = targets[order]
    scores = scores[order]
    counts = np.bincount(targets, minlength=len(d))
    stops = counts.cumsum() - counts + d
    cutoffs = np.full(len(d), -np.inf)
    cutoffs[counts >= d] = scores[stops[counts >= d] - 1]
    is_kept = np.arange(len(order)) < stops[targets]
    ties = np.bincount(targets[~is_kept & (scores == cutoffs[targets])], minlength=len(d))
    return _Ranked(order[is_kept], cutoffs, ties)


class Floors:
    """Each target's floor, from the best columns that this process has seen in any block.

    Threads share it. A floor that one of them reads late is only lower than it could be.
    """

    def __init__(self, d: np.ndarray, values: np.ndarray | None = None) -> None:
        self.d = d
        self.values = np.full(len(d), -np.inf) if values is None else values.copy()
        self._keys = np.empty(0, np.int64)  # A column times the number of targets, plus a target.
        self._scores = np.empty(0)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Floors, (self.d, self.values)

    def raise_to(self, cutoffs: np.ndarray) -> None:
        """Raise each target's floor to its cut-off in some part of the data."""
        self.values = np.maximum(self.values, cutoffs)

    def learn(self, candidates: Candidates) -> None:
        """Raise the floors by these records. A column counts once, even if it comes again."""
        targets, columns, records = candidates
        is_higher = records["score"] > self.values[targets]
        if not is_higher.any():
            return
        new_keys = (columns * len(self.d) + targets)[is_higher]
        with self._lock:
            keys, firsts = np.unique(np.concatenate([self._keys, new_keys]), return_index=True)
            scores = np.concatenate([self._scores, records["score"][is_higher]])[firsts]
            ranked = _rank(keys % len(self.d), keys, scores, self.d)
            self._keys = keys[ranked.kept]
            self._scores = scores[ranked.kept]
            self.raise_to(ranked.cutoffs)


class TopK:
    """Gathers candidates, and keeps each target's best `floors.d` of them.

    It merges only once they outnumber what is kept, so that each record is sorted few times.
    """

    def __init__(self, floors: Floors, record: np.dtype) -> None:
        self._floors = floors
        self._d = floors.d
        nothing = np.empty(0, np.int64)
        self._waiting = [Candidates(nothing, nothing, np.empty(0, record))]
        self._n_waiting = 0
        self._most_waiting = 3 * int(self._d.sum())
        self._cutoffs = np.full(len(self._d), -np.inf)
        self._ties = np.zeros(len(self._d), np.int64)
        self.missing = MissingTally.none(len(self._d))

    def add(self, candidates: Candidates) -> None:
        """Take records of columns that have not been added before."""
        if len(candidates.columns):
            self._waiting.append(candidates)
            self._n_waiting += len(candidates.columns)
        if self._n_waiting > self._most_waiting:
            self.result()

    def add_best(self, best: Best) -> None:
        """Take the result of another part of the data."""
        self._count_ties(best.cutoffs, best.ties)
        self.missing = self.missing.plus(best.missing)
        self.add(best.candidates)

    def _count_ties(self, cutoffs: np.ndarray, ties: np.ndarray) -> None:
        """Count columns that were dropped at these cut-offs. Those at a lower one are forgotten."""
        highest = np.maximum(self._cutoffs, cutoffs)
        self._ties = self._ties * (self._cutoffs == highest) + ties * (cutoffs == highest)
        self._cutoffs = highest

    def result(self) -> Best:
        """Return the best of all that has been added."""
        targets, columns, records = map(np.concatenate, zip(*self._waiting, strict=True))
        kept, cutoffs, ties = _rank(targets, columns, records["score"], self._d)
        self._waiting = [Candidates(targets[kept], columns[kept], records[kept])]
        self._n_waiting = len(kept)
        self._count_ties(cutoffs, ties)
        self._floors.raise_to(cutoffs)
        return Best(self._waiting[0], self._cutoffs, self._ties, self.missing)


class BestOfBlock:
    """The task that finds a block's best columns for each target.

    One instance serves all of a process's tasks, so each block has the floors of those before.
    The columns `excluded` are never among the best. That array has one dimension if it holds for
    every target, and otherwise a row for each, filled up with -1.
    """

    def __init__(self, scorer: BlockScorer, d: np.ndarray, excluded: np.ndarray) -> None:
        self.scorer = scorer
        self.floors = Floors(d)
        self._excluded = np.broadcast_to(excluded, (len(d), excluded.shape[-1]))
        self._rest = self._next_rest = 0

    def __call__(self, block: Any, start: int) -> Best:
        top = TopK(self.floors, self.scorer.dtype.base)
        empty = EmptyColumns()
        for offset, panel in self.scorer.panels(block):
            first = start + offset
            ceilings = self.scorer.ceilings(panel) if self._may_bound(panel) else None
            if ceilings is None:
                records = self._score(panel)
                missing = records["missing"]
                top.add(self._candidates(records, first + np.arange(len(records))))
            else:
                missing = by_target(ceilings.missing)
                self._score_survivors(panel, by_target(ceilings.scores), first, top)
            top.missing = top.missing.plus_counts(missing, first)
            empty = empty.plus(EmptyColumns.among(missing, first, self.scorer))
        best = top.result()._replace(empty=empty)
        self.floors.learn(best.candidates)
        return best

    def _may_bound(self, panel: Any) -> bool:
        """Return whether ceilings are worth finding: not while resting, nor before any floor."""
        if self.scorer.kernel == WITHOUT_CEILINGS:
            return False
        self._rest -= 1
        has_floor = self.floors.values.min() > -np.inf
        return self._rest < 0 and (has_floor or panel.shape[1] > self.floors.d.max())

    def _score_survivors(self, panel: Any, ceilings: np.ndarray, first: int, top: TopK) -> None:
        """Score the columns whose ceilings reach a floor, and add them to `top`."""

        def reaching_floor(positions: np.ndarray) -> np.ndarray:
            return positions[(ceilings[positions] >= self.floors.values).any(axis=1)]

        def score(positions: np.ndarray) -> None:
            candidates = self._candidates(self._score(panel[:, positions]), first + positions)
            self.floors.learn(candidates)
            top.add(candidates)

        n_promising = 2 * int(self.floors.d.max())
        survivors = np.flatnonzero((ceilings >= self.floors.values).any(axis=1))
        if len(survivors) > 2 * n_promising:  # The most promising may raise the floor for the rest.
            order = survivors[np.argpartition(-ceilings[survivors].max(axis=1), n_promising)]
            score(np.sort(order[:n_promising]))
            survivors = reaching_floor(np.sort(order[n_promising:]))
        if len(survivors) <= _MOST_SURVIVING * len(ceilings):
            self._rest = self._next_rest = 0
        else:
            self._rest = self._next_rest = min(2 * self._next_rest + 1, _LONGEST_REST)
        if len(survivors):
            score(survivors)

    def _score(self, panel: Any) -> np.ndarray:
        """Return a panel's records, by column and target."""
        records = np.zeros(panel.shape[1], self.scorer.dtype)
        self.scorer.score(panel, records)
        return by_target(records)

    def _candidates(self, records: np.ndarray, columns: np.ndarray) -> Candidates:
        """Return the records that reach their target's floor. `columns` are in rising order."""
        is_high = records["score"] >= self.floors.values
        if self._excluded.size:
            targets, slots = np.nonzero(np.isin(self._excluded, columns))
            is_high[np.searchsorted(columns, self._excluded[targets, slots]), targets] = False
        rows, targets = np.nonzero(is_high)
        return Candidates(targets, columns[rows], records[is_high])
