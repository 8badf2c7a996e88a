"""Tell whether columns from different tables are the same column.

A shared name only says which columns to compare. Their values decide.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from fkf_dask.base.errors import listed
from fkf_dask.base.messages import note
from fkf_dask.data.dataset import Dataset, as_ids
from fkf_dask.inputs.lookup import Column, read_columns
from fkf_dask.inputs.side_tables import is_made_up
from fkf_dask.slicing.response import Role

_FLOAT32_ROUNDING = 1e-6


def find_copies(dataset: Dataset, columns: Iterable[pd.Series], role: Role) -> list[int]:
    """Return the positions of the features that are copies of these responses or covariates.

    The columns are in the order of the dataset's rows. One note names the copies, and another the
    features that share only a name.
    """
    if dataset.feature_names is None:
        return []
    by_name = {str(column.name): column for column in columns}
    namesakes = [
        Column(name, position)
        for name, positions in dataset.find_each(list(by_name)).items()
        for position in positions.tolist()
    ]
    copies = {}
    others = []
    for (name, position), feature in zip(namesakes, read_columns(dataset, namesakes), strict=True):
        if position is not None and is_same_column(feature, by_name[name]):
            copies[position] = name
        elif not is_made_up(name):
            others.append(name)
    note_not_features(list(copies.values()), role)
    if others:
        note(f"Still features, as they share only their names with {role.noun}s: {listed(others)}.")
    return list(copies)


def note_not_features(names: list[str], role: Role) -> None:
    """Tell the user that the data's columns with these names are responses or covariates."""
    if len(names) == 1:
        note(f"The data's column {names[0]!r} is the {role.noun}, so it is no feature.")
    elif names:
        note(f"The data's columns {listed(names)} are {role.noun}s, so they are no features.")


def is_same_column(column: pd.Series, reference: pd.Series) -> bool:
    """Return whether two columns of one name hold the same values, in the rows that both have.

    Those must be most of the rows of `reference`. Under a name that the user gave, the values may
    also be on another scale, or be other labels for the same classes.
    """
    has_reference = reference.notna().to_numpy()
    in_both = has_reference & column.notna().to_numpy()
    if 2 * in_both.sum() <= has_reference.sum():
        return False
    first, second = column[in_both], reference[in_both]
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        # One table may have been saved with fewer digits, but whole numbers lose none.
        has_fractions = first.dtype.kind == "f" and (first % 1 != 0).any()
        tolerance = _FLOAT32_ROUNDING if has_fractions else 0
        is_equal = np.allclose(first.to_numpy(float), second.to_numpy(float), tolerance, atol=0)
    else:
        is_equal = np.array_equal(as_ids(first), as_ids(second))
    if is_equal or is_made_up(str(reference.name)):
        return bool(is_equal)
    try:
        # Codes by first appearance compare classes, and codes in sorted order compare ranks.
        has_classes = 2 * second.nunique() <= len(second)
        codes = [pd.factorize(values, sort=not has_classes)[0] for values in (first, second)]
    except TypeError:  # Such as lists, which are refused later.
        return False
    return np.array_equal(*codes)
