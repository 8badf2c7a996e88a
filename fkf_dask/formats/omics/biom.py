"""BIOM 2: sparse counts in HDF5, with the samples' metadata."""

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.names import as_names
from fkf_dask.formats.containers.groups import vector
from fkf_dask.formats.containers.hdf5_arrays import Hdf5Array
from fkf_dask.formats.containers.sparse_groups import sparse_matrix
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors


def recognises(source: Source) -> bool:
    return source.is_hdf5 and source.holds("observation/matrix", "sample/ids")


def read(source: Source, reading: Reading) -> Dataset:
    root, file = source.hdf5, source.location
    with translate_errors(source):
        names, ids = (as_names(root[f"{axis}/ids"][...]) for axis in ("observation", "sample"))
        metadata = root.get("sample/metadata", {})
        return Dataset(
            sparse_matrix(root["observation/matrix"], file, (len(ids), len(names)), by_rows=False),
            feature_names=names,
            sample_ids=ids,
            sample_columns={
                n: vector(Hdf5Array(a, file)) for n, a in metadata.items() if a.ndim == 1
            },
        )
