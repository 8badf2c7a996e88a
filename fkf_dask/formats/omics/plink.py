"""PLINK `.bed` genotypes, with names from the `.bim` file and samples from the `.fam` file."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.loci import as_loci
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import LazyNames, Names, as_names, joined_names
from fkf_dask.formats.omics.plink_tables import phenotype, sex_of
from fkf_dask.formats.source import Source
from fkf_dask.kernels.genotypes import Packed
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location
from fkf_dask.storage.scratch import Scratch

_MISSING = -127
_SMALL_BIM = 2**25  # Bytes: about a million variants.
_MAGIC = b"\x6c\x1b\x01"


def recognises(source: Source) -> bool:
    return source.start.startswith(_MAGIC)


class BedMatrix(Matrix):
    """Counts of the first allele, with missing calls masked."""

    location: Location
    read_copies = 2.5
    sentinel = _MISSING

    def __init__(self, location: Location, shape: tuple[int, int]) -> None:
        self.location, self.shape, self.chunks = location, shape, (shape[0], 1)
        self.dtype = np.dtype(np.int8)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        calls = with_retries(lambda: self._calls(rows, columns), self.location)
        return np.ma.array(calls, mask=calls == _MISSING) if calls.min() < 0 else calls

    def _calls(self, rows: slice, columns: slice) -> np.ndarray:
        if self.location.is_local:
            return _read_bed(self.location.path, self.shape, rows, columns)
        # bed-reader has its own client for URLs, which knows none of the user's settings. So fetch
        # these variants' bytes as any other file's are, and hand it those.
        size, width = -(-self.shape[0] // 4), columns.stop - columns.start
        start = len(_MAGIC) + columns.start * size
        with Scratch() as scratch:
            Path(part := f"{scratch.path}/part.bed").write_bytes(
                _MAGIC + self.location.read(start, start + width * size)
            )
            return _read_bed(part, (self.shape[0], width), rows, slice(0, width))

    def packed(self) -> Matrix:
        return _PackedBed(self)

    def version(self) -> str:
        return digest(super().version(), "plink")


class _PackedBed(Matrix):
    """The file's own bytes."""

    location: Location
    read_copies = 1

    def __init__(self, bed: BedMatrix) -> None:
        self._bed, self.location = bed, bed.location
        self.shape, self.chunks, self.dtype = bed.shape, bed.chunks, bed.dtype

    @property
    def stored_rows(self) -> int:
        return -(-self.shape[0] // 4)

    @property
    def column_bytes(self) -> int:
        return self.stored_rows

    def read(self, rows: slice, columns: slice) -> Packed:
        start, stop = (len(_MAGIC) + at * self.stored_rows for at in (columns.start, columns.stop))
        with translate_errors(self.location):
            codes = np.frombuffer(self.location.read(start, stop), np.uint8)
            codes = codes.reshape(columns.stop - columns.start, self.stored_rows)
        return Packed(codes, np.arange(rows.start, rows.stop))

    def version(self) -> str:
        return self._bed.version()


def _read_bed(path: str, shape: tuple[int, int], rows: slice, columns: slice) -> np.ndarray:
    from bed_reader import open_bed

    with open_bed(Path(path), iid_count=shape[0], sid_count=shape[1], num_threads=1) as bed:
        # A slice would make bed-reader list every variant in the file.
        return bed.read((rows, np.arange(columns.start, columns.stop)), dtype="int8")


def companions(bed: Location) -> list[Location]:
    return [bed.beside(f"{bed.name[:-3]}{suffix}") for suffix in ("bim", "fam")]


def read(source: Source, reading: Reading) -> Dataset:
    location = source.location
    for companion in companions(location):
        if companion.kind() is None:
            raise InputError(
                f"{companion} is missing. Keep the .bed, .bim and .fam files together."
            )
    bim, fam = companions(location)
    family, ids, sex, trait = (c for _, c in pd.concat(_parts(fam, [0, 1, 4, 5])).items())
    names = _variants(bim, reading)
    matrix = BedMatrix(location, (len(ids), len(names)))
    with location.open() as file:
        if file.seek(0, 2) != len(_MAGIC) + -(-len(ids) // 4) * len(names):
            raise InputError(
                f"{location} does not have the size of {len(ids):,} samples by {len(names):,} "
                "variants, as its .fam and .bim say. Copy the three files again."
            )
    return Dataset(
        matrix,
        feature_names=names,
        loci=LazyNames(
            len(names), lambda: (as_loci(part[0], part[3]) for part in _parts(bim, [0, 3]))
        ),
        sample_ids=as_names(ids),
        id_name="IID",
        sample_columns={"phenotype": phenotype(trait), "sex": sex_of(sex), "family": family},
    )


def _variants(bim: Location, reading: Reading) -> Names:
    def bands() -> Iterator[list[str]]:
        return (part[1].tolist() for part in _parts(bim, [1]))

    with bim.open() as file:
        small = file.seek(0, 2) < _SMALL_BIM
    return (
        joined_names(bands())
        if small or not reading.top_only
        else LazyNames(sum(map(len, bands())), bands)
    )


def _parts(place: Location, positions: list[int]) -> Iterator[pd.DataFrame]:
    """PLINK splits at any white space, where bed-reader wants one kind and numbers only."""
    tabs = (
        place.read(0, 2**12).partition(b"\n")[0].count(b"\t") >= 5
    )  # Then a name may hold spaces.
    with place.open() as file, translate_errors(place):
        yield from pd.read_csv(
            file,
            sep="\t" if tabs else r"\s+",
            header=None,
            usecols=positions,
            dtype=object,
            na_filter=False,
            quoting=csv.QUOTE_NONE,
            encoding_errors="backslashreplace",
            chunksize=2**17,
        )
