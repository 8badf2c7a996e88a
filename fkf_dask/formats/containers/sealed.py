"""Write and read fkf-dask's Zarr folders: converted stores and saved results.

Both have a versioned header, and arrays whose every chunk has a checksum. The header is written
last, which *seals* the folder: one without it is incomplete.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from fkf_dask.base.errors import InputError
from fkf_dask.base.version import __version__
from fkf_dask.data.limits import check_fits_in_memory
from fkf_dask.data.names import TEXT, LazyNames
from fkf_dask.formats.containers.zarr_arrays import absent_chunks, open_node
from fkf_dask.storage.failures import with_retries
from fkf_dask.storage.locations import Location

#: The attribute of the Zarr group that holds the header.
HEADER = "fkf_dask"
#: The newest version of each format. A file has the oldest version that can hold it.
VERSIONS = {"store": 1, "result": 5}
_VALUES_IN_CHUNK = 2**19
_DESCRIPTIONS = {"store": "a converted store", "result": "a saved result"}


def create_array(path: str, name: str, shape: Any, dtype: Any, dims: Any, **options: Any) -> Any:
    """Create and return an empty Zarr array `name` in the folder `path`, with checksummed chunks.

    Every chunk is written, even one of zeros, so that an absent chunk means damage. Only text is
    compressed. `dims` names the dimensions, and `options` go to `zarr.create_array`.
    """
    is_text = np.dtype(dtype).kind == "T"
    rows = max(1, min(shape[0], _VALUES_IN_CHUNK // max(1, int(np.prod(shape[1:])))))
    options.setdefault("chunks", (rows, *(max(1, size) for size in shape[1:])))
    return zarr.create_array(
        Path(path, name),  # Zarr would take a string with `::` in it for a chained URL.
        shape=shape,
        dtype=str if is_text else dtype,
        compressors=[ZstdCodec(level=1), Crc32cCodec()] if is_text else [Crc32cCodec()],
        dimension_names=dims,
        zarr_format=3,
        config={"write_empty_chunks": True},
        **options,
    )


def write_array(path: str, name: str, values: np.ndarray, dims: Any, **options: Any) -> None:
    """Write `values` as a new Zarr array `name` in the folder `path`, one chunk at a time."""
    array = create_array(path, name, values.shape, values.dtype, dims, **options)
    for start in range(0, len(values), array.chunks[0]):
        array[start : start + array.chunks[0]] = values[start : start + array.chunks[0]]


def seal(path: str, kind: str, contents: Mapping[str, Any]) -> None:
    """Mark a Zarr folder as complete, by writing the header that lists its arrays.

    Call this last: without the header, the folder is not a store. `kind` is "store" or "result",
    and `contents` adds to the header's fields or replaces them.
    """
    arrays = sorted({name.partition("/")[0] for name in Location.of(path).listing()})
    header = {
        "format": kind,
        "version": 1,
        "written_by": __version__,
        "arrays": arrays,
    }
    zarr.create_group(Path(path), zarr_format=3, attributes={HEADER: header | dict(contents)})


class Sealed:
    """A converted store or saved result, opened for reading and checked to be complete.

    Opening raises InputError if the folder is not of this `kind` ("store" or "result"), has too new
    a format, or lacks an array or a chunk.
    """

    def __init__(self, location: Location, kind: str) -> None:
        self.location = location
        self.header: dict[str, Any] = {}
        if (location / "zarr.json").kind():
            self.header = open_node(location).attrs.get(HEADER, {})
        if self.header.get("format") != kind:
            expected = _DESCRIPTIONS[kind]
            if actual := _DESCRIPTIONS.get(self.header.get("format", "")):
                raise InputError(f"{location} is {actual}, not {expected}. Check the path.")
            raise InputError(f"{location} is not {expected}, or is incomplete. Check the path.")
        if self.header["version"] > VERSIONS[kind]:
            raise InputError(
                f"{location} has format version {self.header['version']}, and this fkf-dask reads "
                f"up to {VERSIONS[kind]}. Upgrade fkf-dask."
            )
        self.arrays = {}
        for name in self.header["arrays"]:
            self._require(f"{name}/zarr.json", (location / name / "zarr.json").kind() is not None)
            self.arrays[name] = open_node(location / name)
            present = (location / name).listing()
            if present:  # Without a listing, an absent chunk is noticed when it is read.
                absent = absent_chunks(self.arrays[name], present)
                self._require(f"{name}/{absent.first_key}", absent.n_chunks == 0)

    def _require(self, key: str, present: bool) -> None:
        """Raise InputError, saying that the store lacks the file `key`, unless it is `present`."""
        if not present:
            raise InputError(
                f"{self.location} is incomplete: {key} is gone. Restore or rewrite it."
            )

    def read(self, name: str) -> Any:
        """Read the whole array `name` into memory, or return None if there is no such array."""
        array = self.arrays.get(name)
        if array is None:
            return None
        check_fits_in_memory(
            math.prod(array.shape) * max(1, array.dtype.itemsize), f"{name} in {self.location}"
        )
        values = np.empty(array.shape, TEXT if array.dtype.kind in "TO" else array.dtype)
        for index, part in enumerate(self._read_chunks(name)):
            values[index * array.chunks[0] :][: len(part)] = part
        return values

    def names(self, name: str) -> LazyNames | None:
        """Return the text array `name` as lazily read names, or None if there is no such array."""
        if name not in self.arrays:
            return None
        return LazyNames(self.arrays[name].shape[0], lambda: self._read_chunks(name))

    def _read_chunks(self, name: str) -> Iterator[np.ndarray]:
        """Yield the array `name` a chunk of rows at a time; raise InputError if one is absent."""
        array = self.arrays[name]
        for index, start in enumerate(range(0, array.shape[0], array.chunks[0])):
            rows = slice(start, start + array.chunks[0])
            key = f"{name}/c/{index}{'/0' * (array.ndim - 1)}"
            self._require(key, (self.location / key).kind() is not None)
            yield with_retries(partial(array.__getitem__, rows), f"chunk {key} of {self.location}")
