"""10x Genomics' HDF5 files of counts, from Cell Ranger 2 and later."""

from typing import Any

from fkf_dask.base.errors import InputError, listed, suggestion
from fkf_dask.data.dataset import Dataset, Reading, names_from
from fkf_dask.data.limits import check_names_held, check_shape
from fkf_dask.data.names import as_names
from fkf_dask.formats.containers.sparse_groups import sparse_matrix
from fkf_dask.formats.source import Source
from fkf_dask.storage.failures import translate_errors


def _matrices(root: Any) -> list[str]:
    """Cell Ranger 2 wrote a group for each genome, and later ones a single `matrix`."""
    groups = ((name, root.get(name)) for name in root) if hasattr(root, "keys") else ()
    return [n for n, g in groups if hasattr(g, "keys") and "barcodes" in g and "indptr" in g]


def recognises(source: Source) -> bool:
    return source.hdf5 is not None and bool(_matrices(source.hdf5))


def read(source: Source, reading: Reading) -> Dataset:
    found, key = _matrices(source.hdf5), reading.options.key
    if key is None and len(found) > 1:
        raise InputError(
            f"{source} has several genomes ({listed(found)}). Name one with key (--key)."
        )
    if key is not None and key not in found:
        raise InputError(f"{source} has no genome {key!r}. {suggestion(key, found)}")
    with translate_errors(source):
        group = source.hdf5[key or found[0]]
        p, n = map(int, group["shape"][...])
        check_shape(n, p, source)
        check_names_held(p)
        older = "features" not in group
        members = (
            {"id": group["genes"], "name": group["gene_names"]} if older else group["features"]
        )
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
