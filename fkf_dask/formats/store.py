"""Our converted store: a Zarr group whose matrix lies column by column, with checksums."""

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
from fkf_dask.formats.containers.sealed import HEADER, Sealed, create_array, seal, write_array
from fkf_dask.formats.source import Source
from fkf_dask.slicing.response import MOST_CLASSES, numbers_in
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import fill, in_one_request

CHUNK_BYTES = 2**23
SPARSE_CHUNK = 2**18


def chunk_width(shape: tuple[int, int], itemsize: int, size: int = CHUNK_BYTES) -> int:
    """Columns in a chunk: about `size` bytes, and even, since Zarr pads the last chunk."""
    most = max(1, size // (shape[0] * itemsize))
    width = -(-shape[1] // -(-shape[1] // most))
    return min(shape[1], -(-width // 16) * 16 if width >= 128 else width)


def create_dense(
    path: str, shape: tuple[int, int], dtype: Any, width: int, sentinel: int | None = None
) -> Any:
    options: dict[str, Any] = {
        "chunks": (shape[0], width),
        "filters": [TransposeCodec(order=(1, 0))],
    }
    if sentinel is not None:
        options["attributes"] = {"_FillValue": sentinel}
    return create_array(path, "X", shape, dtype, ("sample", "feature"), **options)


def create_sparse(path: str, dtype: np.dtype, starts: np.ndarray) -> None:
    """All but the chunks of the stored values and their rows."""
    for name, kind in (("X_data", dtype), ("X_indices", np.int32)):
        create_array(path, name, (int(starts[-1]),), kind, ("entry",), chunks=(SPARSE_CHUNK,))
    write_array(path, "X_indptr", starts, ("border",))


def encoded(values: np.ndarray, length: int) -> tuple[Any, bytes]:
    """The two parts of a chunk's file: `length` values, and their checksum."""
    flat = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1)
    if len(flat) < length:
        flat = np.concatenate([flat, np.zeros(length - len(flat), flat.dtype)])
    raw = flat.view(np.uint8)
    return raw.data, google_crc32c.value(raw).to_bytes(4, "little")


def finish_store(path: str, dataset: Dataset, **more: Any) -> None:
    """Write all that `dataset` holds besides its matrix, and seal the store."""
    for name, labels in (("feature", dataset.feature_names), ("sample", dataset.sample_ids)):
        if labels is not None:
            write_array(path, name, load_names(labels), (name,))
    if dataset.loci is not None:
        write_array(path, "locus", load_names(dataset.loci), ("feature",))
    columns = []
    for index, (name, column) in enumerate(dataset.sample_columns.items()):
        # Stored as labels, numbers held as text would come back as so many classes.
        plain = column.dtype != "category" and column.nunique() > MOST_CLASSES
        numbers = numbers_in(column) if plain else None
        values, levels = encode((column if numbers is None else numbers).rename(name))
        write_array(path, f"column_{index}", values, ("sample",), attributes={"long_name": name})
        columns.append({"name": name, "levels": levels and vars(levels)})
    coded: dict[Levels, list[int]] = {}
    for at, levels in dataset.levels.items():
        coded.setdefault(levels, []).append(at)
    contents = {
        "shape": dataset.matrix.shape,
        "numbered": dataset.numbered,
        "id_name": dataset.id_name,
        "order_is_ours": dataset.order_is_ours,
        "columns": columns,
        "response": dataset.default_response,
        "coded": [{"features": features, "levels": vars(key)} for key, features in coded.items()],
    }
    seal(path, "store", contents | more)


def recognises(source: Source) -> bool:
    return source.zarr is not None and HEADER in source.zarr.attrs and source.place is not None


def read(source: Source, reading: Reading) -> Dataset:
    with translate_errors(source):
        return _dataset(Sealed(source.location, "store"), reading)


def _dataset(store: Sealed, reading: Reading) -> Dataset:
    header = store.header
    matrix = _DenseStore(store) if "X" in store.arrays else _SparseStore(store)
    check_shape(*matrix.shape, store.location)
    columns = {}
    for index, column in enumerate(header["columns"]):
        values, levels = store.read(f"column_{index}"), column["levels"]
        columns[column["name"]] = Levels(**levels).decode(values) if levels else pd.Series(values)
    coded: dict[int, Levels] = {}
    for group in header["coded"]:
        coded |= dict.fromkeys(group["features"], Levels(**group["levels"]))
    return Dataset(
        matrix,
        feature_names=None if (names := store.names("feature")) is None else reading.named(names),
        loci=store.names("locus"),
        sample_ids=store.read("sample"),
        numbered=header["numbered"],
        id_name=header.get("id_name", ""),
        order_is_ours=header.get("order_is_ours", False),
        sample_columns=columns,
        levels=coded,
        default_response=header["response"],
    )


class _Chunks:
    """An uncompressed array as one long run of values.

    Reading its chunks straight into place is about twice as fast as through Zarr, whose copies all
    happen on one thread. It also lets an error name the chunk, and never fills in an absent one.
    """

    def __init__(self, store: Sealed, name: str) -> None:
        array = store.arrays[name]
        self.location, self.length = store.location, math.prod(array.chunks)
        self.key = f"{name}/c/" + "0/" * (array.ndim - 1)
        self.dtype = np.dtype(array.dtype).newbyteorder("<")

    def read(self, start: int, stop: int) -> np.ndarray:
        first, last = start // self.length, -(-stop // self.length)
        if last - first == 1 and not self.location.is_local:  # The answer serves as it is.
            values = self._patiently(first, None)
        else:
            values = np.empty((last - first) * self.length, self.dtype)
            for index, chunk in enumerate(values.reshape(-1, self.length), first):
                self._patiently(index, chunk)
        return values[start - first * self.length : stop - first * self.length]

    def _patiently(self, index: int, into: np.ndarray | None) -> np.ndarray:
        key = f"{self.key}{index}"
        return with_retries(lambda: self._load(key, into), f"chunk {key} of {self.location}")

    def _load(self, key: str, into: np.ndarray | None) -> np.ndarray:
        if (place := self.location / key).is_local and into is not None:
            with open(place.path, "rb", buffering=0) as file:
                fill(file, chunk := into)
                checksum = file.read(5)
        else:
            stored = place.fs.cat_file(place.path, **in_one_request(place.fs))
            chunk = np.frombuffer(stored, self.dtype, self.length)
            checksum = stored[chunk.nbytes :]
            if into is not None:
                into[:] = chunk
        if google_crc32c.value(chunk.view(np.uint8)).to_bytes(4, "little") != checksum:
            raise ValueError("its checksum does not match")
        return chunk


class _DenseStore(Matrix):
    def __init__(self, store: Sealed) -> None:
        array = store.arrays["X"]
        self._values = _Chunks(store, "X")
        self.shape, self.chunks, self.dtype = array.shape, array.chunks, self._values.dtype
        self.location, self.sentinel = store.location, array.attrs.get("_FillValue")
        self.read_copies = 1 if self.sentinel is None else 2
        self.chunk_bytes = 2 * self._values.length * self.dtype.itemsize

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        n = self.shape[0]
        block = self._values.read(columns.start * n, columns.stop * n).reshape(-1, n).T[rows]
        return block if self.sentinel is None else np.ma.array(block, mask=block == self.sentinel)


class _SparseStore(CompressedColumns):
    def __init__(self, store: Sealed) -> None:
        require("scipy.sparse", "sparse", "A sparse store")
        self._data, self._indices = _Chunks(store, "X_data"), _Chunks(store, "X_indices")
        super().__init__(
            tuple(store.header["shape"]),
            self._data.dtype,
            store.read("X_indptr"),
            store.arrays["X_data"].shape[0],
        )
        self.location, self.read_copies = store.location, 2
        self.chunk_bytes += 3 * SPARSE_CHUNK * (self.dtype.itemsize + 4)

    def entries(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self._data.read(start, stop), self._indices.read(start, stop)
