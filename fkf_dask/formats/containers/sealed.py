"""What our Zarr formats share: a versioned header, and arrays whose every chunk is checked."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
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

HEADER = "fkf_dask"
#: The newest of each format. A file has the oldest version that can hold it.
VERSIONS = {"store": 1, "result": 4}
_VALUES_IN_CHUNK = 2**19


def create_array(path: str, name: str, shape: Any, dtype: Any, dims: Any, **options: Any) -> Any:
    """Every chunk is written, even one of zeros, so that an absent chunk means damage."""
    text = np.dtype(dtype).kind == "T"
    rows = max(1, min(shape[0], _VALUES_IN_CHUNK // max(1, int(np.prod(shape[1:])))))
    options.setdefault("chunks", (rows, *(max(1, size) for size in shape[1:])))
    return zarr.create_array(
        f"{path}/{name}",
        shape=shape,
        dtype=str if text else dtype,
        compressors=[ZstdCodec(level=1), Crc32cCodec()] if text else [Crc32cCodec()],
        dimension_names=dims,
        zarr_format=3,
        config={"write_empty_chunks": True},
        **options,
    )


def write_array(path: str, name: str, values: np.ndarray, dims: Any, **options: Any) -> None:
    array = create_array(path, name, values.shape, values.dtype, dims, **options)
    for start in range(0, len(values), array.chunks[0]):
        array[start : start + array.chunks[0]] = values[start : start + array.chunks[0]]


def seal(path: str, kind: str, contents: Mapping[str, Any]) -> None:
    """Write the group's own metadata, last: without it, the folder is not a store."""
    arrays = sorted({name.partition("/")[0] for name in Location.of(path).listing()})
    header = {
        "format": kind,
        "version": 1,
        "written_by": __version__,
        "arrays": arrays,
    }
    zarr.create_group(path, zarr_format=3, attributes={HEADER: header | dict(contents)})


class Sealed:
    """One of our stores, found whole."""

    def __init__(self, location: Location, kind: str) -> None:
        self.location = location
        marked = (location / "zarr.json").kind()
        self.header: dict[str, Any] = open_node(location).attrs.get(HEADER, {}) if marked else {}
        if self.header.get("format") != kind:
            what = {"store": "a converted store", "result": "a saved result"}
            if other := what.get(self.header.get("format", "")):
                raise InputError(f"{location} is {other}, not {what[kind]}. Check the path.")
            raise InputError(f"{location} is not {what[kind]}, or is incomplete. Check the path.")
        if self.header["version"] > VERSIONS[kind]:
            raise InputError(
                f"{location} has format version {self.header['version']}, and this fkf-dask reads "
                f"up to {VERSIONS[kind]}. Upgrade fkf-dask."
            )
        self.arrays = {}
        for name in self.header["arrays"]:
            self._require(f"{name}/zarr.json", (location / name / "zarr.json").kind() is not None)
            self.arrays[name] = array = open_node(location / name)
            if present := (location / name).listing():  # Else each chunk is missed when read.
                count, first = absent_chunks(array, present)
                self._require(f"{name}/{first}", count == 0)

    def _require(self, key: str, present: bool) -> None:
        if not present:
            raise InputError(
                f"{self.location} is incomplete: {key} is gone. Restore or rewrite it."
            )

    def read(self, name: str) -> Any:
        """An array's values, or None if the store has none by this name."""
        if (array := self.arrays.get(name)) is None:
            return None
        check_fits_in_memory(
            math.prod(array.shape) * max(1, array.dtype.itemsize), f"{name} in {self.location}"
        )
        values = np.empty(array.shape, TEXT if array.dtype.kind in "TO" else array.dtype)
        for index, part in enumerate(self._chunks(name)):
            values[index * array.chunks[0] :][: len(part)] = part
        return values

    def names(self, name: str) -> LazyNames | None:
        return (
            LazyNames(self.arrays[name].shape[0], lambda: self._chunks(name))
            if name in self.arrays
            else None
        )

    def _chunks(self, name: str) -> Iterator[np.ndarray]:
        array = self.arrays[name]
        for index, start in enumerate(range(0, array.shape[0], array.chunks[0])):
            rows = slice(start, start + array.chunks[0])
            key = f"{name}/c/{index}{'/0' * (array.ndim - 1)}"
            self._require(key, (self.location / key).kind() is not None)
            yield with_retries(partial(array.__getitem__, rows), f"chunk {key} of {self.location}")
