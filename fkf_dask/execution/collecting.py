"""What the driver keeps of the records that blocks send back."""

from abc import ABC, abstractmethod

import numpy as np

from fkf_dask.data.dataset import names_at
from fkf_dask.data.limits import memory_limit
from fkf_dask.errors import InputError, size_text
from fkf_dask.kernels.scorer import BlockScorer

_DRIVER_BYTES_PER_COLUMN = 32


class Collector(ABC):
    """Takes each block's records once, in any order, and counts the missing values."""

    def __init__(self, scorer: BlockScorer, names: np.ndarray | None) -> None:
        self._refusal, self._names = scorer.refusal, names
        self.missing_values = self.missing_columns = 0

    def add(self, start: int, records: np.ndarray) -> None:
        """`start` is the position of the block's first column."""
        lacking = start + np.flatnonzero(records["missing"])
        if self._refusal and len(lacking):
            (name,) = names_at(self._names, lacking[:1])
            raise InputError(f"Column {name!r} (position {lacking[0]}) {self._refusal}")
        self.missing_values += int(records["missing"].sum(dtype=np.int64))
        self.missing_columns += len(lacking)
        self.keep(start, records)

    @abstractmethod
    def keep(self, start: int, records: np.ndarray) -> None:
        """Hold on to whatever the caller will want of these records."""


class EveryScore(Collector):
    """Each column's score, and its parts if the scorer gives them."""

    def __init__(self, scorer: BlockScorer, p: int, names: np.ndarray | None = None) -> None:
        super().__init__(scorer, names)
        needed = p * (_DRIVER_BYTES_PER_COLUMN + 16 * scorer.n_parts)
        if needed > memory_limit():
            raise InputError(
                f"Ranking {p:,} columns needs {size_text(needed)} on the driver, which has "
                f"{size_text(memory_limit())}. Use a larger driver, or fused_scores, which stays "
                "lazy."
            )
        self.scores = np.empty(p)
        self.parts = np.empty((p, scorer.n_parts)) if scorer.n_parts else None

    def keep(self, start: int, records: np.ndarray) -> None:
        columns = slice(start, start + len(records))
        self.scores[columns] = records["score"]
        if self.parts is not None:
            self.parts[columns] = records["parts"]
