"""Read Matrix Market files, and the folders of three files that 10x Genomics writes around one."""

import io
import re
from typing import Any

import pandas as pd

from fkf_dask.base.errors import InputError, listed
from fkf_dask.data.arrays import ArrayMatrix, SparseMatrix
from fkf_dask.data.dataset import Dataset, Reading, names_from
from fkf_dask.data.limits import check_fits_in_memory, check_shape
from fkf_dask.data.names import as_names
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.lines import open_decompressed
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location

_MATRIX_NAME = re.compile(r"(.*)matrix\.mtx(\.gz)?")
_HEADER_BYTES = 2**22  # How much of the file is searched for the line that gives its sizes.
_BYTES_PER_ENTRY = 32  # The memory allowed for parsing each stored value.


def recognises(source: Source) -> bool:
    """Return whether the source is a Matrix Market file, or a folder with a `matrix.mtx`."""
    return source.text.lower().startswith("%%matrixmarket") or bool(_matrix_files(source))


def reads_file(name: str) -> object:
    """Return a true value if `name` is a 10x folder's file of the matrix, barcodes or features."""
    return re.fullmatch(r"[^/]*(matrix\.mtx|(barcodes|features|genes)\.tsv)(\.gz)?", name)


def _matrix_files(source: Source) -> list[Location]:
    """Return the files directly in a folder whose names end in `matrix.mtx` or `matrix.mtx.gz`."""
    top_level = (part for part in source.parts if source.location / part.name == part)
    return [part for part in top_level if _MATRIX_NAME.fullmatch(part.name)]


def companions(matrix: Location) -> list[Location]:
    """Return the 10x files of barcodes and of features that exist beside a `matrix.mtx`.

    All three may have a common prefix, as GEO gives them.
    """
    match = _MATRIX_NAME.fullmatch(matrix.name)
    if match is None:
        return []
    prefix = match[1]
    files = []
    for stems in (["barcodes"], ["features", "genes"]):
        names = (f"{prefix}{stem}.tsv{ending}" for stem in stems for ending in (".gz", ""))
        existing = [location for location in map(matrix.beside, names) if location.kind()]
        files += existing[:1]
    return files


def read(source: Source, reading: Reading) -> Dataset:
    """Read a Matrix Market file whole, with any 10x barcodes as ids and 10x features as names.

    A matrix that has those files beside it has its features in rows, and is transposed.
    """
    from scipy.io import mminfo, mmread

    matrix_files = _matrix_files(source) or [source.location]
    if len({location.name.removesuffix(".gz") for location in matrix_files}) > 1:
        names = listed(location.name for location in matrix_files)
        raise InputError(f"{source} holds several matrices ({names}). Name one.")
    matrix_file = matrix_files[0]
    label_files = companions(matrix_file)
    if len(label_files) != 2 and (label_files or source.kind == "directory"):
        raise InputError(
            f"{matrix_file} needs its barcodes.tsv and its features.tsv or genes.tsv beside it. "
            "Keep the three files together."
        )
    turned = bool(label_files) or reading.options.features_in_rows
    with matrix_file.open() as file, translate_errors(matrix_file):
        n, p, n_entries, *_ = mminfo(
            io.BytesIO(open_decompressed(file, matrix_file).read(_HEADER_BYTES))
        )
        check_shape(n, p, matrix_file, turned)
        check_fits_in_memory(
            _BYTES_PER_ENTRY * n_entries, f"{matrix_file}, with {n_entries:,} values,"
        )
        file.seek(0)
        values = mmread(open_decompressed(file, matrix_file))
    if turned:
        values = values.T
    matrix = SparseMatrix(values) if hasattr(values, "nnz") else ArrayMatrix(values)
    if not label_files:
        names_from({}, as_names([]), reading.options.name_column)  # Refuses any name_column.
        return Dataset(matrix)
    barcodes, feature_table = map(_read_tsv, label_files)
    columns = (column for _, column in feature_table.items())
    features = dict(zip(("id", "name", "feature_type"), columns, strict=False))
    default_names = as_names(features.get("name", features["id"]))
    return Dataset(
        matrix,
        feature_names=names_from(features, default_names, reading.options.name_column),
        sample_ids=as_names(barcodes[0]),
        id_name="barcode",
    )


def _read_tsv(location: Location) -> Any:
    """Read a tab-separated file without a header, perhaps compressed, as a data frame of text."""
    with location.open() as file, translate_errors(location):
        return pd.read_csv(
            open_decompressed(file, location), sep="\t", header=None, dtype=str, na_filter=False
        )
