"""Compare each key of the data with each key of the response, and rank the matches.

A *key* is a column or index that may identify the rows, and a *side* is the data or the response
with its keys (see `data.keys`). A key is *declared* if it is known to hold ids. This module weighs
the evidence, and `alignment` decides what to do with it.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from fkf_dask.data.keys import Key, Side
from fkf_dask.slicing.response import Role


@dataclass(frozen=True, eq=False)
class KeyMatch:
    """A candidate way to pair rows: by comparing one key of the data with one of the response."""

    data_key: Key
    response_key: Key
    #: Whether any key of the response is a default numbering of its rows.
    response_is_numbered: bool
    role: Role

    def __str__(self) -> str:
        return f"the data's {self.data_key} with the {self.role.noun}'s {self.response_key}"

    @cached_property
    def rows(self) -> np.ndarray:
        """For each row of the data, the first row of the response with the same id, or -1.

        Keys that are equal throughout pair row by row, even where ids repeat or are missing.
        """
        data_ids = self.data_key.values
        response_ids = self.response_key.values
        if data_ids.equals(response_ids):
            return np.arange(len(data_ids))
        first_rows = np.flatnonzero(~response_ids.duplicated() & (response_ids != ""))
        # An id that the response lacks gets the index -1, which picks the appended -1.
        return np.r_[first_rows, -1][response_ids[first_rows].get_indexer(data_ids)]

    @cached_property
    def n_matched(self) -> int:
        """The number of the response's rows that pair with a row of the data."""
        return len(np.unique(self.rows[self.rows >= 0]))

    @cached_property
    def sizes(self) -> list[int]:
        """The numbers of rows in the data and in the response, in that order."""
        return [len(key.values) for key in (self.data_key, self.response_key)]

    @property
    def is_row_by_row(self) -> bool:
        """Whether every row of both sides is matched, just as pairing by position would."""
        return self.n_matched == max(self.sizes) and bool((np.diff(self.rows) == 1).all())

    @property
    def matches_most_rows(self) -> bool:
        """Whether more than half of the shorter side's rows are matched."""
        return 2 * self.n_matched > min(self.sizes)

    @property
    def has_row_numbers(self) -> bool:
        """Whether either key is only a default numbering of the rows."""
        return self.data_key.numbers_rows or self.response_key.numbers_rows

    @property
    def both_declared(self) -> bool:
        """Whether both keys are known to hold ids."""
        return self.data_key.declared and self.response_key.declared

    @property
    def both_whole(self) -> bool:
        """Whether both keys hold only whole numbers."""
        return self.data_key.is_whole and self.response_key.is_whole

    @property
    def has_same_name(self) -> bool:
        """Whether the keys share a name, in any letter case, that is no default such as "index"."""
        same = self.data_key.name.casefold() == self.response_key.name.casefold()
        return same and not self.data_key.is_unnamed

    @property
    def can_pair_by_id(self) -> bool:
        """Whether the two keys agree well enough to pair the rows by id.

        Neither may be row numbers. Most rows must match, or at least one if both are known ids.
        """
        return not self.has_row_numbers and (
            self.matches_most_rows or (self.both_declared and self.n_matched > 0)
        )

    @property
    def outweighs_equal_indexes(self) -> bool:
        """Whether the keys are surely ids, though both sides' rows have the same default numbers.

        Keys that agree row by row may be one measurement, cut twice from one frame. Keys that hold
        the same values in different orders are ids, unless they could be ranks.
        """
        if not self.can_pair_by_id:
            return False
        has_known_ids = self.data_key.declared or self.response_key.declared
        if self.is_row_by_row:
            return has_known_ids and self.has_same_name
        same_values = self.n_matched == max(self.sizes) and not self.data_key.may_be_ranks
        return has_known_ids or self.has_same_name or same_values

    @property
    def fits_row_numbers(self) -> bool:
        """Whether one key is row numbers, the other whole numbers, and the shorter all match."""
        one_is_numbering = self.data_key.numbers_rows != self.response_key.numbers_rows
        return one_is_numbering and self.both_whole and self.n_matched == min(self.sizes)

    @property
    def can_pair_by_row_number(self) -> bool:
        """Whether rows may be paired by taking one key's numbers as the other side's row numbers.

        A column that merely fits is too little to reorder a side that has its own numbers.
        """
        merely_fits = not self.data_key.declared or (
            not self.response_key.declared and self.response_is_numbered
        )
        return self.fits_row_numbers and not merely_fits

    @property
    def merit(self) -> tuple[int, ...]:
        """A sort key that is higher for a match with better evidence of being the intended one.

        Text is better evidence than numbers, and the same name better than another.
        """
        data_key, response_key = self.data_key, self.response_key
        # An unnamed index of whole numbers is most often row numbers after a shuffle.
        shuffled = self.both_whole and (data_key.is_unnamed or response_key.is_unnamed)
        return (
            self.matches_most_rows,
            data_key.with_family,
            not (len(data_key.duplicates) or len(response_key.duplicates)),
            not self.both_whole,
            self.has_same_name and not self.has_row_numbers,
            not shuffled and not self.has_row_numbers,
            self.n_matched == max(self.sizes),
            not self.has_row_numbers,
            self.n_matched,
            -data_key.is_filtered - response_key.is_filtered,
            data_key.is_unnamed == response_key.is_unnamed,
            data_key.declared + response_key.declared,
        )

    def is_rivalled_by(self, other: "KeyMatch") -> bool:
        """Return whether `other` pairs at least as many rows, differently, on evidence as good."""
        response_key = self.response_key
        is_firm = self.both_declared and not (response_key.is_unnamed and response_key.is_whole)
        other_is_weaker = (
            (is_firm and not other.both_declared)
            or (other.data_key.is_whole and not self.data_key.is_whole)
            or (self.has_same_name and not other.has_same_name)
            or (other.has_row_numbers and not response_key.is_unnamed)
        )
        return (
            not other_is_weaker
            and other.n_matched >= self.n_matched
            and not np.array_equal(other.rows, self.rows)
        )


def ranked_matches(data: Side, response: Side, role: Role) -> list[KeyMatch]:
    """Return the match of each key of the data with each key of the response, best first.

    The data's features are searched for further keys only if one of them could be the best.
    """
    response_is_numbered = any(key.numbers_rows for key in response.keys)
    response_keys = response.keys + response.feature_keys(data)
    if not response_keys:
        return []

    def rank(data_keys: list[Key]) -> list[KeyMatch]:
        key_pairs = list(product(data_keys, response_keys))
        if data.family_key and response.family_key:
            key_pairs.append((data.family_key, response.family_key))
        matches = [KeyMatch(*keys, response_is_numbered, role) for keys in key_pairs]
        return sorted(matches, key=lambda match: match.merit, reverse=True)

    matches = rank(data.keys)
    if matches and matches[0].matches_most_rows and not matches[0].data_key.is_whole:
        return matches  # Nothing among the features could do better.
    return rank(data.keys + data.feature_keys(response))
