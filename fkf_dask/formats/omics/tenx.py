"""Read 10x Genomics' HDF5 files of counts, from Cell Ranger 2 and later."""

from typing import Any

from fkf_dask.base.errors import InputError, listed, suggestion
from fkf_dask.data.dataset import Dataset, Reading, names_from
from fkf_dask.data.limits import check_names_fit_memory, check_shape
from fkf_dask.data.names import as_names
from fkf_dask.formats.containers.sparse_groups import sparse_matrix
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors


def _matrix_groups(root: Any) -> list[str]:
    """Return the names of the HDF5 groups under `root` that hold a 10x matrix of counts.

    Cell Ranger 2 wrote a group for each genome, and later releases write a single `matrix`.
    """
    if not hasattr(root, "keys"):
        return []
    members = ((name, root.get(name)) for name in root)
    return [
        name
        for name, member in members
        if hasattr(member, "keys") and "barcodes" in member and "indptr" in member
    ]


def recognises(source: Source) -> bool:
    """Return whether the source is HDF5 that holds a 10x Genomics matrix of counts."""
    return source.hdf5 is not None and bool(_matrix_groups(source.hdf5))


def read(source: Source, reading: Reading) -> Dataset:
    """Open a 10x HDF5 file as a lazy sparse matrix of cells by features, with barcodes as ids.

    If it holds several genomes, the option `key` must name one.
    """
    genomes = _matrix_groups(source.hdf5)
    key = reading.options.key
    if key is None and len(genomes) > 1:
        raise InputError(
            f"{source} has several genomes ({listed(genomes)}). Name one with key (--key)."
        )
    if key is not None and key not in genomes:
        raise InputError(f"{source} has no genome {key!r}. {suggestion(key, genomes)}")
    with translate_errors(source):
        group = source.hdf5[key or genomes[0]]
        p, n = map(int, group["shape"][...])
        check_shape(n, p, source)
        check_names_fit_memory(p)
        if "features" in group:
            members = group["features"]
        else:  # Cell Ranger 2.
            members = {"id": group["genes"], "name": group["gene_names"]}
        features = {
            name: as_names(member[...])
            for name, member in members.items()
            if getattr(member, "shape", None) == (p,)
        }
        return Dataset(
            sparse_matrix(group, source.location, (n, p), by_rows=True),
            feature_names=names_from(features, features["name"], reading.options.name_column),
            sample_ids=as_names(group["barcodes"][...]),
            id_name="barcode",
        )
