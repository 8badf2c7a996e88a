"""VCF Zarr, as bio2zarr and sgkit write it. A feature is a variant's dosage of other alleles."""

from functools import partial

import numpy as np

from fkf_dask.data.dataset import Dataset, Reading, as_ids
from fkf_dask.data.limits import check_shape
from fkf_dask.data.loci import as_loci
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import LazyNames, as_names
from fkf_dask.formats.containers.groups import vector
from fkf_dask.formats.containers.zarr_arrays import ZarrArray
from fkf_dask.formats.source import Source
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import translate_errors

_MISSING, _NO_ALLELE = -1, -2  # The second pads a call of lower ploidy.
_AT_ONCE = 2**18


def recognises(source: Source) -> bool:
    return source.zarr is not None and source.holds("call_genotype", "sample_id")


def read(source: Source, reading: Reading) -> Dataset:
    root = source.zarr
    with translate_errors(source):
        arrays = {name: ZarrArray(array) for name, array in sorted(root.arrays())}
        p, n = arrays["call_genotype"].shape[:2]
        check_shape(n, p, source)
        columns = {
            name: vector(array) for name, array in arrays.items() if array.dims == ("samples",)
        }
        bands = [slice(at, at + _AT_ONCE) for at in range(0, p, _AT_ONCE)]
        return Dataset(
            _Dosages(arrays["call_genotype"]),
            feature_names=reading.named(LazyNames(p, lambda: map(partial(_names, source), bands))),
            loci=LazyNames(p, lambda: (as_loci(*_places(source, some)) for some in bands)),
            sample_ids=as_ids(vector(arrays["sample_id"])),
            id_name="sample_id",
            sample_columns=columns,
        )


def _places(source: Source, some: slice) -> tuple[np.ndarray, np.ndarray]:
    """These variants' contigs and positions."""
    with translate_errors(source):
        root = source.zarr
        contigs = as_names(root["contig_id"][...] if "contig_id" in root else root.attrs["contigs"])
        return contigs[root["variant_contig"][some]], root["variant_position"][some]


def _names(source: Source, some: slice) -> np.ndarray:
    """A variant without an id is called contig:position."""
    contigs, positions = _places(source, some)
    places = np.strings.add(np.strings.add(contigs, ":"), as_names(positions))
    ids = as_names(source.zarr["variant_id"][some]) if "variant_id" in source.zarr else places
    return np.where((ids == ".") | (ids == ""), places, ids)


class _Dosages(Matrix):
    sentinel = _MISSING

    def __init__(self, calls: ZarrArray) -> None:
        calls.check()
        self._calls, self.location, self.dtype = calls, calls.location, np.dtype(np.int8)
        p, n, self._ploidy = calls.shape
        self.shape, self.chunks = (n, p), (min(n, calls.chunks[1]), min(p, calls.chunks[0]))
        self.read_copies, self.chunk_bytes = self._ploidy * calls.dtype.itemsize + 4, calls.overhead

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        calls = self._calls.get((columns, rows, slice(0, self._ploidy)))
        dosages, missing = np.zeros(calls.shape[:2], np.int8), calls[:, :, 0] == _NO_ALLELE
        for copy in np.moveaxis(calls, 2, 0):
            dosages += copy > 0
            missing |= copy == _MISSING
        return np.ma.array(dosages, mask=missing).T

    def version(self) -> str:
        return digest(super().version() if self.location else self._calls.load(), "dosages")
