"""The columns by which a dataset's rows could be matched with another's."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fkf_dask.data.dataset import Dataset, as_ids
from fkf_dask.data.dates import as_iso
from fkf_dask.data.identifiers import is_id_name, is_numbering, is_unnamed
from fkf_dask.data.matrix import dense
from fkf_dask.data.names import names_at

#: Where PLINK's family ids stand among the sample columns.
FAMILIES = ("FID", "family")
_FIRST_ROWS = 64
_OUTER_FEATURES = 16
_MOST_FOUND = 8
_FEWEST_SERIAL = 10
_AS_FLOAT = re.compile(r"\d+\.0+|\d(\.\d+)?[eE]\+\d+|\d\.\d+[eE]\d+")
_MEASUREMENT = re.compile(r"[-+\d\s.,:/%eE]+")


@dataclass(frozen=True, eq=False)
class Key:
    name: str  # "" for an index or for row names.
    ids: np.ndarray  # As written, with "" for a missing one.
    #: Whether it is known to hold ids. If not, it is a column that might.
    declared: bool = True
    #: Whether it is only a default numbering.
    numbers_rows: bool = False
    #: Its position, if it stands among the features.
    feature: int | None = None
    with_family: bool = False

    def __post_init__(self) -> None:
        """A column of whole numbers that once had a gap is saved as 7.0, 8.0, ..."""
        if _AS_FLOAT.fullmatch(next(filter(None, self.ids[:_FIRST_ROWS].tolist()), "")):
            numbers = pd.to_numeric(pd.Series(self.ids.astype(object)), errors="coerce")[
                self.ids != ""
            ]
            if ((numbers % 1 == 0) & (numbers < 2**53)).all():
                object.__setattr__(self, "ids", as_ids(numbers.reindex(range(len(self.ids)))))

    def __str__(self) -> str:
        if self.numbers_rows:
            return "row numbers"
        return "FID and IID" if self.with_family else repr(self.name) if self.name else "ids"

    @cached_property
    def values(self) -> pd.Index:
        """The ids as they are compared: as text, but with each date spelled in one way."""
        texts = self.ids.tolist()
        return pd.Index(as_iso(texts) or texts, dtype=object)

    @cached_property
    def is_whole(self) -> bool:
        return bool(np.strings.isdecimal(self.ids[self.ids != ""]).all())

    @cached_property
    def repeats(self) -> pd.Index:
        return self.values[self.values.duplicated() & (self.ids != "")].unique()

    @cached_property
    def _numbers(self) -> np.ndarray:
        return self.ids[self.ids != ""].astype(np.float64) if self.is_whole else np.empty(0)

    @property
    def is_serial(self) -> bool:
        """Whether it is most of a run of whole numbers, in any order."""
        return len(self._numbers) >= _FEWEST_SERIAL and np.ptp(self._numbers) < 1.5 * len(
            self._numbers
        )

    @property
    def is_filtered(self) -> bool:
        """Whether it looks like the row numbers that remain once some rows are dropped."""
        return self.is_unnamed and self.is_whole and bool((np.diff(self._numbers) > 0).all())

    @property
    def is_unnamed(self) -> bool:
        return is_unnamed(self.name)


class Side:
    """The data, or the response with whatever came along with it."""

    def __init__(self, dataset: Dataset, named: bool, response: str | None = None) -> None:
        """`named` says that the user chose the ids. The column `response` never holds any."""
        self.dataset, self.named, self._response = dataset, named, response
        self.n = dataset.matrix.shape[0]

    @cached_property
    def keys(self) -> list[Key]:
        """Its ids, its row numbers, and those of its sample columns whose values all differ."""
        dataset, keys = self.dataset, []
        if dataset.sample_ids is not None:
            keys.append(Key(dataset.id_name, dataset.sample_ids, numbers_rows=dataset.numbered))
        if self.named:
            return keys
        if dataset.row_numbers is not None and not dataset.numbered:
            keys.append(Key("", dataset.row_numbers, numbers_rows=True))
        for name, column in dataset.sample_columns.items():
            if name not in (self._response, dataset.id_name) and (key := _key_in(name, column)):
                keys.append(key)
        return keys

    @cached_property
    def ids(self) -> Key | None:
        """Its real ids, if it has any."""
        return next((key for key in self.keys if key.declared and not key.numbers_rows), None)

    @cached_property
    def family_key(self) -> Key | None:
        """PLINK's FID and IID together, unless the families are absent or all 0."""
        columns = self.dataset.sample_columns
        name = next((name for name in FAMILIES if name in columns), None)
        if name is None or self.ids is None:
            return None
        families = as_ids(columns[name])
        if ((families == "0") | (families == "")).all():
            return None
        return Key(
            "FID IID", np.strings.add(np.strings.add(families, " "), self.ids.ids), with_family=True
        )

    def feature_keys(self, other: "Side") -> list[Key]:
        """The features that are distinct whole numbers or dates. Only tables are searched whole."""
        dataset, p = self.dataset, self.dataset.matrix.shape[1]
        if self.named or not p or (dataset.feature_names is None and not dataset.is_table):
            return []
        if dataset.matrix.density is not None and not dataset.is_table:
            return []
        namesakes = [at for key in other.keys for at in dataset.find(key.name).tolist()]
        found = self._distinct_at_first
        # Where many columns look like ids, as ranks do, their looks say nothing.
        positions = np.unique(namesakes + (found if len(found) <= _MOST_FOUND else [])).astype(int)
        named = zip(
            names_at(dataset.feature_names, positions), dataset.features(positions), strict=True
        )
        keys = [
            (None if name == self._response else _key_in(name, column)) for name, column in named
        ]
        return [
            replace(key, declared=False, feature=at)
            for key, at in zip(keys, positions.tolist(), strict=True)
            if key is not None
        ]

    @cached_property
    def _distinct_at_first(self) -> list[int]:
        """Kept, because finding them reads the whole table."""
        matrix, p = self.dataset.matrix, self.dataset.matrix.shape[1]
        rows, step = min(self.n, _FIRST_ROWS), max(1, int(2**22 // max(1, matrix.column_bytes)))
        spans = [slice(left, min(p, left + step)) for left in range(0, p, step)]
        if not self.dataset.is_table and p > 2 * _OUTER_FEATURES:
            spans = [slice(0, _OUTER_FEATURES), slice(p - _OUTER_FEATURES, p)]
        found: list[int] = []
        for span in spans if matrix.dtype.kind in "iuf" and rows > 1 else []:
            head = np.asarray(dense(matrix.read(slice(0, rows), span)))
            whole = np.flatnonzero((head == np.floor(head)).sum(axis=0) > rows // 2)
            ordered = np.sort(head[:, whole], axis=0)
            found += (span.start + whole[(ordered[1:] != ordered[:-1]).all(axis=0)]).tolist()
        return found


def _key_in(name: str, column: pd.Series) -> Key | None:
    if column.dtype.kind not in "iufMOUT" or len(Key(name, as_ids(column[:_FIRST_ROWS])).repeats):
        return None
    key = Key(name, as_ids(column))
    seen = key.ids[key.ids != ""]
    if 2 * len(seen) <= len(column) or len(key.repeats):
        return None
    if key.is_whole:
        numbering = is_numbering(name, key.ids)
        padded = bool((np.strings.startswith(seen, "0") & (seen != "0")).any())
        return Key(name, key.ids, declared=padded or is_id_name(name), numbers_rows=numbering)
    if as_iso(seen.tolist()) is not None:
        return Key(name, key.ids, declared=False)
    if column.dtype.kind in "iuf":
        return None
    first = seen[:_FIRST_ROWS].tolist()
    measured = sum(_MEASUREMENT.fullmatch(text) is not None for text in first)
    return Key(name, key.ids, declared=2 * measured <= len(first))
