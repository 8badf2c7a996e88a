"""The label columns of a text table, coded as they stream past and put in order at the end."""

import re
from collections.abc import Iterable

import numpy as np

from fkf_dask.data.dates import is_date
from fkf_dask.data.levels import Levels
from fkf_dask.data.matrix import Matrix
from fkf_dask.formats.text.fields import MISSING
from fkf_dask.storage.digests import digest
from fkf_dask.storage.locations import Location

# A number, or one dressed up: 12%, $1,200, 1 234,5, <0.01, 01/02/24. As text it would sort wrong.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NUMERIC = re.compile(
    rf"[\W_]*\d[\d\W]*(e[-+]?\d+)?|\d+\W{_MONTH}\W+\d+|{_MONTH}\W+\d+\W+\d+", re.IGNORECASE
)


class Vocabulary:
    """One list of words for all columns: its order, within any column, is that column's order."""

    def __init__(self, missing: Iterable[str]) -> None:
        self._codes: dict[str, float] = dict.fromkeys([*MISSING, *missing], np.nan)
        self._words: list[str] = []
        self.dates: set[str] = set()
        self.numeric: set[str] = set()

    def code(self, fields: list[str]) -> np.ndarray:
        for word in dict.fromkeys(fields):
            if word not in self._codes:
                self._codes[word] = len(self._words)
                self._words.append(word)
                if is_date(word):
                    self.dates.add(word)
                elif _NUMERIC.fullmatch(word):
                    self.numeric.add(word)
        return np.array([self._codes[field] for field in fields], float)

    def sorted(self) -> tuple[np.ndarray, Levels]:
        """Each provisional code's place in the sorted words, and those words."""
        order = sorted(range(len(self._words)), key=self._words.__getitem__)
        return np.argsort(order), Levels("text", [self._words[at] for at in order])


class Recoded(Matrix):
    """A temporary copy whose label columns get their final codes as they are read."""

    def __init__(self, base: Matrix, coded: Iterable[int], places: np.ndarray) -> None:
        self.base, self.coded, self._codes = base, np.array(sorted(coded)), places
        self.shape, self.chunks, self.location = base.shape, base.chunks, base.location
        self.dtype = np.promote_types(base.dtype, np.min_scalar_type(-len(places)))
        self.read_copies = base.read_copies + 1

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        block = self.base.read(rows, columns).astype(self.dtype, copy=False)
        for at in self.coded[slice(*np.searchsorted(self.coded, (columns.start, columns.stop)))]:
            column = block[:, at - columns.start]
            seen = column == column
            column[seen] = self._codes[column[seen].astype(np.intp)]
        return block

    @property
    def sources(self) -> list[Location]:
        return self.base.sources

    def version(self) -> str:
        return digest(self.base.version(), "recoded")
