"""The one type that every format is read into."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed, suggestion
from fkf_dask.base.options import AdjustOptions, ReadOptions
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.levels import Levels
from fkf_dask.data.limits import MOST_NAMES
from fkf_dask.data.loci import columns_of
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import (
    TEXT,
    LazyNames,
    Names,
    as_names,
    load_names,
    names_at,
    names_without,
    positions_where,
)
from fkf_dask.data.views import Transposed, without_columns
from fkf_dask.slicing.response import COVARIATE, RESPONSE, Role
from fkf_dask.storage.locations import Location, StorageOptions, is_path
from fkf_dask.storage.scratch import Scratch
from fkf_dask.storage.watching import Watch

_MOST_HELD = 2**20


@dataclass(frozen=True)
class Samples:
    """What a response from elsewhere says of the samples. It helps to find them in the data."""

    count: int
    ids: np.ndarray | None
    axis: str  # The name of its index or dimension, if it has one.


@dataclass(frozen=True)
class Reading:
    """What a reader needs besides its source."""

    options: ReadOptions
    memory: int
    scratch: Scratch
    response: str | None = None  # The name of the response's column, if it is in this source.
    other_responses: tuple[str, ...] = ()
    adjust: AdjustOptions = field(default_factory=AdjustOptions)
    role: Role = RESPONSE  # The part that the column named by `response` plays.
    progress: bool = False
    only_response: bool = False  # A sample sheet: its other columns may hold anything.
    samples: Samples | None = None
    top_only: bool = False
    #: All that has been opened, to be held to one version.
    inputs: Watch = field(default_factory=Watch)
    storage_options: StorageOptions = field(default=None, repr=False)
    #: Computes a Dask collection, without waiting for ever on a cluster.
    compute: Callable[[Any], Any] = field(default=methodcaller("compute"))
    #: Starts to compute delayed objects and keeps them on the cluster. Gives None without one.
    persist: Callable[[list[Any]], list[Any] | None] = field(default=lambda values: None)
    #: Whether a table must come through the driver, for its old checkpoint to be recognised.
    wants_values: Callable[[], bool] = field(default=bool)

    @property
    def as_covariate(self) -> bool:
        """Whether the column named by `response` is being read as a covariate."""
        return self.role == COVARIATE

    def holds(self, values: int) -> bool:
        """Whether a table this large may stay in the driver's memory."""
        return 8 * values <= self.memory // 6

    def named(self, names: LazyNames) -> Names:
        """The names themselves, unless they are many and only the best features' will be needed."""
        if len(names) > MOST_NAMES:
            raise InputError(
                f"The data names {len(names):,} features, and the limit is {MOST_NAMES:,}. Screen "
                "it in parts."
            )
        return names if self.top_only and len(names) > _MOST_HELD else load_names(names)

    def located(self, value: Any) -> Any:
        """A path or URL as a `Location` with the user's settings; anything else as it is."""
        return Location.of(value, self.storage_options) if is_path(value) else value

    def is_response(self, name: str) -> bool:
        return any(alike(name, own) for own in self.responses)

    @property
    def responses(self) -> tuple[str, ...]:
        """With any covariates, which are read as responses are."""
        own = () if self.response is None else (self.response, *self.other_responses)
        return own if self.only_response else (*own, *self.adjust.names)


def names_from(annotations: Any, default: np.ndarray, wanted: str | None) -> np.ndarray:
    """The features' names: the annotation `wanted` where it has a value, else the `default`."""
    if wanted is None:
        return default
    if wanted not in annotations:
        hint = suggestion(wanted, annotations)
        raise InputError(f"The features have no annotation {wanted!r} to name them by. {hint}")
    names = as_ids(annotations[wanted])
    return np.where(names == "", default, names)


@dataclass(frozen=True)
class Dataset:
    matrix: Matrix
    _: KW_ONLY
    feature_names: Names | None = None
    #: Each feature's chromosome and position, if the format has them.
    loci: Names | None = None
    sample_ids: np.ndarray | None = None
    #: Whether the ids only number the rows, as R's and pandas' default row names do.
    numbered: bool = False
    #: The column or index that the ids came from, if it has a name.
    id_name: str = ""
    #: The default row names, where a column of ids has taken their place.
    row_numbers: np.ndarray | None = None
    #: A pandas or Dask object's own index.
    index: pd.Index | None = None
    #: Whether the rows come from parts that other readers may join in another order.
    order_is_ours: bool = False
    #: Whether it is a table, so that any feature may turn out to be a column of ids.
    is_table: bool = False
    #: Columns of the source that were read neither as features nor as sample columns.
    skipped: tuple[str, ...] = ()
    #: Columns that describe the samples and are no features: responses, annotations, more ids.
    sample_columns: Mapping[str, pd.Series] = field(default_factory=dict)
    #: For each feature stored as codes, what they stand for.
    levels: Mapping[int, Levels] = field(default_factory=dict)
    default_response: str | None = None

    def __post_init__(self) -> None:
        n, p = self.matrix.shape
        labelled = ((n, self.sample_ids), (p, self.feature_names), (p, self.loci))
        if any(labels is not None and len(labels) != size for size, labels in labelled):
            raise InputError("The data's names do not fit its matrix. Write the file again.")

    @cached_property
    def every_locus(self) -> dict[str, np.ndarray]:
        return {} if self.loci is None else columns_of(self.loci)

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
            return positions_where(
                self.feature_names, lambda band: [alike(name, other) for other in band]
            )
        return positions_where(self.feature_names, lambda band: band == name)

    def has_column(self, name: str) -> bool:
        return name in self.sample_columns or len(self.find(name)) > 0

    def identified_by(self, name: str) -> "Dataset":
        """With this sample column, or this feature, as the ids."""
        dataset = self if name in self.sample_columns else self.set_aside(self.find(name)[:1])
        return replace(
            dataset,
            sample_ids=as_ids(dataset.sample_columns[name]),
            id_name=name,
            numbered=False,
            row_numbers=self.sample_ids if self.numbered else self.row_numbers,
        )

    def set_aside(self, positions: np.ndarray) -> "Dataset":
        """With these features as sample columns."""
        moved = zip(names_at(self.feature_names, positions), self.features(positions), strict=True)
        return replace(
            self.without(positions), sample_columns={**self.sample_columns, **dict(moved)}
        )

    def features(self, positions: np.ndarray) -> list[pd.Series]:
        """These features' values as the source had them."""
        if not len(positions):
            return []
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
        names = names_without(self.feature_names, self.matrix.shape[1], dropped)
        loci = None if self.loci is None else names_without(self.loci, len(self.loci), dropped)
        matrix = without_columns(self.matrix, dropped)
        return replace(self, matrix=matrix, feature_names=names, loci=loci, levels=levels)

    def transposed(self) -> "Dataset":
        if self.levels:
            coded = listed(names_at(self.feature_names, np.array(list(self.levels))))
            raise InputError(
                f"With features in rows, every column must be a sample's numbers, but {coded} "
                "holds other values. Drop it, or name it as id_column if it names the features."
            )
        names = None if self.numbered else self.sample_ids
        return Dataset(
            Transposed(self.matrix),
            feature_names=names,
            sample_ids=None if self.feature_names is None else load_names(self.feature_names),
            skipped=(*self.skipped, *self.sample_columns),
        )


def alike(first: str, second: str) -> bool:
    return first.strip().casefold() == second.strip().casefold()


def as_ids(values: Any) -> np.ndarray:
    """Values as text, with "" for a missing one. Whole floats lose their ".0"."""
    series = pd.Series(values, copy=False)
    known = series.notna().to_numpy()
    seen = series[known]
    if seen.dtype.kind == "f" and (seen == np.floor(seen)).all() and (seen.abs() < 2**63).all():
        seen = seen.astype(np.int64)
    ids = np.full(len(series), "", TEXT)
    ids[known] = as_names(seen.to_numpy() if seen.dtype.kind in "iuf" else seen)
    return ids


def counts_rows(ids: np.ndarray) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..., perhaps starting again in each part."""
    if not len(ids) or str(ids[0]) not in ("0", "1"):
        return False
    if ids.dtype.kind not in "iu" and not np.strings.isdecimal(ids).all():
        return False
    numbers = ids.astype(np.float64)
    counting, again = np.diff(numbers) == 1, numbers[1:] == numbers[0]
    return bool((counting | again).all() and 2 * again.sum() < len(ids))


def labels_of(index: pd.Index) -> dict[str, Any]:
    """What a pandas index says of the samples, as keywords of `Dataset`."""
    levels = [index.get_level_values(at) for at in range(index.nlevels)]
    named = {str(level.name): pd.Series(level) for level in levels if level.name is not None}
    # Dask starts the default numbering again in each partition.
    plain = index.name is None and isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu"
    default = bool(plain and counts_rows(index.to_numpy()) and index[0] == 0)
    return {
        "sample_ids": as_names(np.arange(len(index))) if default else as_ids(index.to_flat_index()),
        "numbered": default,
        "id_name": "" if index.name is None else str(index.name),
        "sample_columns": named,
    }


def without_features(n: int, **labels: Any) -> Dataset:
    """Samples alone: a response's own ids, or a file of labels."""
    return Dataset(ArrayMatrix(np.empty((n, 0))), feature_names=as_names([]), **labels)
