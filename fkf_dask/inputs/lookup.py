"""Read a dataset's columns by name, as responses or covariates."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, suggestion
from fkf_dask.data.dataset import Dataset, folded
from fkf_dask.data.names import names_at
from fkf_dask.formats.omics.plink_tables import id_columns, phenotype, without_minus_nine
from fkf_dask.slicing.response import Role

_BYTES_AT_ONCE = 2**24  # About how much of a matrix `read_columns` holds at a time.


class Column(NamedTuple):
    """Where a dataset keeps a column."""

    name: str  # As the dataset spells it.
    position: int | None  # Among the features. None for a sample column.


def columns_named(dataset: Dataset, names: Sequence[str]) -> dict[str, list[Column]]:
    """Return, for each of these names that the dataset has, the columns that answer to it.

    An exact name wins over one that differs in letter case or surrounding spaces, and a sample
    column wins over a feature.
    """
    matches = _search(dataset, names, loosely=False)
    if unmatched := [name for name in names if name not in matches]:
        matches |= _search(dataset, unmatched, loosely=True)
    return {name: matches[name] for name in names if name in matches}


def _search(dataset: Dataset, names: Sequence[str], loosely: bool) -> dict[str, list[Column]]:
    """Return the sample columns, or else the features, that have each name. Omit absent names."""
    spelling = folded if loosely else str
    sample_columns = defaultdict(list)
    for name in dataset.sample_columns:
        sample_columns[spelling(name)].append(Column(name, None))
    matches = {name: sample_columns[spelling(name)] for name in names}
    features = dataset.find_each([name for name in names if not matches[name]], loosely)
    for name, positions in features.items():
        spelled = names_at(dataset.feature_names, positions) if loosely else [name] * len(positions)
        matches[name] = list(map(Column, spelled, positions.tolist()))
    return {name: columns for name, columns in matches.items() if columns}


def locate_columns(dataset: Dataset, names: Sequence[str], owner: str, role: Role) -> list[Column]:
    """Return the column that has each name. `owner` is what errors call the dataset.

    Raise `InputError` if no column has a name, or several do.
    """
    matches = columns_named(dataset, names)
    for name in names:
        if name not in matches:
            hint = suggestion(name, dataset.column_names())
            ids = dataset.sample_ids
            if role.may_need_transposing and ids is not None and (ids == name).any():
                hint = "A row has that name. If features are in rows, pass --features-in-rows."
            raise InputError(f"{owner} has no column {name!r}. {hint}")
        if len(matches[name]) > 1:
            raise repeated_name_error(owner, name, len(matches[name]))
    return [matches[name][0] for name in names]


def feature_positions(columns: Sequence[Column]) -> list[int]:
    """Return the positions of those of the columns that are among the features."""
    return [column.position for column in columns if column.position is not None]


def read_columns(dataset: Dataset, columns: Sequence[Column]) -> Iterator[pd.Series]:
    """Yield the values of each column, named and indexed by position.

    Features are read a few at a time. In PLINK's tables, its codes for "unknown" are missing.
    """
    has_plink_ids = all(id_columns(dataset))
    batch_size = max(1, int(_BYTES_AT_ONCE // max(1, dataset.matrix.column_bytes)))
    for start in range(0, len(columns), batch_size):
        batch = columns[start : start + batch_size]
        features = iter(dataset.features(np.array(feature_positions(batch), np.intp)))
        for name, position in batch:
            values = dataset.sample_columns[name] if position is None else next(features)
            if dataset.is_plink:
                values = phenotype(values)
            elif has_plink_ids:
                values = without_minus_nine(values)
            yield by_position(values, name)


def by_position(values: pd.Series, name: str) -> pd.Series:
    """Return the values under this name and indexed by position, without copying them."""
    return pd.Series(values.array, dtype=values.dtype, name=name, copy=False)


def repeated_name_error(owner: str, name: str, count: int) -> InputError:
    """Return the error for a table in which `count` columns have a name that is needed."""
    return InputError(f"{owner} has {count} columns named {name!r}. Rename all but one.")


def no_name_error(dataset: Dataset, role: Role) -> InputError:
    """Return the error for a dataset of which the user must name a column, and has not."""
    return InputError(
        f"No {role.noun} was given. Name its column ({role.name_flag}), or pass its values or "
        f"its file ({role.file_flag}). {suggestion('', dataset.column_names())}"
    )
