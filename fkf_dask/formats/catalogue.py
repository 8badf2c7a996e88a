"""The table of input formats, in the order in which they are tried.

A new format is one module, and one row here.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats import store
from fkf_dask.formats.arrays import (
    hdf5,
    in_memory,
    libsvm,
    matlab,
    matrix_market,
    netcdf3,
    npy,
    npz,
    xarrays,
    zarr_groups,
)
from fkf_dask.formats.omics import (
    anndata,
    biom,
    cls,
    gct,
    geo,
    loom,
    mudata,
    plink,
    plink_tables,
    tenx,
    vcf_zarr,
)
from fkf_dask.formats.source import Source, is_visible
from fkf_dask.formats.tables import (
    arff,
    dask_frames,
    delta,
    excel,
    feather,
    frames,
    parquet,
    streams,
)
from fkf_dask.formats.text import table
from fkf_dask.storage.locations import Location

#: Says whether an input is of one format.
Recogniser = Callable[[Source], bool]

# Sets of reading options that several formats take.
_ORIENTATION = ("features_in_rows",)
_TABLE_OPTIONS = (*_ORIENTATION, "categorical")
_PARSING_OPTIONS = ("categorical", "na_values", "header", "delimiter", "decimal", "encoding")
_TEXT_OPTIONS = (*_ORIENTATION, *_PARSING_OPTIONS)
_NAMED_TEXT_OPTIONS = (*_TEXT_OPTIONS, "name_column")
_CONTAINER_OPTIONS = (*_ORIENTATION, "key", "name_column")

# Values of `Format.needs` that several formats share.
_ARROW = ("pyarrow.parquet", "parquet")
_H5PY = ("h5py", "hdf5")
_SCIPY = ("scipy.io", "sparse")


@dataclass(frozen=True)
class Format:
    """A supported input format: how to recognise it, how to read it, and what reading needs."""

    name: str
    recognises: Recogniser
    read: Callable[[Source, Reading], Dataset]
    #: The module that reading imports, and the extra that installs it.
    needs: tuple[str, str] | None = None
    #: The reading options that it accepts. Those that every format accepts are not listed.
    options: tuple[str, ...] = _ORIENTATION
    #: Whether the driver reads all of it on each run. Otherwise workers read their own blocks.
    parsed: bool = False
    #: Gives the other files that are read along with a file, such as a `.bed` file's `.fam`.
    companions: Callable[[Location], list[Location]] = lambda location: []
    #: Says, from its relative name, whether a file in the input's folder is read, and so must be
    #: watched for changes. All the files of a Zarr store are watched, whatever this says.
    reads_file: Callable[[str], object] = is_visible


@dataclass(frozen=True)
class Refusal:
    """A kind of input that is recognised but not supported, with the error message to give."""

    recognises: Recogniser
    reason: str  # Follows the input's name, and ends with a remedy.


def _name_ends_with(*endings: str) -> Recogniser:
    """Return a test of whether an input is a file whose name has one of these endings."""
    return lambda source: source.is_named(*endings)


def _starts_with(*signatures: bytes) -> Recogniser:
    """Return a test of whether an input is a file that starts with one of these byte strings."""
    return lambda source: source.start.startswith(signatures)


def _text_matches(pattern: str) -> Recogniser:
    """Return a test of whether the start of an input's text matches a regular expression."""
    return lambda source: re.match(pattern, source.text) is not None


_SAVE_ADVICE = "Save the data as .npy, CSV, Parquet or Zarr."

#: The first row that recognises an input decides, so special cases come before their containers.
CATALOGUE: tuple[Format | Refusal, ...] = (
    Refusal(
        _name_ends_with(".pkl", ".pickle", ".joblib"),
        f"is a pickle, which could run code when read. {_SAVE_ADVICE}",
    ),
    Refusal(
        _name_ends_with(".xls", ".ods"),
        f"is a spreadsheet in another format than .xlsx. {_SAVE_ADVICE}",
    ),
    Refusal(
        _name_ends_with(".rds", ".rdata", ".rda"),
        "is in R's own format. In R, save the data with write.csv.",
    ),
    # Zarr and HDF5, and the layouts within them.
    Format("fkf-dask store", store.recognises, store.read, options=()),
    Format(
        "MuData",
        mudata.recognises,
        mudata.read,
        needs=("anndata.io", "anndata"),
        options=("key", "layer", "name_column"),
    ),
    Format(
        "AnnData",
        anndata.recognises,
        anndata.read,
        needs=("anndata.io", "anndata"),
        options=("layer", "name_column"),
    ),
    Format("VCF Zarr", vcf_zarr.recognises, vcf_zarr.read, options=()),
    Format("Zarr", zarr_groups.recognises, zarr_groups.read, options=_CONTAINER_OPTIONS),
    Format(
        "MATLAB",
        _starts_with(b"MATLAB 7.3"),
        matlab.read_hdf5,
        needs=_H5PY,
        options=_CONTAINER_OPTIONS,
    ),
    Format("10x HDF5", tenx.recognises, tenx.read, options=_CONTAINER_OPTIONS),
    Format("loom", loom.recognises, loom.read, options=(*_ORIENTATION, "layer", "name_column")),
    Format("BIOM", biom.recognises, biom.read),
    Format("NetCDF", hdf5.recognises_netcdf, hdf5.read, options=_CONTAINER_OPTIONS),
    Format("HDF5", hdf5.recognises, hdf5.read, needs=_H5PY, options=_CONTAINER_OPTIONS),
    Refusal(
        lambda source: source.kind == "directory" and source.location.is_web,
        "is a web page. Give the URL of the file itself, or of a Zarr store; if the server wants "
        "you to sign in, pass storage_options.",
    ),
    # Other binary files, and folders of them.
    Format(
        "NetCDF",
        _starts_with(b"CDF\x01", b"CDF\x02"),
        netcdf3.read,
        needs=_SCIPY,
        options=_CONTAINER_OPTIONS,
    ),
    Refusal(_starts_with(b"CDF\x05"), "is netCDF's CDF-5. Convert it: nccopy -k nc4 FILE data.nc"),
    Format(
        "MATLAB",
        _starts_with(b"MATLAB 5.0"),
        matlab.read,
        needs=_SCIPY,
        options=_CONTAINER_OPTIONS,
        parsed=True,
    ),
    Format("npy", _starts_with(b"\x93NUMPY"), npy.read),
    Format("npz", npz.recognises, npz.read, options=_CONTAINER_OPTIONS, parsed=True),
    Format(
        "Delta",
        delta.recognises,
        delta.read,
        needs=("deltalake", "delta"),
        options=_TABLE_OPTIONS,
        parsed=True,
        reads_file=delta.reads_file,
    ),
    Refusal(
        lambda source: (
            source.has_folder(".hoodie")
            or any(part.name.endswith(".metadata.json") for part in source.parts)
        ),
        "is a Hudi or Iceberg table, whose folder also holds rows that no longer count. "
        "Write it as Parquet, from the engine that made it.",
    ),
    Format(
        "Parquet",
        parquet.recognises,
        parquet.read,
        needs=_ARROW,
        options=_TABLE_OPTIONS,
        parsed=True,
    ),
    Format(
        "Arrow", feather.recognises, feather.read, needs=_ARROW, options=_TABLE_OPTIONS, parsed=True
    ),
    Format(
        "PLINK",
        plink.recognises,
        plink.read,
        needs=("bed_reader", "plink"),
        options=(),
        companions=plink.companions,
    ),
    Refusal(
        _starts_with(b"\x6c\x1b"),
        "is PLINK 2's .pgen, or a .bed of PLINK before 1.0. Convert it, naming the set without its "
        "ending: plink2 --pfile NAME --max-alleles 2 --make-bed --out data (for a .bed, --bfile)",
    ),
    Format(
        "Excel",
        _name_ends_with(".xlsx", ".xlsm"),
        excel.read,
        needs=("openpyxl", "excel"),
        options=(*_NAMED_TEXT_OPTIONS, "key"),
        parsed=True,
    ),
    # Text.
    Refusal(
        _text_matches("##fileformat=VCF|BCF\x02"),
        "is a VCF or BCF file. Convert it to VCF Zarr with bio2zarr (vcf2zarr convert FILE "
        "data.vcz), or to PLINK (plink2 --vcf FILE --max-alleles 2 --make-bed --out data).",
    ),
    Refusal(
        _text_matches(r"\s*\^(DATABASE|SERIES|DATASET|PLATFORM|SAMPLE)\b"),
        "is a GEO SOFT file. Use the series matrix from the same GEO page; or convert it with "
        "GEOparse: GEOparse.get_GEO(filepath=FILE).pivot_samples('VALUE').to_csv('data.csv'), "
        "with .table.to_csv('data.csv', index=False) for a GDS, and pass features_in_rows.",
    ),
    Refusal(
        lambda source: (
            source.text.lstrip()[:1] == "{"
            and (source.is_named(".biom") or "Biological Observation" in source.text)
        ),
        "is BIOM 1, which is JSON. Convert it: biom convert -i FILE -o data.biom --to-hdf5",
    ),
    Format(
        "Matrix Market",
        matrix_market.recognises,
        matrix_market.read,
        needs=_SCIPY,
        options=(*_ORIENTATION, "name_column"),
        parsed=True,
        companions=matrix_market.companions,
        reads_file=matrix_market.reads_file,
    ),
    Format(
        "ARFF",
        arff.recognises,
        arff.read,
        needs=_SCIPY,
        options=("categorical", "encoding"),
        parsed=True,
    ),
    Format("cls", cls.recognises, cls.read, options=("encoding",), parsed=True),
    Format(
        "libsvm",
        libsvm.recognises,
        libsvm.read,
        needs=("sklearn", "sklearn"),
        options=("encoding",),
        parsed=True,
    ),
    Format("GEO series matrix", geo.recognises, geo.read, options=_TEXT_OPTIONS, parsed=True),
    Format("GCT", gct.recognises, gct.read, options=_NAMED_TEXT_OPTIONS, parsed=True),
    Format(
        "PLINK table",
        plink_tables.recognises,
        plink_tables.read,
        options=_PARSING_OPTIONS,
        parsed=True,
    ),
    Format("text", table.recognises, table.read, options=_NAMED_TEXT_OPTIONS, parsed=True),
    Refusal(
        lambda source: source.kind != "object",
        "is neither a whole Zarr store, nor a 10x folder, nor the parts of one Parquet or text "
        "table. If its conversion or copy was interrupted, run that again.",
    ),
    # Objects in memory.
    Format("xarray", xarrays.recognises, xarrays.read, options=_CONTAINER_OPTIONS),
    Format("data frame", frames.recognises, frames.read, options=_TABLE_OPTIONS),
    Format("data frame", dask_frames.recognises, dask_frames.read, options=_TABLE_OPTIONS),
    Format("data frame", streams.recognises, streams.read, needs=_ARROW, options=_TABLE_OPTIONS),
    Format("array", lambda source: True, in_memory.read),
)
FORMATS = [row for row in CATALOGUE if isinstance(row, Format)]
