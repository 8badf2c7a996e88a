"""Read AnnData, as an object, an `.h5ad` file or a Zarr store, back to anndata 0.6.

Its table `obs` describes the samples, and `var` the features. The matrix is `X`, one of the
`layers`, or that of `raw`, which has a `var` of its own. A node is an open group or array of Zarr
or HDF5.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, suggestion
from fkf_dask.data.dataset import Dataset, Reading, is_row_numbering, names_from
from fkf_dask.data.limits import check_names_fit_memory, check_shape
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import LazyNames, Names, as_names
from fkf_dask.formats.arrays.in_memory import matrix_of
from fkf_dask.formats.containers.sparse_groups import sparse_matrix, wrap_array
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location


def recognises(source: Source) -> bool:
    """Return whether the source is an AnnData object, or a file or store with AnnData's layout."""
    if source.node is None:  # Without h5py, the name must do.
        return hasattr(source.value, "obs_names") or (source.is_hdf5 and source.is_named(".h5ad"))
    # Before 0.8, nothing marked a file as AnnData. MuData holds several of them.
    declared = source.holds() and source.node.attrs.get("encoding-type") == "anndata"
    return declared or (
        source.holds("obs", "var") and not source.holds("mod") and _is_table(source.node["obs"])
    )


def _is_table(node: Any) -> bool:
    """Return whether a Zarr or HDF5 node is an AnnData table: indexed columns, or records."""
    return (
        "_index" in node.attrs or getattr(getattr(node, "dtype", None), "names", None) is not None
    )


def read(source: Source, reading: Reading) -> Dataset:
    """Read AnnData as a dataset: `X` or a layer, with names from `var` and columns from `obs`."""
    if source.node is None:
        return from_object(source.value, reading)
    with translate_errors(source):
        return from_node(source.node, source.file, reading)


def from_object(adata: Any, reading: Reading) -> Dataset:
    """Build a dataset from an AnnData object, or from the `raw` of one, which has no `obs`."""
    layers = [name for name in getattr(adata, "layers", ()) if name]
    raw = getattr(adata, "raw", None)
    layer = _checked_layer(reading, layers, adata.X is not None, raw is not None)
    owner = adata.raw if layer == "raw" and layer not in layers else adata
    values = adata.layers[layer] if layer in layers else owner.X
    node = getattr(values, "group", values)  # A sparse matrix backed by a file has a group.
    backing = Source(node)
    if backing.node is None:
        matrix = matrix_of(values, reading)
    else:
        matrix = _stored_matrix(node, backing.file)
    obs = adata.obs if hasattr(adata, "obs") else pd.DataFrame(index=adata.obs_names)
    obs, var = (
        frame.to_memory() if hasattr(frame, "to_memory") else frame for frame in (obs, owner.var)
    )
    has_raw = layer is None and raw is not None
    return _build_dataset(matrix, obs, _feature_names(var, reading), has_raw)


def from_node(root: Any, file: Location | None, reading: Reading) -> Dataset:
    """Build a dataset from the open root group of stored AnnData, leaving the matrix on disk.

    `file` is the HDF5 file that holds `root`, or None for a Zarr store.
    """
    layers = list(root["layers"]) if "layers" in root else []
    raw_prefixes = (prefix for prefix in ("raw/", "raw.") if _has_element(root, f"{prefix}X"))
    raw_prefix = next(raw_prefixes, None)
    layer = _checked_layer(reading, layers, _has_element(root, "X"), raw_prefix is not None)
    prefix = raw_prefix if layer == "raw" and layer not in layers else ""
    matrix = _stored_matrix(root[f"layers/{layer}" if layer in layers else f"{prefix}X"], file)
    check_shape(*matrix.shape, file or "The AnnData")
    var = root[f"{prefix}var"]
    index: Any = None
    if "_index" in var.attrs and hasattr(var, "get"):
        index = var.get(var.attrs["_index"])
    if getattr(index, "attrs", {}).get("encoding-type") == "nullable-string-array":
        index = index["values"]
    if hasattr(index, "shape") and reading.options.name_column is None:
        names = reading.named(LazyNames(index.shape[0], wrap_array(index, file).bands))
    else:
        check_names_fit_memory(matrix.shape[1])
        names = _feature_names(read_frame(root, f"{prefix}var"), reading)
    has_raw = layer is None and raw_prefix is not None
    return _build_dataset(matrix, read_frame(root, "obs"), names, has_raw)


def _feature_names(var: pd.DataFrame, reading: Reading) -> np.ndarray:
    """Return the features' names: the column of `var` that `name_column` asks for, or its index."""
    return names_from(var, as_names(var.index), reading.options.name_column)


def _has_element(root: Any, name: str) -> bool:
    """Return whether stored AnnData has the element `name`, and not just a stored None."""
    return name in root and root[name].attrs.get("encoding-type") != "null"


def _checked_layer(reading: Reading, layers: list[str], has_x: bool, has_raw: bool) -> str | None:
    """Return the AnnData layer that the user asked for, or None for `X`; raise if it is absent."""
    layer = reading.options.layer
    available = [*layers, "raw"] if has_raw else layers
    if layer is None and not has_x:
        raise InputError(f"The AnnData has no X, so name a layer. {suggestion('', available)}")
    if layer is not None and layer not in available:
        raise InputError(f"The AnnData has no layer {layer!r}. {suggestion(layer, available)}")
    return layer


def read_frame(root: Any, name: str) -> pd.DataFrame:
    """Read the stored AnnData table `name`, such as `obs` or `var`, as a data frame."""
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
        for path in (f"uns/{field}_categories", f"raw.cat/{field}_categories"):
            if path in root and values.dtype.kind == "i":
                categories = as_names(np.atleast_1d(root[path][...])).tolist()
                columns[field] = pd.Categorical.from_codes(values, categories)
    return pd.DataFrame(columns).set_index(records.dtype.names[0]).rename_axis(None)


def _build_dataset(matrix: Matrix, obs: pd.DataFrame, names: Names, has_raw: bool) -> Dataset:
    """Return a dataset of `matrix` and its feature `names`, with ids and columns from `obs`."""
    ids = as_names(obs.index)
    return Dataset(
        matrix,
        feature_names=names,
        sample_ids=ids,
        numbered=is_row_numbering(ids) and ids[0] == "0",
        id_name=str(obs.index.name or ""),
        sample_columns={str(name): column.reset_index(drop=True) for name, column in obs.items()},
        has_raw=has_raw,
    )


def _stored_matrix(node: Any, file: Location | None) -> Matrix:
    """Return a lazy matrix over AnnData's dense array or sparse group, in Zarr or HDF5."""
    if hasattr(node, "shape"):
        return wrap_array(node, file).matrix(0)
    attributes = dict(node.attrs)
    n, p = map(int, attributes.get("shape", attributes.get("h5sparse_shape")))  # type: ignore[arg-type]
    layout = attributes.get("encoding-type", attributes.get("h5sparse_format"))
    return sparse_matrix(node, file, (n, p), by_rows="csr" in str(layout))
