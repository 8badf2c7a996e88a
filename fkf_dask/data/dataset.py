"""The one type that every format is read into."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.data.levels import Levels
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.views import Transposed, WithoutColumns
from fkf_dask.errors import InputError, listed
from fkf_dask.options import ReadOptions
from fkf_dask.storage.scratch import Scratch

TEXT = np.dtypes.StringDType()


@dataclass(frozen=True)
class Reading:
    """What a reader needs besides its source."""

    options: ReadOptions
    memory: int
    scratch: Scratch
    response: str | None = None  # The name of the response's column, if it is in this source.
    progress: bool = False
    only_response: bool = False  # A sample sheet: its other columns may hold anything.


def as_names(labels: Iterable[Any]) -> np.ndarray:
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "UTiu":
        return labels.astype(TEXT, copy=False)
    texts = [
        x.decode(errors="backslashreplace") if isinstance(x, bytes) else str(x) for x in labels
    ]
    return np.array(texts, TEXT)


def names_at(names: np.ndarray | None, positions: np.ndarray) -> list[str]:
    """Features without names are called x0, x1, ..."""
    return [f"x{at}" for at in positions.tolist()] if names is None else names[positions].tolist()


@dataclass(frozen=True)
class Dataset:
    matrix: Matrix
    _: KW_ONLY
    feature_names: np.ndarray | None = None
    sample_ids: np.ndarray | None = None
    #: Whether the ids only number the rows, as R's and pandas' default row names do.
    numbered: bool = False
    #: Columns that describe the samples and are no features: responses, annotations, more ids.
    sample_columns: Mapping[str, pd.Series] = field(default_factory=dict)
    #: For each feature stored as codes, what they stand for.
    levels: Mapping[int, Levels] = field(default_factory=dict)
    default_response: str | None = None

    def __post_init__(self) -> None:
        labelled = zip(self.matrix.shape, (self.sample_ids, self.feature_names), strict=True)
        if any(labels is not None and len(labels) != size for size, labels in labelled):
            raise InputError("The data's names do not fit its matrix. Write the file again.")

    def column_names(self) -> Iterator[str]:
        yield from self.sample_columns
        if self.feature_names is not None:
            yield from self.feature_names

    def find(self, name: str, loosely: bool = False) -> np.ndarray:
        """The positions of the features with this name; `loosely` ignores case and spaces."""
        if self.feature_names is None:
            known = (
                name[:1] == "x" and name[1:].isdecimal() and int(name[1:]) < self.matrix.shape[1]
            )
            return np.array([int(name[1:])] if known else [], np.intp)
        if loosely:
            return np.flatnonzero([alike(name, other) for other in self.feature_names])
        return np.flatnonzero(self.feature_names == name)

    def features(self, positions: np.ndarray) -> list[pd.Series]:
        """These features' values as the source had them."""
        values = self.matrix.columns(positions)
        series = []
        for column, at in zip(values.T, np.asarray(positions).tolist(), strict=True):
            column = column.astype(column.dtype.newbyteorder("="))
            if at in self.levels:
                series.append(self.levels[at].decode(column))
            elif np.ma.is_masked(column):
                series.append(pd.Series(pd.array(column.data)).mask(column.mask))
            else:
                series.append(pd.Series(np.asarray(column)))
        return series

    def without(self, positions: Iterable[int]) -> "Dataset":
        dropped = np.unique(np.fromiter(positions, np.intp))
        if not len(dropped):
            return self
        gone = set(dropped.tolist())
        levels = {
            at - int(np.searchsorted(dropped, at)): levels
            for at, levels in self.levels.items()
            if at not in gone
        }
        names = self.feature_names
        if names is None:  # Keep calling the features by their places in the source.
            names = np.strings.add("x", as_names(np.arange(self.matrix.shape[1])))
        matrix = WithoutColumns(self.matrix, dropped)
        return replace(self, matrix=matrix, feature_names=np.delete(names, dropped), levels=levels)

    def transposed(self) -> "Dataset":
        if self.levels:
            coded = listed(names_at(self.feature_names, np.array(list(self.levels))))
            raise InputError(
                f"With features in rows, every column must be a sample's numbers, but {coded} "
                "holds other values. Drop it, or name it as id_column if it names the features."
            )
        names = None if self.numbered else self.sample_ids
        return Dataset(Transposed(self.matrix), feature_names=names, sample_ids=self.feature_names)


def alike(first: str, second: str) -> bool:
    return first.strip().casefold() == second.strip().casefold()


def ids_of(index: pd.Index) -> tuple[np.ndarray, bool]:
    """A pandas index as sample ids, and whether it is only the default numbering."""
    if index.dtype.kind == "f" and (index == np.floor(index)).all() and np.isfinite(index).all():
        index = index.astype(np.int64)
    numbered = index.name is None and index.equals(pd.RangeIndex(len(index)))
    return as_names(index.to_numpy() if index.dtype.kind in "iu" else index), numbered
