"""What a block sends back, how a checkpoint keeps that, and what the driver keeps of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError, size_text
from fkf_dask.data.limits import memory_limit
from fkf_dask.data.names import Names, names_at
from fkf_dask.execution.top_k import (
    NO_COLUMN,
    Best,
    BestOfBlock,
    Candidates,
    EmptyColumns,
    MissingTally,
    TopK,
)
from fkf_dask.kernels.ranking import top
from fkf_dask.scorers.base import BlockScorer, by_target, copy_fields

_DRIVER_BYTES_PER_COLUMN = 16  # Besides the copies of its record.
_TARGETS_AT_ONCE = 64
_SCORES_AT_ONCE = 2**21


class Selection(NamedTuple):
    """The columns that are kept for one target, in the order of their ranks."""

    positions: np.ndarray
    scores: np.ndarray
    tied: int  # How many of all the columns have the last one's score.
    #: Their whole records, if the driver does not hold those of every column.
    records: np.ndarray | None = None

    @classmethod
    def among(cls, scores: np.ndarray, positions: np.ndarray) -> "Selection":
        """Return the selection of these `positions`, given the `scores` of every column."""
        kept = scores[positions]
        return cls(positions, kept, int(np.count_nonzero(scores == kept[-1])) if len(kept) else 0)


class Receiver(ABC):
    """A job for the engine: a task to run on each block, and what to do with the results.

    Each block's result arrives once, in any order, from a worker or from a checkpoint.

    Attributes
    ----------
    task : callable
        Runs where the block is. It takes the block and the position of its first column.
    format : dict
        The `version` of the checkpoint format, and whatever else `format.json` must record.
    p : int
        The number of columns in all.
    unit : str
        What the columns are called in messages.
    """

    task: Callable[[Any, int], Any]
    format: dict[str, int]
    p: int
    unit = "columns"

    @abstractmethod
    def add(self, start: int, result: Any) -> None:
        """Take one block's result, on the driver.

        Parameters
        ----------
        start : int
            The position of the block's first column.
        result : object
            What `task` or `decode` returned.

        Raises
        ------
        InputError
            If the result shows that the run cannot go on.
        """

    @abstractmethod
    def encode(self, result: Any) -> bytes:
        """Turn one block's result into the bytes that a checkpoint stores.

        Parameters
        ----------
        result : object
            What `task` returned.

        Returns
        -------
        stored : bytes
            At most `most_bytes` of them.
        """

    @abstractmethod
    def decode(self, stored: bytes, start: int, stop: int) -> Any:
        """Turn a checkpoint's bytes back into one block's result.

        Parameters
        ----------
        stored : bytes
        start, stop : int
            The block's range of columns.

        Returns
        -------
        result : object
            As `task` returns it; or None, if the bytes cannot be those of these columns.
        """

    def can_resume(self, result: Any) -> bool:
        """Return whether a sound block from a checkpoint may stand, or must be done again."""
        return True

    @abstractmethod
    def most_bytes(self, width: int) -> int:
        """Return the most bytes that `encode` may give for a block of `width` columns."""


class Collector(Receiver):
    """A receiver of scores, for one target or for several.

    Parameters
    ----------
    scorer : BlockScorer
    p : int
        The number of columns.
    names : array of shape (p,), or None
        The columns' names, for errors.
    """

    #: What settles the result of `task`, besides the format, the data and the scorer.
    identity: tuple[Any, ...] = ()

    def __init__(self, scorer: BlockScorer, p: int, names: Names | None) -> None:
        self.scorer = scorer
        self.p = p
        self._names = names
        #: A scorer of one target gives plain records, whose checkpoints have their own versions.
        self._has_target_axis = bool(scorer.dtype.shape)
        self.n_targets = scorer.dtype.shape[0] if self._has_target_axis else 1
        self.missing = MissingTally.none(self.n_targets)
        self.empty = EmptyColumns()

    def _set_missing(self, missing: MissingTally) -> None:
        """Keep the tally of missing values so far, or raise if the scorer refuses any."""
        self.missing = missing
        if self.scorer.refusal and missing.columns.any():
            position = missing.first.min(keepdims=True)
            (name,) = names_at(self._names, position)
            raise InputError(f"Column {name!r} (position {position[0]}) {self.scorer.refusal}")

    def most_bytes(self, width: int) -> int:
        return self.n_targets * (40 + 16 * width) + width * self.scorer.dtype.itemsize

    @abstractmethod
    def replace(self, target: int, positions: np.ndarray, records: np.ndarray) -> None:
        """Take records that were made on the driver, in place of those from the blocks.

        Parameters
        ----------
        target : int
        positions : int array of shape (m,)
            The columns.
        records : structured array of shape (m,)
            Their records for this target alone.
        """

    @abstractmethod
    def best(self, target: int, d: int) -> Selection:
        """Return a target's best columns, once every block is in.

        Parameters
        ----------
        target : int
        d : int
            How many to return.

        Returns
        -------
        Selection
            Higher scores come first, and the lower position among equals.
        """


def _score_block(scorer: BlockScorer, block: Any, start: int) -> np.ndarray:
    return scorer(block)


class EveryScore(Collector):
    """Keeps every column's record. `fields` has each field's values, by column and target.

    Its user will hold so many `copies` of the records in all, and they must fit the driver.
    """

    def __init__(
        self, scorer: BlockScorer, p: int, names: Names | None = None, copies: int = 2
    ) -> None:
        super().__init__(scorer, p, names)
        self.task = partial(_score_block, scorer)
        record = scorer.dtype.base
        kinds = {name: record[name] for name in record.names or () if name != "missing"}
        if self._has_target_axis:
            self._check_fits(2 * _DRIVER_BYTES_PER_COLUMN + copies * scorer.dtype.itemsize)
            self.format = {"version": 4}
            self._records = np.empty(p, scorer.dtype)
            self.fields = {name: self._records[name] for name in kinds}
        else:  # Each field gets an array of its own, which the result can take over.
            record_bytes = sum(kind.itemsize for kind in kinds.values())
            self._check_fits(_DRIVER_BYTES_PER_COLUMN + copies * record_bytes)
            self.format = {"version": 3 if scorer.extra_fields else 1}
            self.fields = {name: np.empty((p, 1), kind) for name, kind in kinds.items()}
        self._copied_targets = range(0)
        self._copied_scores = np.empty((0, p))

    def _check_fits(self, bytes_per_column: int) -> None:
        needed = self.p * bytes_per_column
        if needed > memory_limit():
            raise InputError(
                f"Ranking {self.p:,} columns needs {size_text(needed)} on the driver, whose limit "
                f"is {size_text(memory_limit())}. Use top_only, a larger driver, or fused_scores, "
                "which stays lazy."
            )

    def add(self, start: int, result: np.ndarray) -> None:
        n_missing = by_target(result)["missing"]
        self._set_missing(self.missing.plus_counts(n_missing, start))
        self.empty = self.empty.plus(EmptyColumns.among(n_missing, start, self.scorer))
        columns = slice(start, start + len(result))
        if self._has_target_axis:  # As bytes, since NumPy copies records a field at a time.
            self._records[columns].view(np.uint8)[:] = result.view(np.uint8)
        else:
            for name, values in self.fields.items():
                values[columns, 0] = result[name]

    def encode(self, result: np.ndarray) -> bytes:
        return result.tobytes()

    def decode(self, stored: bytes, start: int, stop: int) -> np.ndarray | None:
        fits = len(stored) == (stop - start) * self.scorer.dtype.itemsize
        return np.frombuffer(stored, self.scorer.dtype) if fits else None

    def can_resume(self, result: np.ndarray) -> bool:
        return self.scorer.can_resume(result)

    def replace(self, target: int, positions: np.ndarray, records: np.ndarray) -> None:
        widened = np.zeros(len(records), self.scorer.dtype.base)
        copy_fields(records, widened)
        for name, values in self.fields.items():
            values[positions, target] = widened[name]
        self._copied_targets = range(0)

    def scores_of(self, target: int) -> np.ndarray:
        """Return every column's score for one target, as a contiguous array."""
        if not self._has_target_axis:
            return self.fields["score"][:, 0]
        if target not in self._copied_targets:
            # A target's scores lie far apart, so fetch those of the next targets with them.
            count = max(1, min(_TARGETS_AT_ONCE, _SCORES_AT_ONCE // self.p))
            self._copied_targets = range(target, target + count)
            self._copied_scores = self.fields["score"][:, target : target + count].copy().T.copy()
        return self._copied_scores[target - self._copied_targets.start]

    def best(self, target: int, d: int) -> Selection:
        scores = self.scores_of(target)
        return Selection.among(scores, top(scores, d))


class TopScores(Collector):
    """Keeps each target's best `d` columns, and nothing for the others.

    The columns `excluded` are passed over, as in `BestOfBlock`, unless `replace` adds them.
    """

    def __init__(
        self, scorer: BlockScorer, p: int, names: Names | None, d: Any, excluded: np.ndarray
    ) -> None:
        super().__init__(scorer, p, names)
        self._d = np.full(self.n_targets, d)
        self.task = BestOfBlock(scorer, self._d, np.asarray(excluded))
        self._floors = self.task.floors
        self._top = TopK(self._floors, scorer.dtype.base)
        self.identity = (excluded, self._d) if self._has_target_axis else (excluded,)
        self.format = {"version": 4 if self._has_target_axis else 2, "d": int(self._d.max())}

    def add(self, start: int, result: Best) -> None:
        self._top.add_best(result)
        self._set_missing(self._top.missing)
        self.empty = self.empty.plus(result.empty)

    def encode(self, result: Best) -> bytes:
        (targets, columns, records), cutoffs, ties, missing, _ = result
        if self._has_target_axis:
            numbers = [cutoffs.astype("<f8").view("<i8"), ties, *missing, targets, columns]
        else:
            first = np.where(missing.columns > 0, missing.first, -1)
            numbers = [ties, missing.values, missing.columns, first, columns]
        return np.concatenate(numbers).astype("<i8").tobytes() + records.tobytes()

    def decode(self, stored: bytes, start: int, stop: int) -> Best | None:
        record = self.scorer.dtype.base
        n_tallies, n_indexes = (5, 2) if self._has_target_axis else (4, 1)
        head = n_tallies * self.n_targets
        count, excess = divmod(len(stored) - 8 * head, 8 * n_indexes + record.itemsize)
        if excess or count < 0:
            return None
        numbers = np.frombuffer(stored, "<i8", head + n_indexes * count)
        records = np.frombuffer(stored, record, count, numbers.nbytes)
        tallies = numbers[:head].reshape(n_tallies, self.n_targets)
        ties, n_values, n_columns, first = tallies[-4:]
        columns = numbers[len(numbers) - count :]
        if self._has_target_axis:
            cutoffs = tallies[0].view("<f8")
            targets = numbers[head : head + count]
        else:
            cutoffs = np.array([records["score"][-1] if count == self._d[0] else -np.inf])
            targets = np.zeros(count, np.int64)
        named = np.concatenate([columns, first[n_columns > 0]])
        if ((named < start) | (named >= stop)).any():
            return None
        if ((targets < 0) | (targets >= self.n_targets)).any():
            return None
        candidates = Candidates(targets, columns, records)
        self._floors.learn(candidates)  # So that the blocks still to do have this one's floors.
        missing = MissingTally(n_values, n_columns, np.where(n_columns > 0, first, NO_COLUMN))
        return Best(candidates, cutoffs, ties, missing)

    def can_resume(self, result: Best) -> bool:
        return self.scorer.can_resume(result.candidates.records)

    def replace(self, target: int, positions: np.ndarray, records: np.ndarray) -> None:
        widened = np.zeros(len(records), self.scorer.dtype.base)
        copy_fields(records, widened)
        self._top.add(Candidates(np.full(len(positions), target), positions, widened))

    @cached_property
    def _final(self) -> Best:
        return self._top.result()

    def best(self, target: int, d: int) -> Selection:
        targets, columns, records = self._final.candidates
        start, stop = np.searchsorted(targets, [target, target + 1])
        every_score = records["score"][start:stop]
        scores = every_score[:d].copy()
        tied = int(np.count_nonzero(every_score == scores[-1]))
        if scores[-1] == every_score[-1]:
            tied += int(self._final.ties[target])
        kept = slice(start, start + len(scores))
        return Selection(columns[kept].astype(np.intp), scores, tied, records[kept])
