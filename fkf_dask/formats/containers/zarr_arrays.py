"""Zarr arrays that other programs wrote: version 2 or 3, chunked or sharded in any way."""

import asyncio
import base64
import math
import struct
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise, product
from typing import Any

import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.storage import FsspecStore, LocalStore

from fkf_dask.base.errors import conceal, counted
from fkf_dask.base.messages import warn
from fkf_dask.formats.containers.variables import Box, Stored
from fkf_dask.storage.failures import Denied, translate_errors, with_retries
from fkf_dask.storage.locations import ZARR_HEADERS, Location, in_one_request

METADATA = (*ZARR_HEADERS, ".zattrs", ".zmetadata")
_OF_VERSION_2 = set(METADATA) - {"zarr.json"}
_READ_AT_ONCE = 2**23


class _Awaitable(AsyncFileSystemWrapper):
    """A file system for Zarr's event loop. One with a loop of its own needs no threads."""

    def __init__(self, fs: Any) -> None:
        super().__init__(fs, asynchronous=True)
        if Location(fs, "").is_distant:
            self._cat_file = lambda *arguments, **options: asyncio.wrap_future(
                asyncio.run_coroutine_threadsafe(
                    fs._cat_file(*arguments, **options or in_one_request(fs)), fs.loop
                )
            )


class _RemoteStore(FsspecStore):
    """Zarr's way to a `Location`. Opening its URL anew would lose the settings and the query."""

    def __init__(self, location: Location) -> None:
        super().__init__(_Awaitable(location.fs), read_only=True, path=location.path)
        self.location = location

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        # Zarr asks for each version's header, and a web server may refuse those that are absent.
        place = self.location / key
        if place.name in _OF_VERSION_2 and place.beside("zarr.json").recalled():
            return None
        if place.path in (headers := self.location.seen.headers):
            return headers[place.path]
        probing = self.location.is_web and place.name in METADATA
        absent = [KeyError] if self.location.holder else []  # As older releases of fsspec say it.
        with suppress(*[Denied] * probing), translate_errors(place), suppress(*absent):
            found = await super().get(key, prototype, byte_range)
            if place.name in METADATA and found is not None and place.recalled():
                headers[place.path] = found
            return found
        return None


def open_node(location: Location) -> Any:
    """An array or group, read-only, from its own metadata: a consolidated copy may be stale."""

    def attempt() -> Any:
        local = location.is_local
        store = LocalStore(location.path, read_only=True) if local else _RemoteStore(location)
        try:
            return zarr.open_array(store, mode="r")
        except (zarr.errors.NodeNotFoundError, zarr.errors.NodeTypeValidationError):
            # Where no folder can be listed, only that copy tells what a group holds.
            unlisted = location.is_web and not (
                location.recalled() or location.fs.ls(location.path)
            )
            return zarr.open_group(store, mode="r", use_consolidated=None if unlisted else False)

    return with_retries(attempt, location)


def locate(node: Any) -> Location | None:
    """Where an array or group lies, unless that is in memory or in Zarr's own ZipStore."""
    store = node.store
    if isinstance(store, LocalStore):
        return Location.of(store.root) / node.path
    if isinstance(store, _RemoteStore):
        return store.location / node.path
    if isinstance(store, FsspecStore):
        fs = getattr(store.fs, "sync_fs", store.fs)
        options = fs.storage_options | {"asynchronous": False, "use_listings_cache": False}
        conceal(options)
        if store.path.startswith(("http://", "https://")):
            return Location.of(store.path, options) / node.path
        return Location(type(fs)(*fs.storage_args, **options), store.path.rstrip("/")) / node.path
    return None


def absent_chunks(array: Any, present: Iterable[str]) -> tuple[int, str]:
    """How many of the array's stored objects are not among `present`, and the first of them."""
    grid = [
        -(-size // step)
        for size, step in zip(array.shape, array.shards or array.chunks, strict=True)
    ]
    names = {name for name in present if name not in METADATA}
    # `product` lists its ranges. Among this many chunks along an axis, one is absent.
    ranges = (range(min(count, 2 * len(names) + 10_000)) for count in grid)
    keys = map(array.metadata.encode_chunk_key, product(*ranges))
    if math.prod(grid) > 2 * len(names) + 10_000:
        return math.prod(grid) - len(names), next(key for key in keys if key not in names)
    absent = [key for key in keys if key not in names]
    return len(absent), absent[0] if absent else ""


def _warn_of_absent_chunks(array: Any) -> None:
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


class ZarrArray(Stored):
    def __init__(self, array: Any) -> None:
        self.array, self.location = array, locate(array)
        self.shape, self.dtype, self.chunks = array.shape, np.dtype(array.dtype), array.chunks
        self.attributes = attributes = dict(array.attrs)
        names = attributes.get("_ARRAY_DIMENSIONS") or getattr(
            array.metadata, "dimension_names", None
        )
        self.dims = tuple(map(str, names)) if names and all(names) else None
        # A plain fill value marks nothing as missing. But in Zarr 2, xarray keeps _FillValue there;
        # and in Zarr 3, it writes that of floats in base64.
        if "_ARRAY_DIMENSIONS" in attributes and array.metadata.zarr_format == 2:
            attributes["_FillValue"] = array.metadata.fill_value
        elif str(attributes.get("_FillValue")).endswith("="):
            (attributes["_FillValue"],) = struct.unpack(
                "<d", base64.b64decode(attributes["_FillValue"])
            )
        self._chunk_bytes = max(1, math.prod(self.chunks) * self.dtype.itemsize)
        self.overhead = 3 * max(
            self._chunk_bytes, min(_READ_AT_ONCE, math.prod(self.shape) * self.dtype.itemsize)
        )

    def check(self) -> None:
        if self.dtype.kind not in "SOUT":  # Chunks of empty text are often left out.
            _warn_of_absent_chunks(self.array)

    def get(self, box: Box) -> np.ndarray:
        # Zarr decodes the chunks of one request together, so ask for a bounded few at a time.
        count, spans = max(1, _READ_AT_ONCE // self._chunk_bytes), []
        for span, size in zip(box, self.chunks, strict=True):
            taken = max(1, min(count, -(-(span.stop - span.start) // size)))
            spans.append(_spans(span, taken * size))
            count //= taken
        if len(parts := list(product(*spans))) == 1:
            values = self._part(box)
        else:
            values = np.empty([span.stop - span.start for span in box], self.dtype)
            for part in parts:
                values[tuple(map(_within, part, box))] = self._part(part)
        if self.location is not None:
            # Where the store is not mounted, every chunk would read as the fill value.
            name = "zarr.json" if self.array.metadata.zarr_format == 3 else ".zarray"
            (self.location / name).read(0, 1)
        return values

    def _part(self, box: Box) -> np.ndarray:
        span = ", ".join(f"{part.start}:{part.stop}" for part in box)
        return with_retries(
            lambda: self.array[box], f"{self.location or 'the Zarr array'} [{span}]"
        )


def _spans(whole: slice, step: int) -> list[slice]:
    inner = range((whole.start // step + 1) * step, whole.stop, step)
    return [slice(*pair) for pair in pairwise([whole.start, *inner, whole.stop])]


def _within(part: slice, whole: slice) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)
