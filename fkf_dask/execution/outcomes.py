"""Collect the scores of several outcomes at once: groups, or responses."""

from functools import cached_property

import numpy as np

from fkf_dask.data.names import Names
from fkf_dask.execution.collectors import Collector, EveryRecord, ScoreReceiver
from fkf_dask.execution.top_k import Best
from fkf_dask.execution.top_k_of_each import Bests, BestsOfBlock, Gathering, missing_in
from fkf_dask.scorers.base import BlockScorer


class EveryOutcome(EveryRecord):
    """`records` are by column and outcome."""

    def __init__(self, scorer: BlockScorer, p: int, names: Names | None, copies: int) -> None:
        """The driver will hold so many `copies` of them."""
        super().__init__(scorer, p, names, 32 + copies * scorer.dtype.itemsize)
        self.format, self.records = {"version": 4}, np.empty(p, scorer.dtype)
        #: Each outcome's missing values, and the columns that have any.
        self.missing = np.zeros((2, *scorer.dtype.shape), np.int64)

    def add(self, start: int, found: np.ndarray) -> None:
        missing = missing_in(found, start)
        if missing[1].any():
            self._refuse(int(missing[2].min()))
        self.missing += missing[:2]
        # As bytes, since NumPy copies records a field at a time.
        self.records[start : start + len(found)].view(np.uint8)[:] = found.view(np.uint8)

    def outcome(self, at: int, alone: Collector) -> Collector:
        """Fill the collector that this outcome would have had alone."""
        alone.add(0, _as_records(self.records[:, at], alone.scorer.dtype))
        return alone


class TopOfEach(ScoreReceiver):
    """Each outcome's best `d` columns, and nothing for the others."""

    def __init__(
        self, scorer: BlockScorer, p: int, names: Names | None, d: np.ndarray, apart: np.ndarray
    ) -> None:
        super().__init__(scorer, p, names)
        self.task = self._finder = BestsOfBlock(scorer, d, apart)
        self.identity, self.format = (apart, d), {"version": 4, "d": int(d.max())}
        self._count, self._floors = len(d), self._finder.floors.copy()
        self._gathering = Gathering(d, self._floors)

    def add(self, start: int, found: Bests) -> None:
        if found.missing[1].any():
            self._refuse(int(found.missing[2].min()))
        self._gathering.add(found)
        self._finder.floors = np.maximum(self._finder.floors, self._floors)

    @cached_property
    def best(self) -> Bests:
        """Once every block is in."""
        return self._gathering.result()

    def outcome(self, at: int, alone: Collector) -> Collector:
        """Fill the collector that this outcome would have had alone."""
        best = self.best
        own = slice(*np.searchsorted(best.outcomes, [at, at + 1]))
        records = _as_records(best.records[own], alone.scorer.dtype)
        values, columns, first = best.missing[:, at].tolist()
        tally = (int(best.ties[at]), values, columns, first if columns else -1)
        alone.add(0, Best(best.columns[own], records, *tally))
        return alone

    def encode(self, found: Bests) -> bytes:
        numbers = np.r_[found.ties, found.missing.reshape(-1), found.outcomes, found.columns]
        return found.cutoffs.tobytes() + numbers.astype("<i8").tobytes() + found.records.tobytes()

    def decode(self, stored: bytes, start: int, stop: int) -> Bests | None:
        record, count = self.scorer.dtype.base, self._count
        kept, odd = divmod(len(stored) - 40 * count, 16 + record.itemsize)
        if odd or kept < 0:
            return None
        numbers = np.frombuffer(stored, "<i8", 5 * count + 2 * kept)
        tally, (outcomes, columns) = numbers[: 5 * count], numbers[5 * count :].reshape(2, kept)
        cutoffs, ties, *missing = tally.reshape(5, count)
        if not ((outcomes >= 0) & (outcomes < count) & (columns >= start) & (columns < stop)).all():
            return None
        records = np.frombuffer(stored, record, kept, numbers.nbytes)
        return Bests(outcomes, columns, records, cutoffs.view("<f8"), ties, np.array(missing))

    def most_bytes(self, width: int) -> int:
        return self._count * (40 + 16 * width) + width * self.scorer.dtype.itemsize


def _as_records(records: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """With only these fields, and only so many parts."""
    own = np.empty(len(records), dtype)
    for name in dtype.names or ():
        own[name] = records[name][:, : dtype[name].shape[0]] if name == "parts" else records[name]
    return own
