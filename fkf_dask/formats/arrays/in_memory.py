"""Read arrays that the caller holds: NumPy's (masked or memory-mapped too), sparse and Dask's."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.base.options import ReadOptions
from fkf_dask.data.arrays import ArrayMatrix, SparseMatrix, check_array
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.levels import fits_float
from fkf_dask.data.matrix import Matrix
from fkf_dask.formats.arrays import npy
from fkf_dask.formats.arrays.dask_arrays import DaskMatrix
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables import frames


def read(source: Source, reading: Reading) -> Dataset:
    """Return a dataset for a NumPy, sparse or Dask array, or anything that NumPy can convert."""
    return _from_array(source.value, reading)


def matrix_of(values: Any, reading: Reading) -> Matrix:
    """Wrap a dense, sparse or Dask array, such as an AnnData object's `X`, as a `Matrix`.

    The options for reading are ignored, since the reader that calls this has dealt with them.
    """
    return _from_array(values, replace(reading, options=ReadOptions())).matrix


def _from_array(values: Any, reading: Reading) -> Dataset:
    """Wrap a Dask, sparse or NumPy-like array as a dataset, transposed if features are in rows.

    Records, text, objects, and masked values that floats cannot hold are read as a data frame.
    """
    transpose = reading.options.features_in_rows
    if isinstance(values, da.Array):
        return Dataset(DaskMatrix(values.T if transpose else values, reading.compute))
    if hasattr(values, "to_scipy_sparse"):  # The package `sparse`, whose zeros may be any value.
        check_array(values.shape, values.dtype)
        values = values.to_scipy_sparse() if values.fill_value == 0 else values.todense()
    if hasattr(values, "tocsc"):
        return Dataset(SparseMatrix(values, turned=transpose))
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError("The rows of X differ in length. Pass a rectangular array.") from None
    if array.ndim == 0 and array.dtype == object:
        raise InputError(
            f"X is a {type(values).__name__}, which holds no table that fkf-dask can read. Pass an "
            "array, a data frame, a query or a path."
        )
    if array.ndim == 1 and array.dtype.names:
        return frames.from_frame(pd.DataFrame(array), reading)
    has_masked = np.ma.isMaskedArray(values) and np.ma.is_masked(values)
    if has_masked and fits_float(array):
        array = np.where(values.mask, np.nan, array)
    elif array.ndim == 2 and (has_masked or array.dtype.kind in "OSUT"):
        objects = array.astype(object)
        objects[np.ma.getmaskarray(values)] = None
        return frames.from_frame(pd.DataFrame(objects).add_prefix("x"), reading)
    mapped = npy.mapped_file(values)
    if mapped is not None:
        return Dataset(mapped).transposed() if transpose else Dataset(mapped)
    return Dataset(ArrayMatrix(array.T if transpose else array))
