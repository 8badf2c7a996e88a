"""Read BIOM 2: sparse counts in HDF5, with the samples' metadata."""

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.names import as_names
from fkf_dask.formats.containers.groups import load_vector
from fkf_dask.formats.containers.hdf5_arrays import Hdf5Array
from fkf_dask.formats.containers.sparse_groups import sparse_matrix
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors


def recognises(source: Source) -> bool:
    """Return whether the source is HDF5 with the groups of a BIOM 2 table."""
    return source.is_hdf5 and source.holds("observation/matrix", "sample/ids")


def read(source: Source, reading: Reading) -> Dataset:
    """Open a BIOM 2 table as a lazy sparse matrix, with its observations as the features."""
    root = source.hdf5
    file = source.location
    with translate_errors(source):
        names, ids = (as_names(root[f"{axis}/ids"][...]) for axis in ("observation", "sample"))
        metadata = root.get("sample/metadata", {})
        return Dataset(
            sparse_matrix(root["observation/matrix"], file, (len(ids), len(names)), by_rows=False),
            feature_names=names,
            sample_ids=ids,
            sample_columns={
                name: load_vector(Hdf5Array(array, file))
                for name, array in metadata.items()
                if array.ndim == 1
            },
        )
