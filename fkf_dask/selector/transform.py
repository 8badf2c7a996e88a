"""Chosen columns of a stored table as a lazy array, with values that mean the same in any file.

A reader codes labels and dates by their order within its own file. So here a label gets the code
that it had when the columns were chosen, and a date its time.
"""

from collections.abc import Sequence

import dask.array as da
import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed
from fkf_dask.base.messages import warn
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.dataset import Dataset, as_ids
from fkf_dask.data.levels import Levels
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import names_at
from fkf_dask.data.views import PickedColumns
from fkf_dask.execution.runtime import active_client, unique_name
from fkf_dask.storage.digests import digest

Codes = dict[str, int]  # By a hash of the label, since the labels are the user's data.
_LABELS = ("text", "ordered")
_BLOCK_BYTES = 2**25


def codes_of(dataset: Dataset, positions: np.ndarray) -> list[Codes | None]:
    """For each of these features, its labels' codes; None if it holds no labels."""
    levels = [dataset.levels.get(at) for at in positions.tolist()]
    codes = {each: _codes(each) for each in set(levels) if each and each.kind in _LABELS}
    return [codes.get(each) if each else None for each in levels]


def _codes(levels: Levels) -> Codes:
    labels = as_ids(pd.Series(levels.values).infer_objects()).tolist()
    return {digest(label): code for code, label in enumerate(labels)}


def lazy_columns(
    dataset: Dataset, places: Sequence[int | str], codes: Sequence[Codes | None] | None
) -> da.Array:
    """`places` are positions of features, or names of sample columns."""
    positions = np.array([0 if isinstance(place, str) else place for place in places], np.intp)
    picked: Matrix = PickedColumns(dataset.matrix, positions)
    if not places:
        return da.empty(picked.shape, dtype=picked.dtype)
    if picked.fits_driver:  # Then whoever computes the array needs neither the file nor pyarrow.
        picked = ArrayMatrix(picked.whole())
    edges = picked.edges(max(1, int(_BLOCK_BYTES // picked.column_bytes)))
    rows = np.array([0, picked.shape[0]])
    lazy = picked.to_dask(rows, edges, unique_name("selected"), active_client() is not None)
    if codes is None:
        if coded := [at for at in positions.tolist() if at in dataset.levels]:
            warn(
                "This selector was fitted before selectors kept their codes, so those of "
                f"{listed(names_at(dataset.feature_names, np.array(coded)))} hold for this file "
                "alone. Fit it again."
            )
        return lazy
    for at, (place, known) in enumerate(zip(places, codes, strict=True)):
        if isinstance(place, str):
            column = dataset.sample_columns[place].rename(place)
        elif known is not None or place in dataset.levels:
            (name,) = names_at(dataset.feature_names, positions[[at]])
            column = dataset.features(positions[[at]])[0].rename(name)
        else:
            continue
        lazy = lazy.astype(np.float64)
        lazy[:, at] = _as_numbers(column) if known is None else _coded(column, known)
    return lazy


def _coded(column: pd.Series, known: Codes) -> np.ndarray:
    rows, labels = pd.factorize(as_ids(column).astype(object))
    if new := [label for label in labels if label and digest(label) not in known]:
        warn(f"Column {column.name!r} has labels that fit never saw ({listed(new)}). They are NaN.")
    return np.array([known.get(digest(label), np.nan) for label in labels], float)[rows]


def _as_numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        column = column - pd.Timestamp("1970-01-01", tz=column.dt.tz)
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    try:
        return pd.to_numeric(column.astype(object)).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(
            f"Column {column.name!r} holds labels, but held none in fit. Pass data with the same "
            "columns."
        ) from None
