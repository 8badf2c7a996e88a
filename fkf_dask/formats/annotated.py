"""AnnData, as an object, an `.h5ad` file or a Zarr store. Sparse matrices stay sparse."""

from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.data.arrays import check_array
from fkf_dask.data.dataset import Dataset, Reading, as_names
from fkf_dask.data.matrix import CompressedColumns, Matrix
from fkf_dask.data.views import Transposed
from fkf_dask.errors import InputError, suggestion
from fkf_dask.formats.arrays import matrix_of
from fkf_dask.formats.containers import hdf5_arrays
from fkf_dask.formats.containers.zarr_arrays import ZarrMatrix, locate, warn_of_absent_chunks
from fkf_dask.formats.source import Source
from fkf_dask.storage.locations import Location, digest, explained, patiently


def recognises(source: Source) -> bool:
    if source.node is None:  # Without h5py, the name must do.
        return hasattr(source.value, "obs_names") or (source.is_hdf5 and source.is_named(".h5ad"))
    return source.node.attrs.get("encoding-type") == "anndata"


def read(source: Source, reading: Reading) -> Dataset:
    if source.node is None:
        return _from_object(source.value, reading)
    return _from_node(source.node, source.location if source.is_hdf5 else None, reading)


def _from_object(adata: Any, reading: Reading) -> Dataset:
    layer = _checked_layer(reading, [name for name in adata.layers if name], adata.X is not None)
    values = adata.X if layer is None else adata.layers[layer]
    node = getattr(values, "group", values)  # That is sparse, and backed by a file.
    if (backing := Source(node)).node is None:
        matrix = matrix_of(values, reading)
    else:
        matrix = _stored(node, backing.location if backing.is_hdf5 else None)
    frames = [f.to_memory() if hasattr(f, "to_memory") else f for f in (adata.obs, adata.var)]
    return _dataset(matrix, frames[0], frames[1], reading)


def _from_node(root: Any, file: Location | None, reading: Reading) -> Dataset:
    """An open Zarr group, or an open HDF5 `file`."""
    from anndata.io import read_elem

    layer = _checked_layer(reading, list(root["layers"]) if "layers" in root else [], "X" in root)
    with explained(file or locate(root)):
        matrix = _stored(root["X" if layer is None else f"layers/{layer}"], file)
        return _dataset(matrix, read_elem(root["obs"]), read_elem(root["var"]), reading)


def _checked_layer(reading: Reading, layers: list[str], has_x: bool) -> str | None:
    layer = reading.options.layer
    if layer is None and not has_x:
        raise InputError(f"The AnnData has no X, so name a layer. {suggestion('', layers)}")
    if layer is not None and layer not in layers:
        raise InputError(f"The AnnData has no layer {layer!r}. {suggestion(layer, layers)}")
    return layer


def _dataset(matrix: Matrix, obs: pd.DataFrame, var: pd.DataFrame, reading: Reading) -> Dataset:
    columns = {str(name): column.reset_index(drop=True) for name, column in obs.items()}
    ids = as_names(columns.get(reading.options.id_column or "", obs.index))
    numbered = bool((ids == as_names(np.arange(len(ids)))).all())
    return Dataset(
        matrix,
        feature_names=as_names(var.index),
        sample_ids=ids,
        numbered=numbered,
        sample_columns=columns,
    )


def _stored(node: Any, file: Location | None) -> Matrix:
    if hasattr(node, "shape"):
        return ZarrMatrix(node) if file is None else hdf5_arrays.Hdf5Matrix(file, node)
    n, p = map(int, node.attrs["shape"])
    if node.attrs["encoding-type"] == "csc_matrix":
        return _StoredColumns(node, file, (n, p))
    # Rows lie together here, so the planner streams the matrix once into column order.
    return Transposed(_StoredColumns(node, file, (p, n)))


class _StoredColumns(CompressedColumns):
    def __init__(self, node: Any, file: Location | None, shape: tuple[int, int]) -> None:
        check_array(shape, node["data"].dtype)
        super().__init__(shape, node["data"].dtype, node["indptr"][...].astype(np.int64))
        self.location, self.name = file or locate(node), node.name
        self.arrays = None if file else (node["data"], node["indices"])
        self.read_copies = 2
        self.chunk_bytes += 48 * (node["data"].chunks or (0,))[0]
        for array in self.arrays or ():
            warn_of_absent_chunks(array)

    def entries(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        if self.arrays is not None:
            if self.location is not None and self.location.kind() is None:
                raise FileNotFoundError(str(self.location))
            return self.arrays[0][start:stop], self.arrays[1][start:stop]
        assert self.location is not None
        with hdf5_arrays.opened(self.location) as file:
            return file[self.name]["data"][start:stop], file[self.name]["indices"][start:stop]

    def read(self, rows: slice, columns: slice) -> Any:
        return patiently(lambda: CompressedColumns.read(self, rows, columns), self.location)

    def version(self) -> str:
        if self.location is None:
            return digest(self.starts, *self.entries(0, int(self.starts[-1])))
        return digest(super().version(), self.name)
