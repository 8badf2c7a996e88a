"""Read VCF Zarr, as bio2zarr and sgkit write it.

A feature is a variant's dosage: how many of a sample's alleles differ from the reference.
"""

from functools import partial

import numpy as np

from fkf_dask.data.dataset import Dataset, Reading, as_ids
from fkf_dask.data.limits import check_shape
from fkf_dask.data.loci import as_loci
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import LazyNames, as_names
from fkf_dask.formats.containers.groups import load_vector
from fkf_dask.formats.containers.zarr_arrays import ZarrArray
from fkf_dask.formats.source import Source
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import translate_errors

_MISSING = -1
_NO_ALLELE = -2  # Pads a call of lower ploidy.
_VARIANTS_AT_ONCE = 2**18


def recognises(source: Source) -> bool:
    """Return whether the source is a Zarr group with VCF Zarr's genotype calls and sample ids."""
    return source.zarr is not None and source.holds("call_genotype", "sample_id")


def read(source: Source, reading: Reading) -> Dataset:
    """Open a VCF Zarr store as a lazy matrix of allele dosages, samples by variants."""
    root = source.zarr
    with translate_errors(source):
        arrays = {name: ZarrArray(array) for name, array in sorted(root.arrays())}
        p, n = arrays["call_genotype"].shape[:2]
        check_shape(n, p, source)
        columns = {
            name: load_vector(array) for name, array in arrays.items() if array.dims == ("samples",)
        }
        bands = [
            slice(start, start + _VARIANTS_AT_ONCE) for start in range(0, p, _VARIANTS_AT_ONCE)
        ]
        alleles = LazyNames(p, lambda: map(partial(_read_alleles, source), bands))
        return Dataset(
            _DosageMatrix(arrays["call_genotype"]),
            feature_names=reading.named(
                LazyNames(p, lambda: map(partial(_read_names, source), bands))
            ),
            loci=LazyNames(
                p, lambda: (as_loci(*_read_loci(source, variants)) for variants in bands)
            ),
            alleles=alleles if "variant_allele" in arrays else None,
            sample_ids=as_ids(load_vector(arrays["sample_id"])),
            id_name="sample_id",
            sample_columns=columns,
        )


def _read_loci(source: Source, variants: slice) -> tuple[np.ndarray, np.ndarray]:
    """Read the contig names and the positions of a range of variants, as two arrays."""
    with translate_errors(source):
        root = source.zarr
        contigs = as_names(root["contig_id"][...] if "contig_id" in root else root.attrs["contigs"])
        return contigs[root["variant_contig"][variants]], root["variant_position"][variants]


def _read_alleles(source: Source, variants: slice) -> np.ndarray:
    """Read the alleles that a range of variants count: all but the reference, joined by commas."""
    with translate_errors(source):
        alternatives = source.zarr["variant_allele"][variants, 1:]
    padded = as_names(alternatives.ravel()).reshape(alternatives.shape)
    return as_names([",".join(filter(None, alleles)) for alleles in padded.tolist()])


def _read_names(source: Source, variants: slice) -> np.ndarray:
    """Read the ids of a range of variants, with `contig:position` for each that has none."""
    contigs, positions = _read_loci(source, variants)
    default_names = np.strings.add(np.strings.add(contigs, ":"), as_names(positions))
    ids = (
        as_names(source.zarr["variant_id"][variants])
        if "variant_id" in source.zarr
        else default_names
    )
    return np.where((ids == ".") | (ids == ""), default_names, ids)


class _DosageMatrix(Matrix):
    """Genotype calls as a matrix of samples by variants, counting non-reference alleles.

    `calls` has the shape (variants, samples, ploidy). A call with any missing allele is masked.
    """

    sentinel = _MISSING

    def __init__(self, calls: ZarrArray) -> None:
        calls.check()
        self._calls = calls
        self.location = calls.location
        self.dtype = np.dtype(np.int8)
        p, n, self._ploidy = calls.shape
        self.shape = (n, p)
        self.chunks = (min(n, calls.chunks[1]), min(p, calls.chunks[0]))
        self.read_copies = self._ploidy * calls.dtype.itemsize + 4
        self.chunk_bytes = calls.overhead

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        calls = self._calls.get((columns, rows, slice(0, self._ploidy)))
        dosages = np.zeros(calls.shape[:2], np.int8)
        missing = calls[:, :, 0] == _NO_ALLELE
        for alleles in np.moveaxis(calls, 2, 0):
            dosages += alleles > 0
            missing |= alleles == _MISSING
        return np.ma.array(dosages, mask=missing).T

    def version(self) -> str:
        return digest(super().version() if self.location else self._calls.load(), "dosages")
