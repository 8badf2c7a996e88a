"""Zarr arrays that other programs wrote: version 2 or 3, chunked or sharded in any way."""

import base64
import math
import struct
from collections.abc import Iterable
from itertools import pairwise, product
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore

from fkf_dask.data.matrix import Matrix
from fkf_dask.errors import counted
from fkf_dask.messages import warn
from fkf_dask.storage.locations import Location, digest, explained, patiently

METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_READ_AT_ONCE = 2**23


def open_node(location: Location) -> Any:
    """An array or group, read-only, from its own metadata: a consolidated copy may be stale."""

    def attempt() -> Any:
        store = LocalStore(location.path, read_only=True) if location.is_local else location.url
        try:
            return zarr.open_array(store, mode="r")
        except (zarr.errors.NodeNotFoundError, zarr.errors.NodeTypeValidationError):
            return zarr.open_group(store, mode="r", use_consolidated=False)

    return patiently(attempt, location)


def locate(node: Any) -> Location | None:
    """Where an array or group lies, unless that is in memory or in an archive."""
    store = node.store
    if isinstance(store, LocalStore):
        return Location.of(store.root) / node.path
    if isinstance(store, FsspecStore):
        fs = getattr(store.fs, "sync_fs", store.fs)
        options = fs.storage_options | {"asynchronous": False, "use_listings_cache": False}
        return Location(type(fs)(*fs.storage_args, **options), store.path.rstrip("/")) / node.path
    return None


def absent_chunks(array: Any, present: Iterable[str]) -> tuple[int, str]:
    """How many of the array's stored objects are not among `present`, and the first of them."""
    grid = [
        -(-size // step)
        for size, step in zip(array.shape, array.shards or array.chunks, strict=True)
    ]
    names = {name for name in present if name not in METADATA}
    keys = map(array.metadata.encode_chunk_key, product(*map(range, grid)))
    if math.prod(grid) > 2 * len(names) + 10_000:
        return math.prod(grid) - len(names), next(key for key in keys if key not in names)
    absent = [key for key in keys if key not in names]
    return len(absent), absent[0] if absent else ""


def warn_of_absent_chunks(array: Any) -> None:
    if (location := locate(array)) is None:
        return
    if not (present := location.listing()):
        warn(f"Cannot list {location}, so an absent chunk would pass for its fill value.")
    elif (absent := absent_chunks(array, present))[0]:
        warn(
            f"{location} lacks {counted(absent[0], 'chunk')} (first {absent[1]}), read as the "
            f"fill value {array.fill_value}. Zarr omits chunks that hold only that value, but a "
            "half-copied store looks the same: check that the copy is whole."
        )


class Conventions:
    """An array's declared missing values and scale, as xarray and netCDF write them."""

    def __init__(self, array: Any) -> None:
        attributes, dtype = dict(array.attrs), array.dtype
        # A plain fill value is no sentinel, but xarray keeps _FillValue there in Zarr 2.
        if "_ARRAY_DIMENSIONS" in attributes and array.metadata.zarr_format == 2:
            attributes["_FillValue"] = array.metadata.fill_value
        declared = [attributes.get(name) for name in ("_FillValue", "missing_value")]
        values = [v for item in declared if item is not None for v in np.ravel(item).tolist()]
        numbers = [_number(value) for value in values]
        self.sentinels = [number for number in numbers if number == number]
        self.scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
        self.offset = float(np.ravel(attributes.get("add_offset", 0))[0])
        self.packed = (self.scale, self.offset) != (1, 0)
        self.dtype = np.dtype(np.float64) if self.packed else dtype
        masks = self.sentinels and self.dtype.kind != "f"
        self.sentinel = int(self.sentinels[0]) if masks else None
        self.copies = (
            2 * self.dtype.itemsize / dtype.itemsize if self.sentinels or self.packed else 0
        )

    def apply(self, stored: np.ndarray) -> np.ndarray:
        values = stored * np.float64(self.scale) + self.offset if self.packed else stored
        if not self.sentinels:
            return values
        missing = np.logical_or.reduce([stored == sentinel for sentinel in self.sentinels])
        if values.dtype.kind == "f":
            return np.where(missing, np.nan, values)
        return np.ma.array(values, mask=missing)


def _number(value: Any) -> int | float:
    if not isinstance(value, str | bytes):
        return value
    try:
        return float(value)
    except ValueError:  # In Zarr 3, xarray writes a float's bytes in base64.
        return struct.unpack("<d", base64.standard_b64decode(value))[0]


class ZarrMatrix(Matrix):
    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.location = array, array.shape, locate(array)
        with explained(self.location or "the Zarr array"):
            self.conventions = Conventions(array)
        self.dtype, self.read_copies = self.conventions.dtype, 1 + self.conventions.copies
        self.sentinel = self.conventions.sentinel
        self.chunks = (min(array.chunks[0], self.shape[0]), min(array.chunks[1], self.shape[1]))
        stored = math.prod(array.chunks) * array.dtype.itemsize
        self.chunk_bytes = 3 * max(stored, min(_READ_AT_ONCE, array.nbytes))
        warn_of_absent_chunks(array)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        # Zarr decodes the chunks of one request together, so ask for a bounded few at a time.
        height, width = self.array.chunks
        count = max(1, _READ_AT_ONCE // (height * width * self.array.dtype.itemsize))
        down = min(count, -(-(rows.stop - rows.start) // height))
        parts = list(product(_spans(rows, down * height), _spans(columns, count // down * width)))
        if len(parts) == 1:
            block = self._part(rows, columns)
        else:
            block = np.empty(
                (rows.stop - rows.start, columns.stop - columns.start), self.array.dtype
            )
            for down_, across in parts:
                block[_within(down_, rows), _within(across, columns)] = self._part(down_, across)
        if self.location is not None:
            # Where the store is not mounted, every chunk would read as the fill value.
            name = "zarr.json" if self.array.metadata.zarr_format == 3 else ".zarray"
            (self.location / name).read(0, 1)
        return self.conventions.apply(block)

    def _part(self, rows: slice, columns: slice) -> np.ndarray:
        span = f"columns {columns.start:,} to {columns.stop - 1:,}"
        where = f"{self.location or 'the Zarr array'} ({span})"
        return patiently(lambda: self.array[rows, columns], where)

    def version(self) -> str:
        if self.location is not None:
            return super().version()
        rows, columns = (pairwise(edges.tolist()) for edges in self.tiles(_READ_AT_ONCE))
        parts = product(rows, columns)
        return digest(*(digest(self._part(slice(*down), slice(*across))) for down, across in parts))


def _spans(whole: slice, step: int) -> list[slice]:
    inner = range((whole.start // step + 1) * step, whole.stop, step)
    return [slice(*pair) for pair in pairwise([whole.start, *inner, whole.stop])]


def _within(part: slice, whole: slice) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)
