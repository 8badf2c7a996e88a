"""AnnData, as an object, an `.h5ad` file or a Zarr store, back to anndata 0.6."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, suggestion
from fkf_dask.data.dataset import Dataset, Reading, counts_rows, names_from
from fkf_dask.data.limits import check_names_held, check_shape
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import LazyNames, Names, as_names
from fkf_dask.formats.arrays.in_memory import matrix_of
from fkf_dask.formats.containers.sparse_groups import sparse_matrix, stored
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location


def recognises(source: Source) -> bool:
    if source.node is None:  # Without h5py, the name must do.
        return hasattr(source.value, "obs_names") or (source.is_hdf5 and source.is_named(".h5ad"))
    # Before 0.8, nothing marked a file as AnnData. MuData holds several of them.
    declared = source.holds() and source.node.attrs.get("encoding-type") == "anndata"
    return declared or (
        source.holds("obs", "var") and not source.holds("mod") and _is_table(source.node["obs"])
    )


def _is_table(node: Any) -> bool:
    return (
        "_index" in node.attrs or getattr(getattr(node, "dtype", None), "names", None) is not None
    )


def read(source: Source, reading: Reading) -> Dataset:
    if source.node is None:
        return _from_object(source.value, reading)
    with translate_errors(source):
        return _from_node(source.node, source.file, reading)


def _from_object(adata: Any, reading: Reading) -> Dataset:
    """Or the `raw` of one, which has no `obs`."""
    layers, raw = (
        [name for name in getattr(adata, "layers", ()) if name],
        getattr(adata, "raw", None),
    )
    layer = _checked_layer(reading, layers, adata.X is not None, raw is not None)
    owner = adata.raw if layer == "raw" and layer not in layers else adata
    values = adata.layers[layer] if layer in layers else owner.X
    node = getattr(values, "group", values)  # That is sparse, and backed by a file.
    if (backing := Source(node)).node is None:
        matrix = matrix_of(values, reading)
    else:
        matrix = _matrix(node, backing.file)
    obs = adata.obs if hasattr(adata, "obs") else pd.DataFrame(index=adata.obs_names)
    obs, var = (f.to_memory() if hasattr(f, "to_memory") else f for f in (obs, owner.var))
    return _dataset(matrix, obs, _names(var, reading))


def _from_node(root: Any, file: Location | None, reading: Reading) -> Dataset:
    """An open Zarr group, or an open HDF5 `file`."""
    layers = list(root["layers"]) if "layers" in root else []
    raw = next((start for start in ("raw/", "raw.") if _has(root, f"{start}X")), None)
    layer = _checked_layer(reading, layers, _has(root, "X"), raw is not None)
    start = raw if layer == "raw" and layer not in layers else ""
    matrix = _matrix(root[f"layers/{layer}" if layer in layers else f"{start}X"], file)
    check_shape(*matrix.shape, file or "The AnnData")
    var = root[f"{start}var"]
    index: Any = (
        var.get(var.attrs["_index"]) if "_index" in var.attrs and hasattr(var, "get") else None
    )
    if getattr(index, "attrs", {}).get("encoding-type") == "nullable-string-array":
        index = index["values"]
    if hasattr(index, "shape") and reading.options.name_column is None:
        names = reading.named(LazyNames(index.shape[0], stored(index, file).bands))
    else:
        check_names_held(matrix.shape[1])
        names = _names(_frame(root, f"{start}var"), reading)
    return _dataset(matrix, _frame(root, "obs"), names)


def _names(var: pd.DataFrame, reading: Reading) -> np.ndarray:
    return names_from(var, as_names(var.index), reading.options.name_column)


def _has(root: Any, name: str) -> bool:
    return name in root and root[name].attrs.get("encoding-type") != "null"


def _checked_layer(reading: Reading, layers: list[str], has_x: bool, has_raw: bool) -> str | None:
    layer, known = reading.options.layer, [*layers, *["raw"] * has_raw]
    if layer is None and not has_x:
        raise InputError(f"The AnnData has no X, so name a layer. {suggestion('', known)}")
    if layer is not None and layer not in known:
        raise InputError(f"The AnnData has no layer {layer!r}. {suggestion(layer, known)}")
    return layer


def _frame(root: Any, name: str) -> pd.DataFrame:
    from anndata.io import read_elem

    if not hasattr(root[name], "dtype"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Element .* was written without encoding metadata")
            return read_elem(root[name])
    # anndata 0.6 wrote records, with the categories in `uns`. Its reader of those loads all layers.
    records = root[name][...]
    columns = {}
    for field in records.dtype.names:
        values = records[field]
        columns[field] = as_names(values).astype(object) if values.dtype.kind in "SO" else values
        for place in (f"uns/{field}_categories", f"raw.cat/{field}_categories"):
            if place in root and values.dtype.kind == "i":
                categories = as_names(np.atleast_1d(root[place][...])).tolist()
                columns[field] = pd.Categorical.from_codes(values, categories)
    return pd.DataFrame(columns).set_index(records.dtype.names[0]).rename_axis(None)


def _dataset(matrix: Matrix, obs: pd.DataFrame, names: Names) -> Dataset:
    ids = as_names(obs.index)
    return Dataset(
        matrix,
        feature_names=names,
        sample_ids=ids,
        numbered=counts_rows(ids) and ids[0] == "0",
        id_name=str(obs.index.name or ""),
        sample_columns={str(name): column.reset_index(drop=True) for name, column in obs.items()},
    )


def _matrix(node: Any, file: Location | None) -> Matrix:
    if hasattr(node, "shape"):
        return stored(node, file).matrix(0)
    attributes = dict(node.attrs)
    n, p = map(int, attributes.get("shape", attributes.get("h5sparse_shape")))  # type: ignore[arg-type]
    layout = attributes.get("encoding-type", attributes.get("h5sparse_format"))
    return sparse_matrix(node, file, (n, p), by_rows="csr" in str(layout))
