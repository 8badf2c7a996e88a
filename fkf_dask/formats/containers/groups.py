"""Choose the matrix in a Zarr group or an HDF5 file, and find its labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.data.dataset import Dataset, Reading, as_names
from fkf_dask.data.matrix import Matrix
from fkf_dask.errors import InputError, listed, suggestion
from fkf_dask.formats.containers.zarr_arrays import (
    Conventions,
    warn_of_absent_chunks,
)
from fkf_dask.storage.locations import explained


def choose(arrays: Mapping[str, Any], key: str | None, source: object) -> str:
    """The name of the array to screen: `key`, or else the only matrix there is."""
    matrices = [name for name, array in arrays.items() if len(array.shape or ()) == 2]
    if key is not None:
        if (key := key.strip("/")) not in arrays:
            raise InputError(f"{source} has no array {key!r}. {suggestion(key, matrices)}")
        return key
    if len(matrices) == 1:
        return matrices[0]
    if "X" in matrices:
        return "X"
    found = f"several matrices ({listed(matrices)})" if matrices else "no two-dimensional array"
    raise InputError(f"{source} holds {found}. Name the one to screen with key (--key).")


def describe(
    matrix: Matrix, name: str, arrays: Mapping[str, Any], reading: Reading, source: object
) -> Dataset:
    """Label a matrix from the vectors beside it: its coordinates, and candidate responses."""
    folder = name.rpartition("/")[0]
    vectors = {
        other.rpartition("/")[2]: array
        for other, array in arrays.items()
        if other.rpartition("/")[0] == folder and len(array.shape or ()) == 1
    }
    samples, features = _dimensions(arrays[name]) or (None, None)
    dataset = Dataset(matrix)
    if reading.options.features_in_rows:
        dataset, samples, features = dataset.transposed(), features, samples
    n, p = dataset.matrix.shape
    with explained(source):
        columns = {
            other: pd.Series(_values(array))
            for other, array in vectors.items()
            if array.shape == (n,)
            and (array.dtype.names is None)
            and _dimensions(array) in (None, (samples,))
        }
        named = (
            (features, "feature_names", "features") if features or n != p else ("feature_names",)
        )
        names = next((vectors[o] for o in named if o in vectors and vectors[o].shape == (p,)), None)
        identified = (reading.options.id_column, samples, "sample_ids", "samples")
        ids = next((columns[other] for other in identified if other in columns), None)
        return Dataset(
            dataset.matrix,
            feature_names=None if names is None else as_names(_values(names)),
            sample_ids=None if ids is None else as_names(ids),
            sample_columns=columns,
        )


def _dimensions(array: Any) -> tuple[str, ...] | None:
    if hasattr(array, "dims"):  # h5py, where netCDF attaches each dimension's coordinate.
        names = [dim[0].name.rpartition("/")[2] if len(dim) else None for dim in array.dims]
    else:
        names = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(
            array.metadata, "dimension_names", 0
        )
    return tuple(map(str, names)) if names and all(names) else None


def _values(array: Any) -> Any:
    values = np.asarray(array[...])
    if values.dtype.kind in "SOUT":
        return pd.Series([text or None for text in as_names(values)], dtype=object)
    if hasattr(array, "metadata"):
        warn_of_absent_chunks(array)
    values = values.astype(values.dtype.newbyteorder("="))
    decoded = Conventions(array).apply(values)
    if np.ma.is_masked(decoded):
        return pd.Series(pd.array(values)).mask(np.ma.getmask(decoded))
    return np.asarray(decoded)
