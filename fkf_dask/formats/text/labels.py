"""Encode the label (text) columns of a table as integers.

Labels get provisional codes as they stream past, and final ones, in sorted order, at the end.
"""

import re
from collections.abc import Collection, Iterable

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
_ZERO_FRACTION = re.compile(r"(?<=\d)[.,]0+$")


class Vocabulary:
    """Gives each distinct label of a text table an integer code, in order of first appearance.

    All columns share one vocabulary. Sorting it also sorts the labels within each column.
    """

    def __init__(self, missing: Collection[str]) -> None:
        self._codes: dict[str, float] = dict.fromkeys([*MISSING, *missing], np.nan)
        self._missing_numbers = {_ZERO_FRACTION.sub("", word) for word in missing}
        self._words: list[str] = []
        #: Whether a label was missing only as another spelling of a number, as -9.0 is of -9.
        self.has_respelled_missing = False
        #: The labels seen so far that look like dates, and those that look like numbers.
        self.dates: set[str] = set()
        self.numeric: set[str] = set()

    def encode(self, fields: list[str]) -> np.ndarray:
        """Return each field's provisional code, or NaN if it is missing, adding any new labels."""
        for word in dict.fromkeys(fields):
            if word in self._codes:
                continue
            if self._missing_numbers and _ZERO_FRACTION.sub("", word) in self._missing_numbers:
                self._codes[word] = np.nan
                self.has_respelled_missing = True
            else:
                self._codes[word] = len(self._words)
                self._words.append(word)
                if is_date(word):
                    self.dates.add(word)
                elif _NUMERIC.fullmatch(word):
                    self.numeric.add(word)
        return np.array([self._codes[field] for field in fields], float)

    def sorted(self) -> tuple[np.ndarray, Levels]:
        """Return an array that maps provisional codes to sorted order, and the sorted labels."""
        order = sorted(range(len(self._words)), key=self._words.__getitem__)
        return np.argsort(order), Levels("text", [self._words[code] for code in order])


class RecodedMatrix(Matrix):
    """A view of a parsed table that turns provisional label codes into final ones as it is read.

    So a temporary copy on disk need not be rewritten once the labels are sorted.
    """

    def __init__(self, base: Matrix, label_columns: Iterable[int], final_codes: np.ndarray) -> None:
        self.base = base
        self.label_columns = np.array(sorted(label_columns))
        self._final_codes = final_codes
        self.shape = base.shape
        self.chunks = base.chunks
        self.location = base.location
        self.dtype = np.promote_types(base.dtype, np.min_scalar_type(-len(final_codes)))
        self.read_copies = base.read_copies + 1

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        block = self.base.read(rows, columns).astype(self.dtype, copy=False)
        first, stop = np.searchsorted(self.label_columns, (columns.start, columns.stop))
        for position in self.label_columns[first:stop]:
            column = block[:, position - columns.start]
            present = column == column  # False for NaN.
            column[present] = self._final_codes[column[present].astype(np.intp)]
        return block

    @property
    def sources(self) -> list[Location]:
        return self.base.sources

    def version(self) -> str:
        return digest(self.base.version(), "recoded")
