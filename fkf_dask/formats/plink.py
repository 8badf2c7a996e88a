"""PLINK `.bed` genotypes, with names from the `.bim` file and samples from the `.fam` file."""

from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.data.dataset import Dataset, Reading, as_names
from fkf_dask.data.matrix import Matrix
from fkf_dask.errors import InputError
from fkf_dask.formats.source import Source
from fkf_dask.storage.locations import Location, digest, explained, patiently

_MISSING = -127


def _open_bed(location: Location, **options: Any) -> Any:
    import bed_reader

    return bed_reader.open_bed(location.url, num_threads=1, **options)


class BedMatrix(Matrix):
    """Counts of the first allele, with missing calls masked."""

    location: Location
    read_copies = 2
    sentinel = _MISSING

    def __init__(self, location: Location, shape: tuple[int, int]) -> None:
        self.location, self.shape, self.chunks = location, shape, (shape[0], 1)
        self.dtype = np.dtype(np.int8)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        def attempt() -> np.ndarray:
            with _open_bed(self.location, iid_count=self.shape[0], sid_count=self.shape[1]) as bed:
                # A slice would make bed-reader list every variant in the file.
                return bed.read((rows, np.arange(columns.start, columns.stop)), dtype="int8")

        calls = patiently(attempt, self.location)
        return np.ma.array(calls, mask=calls == _MISSING) if calls.min() < 0 else calls

    def version(self) -> str:
        return digest(super().version(), "plink")


def companions(bed: Location) -> list[Location]:
    return [bed.beside(f"{bed.name[:-3]}{suffix}") for suffix in ("bim", "fam")]


def read(source: Source, reading: Reading) -> Dataset:
    location = source.location
    for companion in companions(location):
        if companion.kind() is None:
            raise InputError(
                f"{companion} is missing. Keep the .bed, .bim and .fam files together."
            )
    # The chromosome is unused too, but bed-reader miscounts a file if asked for one column only.
    unused = dict.fromkeys(("cm_position", "bp_position", "allele_1", "allele_2"))
    with explained(location), _open_bed(location, properties=unused) as bed:
        phenotype = pd.to_numeric(pd.Series(bed.pheno).replace("NA", None))
        phenotype = phenotype.mask(phenotype == -9)
        if phenotype.dropna().isin([0, 1, 2]).all() and (phenotype == 2).any():
            phenotype = phenotype.mask(phenotype == 0)  # Case-control coding: 1, 2, or unknown.
        columns = {
            "phenotype": phenotype,
            "sex": pd.Series(bed.sex).mask(bed.sex == 0),
            "family": pd.Series(bed.fid, dtype=object),
        }
        matrix = BedMatrix(location, (int(bed.iid_count), int(bed.sid_count)))
        return Dataset(
            matrix,
            feature_names=as_names(bed.sid),
            sample_ids=as_names(bed.iid),
            sample_columns=columns,
        )
