"""xarray's DataArray and Dataset, with their coordinates as names, ids and responses."""

import pandas as pd

from fkf_dask.data.arrays import check_array
from fkf_dask.data.dataset import Dataset, Reading, as_names, ids_of
from fkf_dask.formats.arrays import matrix_of
from fkf_dask.formats.containers.groups import choose
from fkf_dask.formats.source import Source


def recognises(source: Source) -> bool:
    return source.package == "xarray"


def read(given: Source, reading: Reading) -> Dataset:
    source = given.value
    if hasattr(source, "data_vars"):
        array = source[choose(source.data_vars, reading.options.key, "The xarray Dataset")]
        variables = source.variables
    else:
        array, variables = source, source.coords
    check_array(array.shape, array.dtype)
    if array.chunks is None and "source" in array.encoding | source.encoding:
        array = array.chunk(array.encoding.get("preferred_chunks") or "auto")  # It lies in a file.
    if reading.options.features_in_rows:
        array = array.T
    samples, features = array.dims
    columns = {
        str(name): pd.Series(variable.values)
        for name, variable in variables.items()
        if variable.dims == (samples,)
    }
    id_column = columns.get(reading.options.id_column or str(samples))
    ids = None if id_column is None else ids_of(pd.Index(id_column))[0]
    names = as_names(array.indexes[features]) if features in array.indexes else None
    return Dataset(
        matrix_of(array.data, reading), feature_names=names, sample_ids=ids, sample_columns=columns
    )
