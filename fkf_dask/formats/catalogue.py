"""The table of formats. A new format is one module, and one row here."""

from collections.abc import Callable
from dataclasses import dataclass

from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats import (
    annotated,
    arrays,
    excel,
    frames,
    hdf5,
    npy,
    parquet,
    plink,
    store,
    xarrays,
    zarr_groups,
)
from fkf_dask.formats.source import Source
from fkf_dask.formats.text import table
from fkf_dask.storage.locations import Location

Test = Callable[[Source], bool]

_TURN = ("features_in_rows",)
_TEXT = (*_TURN, "categorical", "na_values", "header", "delimiter", "decimal", "encoding")


@dataclass(frozen=True)
class Format:
    name: str
    recognises: Test
    read: Callable[[Source, Reading], Dataset]
    #: The module that reading imports, and the extra that installs it.
    needs: tuple[str, str] | None = None
    #: The options that it takes, of those that some format does not.
    options: tuple[str, ...] = _TURN
    #: Whether the driver reads all of it on each run, where workers would read their own blocks.
    parsed: bool = False
    #: The other files that reading one touches.
    companions: Callable[[Location], list[Location]] = lambda location: []


@dataclass(frozen=True)
class Refusal:
    """A kind of input that is known, and not read."""

    recognises: Test
    reason: str  # Follows the input's name, and ends with a remedy.


def _named(*endings: str) -> Test:
    return lambda source: source.is_named(*endings)


def _begins(*marks: bytes) -> Test:
    return lambda source: source.start.startswith(marks)


_SAVE = "Save the data as .npy, CSV, Parquet or Zarr."

#: The first row that recognises an input decides, so special cases come before their containers.
CATALOGUE: tuple[Format | Refusal, ...] = (
    Refusal(
        _named(".pkl", ".pickle", ".joblib"),
        f"is a pickle, which could run code when read. {_SAVE}",
    ),
    Refusal(_named(".npz"), f"is an archive of arrays. {_SAVE}"),
    Refusal(_named(".xls", ".ods"), f"is a spreadsheet in another format than .xlsx. {_SAVE}"),
    Refusal(
        _named(".rds", ".rdata", ".mat", ".feather"),
        f"is in a format that fkf-dask does not read. {_SAVE}",
    ),
    Format("fkf-dask store", store.recognises, store.read, options=()),
    Format(
        "AnnData",
        annotated.recognises,
        annotated.read,
        needs=("anndata.io", "anndata"),
        options=("layer",),
    ),
    Format("Zarr", zarr_groups.recognises, zarr_groups.read, options=(*_TURN, "key")),
    Format("HDF5", hdf5.recognises, hdf5.read, needs=("h5py", "hdf5"), options=(*_TURN, "key")),
    Format("xarray", xarrays.recognises, xarrays.read, options=(*_TURN, "key")),
    Format("npy", _begins(b"\x93NUMPY"), npy.read),
    Format(
        "Parquet",
        parquet.recognises,
        parquet.read,
        needs=("pyarrow.parquet", "parquet"),
        parsed=True,
    ),
    Format(
        "PLINK",
        _begins(b"\x6c\x1b\x01"),
        plink.read,
        needs=("bed_reader", "plink"),
        options=(),
        companions=plink.companions,
    ),
    Format(
        "Excel",
        _named(".xlsx", ".xlsm"),
        excel.read,
        needs=("openpyxl", "excel"),
        options=(*_TEXT, "key"),
        parsed=True,
    ),
    Refusal(
        lambda source: source.kind == "directory",
        "is neither a whole Zarr store nor a folder of Parquet files. "
        "If its conversion or copy was interrupted, run that again.",
    ),
    Format("text", lambda source: source.kind == "file", table.read, options=_TEXT, parsed=True),
    Format("data frame", frames.recognises, frames.read),
    Format("array", lambda source: True, arrays.read),
)
FORMATS = [row for row in CATALOGUE if isinstance(row, Format)]
