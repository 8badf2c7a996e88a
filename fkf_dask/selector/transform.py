"""The selector's `transform` for stored data: the selected columns, as a lazy array.

A value must mean the same in any file, but a reader codes labels and dates by their order within
the one file that it reads. So here a label gets the code that it had when the selector was fitted,
and a date becomes its time in seconds.
"""

from collections.abc import Sequence

import dask.array as da
import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed
from fkf_dask.base.messages import warn
from fkf_dask.base.task_names import unique_name
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.dataset import Dataset, as_ids
from fkf_dask.data.levels import Levels
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import names_at
from fkf_dask.data.views import PickedColumns
from fkf_dask.execution.runtime import active_client
from fkf_dask.storage.digests import digest

#: Each label's integer code, by a hash of the label, since the labels are the user's data.
Codes = dict[str, int]
_LABEL_KINDS = ("text", "ordered")
_BLOCK_BYTES = 2**25


def codes_of(dataset: Dataset, positions: np.ndarray) -> list[Codes | None]:
    """Return, for each feature at `positions`, its labels' integer codes; None if it has none."""
    by_feature = [dataset.levels.get(position) for position in positions.tolist()]
    codes = {
        levels: _label_codes(levels)
        for levels in set(by_feature)
        if levels and levels.kind in _LABEL_KINDS
    }
    return [codes.get(levels) if levels else None for levels in by_feature]


def _label_codes(levels: Levels) -> Codes:
    """Return a dictionary from the hash of each label in `levels` to that label's integer code."""
    labels = as_ids(pd.Series(levels.values).infer_objects()).tolist()
    return {digest(label): code for code, label in enumerate(labels)}


def lazy_columns(
    dataset: Dataset, columns: Sequence[int | str], codes: Sequence[Codes | None] | None
) -> da.Array:
    """Return some columns of `dataset` as a Dask array of shape (n, len(columns)).

    Each of `columns` is a feature's position or a sample column's name. `codes` holds, for each,
    the codes that its labels had in `fit`, or None if it had no labels. `codes` itself is None for
    a selector that was pickled without them; this file's codes are then used, with a warning.
    """
    # Feature 0 holds the place of a sample column, whose values are put in below.
    positions = np.array([0 if isinstance(column, str) else column for column in columns], np.intp)
    picked: Matrix = PickedColumns(dataset.matrix, positions)
    if not columns:
        return da.empty(picked.shape, dtype=picked.dtype)
    if picked.fits_driver:  # Then whoever computes the array needs neither the file nor pyarrow.
        picked = ArrayMatrix(picked.whole())
    edges = picked.edges(max(1, int(_BLOCK_BYTES // picked.column_bytes)))
    row_edges = np.array([0, picked.shape[0]])
    lazy = picked.to_dask(
        row_edges, edges, unique_name("selected columns"), active_client() is not None
    )
    if codes is None:
        if coded := [position for position in positions.tolist() if position in dataset.levels]:
            warn(
                "This selector was fitted before selectors kept their codes, so those of "
                f"{listed(names_at(dataset.feature_names, np.array(coded)))} hold for this file "
                "alone. Fit it again."
            )
        return lazy
    for index, (column, fitted) in enumerate(zip(columns, codes, strict=True)):
        if isinstance(column, str):
            values = dataset.sample_columns[column].rename(column)
        elif fitted is not None or column in dataset.levels:
            (name,) = names_at(dataset.feature_names, positions[[index]])
            values = dataset.features(positions[[index]])[0].rename(name)
        else:
            continue
        lazy = lazy.astype(np.float64)
        lazy[:, index] = _as_floats(values) if fitted is None else _encode_labels(values, fitted)
    return lazy


def _encode_labels(column: pd.Series, codes: Codes) -> np.ndarray:
    """Return the code of each label in `column`, as floats; NaN for one that is not in `codes`.

    A warning lists the unknown labels.
    """
    label_of_row, labels = pd.factorize(as_ids(column).astype(object))
    if new := [label for label in labels if label and digest(label) not in codes]:
        warn(f"Column {column.name!r} has labels that fit never saw ({listed(new)}). They are NaN.")
    return np.array([codes.get(digest(label), np.nan) for label in labels], float)[label_of_row]


def _as_floats(column: pd.Series) -> np.ndarray:
    """Return a column as floats, with durations as seconds and dates as seconds since 1970.

    Raises `InputError` if it holds text that is no number.
    """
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
