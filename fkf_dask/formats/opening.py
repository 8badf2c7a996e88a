"""Recognise an input by its type or its content, and hand it to the reader of its format."""

import os
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import zarr

from fkf_dask.data.arrays import ArrayMatrix, DaskMatrix, SparseMatrix
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.levels import fits_float
from fkf_dask.data.matrix import Matrix
from fkf_dask.errors import InputError, suggestion
from fkf_dask.formats import annotated, frames, npy, parquet, plink, xarrays
from fkf_dask.formats.containers import groups
from fkf_dask.formats.containers import hdf5_arrays as hdf5
from fkf_dask.formats.containers.sealed import HEADER
from fkf_dask.formats.containers.zarr_arrays import METADATA, locate, open_node
from fkf_dask.formats.excel import open_excel
from fkf_dask.formats.store import open_store
from fkf_dask.formats.text.table import open_text
from fkf_dask.options import ReadOptions
from fkf_dask.storage.locations import Location

_MAGIC = {
    b"\x93NUMPY": "npy",
    b"PAR1": "Parquet",
    b"\x89HDF": "HDF5",
    b"\x6c\x1b\x01": "PLINK",
}
_UNREADABLE = {
    (".pkl", ".pickle", ".joblib"): "is a pickle, which could run code when read",
    (".npz",): "is an archive of arrays",
    (".xls", ".ods"): "is a spreadsheet in another format than .xlsx",
    (".rds", ".rdata", ".mat", ".feather"): "is in a format that fkf-dask does not read",
}
_TEXT_OPTIONS = ("categorical", "na_values", "header", "delimiter", "decimal", "encoding")
_ONLY_FOR = dict.fromkeys(_TEXT_OPTIONS, ("text", "Excel")) | {
    "key": ("Zarr", "HDF5", "Excel", "xarray"),
    "layer": ("AnnData",),
}


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def files_of(source: Any, options: ReadOptions) -> list[Location]:
    """Every file or folder that reading `source` may touch."""
    named: list[Any] = [source, options.response_file]
    places = [Location.of(place) for place in named if is_path(place)]
    if isinstance(source, zarr.Array | zarr.Group) and (store := locate(source)):
        places.append(store)
    for place in [place for place in places if place.name.endswith(".bed")]:
        places += plink.companions(place)
    return places


def format_of(location: Location) -> str:
    kind, name = location.kind(), location.name.lower()
    if kind != "file" and any((location / marker).kind() for marker in METADATA[:3]):
        return "Zarr"
    if kind is None:
        folder = os.path.dirname(location.path)
        nearby = os.listdir(folder) if location.is_local and os.path.isdir(folder) else []
        hint = suggestion(location.name, nearby)
        raise InputError(
            f"{location} does not exist. {hint if 'Did' in hint else 'Check the path.'}"
        )
    if kind == "directory":
        parts = parquet.parts_of(location)
        if parts and (location / parts[0]).read(0, 4) == b"PAR1":
            return "Parquet"
        raise InputError(
            f"{location} is neither a whole Zarr store nor a folder of Parquet files. "
            "If its conversion or copy was interrupted, run that again."
        )
    for endings, problem in _UNREADABLE.items():
        if name.endswith(endings):
            raise InputError(f"{location} {problem}. Save the data as .npy, CSV, Parquet or Zarr.")
    start = location.read(0, 8)
    found = next((found for magic, found in _MAGIC.items() if start.startswith(magic)), "text")
    if found == "Parquet" and not start[4:5] < b" ":
        return "text"  # A header that happens to begin with the gene PAR1.
    return "Excel" if name.endswith((".xlsx", ".xlsm")) else found


def open_dataset(source: Any, reading: Reading) -> Dataset:
    """Any supported input, with samples in rows."""
    found, dataset = (
        _open_path(Location.of(source), reading)
        if is_path(source)
        else _open_object(source, reading)
    )
    for name in reading.options.changed():
        if found not in _ONLY_FOR.get(name, (found,)):
            raise InputError(
                f"{name} applies to {' or '.join(_ONLY_FOR[name])} input only. Drop it."
            )
    wanted = reading.options.id_column
    if wanted and wanted not in dataset.sample_columns and not reading.options.features_in_rows:
        hint = suggestion(wanted, dataset.column_names())
        raise InputError(f"The data has no column {wanted!r} to take ids from. {hint}")
    return dataset


def _open_path(location: Location, reading: Reading) -> tuple[str, Dataset]:
    found = format_of(location)
    if found == "Zarr":
        return _open_zarr(open_node(location), reading)
    if found == "HDF5":
        with hdf5.opened(location) as file:
            return _open_hdf5(file, location, reading)
    if found == "npy":
        dataset = Dataset(npy.open_npy(location))
        return found, dataset.transposed() if reading.options.features_in_rows else dataset
    readers = {
        "text": open_text,
        "Excel": open_excel,
        "Parquet": parquet.open_parquet,
        "PLINK": plink.open_plink,
    }
    return found, readers[found](location, reading)


def _open_zarr(node: Any, reading: Reading) -> tuple[str, Dataset]:
    if HEADER in node.attrs and (location := locate(node)) is not None:
        return "store", open_store(location, reading)
    if annotated.is_anndata(node):
        return "AnnData", annotated.from_node(node, None, reading)
    return "Zarr", groups.from_zarr(node, reading)


def _open_hdf5(node: Any, location: Location, reading: Reading) -> tuple[str, Dataset]:
    if annotated.is_anndata(node):
        return "AnnData", annotated.from_node(node, location, reading)
    return "HDF5", hdf5.from_hdf5(node, location, reading)


def _open_object(source: Any, reading: Reading) -> tuple[str, Dataset]:
    package = type(source).__module__.partition(".")[0]

    def as_matrix(values: Any) -> Matrix:
        plain = replace(reading, options=ReadOptions())
        return _open_object(values, plain)[1].matrix

    if isinstance(source, zarr.Array | zarr.Group):
        return _open_zarr(source, reading)
    if package == "h5py":
        if source.file.mode != "r":
            source.file.flush()
        return _open_hdf5(source, Location.of(source.file.filename), reading)
    if hasattr(source, "obs_names"):
        return "AnnData", annotated.from_object(source, reading, as_matrix)
    if package == "xarray":
        return "xarray", xarrays.from_xarray(source, reading, as_matrix)
    if frames.is_dask_frame(source):
        return "frame", frames.from_dask_frame(source, reading)
    if package in ("pyarrow", "polars") and hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if isinstance(source, pd.DataFrame):
        return "frame", frames.from_frame(source, reading)
    return "array", _open_array(source, reading)


def _open_array(source: Any, reading: Reading) -> Dataset:
    turn = reading.options.features_in_rows
    if isinstance(source, da.Array):
        return Dataset(DaskMatrix(source.T if turn else source))
    if hasattr(source, "tocsc") and getattr(source, "fill_value", 0) == 0:
        return Dataset(SparseMatrix(source.T if turn else source))
    try:
        array = np.asarray(source)
    except ValueError:
        raise InputError("The rows of X differ in length. Pass a rectangular array.") from None
    masked = np.ma.isMaskedArray(source) and np.ma.is_masked(source)
    if masked and fits_float(array):
        array = np.where(source.mask, np.nan, array)
    elif array.ndim == 2 and (masked or array.dtype.kind in "OSUT"):
        values = array.astype(object)
        values[np.ma.getmaskarray(source)] = None
        return frames.from_frame(pd.DataFrame(values).add_prefix("x"), reading)
    if (mapped := npy.mapped_file(source)) is not None:
        return Dataset(mapped).transposed() if turn else Dataset(mapped)
    return Dataset(ArrayMatrix(array.T if turn else array))
