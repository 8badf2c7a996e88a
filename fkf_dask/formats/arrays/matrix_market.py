"""Matrix Market files, and the folders of three files that 10x Genomics writes around one."""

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
from fkf_dask.formats.text.lines import decompressed
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location

_MATRIX = re.compile(r"(.*)matrix\.mtx(\.gz)?")


def recognises(source: Source) -> bool:
    return source.text.lower().startswith("%%matrixmarket") or bool(_in_folder(source))


def counts(name: str) -> object:
    return re.fullmatch(r"[^/]*(matrix\.mtx|(barcodes|features|genes)\.tsv)(\.gz)?", name)


def _in_folder(source: Source) -> list[Location]:
    here = (part for part in source.parts if source.location / part.name == part)
    return [part for part in here if _MATRIX.fullmatch(part.name)]


def companions(matrix: Location) -> list[Location]:
    """The files of barcodes and of features. GEO gives all three a common prefix."""
    if (named := _MATRIX.fullmatch(matrix.name)) is None:
        return []
    found = []
    for stems in (["barcodes"], ["features", "genes"]):
        names = (f"{named[1]}{stem}.tsv{ending}" for stem in stems for ending in (".gz", ""))
        found += [place for place in map(matrix.beside, names) if place.kind()][:1]
    return found


def read(source: Source, reading: Reading) -> Dataset:
    from scipy.io import mminfo, mmread

    places = _in_folder(source) or [source.location]
    if len({place.name.removesuffix(".gz") for place in places}) > 1:
        raise InputError(
            f"{source} holds several matrices ({listed(p.name for p in places)}). Name one."
        )
    labels = companions(places[0])
    if len(labels) != 2 and (labels or source.kind == "directory"):
        raise InputError(
            f"{places[0]} needs its barcodes.tsv and its features.tsv or genes.tsv beside it. "
            "Keep the three files together."
        )
    turned = bool(labels) or reading.options.features_in_rows
    with places[0].open() as file, translate_errors(places[0]):
        n, p, entries = mminfo(io.BytesIO(decompressed(file, places[0]).read(2**22)))[:3]
        check_shape(n, p, places[0], turned)
        check_fits_in_memory(32 * entries, f"{places[0]}, with {entries:,} values,")
        file.seek(0)
        values = mmread(decompressed(file, places[0]))
    values = values.T if turned else values
    matrix = SparseMatrix(values) if hasattr(values, "nnz") else ArrayMatrix(values)
    if not labels:
        names_from({}, as_names([]), reading.options.name_column)  # Refuses any.
        return Dataset(matrix)
    barcodes, table = map(_table, labels)
    features = dict(
        zip(("id", "name", "feature_type"), (c for _, c in table.items()), strict=False)
    )
    names = as_names(features.get("name", features["id"]))
    return Dataset(
        matrix,
        feature_names=names_from(features, names, reading.options.name_column),
        sample_ids=as_names(barcodes[0]),
        id_name="barcode",
    )


def _table(place: Location) -> Any:
    with place.open() as file, translate_errors(place):
        return pd.read_csv(
            decompressed(file, place), sep="\t", header=None, dtype=str, na_filter=False
        )
