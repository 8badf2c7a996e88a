"""What a block sends back, how a checkpoint keeps that, and what the driver keeps of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError, size_text
from fkf_dask.data.limits import memory_limit
from fkf_dask.data.names import Names, names_at
from fkf_dask.execution.top_k import Best, BestOfBlock
from fkf_dask.kernels.ranking import top
from fkf_dask.scorers.base import BlockScorer

_DRIVER_BYTES_PER_COLUMN = 16  # Besides twice its record.


class RoundInfo(NamedTuple):
    """Of a run in several rounds: how many, and each kept column's own, with its score there."""

    done: int
    rounds: np.ndarray
    scores: np.ndarray


class Selection(NamedTuple):
    """The best columns, best first."""

    positions: np.ndarray
    scores: np.ndarray
    tied: int  # How many of all the columns have the last one's score.
    parts: np.ndarray | None = None
    found: RoundInfo | None = None


class Receiver(ABC):
    """Takes what `task` gives for each block, once and in any order."""

    #: Runs where the block is, on the block and the position of its first column.
    task: Callable[[Any, int], Any]
    #: The version of the checkpoint format, and what else that must record.
    format: dict[str, int]
    p: int
    #: What the `p` are called in messages.
    unit = "columns"

    @abstractmethod
    def add(self, start: int, found: Any) -> None:
        """`start` is the position of the block's first column."""

    @abstractmethod
    def encode(self, found: Any) -> bytes:
        """For a checkpoint."""

    @abstractmethod
    def decode(self, stored: bytes, start: int, stop: int) -> Any:
        """The reverse; None if these bytes cannot be those of these columns."""

    @abstractmethod
    def most_bytes(self, width: int) -> int:
        """That `encode` may give for a block this wide."""


class ScoreReceiver(Receiver):
    #: What settles the result of `task`, besides the format, the data and the scorer.
    identity: tuple[Any, ...] = ()

    def __init__(self, scorer: BlockScorer, p: int, names: Names | None) -> None:
        self.scorer, self.p, self._names = scorer, p, names

    def _refuse(self, first_missing: int) -> None:
        if self.scorer.refusal:
            (name,) = names_at(self._names, np.array([first_missing]))
            raise InputError(f"Column {name!r} (position {first_missing}) {self.scorer.refusal}")

    def most_bytes(self, width: int) -> int:
        return 32 + width * (8 + self.scorer.dtype.itemsize)


class EveryRecord(ScoreReceiver):
    """A block sends back all its records."""

    def __init__(self, scorer: BlockScorer, p: int, names: Names | None, each: int) -> None:
        """The driver needs `each` bytes for a column."""
        super().__init__(scorer, p, names)
        self.task = partial(_records_of, scorer)
        if p * each > memory_limit():
            raise InputError(
                f"Ranking {p:,} columns needs {size_text(p * each)} on the driver, whose limit is "
                f"{size_text(memory_limit())}. Use top_only, a larger driver, or fused_scores, "
                "which stays lazy."
            )

    def encode(self, found: np.ndarray) -> bytes:
        return found.tobytes()

    def decode(self, stored: bytes, start: int, stop: int) -> np.ndarray | None:
        fits = len(stored) == (stop - start) * self.scorer.dtype.itemsize
        return np.frombuffer(stored, self.scorer.dtype) if fits else None


class Collector(ScoreReceiver):
    """A receiver of one response's scores."""

    missing_values = missing_columns = 0

    def _count_missing(self, values: int, columns: int, first: int) -> None:
        if columns:
            self._refuse(first)
        self.missing_values += values
        self.missing_columns += columns

    @abstractmethod
    def keep(self, start: int, records: np.ndarray) -> None:
        """Take these records for columns whose blocks' own do not count."""

    @abstractmethod
    def best(self, d: int) -> Selection:
        """Once every block is in."""


def _records_of(scorer: BlockScorer, block: Any, start: int) -> np.ndarray:
    return scorer(block)


class EveryScore(EveryRecord, Collector):
    """Each column's score, and whatever else the scorer records of it."""

    def __init__(self, scorer: BlockScorer, p: int, names: Names | None = None) -> None:
        kinds = {name: scorer.dtype[name] for name in scorer.dtype.names or () if name != "missing"}
        each = _DRIVER_BYTES_PER_COLUMN + 2 * sum(kind.itemsize for kind in kinds.values())
        super().__init__(scorer, p, names, each)
        self.format = {"version": 3 if scorer.extra_fields else 1}
        self.fields = {name: np.empty(p, kind) for name, kind in kinds.items()}
        self.scores, self.parts = self.fields["score"], self.fields.get("parts")

    def add(self, start: int, found: np.ndarray) -> None:
        if len(lacking := np.flatnonzero(found["missing"])):
            total = int(found["missing"].sum(dtype=np.int64))
            self._count_missing(total, len(lacking), start + int(lacking[0]))
        self.keep(start, found)

    def keep(self, start: int, records: np.ndarray) -> None:
        for name, values in self.fields.items():
            values[start : start + len(records)] = records[name]

    def best(self, d: int) -> Selection:
        return self._kept(top(self.scores, d))

    def only(self, positions: np.ndarray) -> Selection:
        """These columns, which are given from left to right."""
        return self._kept(positions[top(self.scores[positions], len(positions))])

    def _kept(self, selected: np.ndarray) -> Selection:
        scores = self.scores[selected]
        tied = np.count_nonzero(self.scores == scores[-1]) if len(scores) else 0
        return Selection(
            selected, scores, int(tied), None if self.parts is None else self.parts[selected]
        )


class TopScores(Collector):
    """The best `d` columns, and nothing for each of the others."""

    def __init__(
        self, scorer: BlockScorer, p: int, names: Names | None, d: int, apart: np.ndarray
    ) -> None:
        """The columns `apart` are passed over, and get their records through `keep`."""
        super().__init__(scorer, p, names)
        self.task = self._finder = BestOfBlock(scorer, d, apart)
        self.identity = (apart,)
        self.d, self.format, self.found = d, {"version": 2, "d": d}, Best.none(scorer.dtype)

    def add(self, start: int, found: Best) -> None:
        self._count_missing(found.missing_values, found.missing_columns, found.first_missing)
        if len(found.columns):
            self.found = self.found.merged(found, self.d)
            self._finder.learn(found.columns, found.records["score"])  # News, if it was resumed.

    def encode(self, found: Best) -> bytes:
        return np.r_[found[2:], found.columns].astype("<i8").tobytes() + found.records.tobytes()

    def decode(self, stored: bytes, start: int, stop: int) -> Best | None:
        count, odd = divmod(len(stored) - 32, 8 + self.scorer.dtype.itemsize)
        if odd or count < 0:
            return None
        numbers = np.frombuffer(stored, "<i8", 4 + count)
        records = np.frombuffer(stored, self.scorer.dtype, count, numbers.nbytes)
        inside = ((numbers[4:] >= start) & (numbers[4:] < stop)).all() and numbers[3] < stop
        return Best(numbers[4:], records, *numbers[:4].tolist()) if inside else None

    def keep(self, start: int, records: np.ndarray) -> None:
        self.found = self.found.merged(Best(start + np.arange(len(records)), records), self.d)

    def best(self, d: int) -> Selection:
        scores = self.found.records["score"].copy()
        tied = int(np.count_nonzero(scores == scores[-1])) + self.found.ties
        parts = self.found.records["parts"].copy() if self.scorer.n_parts else None
        return Selection(self.found.columns.astype(np.intp), scores, tied, parts)
