"""Find the columns by which a dataset's rows could be matched with another's.

Such a column, or index, is a *key*. The data and the response are the two *sides* of the match.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fkf_dask.data.dataset import Dataset, as_ids
from fkf_dask.data.dates import as_iso
from fkf_dask.data.identifiers import is_id_name, is_numbering, is_unnamed
from fkf_dask.data.matrix import dense
from fkf_dask.data.names import names_at

#: The names that PLINK's family ids may have among the sample columns.
FAMILY_COLUMNS = ("FID", "family")
_FIRST_ROWS = 64  # The rows on which a column is first judged.
_OUTER_FEATURES = 16  # The features searched at each end of a matrix that is no table.
_MOST_ID_LIKE_FEATURES = 8
_BYTES_PER_READ = 2**22
#: Serial numbers are at least this many, and their range is under this multiple of their count.
_FEWEST_SERIAL = 10
_WIDEST_SERIAL_RANGE = 1.5
_EXACT_FLOAT_LIMIT = 2**53  # A float64 holds every whole number below this.
_WHOLE_NUMBER_AS_FLOAT = re.compile(r"\d+\.0+|\d(\.\d+)?[eE]\+\d+|\d\.\d+[eE]\d+")
_MEASUREMENT = re.compile(r"[-+\d\s.,:/%eE]+")


@dataclass(frozen=True, eq=False)
class Key:
    """A column or index that may identify a dataset's rows, with its values as text."""

    name: str  # "" for an index or for row names.
    ids: np.ndarray  # As written, with "" for a missing one.
    #: Whether it is known to hold ids. If not, it is a column that might.
    declared: bool = True
    #: Whether it is only a default numbering.
    numbers_rows: bool = False
    #: Its position, if it stands among the features.
    feature: int | None = None
    #: Whether each id is PLINK's FID and IID, joined by a space.
    with_family: bool = False

    def __post_init__(self) -> None:
        """Respell ids such as "7.0" and "8.0" as "7" and "8", if they are all whole numbers.

        A column of whole numbers that once had a gap is saved as floats.
        """
        first_id = next(filter(None, self.ids[:_FIRST_ROWS].tolist()), "")
        if _WHOLE_NUMBER_AS_FLOAT.fullmatch(first_id):
            numbers = pd.to_numeric(pd.Series(self.ids.astype(object)), errors="coerce")
            numbers = numbers[self.ids != ""]
            if ((numbers % 1 == 0) & (numbers < _EXACT_FLOAT_LIMIT)).all():
                object.__setattr__(self, "ids", as_ids(numbers.reindex(range(len(self.ids)))))

    def __str__(self) -> str:
        if self.numbers_rows:
            return "row numbers"
        if self.with_family:
            return "FID and IID"
        return repr(self.name) if self.name else "ids"

    @cached_property
    def values(self) -> pd.Index:
        """The ids as they are compared: as text, but with each date spelled in one way."""
        texts = self.ids.tolist()
        return pd.Index(as_iso(texts) or texts, dtype=object)

    @cached_property
    def is_whole(self) -> bool:
        """Whether every id that is not missing is a whole number, written in digits alone."""
        return bool(np.strings.isdecimal(self.ids[self.ids != ""]).all())

    @cached_property
    def duplicates(self) -> pd.Index:
        """The distinct ids that occur more than once, not counting missing ones."""
        return self.values[self.values.duplicated() & (self.ids != "")].unique()

    @cached_property
    def _numbers(self) -> np.ndarray:
        """The ids that are not missing, as floats; empty unless they are all whole numbers."""
        return self.ids[self.ids != ""].astype(np.float64) if self.is_whole else np.empty(0)

    @property
    def is_serial(self) -> bool:
        """Whether the ids look like serial numbers: most of a range of integers, in any order."""
        count = len(self._numbers)
        return count >= _FEWEST_SERIAL and np.ptp(self._numbers) < _WIDEST_SERIAL_RANGE * count

    @property
    def may_be_ranks(self) -> bool:
        """Whether the ids are whole numbers, none of them greater than the number of rows."""
        return self.is_whole and bool((self._numbers <= len(self.ids)).all())

    @property
    def is_filtered(self) -> bool:
        """Whether the ids look like the row numbers that remain once some rows are dropped.

        That is, they are increasing whole numbers in a key with no name of its own.
        """
        return self.is_unnamed and self.is_whole and bool((np.diff(self._numbers) > 0).all())

    @property
    def is_unnamed(self) -> bool:
        """Whether the key has no name, or only one that R or pandas gives to row names."""
        return is_unnamed(self.name)


class Side:
    """One of two datasets whose rows are to be paired, with the keys that may identify its rows.

    It is the data, or the response with whatever came along with it. `ids_chosen` says that the
    user named the column of ids, so that no other is offered. The columns `value_names` are never
    taken for ids.
    """

    def __init__(
        self, dataset: Dataset, ids_chosen: bool, value_names: Collection[str] = ()
    ) -> None:
        self.dataset = dataset
        self.ids_chosen = ids_chosen
        self._value_names = value_names
        self.n_rows = dataset.matrix.shape[0]

    @cached_property
    def keys(self) -> list[Key]:
        """The columns that could identify this side's rows, not counting any among the features.

        They are its ids, its row numbers, and any annotation whose values are all distinct.
        """
        dataset = self.dataset
        keys = []
        if dataset.sample_ids is not None:
            keys.append(Key(dataset.id_name, dataset.sample_ids, numbers_rows=dataset.numbered))
        if self.ids_chosen:
            return keys
        if dataset.row_numbers is not None and not dataset.numbered:
            keys.append(Key("", dataset.row_numbers, numbers_rows=True))
        for name, column in dataset.sample_columns.items():
            if name in self._value_names or name == dataset.id_name:
                continue
            if key := _as_key(name, column):
                keys.append(key)
        return keys

    @cached_property
    def ids(self) -> Key | None:
        """The first key that is known to hold sample ids, and not mere row numbers; or None."""
        return next((key for key in self.keys if key.declared and not key.numbers_rows), None)

    @cached_property
    def family_key(self) -> Key | None:
        """A key that joins PLINK's FID and IID; None if the family ids are absent or all 0."""
        columns = self.dataset.sample_columns
        name = next((name for name in FAMILY_COLUMNS if name in columns), None)
        if name is None or self.ids is None:
            return None
        families = as_ids(columns[name])
        if ((families == "0") | (families == "")).all():
            return None
        joined = np.strings.add(np.strings.add(families, " "), self.ids.ids)
        return Key("FID IID", joined, with_family=True)

    def feature_keys(self, other: "Side") -> list[Key]:
        """Return a key for each feature that may hold ids: distinct whole numbers or dates.

        A table is searched whole, and any other matrix only at its two ends. A feature with the
        name of one of `other`'s keys is tried wherever it stands.
        """
        dataset = self.dataset
        if self.ids_chosen or not dataset.matrix.shape[1]:
            return []
        if not dataset.is_table and (
            dataset.feature_names is None or dataset.matrix.density is not None
        ):
            return []
        namesakes = dataset.find_each([key.name for key in other.keys])
        candidates = [position for positions in namesakes.values() for position in positions]
        # Where many columns look like ids, as ranks do, their looks say nothing.
        if len(self.id_like_features) <= _MOST_ID_LIKE_FEATURES:
            candidates += self.id_like_features
        positions = np.unique(candidates).astype(int)
        names = names_at(dataset.feature_names, positions)
        columns = dataset.features(positions)
        keys = []
        for position, name, column in zip(positions.tolist(), names, columns, strict=True):
            key = None if name in self._value_names else _as_key(name, column)
            if key is not None:
                keys.append(replace(key, declared=False, feature=position))
        return keys

    @cached_property
    def id_like_features(self) -> list[int]:
        """The positions of the features whose first rows all differ, and are mostly whole numbers.

        They are cached, because finding them reads the whole table.
        """
        matrix = self.dataset.matrix
        p = matrix.shape[1]
        n_rows = min(self.n_rows, _FIRST_ROWS)
        if matrix.dtype.kind not in "iuf" or n_rows <= 1:
            return []
        if not self.dataset.is_table and p > 2 * _OUTER_FEATURES:
            spans = [slice(0, _OUTER_FEATURES), slice(p - _OUTER_FEATURES, p)]
        else:
            width = max(1, int(_BYTES_PER_READ // max(1, matrix.column_bytes)))
            spans = [slice(start, min(p, start + width)) for start in range(0, p, width)]
        positions: list[int] = []
        for span in spans:
            head = np.asarray(dense(matrix.read(slice(0, n_rows), span)))
            mostly_whole = np.flatnonzero((head == np.floor(head)).sum(axis=0) > n_rows // 2)
            ordered = np.sort(head[:, mostly_whole], axis=0)
            all_differ = (ordered[1:] != ordered[:-1]).all(axis=0)
            positions += (span.start + mostly_whole[all_differ]).tolist()
        return positions


def may_hold_ids(column: pd.Series) -> bool:
    """Return whether a column's first rows could be ids: all different, and with no fractions.

    This is cheap, and rules out most columns.
    """
    first_rows = column.iloc[:_FIRST_ROWS]
    if column.dtype.kind not in "iufMOUT":
        return False
    if column.dtype.kind == "f":
        numbers = first_rows.to_numpy(float, na_value=np.nan)
        if (numbers > np.floor(numbers)).any():
            return False
    return not len(Key("", as_ids(first_rows)).duplicates)


def holds_ids(column: pd.Series) -> bool:
    """Return whether a column is known to hold ids by its values alone, as distinct words are."""
    key = _as_key("", column)
    return key is not None and key.declared


def _as_key(name: str, column: pd.Series) -> Key | None:
    """Return a column as a `Key` if its values could be sample ids, and otherwise None.

    They must be distinct whole numbers, dates or texts, and present in most rows. The key is
    declared to hold ids if it is text that does not look like measurements, or whole numbers with
    leading zeros or under a name such as "id".
    """
    if not may_hold_ids(column):
        return None
    key = Key(name, as_ids(column))
    present = key.ids[key.ids != ""]
    if 2 * len(present) <= len(column) or len(key.duplicates):
        return None
    if key.is_whole:
        numbering = is_numbering(name, key.ids)
        zero_padded = bool((np.strings.startswith(present, "0") & (present != "0")).any())
        return Key(name, key.ids, declared=zero_padded or is_id_name(name), numbers_rows=numbering)
    if as_iso(present.tolist()) is not None:
        return Key(name, key.ids, declared=False)
    if column.dtype.kind in "iuf":
        return None
    first_ids = present[:_FIRST_ROWS].tolist()
    n_measurements = sum(_MEASUREMENT.fullmatch(text) is not None for text in first_ids)
    return Key(name, key.ids, declared=2 * n_measurements <= len(first_ids))
