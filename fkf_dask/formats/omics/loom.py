"""Read loom: an HDF5 matrix of genes by cells, with the attributes of its rows and columns."""

from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, suggestion
from fkf_dask.data.dataset import Dataset, Reading, as_ids, names_from
from fkf_dask.data.limits import check_shape
from fkf_dask.formats.containers.groups import load_vector
from fkf_dask.formats.containers.hdf5_arrays import Hdf5Array
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location

# The attributes that usually name the genes, and the cells, in order of preference.
_NAME_ATTRIBUTES = ("Gene", "var_names", "gene_names", "Accession")
_ID_ATTRIBUTES = ("CellID", "obs_names", "cell_names")


def recognises(source: Source) -> bool:
    """Return whether the source is HDF5 with loom's matrix and its two groups of attributes."""
    return source.is_hdf5 and source.holds("matrix", "row_attrs", "col_attrs")


def read(source: Source, reading: Reading) -> Dataset:
    """Open a loom file's matrix, or a layer, with cells as samples and genes as features."""
    root = source.hdf5
    layer = reading.options.layer
    layers = list(root.get("layers", ()))
    if layer is not None and layer not in layers:
        raise InputError(f"{source} has no layer {layer!r}. {suggestion(layer, layers)}")
    with translate_errors(source):
        p, n = root["matrix"].shape
        check_shape(n, p, source)
        genes = _load_attributes(root["row_attrs"], source.location)
        cells = _load_attributes(root["col_attrs"], source.location)
        array = Hdf5Array(root[f"layers/{layer}" if layer else "matrix"], source.location)
        matrix = array.matrix(axis=1)
    usual_column = next((name for name in _NAME_ATTRIBUTES if name in genes), None)
    name_column = reading.options.name_column or usual_column
    id_name = next((name for name in _ID_ATTRIBUTES if name in cells), "")
    default_names = np.strings.add("x", as_ids(np.arange(matrix.shape[1])))
    return Dataset(
        matrix,
        feature_names=names_from(genes, default_names, name_column) if name_column else None,
        sample_ids=as_ids(cells[id_name]) if id_name else None,
        id_name=id_name,
        sample_columns=cells,
    )


def _load_attributes(group: Any, file: Location) -> dict[str, pd.Series]:
    """Load each one-dimensional array in a loom group of row or column attributes, by name."""
    return {
        name: load_vector(Hdf5Array(array, file))
        for name, array in group.items()
        if array.ndim == 1
    }
