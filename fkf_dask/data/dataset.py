"""`Dataset`, the one type that every format is read into, and `Reading`, what its reader is given.

A dataset's columns are *features*, which lie in its matrix, or *sample columns*, which describe the
samples and are not screened.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed, suggestion
from fkf_dask.base.options import AdjustOptions, ReadOptions
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.grid import Grid
from fkf_dask.data.levels import Levels
from fkf_dask.data.limits import MOST_NAMES
from fkf_dask.data.loci import split_loci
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
from fkf_dask.data.views import PickedColumns, Transposed, without_columns
from fkf_dask.slicing.response import RESPONSE, Role
from fkf_dask.storage.locations import Location, StorageOptions, is_path
from fkf_dask.storage.scratch import Scratch
from fkf_dask.storage.watching import Watch

#: With `top_only`, feature names stay in storage if there are more than this many.
_MOST_NAMES_IN_MEMORY = 2**20
#: Up to this many names are sought faster one by one, in NumPy, than together in Python.
_MOST_NAMES_FOUND_SINGLY = 8
_INT64_LIMIT = 2**63
_BYTES_PER_VALUE = 8
_TABLE_BUDGET_DIVISOR = 6  # A table in the driver's memory may take a sixth of the budget.


@dataclass(frozen=True)
class Samples:
    """The number, ids and axis name of the samples, as a response from outside the data gives them.

    A reader uses them to tell which of the data's axes holds the samples.
    """

    count: int
    ids: np.ndarray | None
    axis: str  # The name of its index or dimension, if it has one.


@dataclass(frozen=True)
class Reading:
    """All that a format's reader needs besides its source: options, budget, and what is sought."""

    options: ReadOptions
    memory: int  # The budget, in bytes.
    scratch: Scratch  # Where temporary copies go.
    response: str | None = None  # The name of the response's column, if it is in this source.
    other_responses: tuple[str, ...] = ()  # The names of the rest, if there are several.
    adjust: AdjustOptions = field(default_factory=AdjustOptions)
    role: Role = RESPONSE  # The part that the column named by `response` plays.
    response_type: str = "auto"  # The user's option, which says whether a 0 may mean "unknown".
    progress: bool = False
    #: Whether the source is a response file, whose other columns may hold anything.
    only_response: bool = False
    samples: Samples | None = None
    top_only: bool = False  # Whether only the best features will be reported.
    #: Every input that has been opened, watched so that a change during the run is noticed.
    inputs: Watch = field(default_factory=Watch)
    storage_options: StorageOptions = field(default=None, repr=False)
    #: Computes a Dask collection, without waiting for ever on a cluster.
    compute: Callable[[Any], Any] = field(default=methodcaller("compute"))
    #: Starts to compute delayed objects and keeps them on the cluster. Gives None without one.
    persist: Callable[[list[Any]], list[Any] | None] = field(default=lambda values: None)
    #: Whether a table must come through the driver, for its old checkpoint to be recognised.
    checkpoint_needs_values: Callable[[], bool] = field(default=bool)
    #: Whether a Polars or Arrow table in memory is copied there whatever its size. A cluster then
    #: needs no shared folder, and a checkpoint knows the table by its values, as it always has.
    copies_frames: bool = False

    def holds(self, values: int) -> bool:
        """Return whether a table with this number of values may stay in the driver's memory."""
        return _BYTES_PER_VALUE * values <= self.memory // _TABLE_BUDGET_DIVISOR

    def named(self, names: LazyNames) -> Names:
        """Load the features' names, or leave them lazy if they are many and `top_only` is set.

        Only the best features' names are needed then. Raise `InputError` if there are more names
        than the package's limit.
        """
        if len(names) > MOST_NAMES:
            raise InputError(
                f"The data names {len(names):,} features, and the limit is {MOST_NAMES:,}. Screen "
                "it in parts."
            )
        return names if self.top_only and len(names) > _MOST_NAMES_IN_MEMORY else load_names(names)

    def located(self, value: Any) -> Any:
        """Return a path or URL as a `Location` with the storage options; anything else as it is."""
        return Location.of(value, self.storage_options) if is_path(value) else value

    def is_response(self, name: str) -> bool:
        """Return whether a column is a response or a covariate, ignoring case and outer spaces."""
        return folded(name) in self._folded_responses

    @cached_property
    def _folded_responses(self) -> frozenset[str]:
        return frozenset(map(folded, self.responses))

    @property
    def responses(self) -> tuple[str, ...]:
        """The names of the responses sought in this source, and of the columns beside them.

        Covariates, an event and weights are read as responses are. A side table has its own among
        `other_responses`.
        """
        first = () if self.response is None else (self.response,)
        names = (*first, *self.other_responses)
        return names if self.only_response else (*names, *self.adjust.all_names)


def names_from(annotations: Any, default: np.ndarray, wanted: str | None) -> np.ndarray:
    """Return the features' names from the annotation column `wanted`, with `default` for its gaps.

    If `wanted` is None, return `default`. Raise `InputError` if there is no such annotation.
    """
    if wanted is None:
        return default
    if wanted not in annotations:
        hint = suggestion(wanted, annotations)
        raise InputError(f"The features have no annotation {wanted!r} to name them by. {hint}")
    names = as_ids(annotations[wanted])
    return np.where(names == "", default, names)


@dataclass(frozen=True)
class Dataset:
    """A matrix of samples by features, with its names, ids and columns about the samples."""

    matrix: Matrix
    _: KW_ONLY
    feature_names: Names | None = None
    #: Each feature's chromosome and position, if the format has them.
    loci: Names | None = None
    #: For each variant, the allele whose copies its values count.
    alleles: Names | None = None
    #: Where the features lie in an array with named dimensions. It is not read for `top_only`.
    grid: Grid | None = None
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
    #: Whether the source is a table, so that any feature may turn out to be a column of ids.
    is_table: bool = False
    #: Columns of the source that were read neither as features nor as sample columns.
    skipped: tuple[str, ...] = ()
    #: Columns that describe the samples and are no features: responses, annotations, more ids.
    sample_columns: Mapping[str, pd.Series] = field(default_factory=dict)
    #: For each feature stored as codes, what they stand for.
    levels: Mapping[int, Levels] = field(default_factory=dict)
    #: The name of the column that the format itself marks as the response, if it does.
    default_response: str | None = None
    #: Whether this is an AnnData's X, beside which `layer="raw"` would find other values.
    has_raw: bool = False
    #: Whether its columns are PLINK's phenotypes or covariates, with its codes for "unknown".
    is_plink: bool = False
    #: For each sample column from which PLINK's rule has taken the zeros, a mask of those rows.
    unknown_zeros: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        n, p = self.matrix.shape
        labelled = [
            (n, self.sample_ids),
            (p, self.feature_names),
            (p, self.loci),
            (p, self.alleles),
        ]
        is_off_grid = self.grid is not None and self.grid.n_features != p
        if is_off_grid or any(names is not None and len(names) != size for size, names in labelled):
            raise InputError("The data's names do not fit its matrix. Write the file again.")

    @cached_property
    def locus_columns(self) -> dict[str, np.ndarray]:
        """The chromosomes and positions of all the features, as columns by name; {} if none."""
        return {} if self.loci is None else split_loci(self.loci)

    @cached_property
    def all_alleles(self) -> np.ndarray | None:
        """Every variant's counted allele, in memory; None if the format has none."""
        return None if self.alleles is None else load_names(self.alleles)

    def column_names(self) -> Iterator[str]:
        """Yield the names of the sample columns, and then those of the features."""
        yield from self.sample_columns
        if self.feature_names is not None:
            yield from self.feature_names

    def find(self, name: str, loosely: bool = False) -> np.ndarray:
        """Return the positions of the features with this name.

        `loosely` ignores letter case and surrounding spaces. Features without names answer to
        "x0", "x1" and so on.
        """
        if self.feature_names is None:
            digits = name[1:]
            exists = name[:1] == "x" and digits.isdecimal() and int(digits) < self.matrix.shape[1]
            return np.array([int(digits)] if exists else [], np.intp)
        if loosely:
            return positions_where(
                self.feature_names, lambda band: [alike(name, other) for other in band]
            )
        return positions_where(self.feature_names, lambda band: band == name)

    def find_each(self, names: Sequence[str], loosely: bool = False) -> dict[str, np.ndarray]:
        """Return what `find` gives for each of the names, at a cost that hardly grows with them."""
        if self.feature_names is None or len(names) <= _MOST_NAMES_FOUND_SINGLY:
            return {name: self.find(name, loosely) for name in names}
        spelling = folded if loosely else str
        wanted = set(map(spelling, names))
        positions = defaultdict(list)
        for position, name in enumerate(map(spelling, self.feature_names)):
            if name in wanted:
                positions[name].append(position)
        return {name: np.array(positions[spelling(name)], np.intp) for name in names}

    def has_column(self, name: str) -> bool:
        """Return whether a sample column or a feature has exactly this name."""
        return name in self.sample_columns or len(self.find(name)) > 0

    def identified_by(self, name: str) -> "Dataset":
        """Return a copy whose sample ids are the values of the column `name`.

        If that column is a feature, it becomes a sample column.
        """
        dataset = self if name in self.sample_columns else self.set_aside(self.find(name)[:1])
        return replace(
            dataset,
            sample_ids=as_ids(dataset.sample_columns[name]),
            id_name=name,
            numbered=False,
            row_numbers=self.sample_ids if self.numbered else self.row_numbers,
        )

    def set_aside(self, positions: np.ndarray) -> "Dataset":
        """Return a copy with the features at `positions` moved from matrix to sample columns."""
        moved = zip(names_at(self.feature_names, positions), self.features(positions), strict=True)
        return replace(
            self.without(positions), sample_columns={**self.sample_columns, **dict(moved)}
        )

    def features(self, positions: np.ndarray) -> list[pd.Series]:
        """Read the features at `positions`, as one series each, with any codes decoded.

        The values are as the source had them.
        """
        if not len(positions):
            return []
        values = self.matrix.columns(positions)
        series = []
        for column, position in zip(values.T, np.asarray(positions).tolist(), strict=True):
            column = column.astype(column.dtype.newbyteorder("="), copy=False)
            if position in self.levels:
                series.append(self.levels[position].decode(column))
            elif np.ma.is_masked(column):
                series.append(pd.Series(pd.array(column.data)).mask(column.mask))
            else:
                series.append(pd.Series(np.ascontiguousarray(column), copy=False))
        return series

    def without(self, positions: Iterable[int]) -> "Dataset":
        """Return a copy that lacks the features at `positions`."""
        dropped = np.unique(np.fromiter(positions, np.intp))
        if not len(dropped):
            return self
        dropped_set = set(dropped.tolist())
        # Each remaining feature moves left by the number of those dropped before it.
        levels = {
            position - int(np.searchsorted(dropped, position)): feature_levels
            for position, feature_levels in self.levels.items()
            if position not in dropped_set
        }
        p = self.matrix.shape[1]
        return replace(
            self,
            matrix=without_columns(self.matrix, dropped),
            feature_names=names_without(self.feature_names, p, dropped),
            loci=None if self.loci is None else names_without(self.loci, p, dropped),
            alleles=None if self.alleles is None else names_without(self.alleles, p, dropped),
            grid=self.grid and self.grid.without(dropped),
            levels=levels,
        )

    def picked(self, positions: np.ndarray) -> "Dataset":
        """Return a copy that has only the features at `positions`, in that order."""
        return replace(
            self,
            matrix=PickedColumns(self.matrix, positions),
            feature_names=as_names(names_at(self.feature_names, positions)),
            loci=None if self.loci is None else self.loci[positions],
            alleles=None if self.alleles is None else self.alleles[positions],
            grid=None,
            levels={
                new: self.levels[old]
                for new, old in enumerate(positions.tolist())
                if old in self.levels
            },
        )

    def transposed(self) -> "Dataset":
        """Return the dataset with rows and columns swapped, for a source with features in rows.

        Ids and feature names change places, and the sample columns are skipped. Raise `InputError`
        if a column of the matrix holds anything but numbers.
        """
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


def folded(name: str) -> str:
    """Return a name without its letter case and surrounding spaces, for comparing it loosely."""
    return name.strip().casefold()


def alike(first: str, second: str) -> bool:
    """Return whether two names are equal but for letter case and surrounding spaces."""
    return folded(first) == folded(second)


def as_ids(values: Any) -> np.ndarray:
    """Return values as an array of text ids, with "" for a missing one.

    If they are floats and all whole, they lose their ".0".
    """
    series = pd.Series(values, copy=False)
    is_present = series.notna().to_numpy()
    present = series[is_present]
    if (
        present.dtype.kind == "f"
        and (present == np.floor(present)).all()
        and (present.abs() < _INT64_LIMIT).all()
    ):
        present = present.astype(np.int64)
    ids = np.full(len(series), "", TEXT)
    ids[is_present] = as_names(present.to_numpy() if present.dtype.kind in "iuf" else present)
    return ids


def is_row_numbering(ids: np.ndarray) -> bool:
    """Return whether ids merely number the rows: 0, 1, 2, ... or 1, 2, 3, ...

    The count may start again, as it does in each part of a table that comes in several.
    """
    if not len(ids) or str(ids[0]) not in ("0", "1"):
        return False
    if ids.dtype.kind not in "iu" and not np.strings.isdecimal(ids).all():
        return False
    numbers = ids.astype(np.float64)
    increments = np.diff(numbers) == 1
    restarts = numbers[1:] == numbers[0]
    return bool((increments | restarts).all() and 2 * restarts.sum() < len(ids))


def sample_labels_from_index(index: pd.Index) -> dict[str, Any]:
    """Return the sample ids and sample columns in a pandas index, as keywords of `Dataset`.

    Each named level of the index becomes a sample column. A default index is marked `numbered`.
    """
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    columns = {str(level.name): pd.Series(level) for level in levels if level.name is not None}
    is_integer = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu"
    # Dask starts the default numbering again in each partition.
    is_default = bool(
        index.name is None and is_integer and is_row_numbering(index.to_numpy()) and index[0] == 0
    )
    ids = as_names(np.arange(len(index))) if is_default else as_ids(index.to_flat_index())
    return {
        "sample_ids": ids,
        "numbered": is_default,
        "id_name": "" if index.name is None else str(index.name),
        "sample_columns": columns,
    }


def without_features(n: int, **labels: Any) -> Dataset:
    """Return a `Dataset` of `n` samples and no features, with `labels` as its other keywords.

    It carries a response's own ids, or a file of labels.
    """
    return Dataset(ArrayMatrix(np.empty((n, 0))), feature_names=as_names([]), **labels)
