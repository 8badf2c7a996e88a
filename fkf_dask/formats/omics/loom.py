"""Loom: an HDF5 matrix of genes by cells, with the attributes of its rows and columns."""

import numpy as np

from fkf_dask.base.errors import InputError, suggestion
from fkf_dask.data.dataset import Dataset, Reading, as_ids, names_from
from fkf_dask.data.limits import check_shape
from fkf_dask.formats.containers.groups import vector
from fkf_dask.formats.containers.hdf5_arrays import Hdf5Array
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors

_NAMES = ("Gene", "var_names", "gene_names", "Accession")
_IDS = ("CellID", "obs_names", "cell_names")


def recognises(source: Source) -> bool:
    return source.is_hdf5 and source.holds("matrix", "row_attrs", "col_attrs")


def read(source: Source, reading: Reading) -> Dataset:
    root, layer = source.hdf5, reading.options.layer
    layers = list(root.get("layers", ()))
    if layer is not None and layer not in layers:
        raise InputError(f"{source} has no layer {layer!r}. {suggestion(layer, layers)}")
    with translate_errors(source):
        p, n = root["matrix"].shape
        check_shape(n, p, source)
        genes, cells = (
            {
                name: vector(Hdf5Array(a, source.location))
                for name, a in root[group].items()
                if a.ndim == 1
            }
            for group in ("row_attrs", "col_attrs")
        )
        matrix = Hdf5Array(root[f"layers/{layer}" if layer else "matrix"], source.location).matrix(
            1
        )
    wanted = reading.options.name_column or next((name for name in _NAMES if name in genes), None)
    ids = next((name for name in _IDS if name in cells), "")
    unnamed = np.strings.add("x", as_ids(np.arange(matrix.shape[1])))
    return Dataset(
        matrix,
        feature_names=names_from(genes, unnamed, wanted) if wanted else None,
        sample_ids=as_ids(cells[ids]) if ids else None,
        id_name=ids,
        sample_columns=cells,
    )
