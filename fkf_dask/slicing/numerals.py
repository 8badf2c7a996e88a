"""Tell labels that look like numbers from measurements that are held as text.

A *numeral* is a text that spells a number. Numerals such as 1.1 and 1.10 spell the same one: they
are *synonyms*. As measurements they are equal, but as the labels of subclusters they are not.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

#: Up to this many distinct values may be classes, though they are numbers.
MOST_CLASSES = 10
_NUMERAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_ZERO_PADDED = re.compile(r"\s*[-+]?0\d")
# A cluster, and perhaps one of its subclusters: 3, 3.12, or scanpy's 3,12.
_SUBCLUSTER = re.compile(r"(\d+)(?:[.,](0|[1-9]\d{0,5}))?")
_FIRST_ROWS = 20  # These are tested first, so that a column of words is rejected cheaply.
_INTEGER_LENGTH_LIMIT = 300  # Text of this many characters or more is parsed as a float.


def parse_numeral(text: str) -> int | float:
    """Return the number that a text spells: an exact int if it is all digits, else a float."""
    if len(text) < _INTEGER_LENGTH_LIMIT and text.strip(" +-").isdecimal():
        return int(text)
    return float(text)


@dataclass(frozen=True)
class Numerals:
    """The distinct texts of a column that holds only numerals, and what they show it to be."""

    counts: dict[str, int]  # The number of rows that hold each text.
    numbers: dict[str, int | float]  # What each text spells.

    @classmethod
    def of(cls, column: pd.Series) -> "Numerals | None":
        """Return a column's numerals, or None if it holds anything else. Leading zeros may pass."""
        if pd.api.types.infer_dtype(column) != "string":
            return None
        if not all(map(_NUMERAL.fullmatch, column.iloc[:_FIRST_ROWS].dropna())):
            return None
        counts = column.value_counts(sort=False).to_dict()
        if not counts or not all(map(_NUMERAL.fullmatch, counts)):
            return None
        return cls(counts, {text: parse_numeral(text) for text in counts})

    @cached_property
    def n_numbers(self) -> int:
        """The number of distinct numbers that are spelled."""
        return len(set(self.numbers.values()))

    @cached_property
    def synonyms(self) -> list[list[str]]:
        """The spellings of each number that has several, from the shortest to the longest.

        It is empty unless the numbers repeat as classes do, with two rows each on average.
        """
        if 2 * self.n_numbers > sum(self.counts.values()):
            return []
        spellings = defaultdict(list)
        for text in sorted(self.numbers, key=lambda text: (len(text), text)):
            spellings[self.numbers[text]].append(text)
        return [texts for texts in spellings.values() if len(texts) > 1]

    @cached_property
    def are_class_numbers(self) -> bool:
        """Whether the texts are just 0 to k or 1 to k, each in two rows or more."""
        k = len(self.counts)
        if k < 2 or min(self.counts.values()) < 2:
            return False
        return any(self.counts.keys() == set(map(str, range(first, first + k))) for first in (0, 1))

    @cached_property
    def synonyms_are_labels(self) -> bool:
        """Whether there are synonyms, of a kind that no way of writing measurements explains.

        Leading zeros show that, as in 01 and 1. So do 1.1 and 1.10, if they may be subclusters.
        """
        if not self.synonyms:
            return False
        return any(map(_ZERO_PADDED.match, self.counts)) or self._are_subclusters()

    def _are_subclusters(self) -> bool:
        """Return whether the digits after the point count subclusters, and are no fraction.

        A count may come to 1.10 with gaps, but to 1.50 only by way of most numbers below it.
        Measurements written to one place and to two have 1.5 and 1.50 without those, or 1.05.
        """
        subclusters = defaultdict(set)
        number_of = {}
        for text in self.counts:
            parts = _SUBCLUSTER.fullmatch(text)
            if parts is None:
                return False
            number_of[text] = (parts[1], int(parts[2] or 0))
            subclusters[parts[1]].add(int(parts[2] or 0))
        for texts in self.synonyms:
            cluster, last = number_of[texts[-1]]
            n_before = sum(number < last for number in subclusters[cluster])
            is_reached = last == 10 or 2 * n_before > last > 0
            if not is_reached or min(self.counts[text] for text in texts) < 2:
                return False
        return True

    @property
    def need_text(self) -> bool:
        """Whether the column must stay text, as its numbers would not give the same classes."""
        return bool(self.synonyms) or (self.are_class_numbers and self.n_numbers > MOST_CLASSES)


def must_stay_text(column: pd.Series) -> bool:
    """Return whether a column holds numerals that may be labels, which converting would lose.

    A reader leaves such a response or covariate as text, for `as_response` to judge.
    """
    numerals = Numerals.of(column)
    return numerals is not None and numerals.need_text
