"""Read and write a *store*: the Zarr group that `convert` makes.

Its matrix is stored column by column, uncompressed, with a checksum on each chunk.
"""

import math
from typing import Any

import google_crc32c
import numpy as np
import pandas as pd
from zarr.codecs import TransposeCodec

from fkf_dask.base.errors import require
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.levels import Levels, encode
from fkf_dask.data.limits import check_shape
from fkf_dask.data.matrix import CompressedColumns, Matrix
from fkf_dask.data.names import load_names
from fkf_dask.formats.containers.grids import read_grid, write_grid
from fkf_dask.formats.containers.sealed import HEADER, Sealed, create_array, seal, write_array
from fkf_dask.formats.source import Source
from fkf_dask.slicing.numerals import MOST_CLASSES, must_stay_text
from fkf_dask.slicing.response import numbers_in
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import fill, single_request_options

CHUNK_BYTES = 2**23  # The usual size of a dense chunk.
SPARSE_CHUNK = 2**18  # Stored values in a sparse chunk.
_CHECKSUM_BYTES = 4
# A chunk of at least `_ALIGNED_FROM` columns has a multiple of `_ALIGNMENT` of them.
_ALIGNED_FROM = 128
_ALIGNMENT = 16


def chunk_width(shape: tuple[int, int], itemsize: int, size: int = CHUNK_BYTES) -> int:
    """Return how many full-height columns to put in a chunk, for chunks of about `size` bytes.

    The columns are shared evenly among the chunks, since Zarr pads the last one.
    """
    n_rows, n_columns = shape
    widest = max(1, size // (n_rows * itemsize))
    n_chunks = -(-n_columns // widest)
    width = -(-n_columns // n_chunks)
    if width >= _ALIGNED_FROM:
        width = -(-width // _ALIGNMENT) * _ALIGNMENT
    return min(n_columns, width)


def create_dense(
    path: str, shape: tuple[int, int], dtype: Any, width: int, sentinel: int | None = None
) -> Any:
    """Create and return a store's empty dense matrix, a Zarr array in chunks of `width` columns.

    `sentinel` is the integer that stands for a missing value, if there is one.
    """
    options: dict[str, Any] = {
        "chunks": (shape[0], width),
        "filters": [TransposeCodec(order=(1, 0))],
    }
    if sentinel is not None:
        options["attributes"] = {"_FillValue": sentinel}
    return create_array(path, "X", shape, dtype, ("sample", "feature"), **options)


def create_sparse(path: str, dtype: np.dtype, starts: np.ndarray) -> None:
    """Create the three arrays of a store's sparse (CSC) matrix, and write its column offsets.

    `starts` holds those offsets. The caller writes the chunks of the values and their row indices.
    """
    for name, array_dtype in (("X_data", dtype), ("X_indices", np.int32)):
        create_array(
            path, name, (int(starts[-1]),), array_dtype, ("entry",), chunks=(SPARSE_CHUNK,)
        )
    write_array(path, "X_indptr", starts, ("border",))


def encode_chunk(values: np.ndarray, length: int) -> tuple[Any, bytes]:
    """Return the two parts of a chunk's file: the bytes of its values, and their checksum.

    The values are little-endian, and padded with zeros to `length` of them.
    """
    flat = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1)
    if len(flat) < length:
        flat = np.concatenate([flat, np.zeros(length - len(flat), flat.dtype)])
    raw = flat.view(np.uint8)
    return raw.data, _checksum(raw)


def _checksum(raw: np.ndarray) -> bytes:
    """Return the CRC-32C of an array of bytes, as Zarr stores it at the end of a chunk."""
    return google_crc32c.value(raw).to_bytes(_CHECKSUM_BYTES, "little")


def finish_store(path: str, dataset: Dataset, **extra_fields: Any) -> None:
    """Write all of `dataset` but its matrix to a store, and then the header that completes it.

    That is its names, ids, loci, grid, sample columns and levels. `extra_fields` go in the header.
    """
    for name, labels in (("feature", dataset.feature_names), ("sample", dataset.sample_ids)):
        if labels is not None:
            write_array(path, name, load_names(labels), (name,))
    for name, labels in (("locus", dataset.loci), ("allele", dataset.alleles)):
        if labels is not None:
            write_array(path, name, load_names(labels), ("feature",))
    columns = []
    for index, (name, column) in enumerate(dataset.sample_columns.items()):
        # Stored as labels, measurements held as text would come back as so many classes.
        too_many_classes = column.dtype != "category" and column.nunique() > MOST_CLASSES
        numbers = numbers_in(column) if too_many_classes and not must_stay_text(column) else None
        values, levels = encode((column if numbers is None else numbers).rename(name))
        write_array(path, f"column_{index}", values, ("sample",), attributes={"long_name": name})
        columns.append({"name": name, "levels": levels and vars(levels)})
    features_by_levels: dict[Levels, list[int]] = {}
    for feature, levels in dataset.levels.items():
        features_by_levels.setdefault(levels, []).append(feature)
    contents = {
        "shape": dataset.matrix.shape,
        "numbered": dataset.numbered,
        "id_name": dataset.id_name,
        "order_is_ours": dataset.order_is_ours,
        "columns": columns,
        "response": dataset.default_response,
        "coded": [
            {"features": features, "levels": vars(shared_levels)}
            for shared_levels, features in features_by_levels.items()
        ],
    }
    seal(path, "store", contents | write_grid(path, dataset.grid) | extra_fields)


def recognises(source: Source) -> bool:
    """Return whether an input is a stored Zarr group with fkf-dask's header in its attributes."""
    return source.zarr is not None and HEADER in source.zarr.attrs and source.place is not None


def read(source: Source, reading: Reading) -> Dataset:
    """Open a store that `convert` wrote as a `Dataset`, whose matrix is read lazily."""
    with translate_errors(source):
        return _read_dataset(Sealed(source.location, "store"), reading)


def _read_dataset(store: Sealed, reading: Reading) -> Dataset:
    """Build a `Dataset` from an open store: a lazy matrix, with its names and sample columns."""
    header = store.header
    matrix = _DenseStore(store) if "X" in store.arrays else _SparseStore(store)
    check_shape(*matrix.shape, store.location)
    columns = {}
    for index, column in enumerate(header["columns"]):
        values = store.read(f"column_{index}")
        levels = column["levels"]
        columns[column["name"]] = Levels(**levels).decode(values) if levels else pd.Series(values)
    feature_levels: dict[int, Levels] = {}
    for group in header["coded"]:
        feature_levels |= dict.fromkeys(group["features"], Levels(**group["levels"]))
    names = store.names("feature")
    return Dataset(
        matrix,
        feature_names=None if names is None else reading.named(names),
        loci=store.names("locus"),
        alleles=store.names("allele"),
        grid=None if reading.top_only else read_grid(store),
        sample_ids=store.read("sample"),
        numbered=header["numbered"],
        id_name=header.get("id_name", ""),
        order_is_ours=header.get("order_is_ours", False),
        sample_columns=columns,
        levels=feature_levels,
        default_response=header["response"],
    )


class _ChunkReader:
    """Reads a store's uncompressed array straight from its chunk files, as one flat sequence.

    Reading its chunks straight into place is about twice as fast as through Zarr, whose copies all
    happen on one thread. It also lets an error name the chunk, and never fills in an absent one.
    """

    def __init__(self, store: Sealed, name: str) -> None:
        array = store.arrays[name]
        self.location = store.location
        self.chunk_length = math.prod(array.chunks)
        self.key_prefix = f"{name}/c/" + "0/" * (array.ndim - 1)
        self.dtype = np.dtype(array.dtype).newbyteorder("<")

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the values from position `start` up to `stop`, counted in stored order."""
        length = self.chunk_length
        first_chunk = start // length
        n_chunks = -(-stop // length) - first_chunk
        if n_chunks == 1 and not self.location.is_local:  # The downloaded bytes need no copy.
            values = self._load_with_retries(first_chunk, None)
        else:
            values = np.empty(n_chunks * length, self.dtype)
            for index, chunk in enumerate(values.reshape(-1, length), first_chunk):
                self._load_with_retries(index, chunk)
        offset = first_chunk * length
        return values[start - offset : stop - offset]

    def _load_with_retries(self, index: int, into: np.ndarray | None) -> np.ndarray:
        """Return chunk number `index`, retrying transient failures; fill `into` too, if given."""
        key = f"{self.key_prefix}{index}"
        return with_retries(lambda: self._load(key, into), f"chunk {key} of {self.location}")

    def _load(self, key: str, into: np.ndarray | None) -> np.ndarray:
        """Return the values of one chunk file, checksum verified; fill `into` too, if given."""
        location = self.location / key
        if location.is_local and into is not None:
            chunk = into
            with open(location.path, "rb", buffering=0) as file:
                fill(file, chunk)
                checksum = file.read(_CHECKSUM_BYTES + 1)  # So a file that is too long fails.
        else:
            stored = location.fs.cat_file(location.path, **single_request_options(location.fs))
            chunk = np.frombuffer(stored, self.dtype, self.chunk_length)
            checksum = stored[chunk.nbytes :]
            if into is not None:
                into[:] = chunk
        if _checksum(chunk.view(np.uint8)) != checksum:
            raise ValueError("its checksum does not match")
        return chunk


class _DenseStore(Matrix):
    """The dense matrix of a converted store, read lazily in whole columns."""

    def __init__(self, store: Sealed) -> None:
        array = store.arrays["X"]
        self._values = _ChunkReader(store, "X")
        self.shape = array.shape
        self.chunks = array.chunks
        self.dtype = self._values.dtype
        self.location = store.location
        self.sentinel = array.attrs.get("_FillValue")
        self.read_copies = 1 if self.sentinel is None else 2
        self.chunk_bytes = 2 * self._values.chunk_length * self.dtype.itemsize

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        n = self.shape[0]
        block = self._values.read(columns.start * n, columns.stop * n).reshape(-1, n).T[rows]
        return block if self.sentinel is None else np.ma.array(block, mask=block == self.sentinel)


class _SparseStore(CompressedColumns):
    """The sparse (CSC) matrix of a converted store. Only its column offsets are read up front."""

    def __init__(self, store: Sealed) -> None:
        require("scipy.sparse", "sparse", "A sparse store")
        self._data = _ChunkReader(store, "X_data")
        self._indices = _ChunkReader(store, "X_indices")
        super().__init__(
            tuple(store.header["shape"]),
            self._data.dtype,
            store.read("X_indptr"),
            store.arrays["X_data"].shape[0],
        )
        self.location = store.location
        self.read_copies = 2
        entry_bytes = self.dtype.itemsize + 4  # A value, and its row as an int32.
        self.chunk_bytes += 3 * SPARSE_CHUNK * entry_bytes

    def entries(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self._data.read(start, stop), self._indices.read(start, stop)
