"""Read PLINK `.bed` genotypes, with names from the `.bim` file and samples from the `.fam` file.

After three magic bytes, a `.bed` holds one variant after another. A call is one sample's genotype
at one variant, and takes two bits.
"""

import csv
import io
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.loci import as_loci
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import LazyNames, Names, as_names, joined_names
from fkf_dask.formats.omics.plink_tables import parse_sex, with_phenotype
from fkf_dask.formats.source import Source
from fkf_dask.kernels.genotypes import Packed
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location
from fkf_dask.storage.scratch import Scratch

_MISSING = -127  # What bed-reader gives for a missing call.
_SMALL_BIM = 2**25  # Bytes: about a million variants.
_MAGIC = b"\x6c\x1b\x01"
_CALLS_PER_BYTE = 4
_N_FIELDS = 6  # In each line of a .bim or a .fam.
_BIM_CHROMOSOME, _BIM_NAME, _BIM_POSITION, _BIM_FIRST_ALLELE = 0, 1, 3, 4
_FAM_FAMILY, _FAM_ID, _FAM_SEX, _FAM_PHENOTYPE = 0, 1, 4, 5
_FIRST_LINE_BYTES = 2**12
_LINES_AT_ONCE = 2**17


def recognises(source: Source) -> bool:
    """Return whether the source begins with the magic bytes of a PLINK 1 `.bed` file."""
    return source.start.startswith(_MAGIC)


def _variant_bytes(n_samples: int) -> int:
    """Return the bytes that one variant takes in a `.bed` file of this many samples."""
    return -(-n_samples // _CALLS_PER_BYTE)


class BedMatrix(Matrix):
    """A PLINK `.bed` file as a lazy matrix of samples by variants.

    Each value counts the copies of the first allele. Missing calls are masked.
    """

    location: Location
    read_copies = 2.5
    sentinel = _MISSING

    def __init__(self, location: Location, shape: tuple[int, int]) -> None:
        self.location = location
        self.shape = shape
        self.chunks = (shape[0], 1)
        self.dtype = np.dtype(np.int8)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        calls = with_retries(lambda: self._read_calls(rows, columns), self.location)
        return np.ma.array(calls, mask=calls == _MISSING) if calls.min() < 0 else calls

    def _read_calls(self, rows: slice, columns: slice) -> np.ndarray:
        """Read these samples' allele counts at these variants, as int8 with -127 for missing."""
        if self.location.is_local:
            return _read_bed(self.location.path, self.shape, rows, columns)
        # bed-reader has its own client for URLs, which knows none of the user's settings. So fetch
        # these variants' bytes as any other file's are, and hand it those.
        variant_bytes = _variant_bytes(self.shape[0])
        width = columns.stop - columns.start
        start = len(_MAGIC) + columns.start * variant_bytes
        with Scratch() as scratch:
            path = f"{scratch.path}/part.bed"
            Path(path).write_bytes(
                _MAGIC + self.location.read(start, start + width * variant_bytes)
            )
            return _read_bed(path, (self.shape[0], width), rows, slice(0, width))

    def packed(self) -> Matrix:
        return _PackedBed(self)

    def version(self) -> str:
        return digest(super().version(), "plink")


class _PackedBed(Matrix):
    """A view of a `.bed` matrix whose blocks stay packed as in the file, four genotypes a byte."""

    location: Location
    read_copies = 1

    def __init__(self, bed: BedMatrix) -> None:
        self._bed = bed
        self.location = bed.location
        self.shape = bed.shape
        self.chunks = bed.chunks
        self.dtype = bed.dtype

    @property
    def stored_rows(self) -> int:
        """The number of bytes that hold one variant's packed genotypes."""
        return _variant_bytes(self.shape[0])

    @property
    def column_bytes(self) -> int:
        return self.stored_rows

    def read(self, rows: slice, columns: slice) -> Packed:
        start = len(_MAGIC) + columns.start * self.stored_rows
        stop = len(_MAGIC) + columns.stop * self.stored_rows
        with translate_errors(self.location):
            codes = np.frombuffer(self.location.read(start, stop), np.uint8)
            codes = codes.reshape(columns.stop - columns.start, self.stored_rows)
        return Packed(codes, np.arange(rows.start, rows.stop))

    def version(self) -> str:
        return self._bed.version()


def _read_bed(path: str, shape: tuple[int, int], rows: slice, columns: slice) -> np.ndarray:
    """Decode a rectangle of a local `.bed` file of this `shape` into int8 counts of an allele."""
    from bed_reader import open_bed

    with open_bed(Path(path), iid_count=shape[0], sid_count=shape[1], num_threads=1) as bed:
        # A slice would make bed-reader list every variant in the file.
        return bed.read((rows, np.arange(columns.start, columns.stop)), dtype="int8")


def companions(bed: Location) -> list[Location]:
    """Return where the `.bim` and `.fam` files of a `.bed` file should be, in that order."""
    return [bed.beside(f"{bed.name[:-3]}{suffix}") for suffix in ("bim", "fam")]


def read(source: Source, reading: Reading) -> Dataset:
    """Open a PLINK `.bed`, `.bim` and `.fam` as a dataset of samples by variants.

    The sample columns are the phenotype, the sex and the family. Raises InputError if a file is
    missing, or if the three disagree in size.
    """
    location = source.location
    for companion in companions(location):
        if companion.kind() is None:
            raise InputError(
                f"{companion} is missing. Keep the .bed, .bim and .fam files together."
            )
    bim, fam = companions(location)
    samples = pd.concat(_read_columns(fam, [_FAM_FAMILY, _FAM_ID, _FAM_SEX, _FAM_PHENOTYPE]))
    family, ids, sex, trait = (column for _, column in samples.items())
    names = _variant_names(bim, reading)
    matrix = BedMatrix(location, (len(ids), len(names)))
    with location.open() as file:
        if file.seek(0, io.SEEK_END) != len(_MAGIC) + _variant_bytes(len(ids)) * len(names):
            raise InputError(
                f"{location} does not have the size of {len(ids):,} samples by {len(names):,} "
                "variants, as its .fam and .bim say. Copy the three files again."
            )
    dataset = Dataset(
        matrix,
        feature_names=names,
        loci=LazyNames(len(names), lambda: _variant_loci(bim)),
        alleles=LazyNames(len(names), lambda: _bim_field(bim, _BIM_FIRST_ALLELE)),
        sample_ids=as_names(ids),
        id_name="IID",
        sample_columns={"phenotype": trait, "sex": parse_sex(sex), "family": family},
    )
    return with_phenotype(dataset, "phenotype")


def _variant_loci(bim: Location) -> Iterator[np.ndarray]:
    """Yield the variants' chromosomes and positions from a `.bim` file, a part at a time."""
    for part in _read_columns(bim, [_BIM_CHROMOSOME], numbers=[_BIM_POSITION]):
        yield as_loci(part[_BIM_CHROMOSOME].to_numpy(), part[_BIM_POSITION])


def _bim_field(bim: Location, position: int) -> Iterator[list[str]]:
    """Yield one field of each line of a `.bim` file, as text, a part at a time."""
    return (part[position].tolist() for part in _read_columns(bim, [position]))


def _variant_names(bim: Location, reading: Reading) -> Names:
    """Return the variants' names from a `.bim` file: lazily, for a large one with `top_only`."""
    bands = partial(_bim_field, bim, _BIM_NAME)
    with bim.open() as file:
        is_small = file.seek(0, io.SEEK_END) < _SMALL_BIM
    if is_small or not reading.top_only:
        return joined_names(bands())
    return LazyNames(sum(map(len, bands())), bands)


def _read_columns(
    location: Location, positions: list[int], numbers: Sequence[int] = ()
) -> Iterator[pd.DataFrame]:
    """Yield the columns at `positions` of a `.bim` or `.fam` file, as text, a part at a time.

    The columns `numbers` come too, as numbers wherever a part holds nothing else.
    PLINK splits at any white space, where bed-reader wants one kind and numbers only.
    """
    # Where tabs separate the fields, a name may hold spaces.
    first_line = location.read(0, _FIRST_LINE_BYTES).partition(b"\n")[0]
    has_tabs = first_line.count(b"\t") >= _N_FIELDS - 1
    with location.open() as file, translate_errors(location):
        yield from pd.read_csv(
            file,
            sep="\t" if has_tabs else r"\s+",
            header=None,
            usecols=[*positions, *numbers],
            dtype=dict.fromkeys(positions, object),
            low_memory=False,
            na_filter=False,
            quoting=csv.QUOTE_NONE,
            encoding_errors="backslashreplace",
            chunksize=_LINES_AT_ONCE,
        )
