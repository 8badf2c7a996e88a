"""Open and read Zarr arrays that other programs wrote: version 2 or 3, chunked or sharded."""

import asyncio
import base64
import math
import struct
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.storage import FsspecStore, LocalStore

from fkf_dask.base.errors import conceal, counted
from fkf_dask.base.messages import warn
from fkf_dask.formats.containers.variables import Box, StoredVariable
from fkf_dask.storage.failures import Denied, translate_errors, with_retries
from fkf_dask.storage.listings import is_folder_marker
from fkf_dask.storage.locations import ZARR_HEADERS, Location, single_request_options

#: The names of the files in a Zarr store that are not chunks.
METADATA = (*ZARR_HEADERS, ".zattrs", ".zmetadata")
_VERSION_2_METADATA = set(METADATA) - {"zarr.json"}
_BYTES_READ_AT_ONCE = 2**23
_SPARE_KEYS = 10_000  # Keys checked one by one, beyond twice the number of chunks present.


class _AsyncFileSystem(AsyncFileSystemWrapper):
    """An adapter that lets Zarr's event loop await reads from an fsspec file system.

    A file system that has an event loop of its own is read on that loop, and needs no threads.
    """

    def __init__(self, fs: Any) -> None:
        super().__init__(fs, asynchronous=True)
        if Location(fs, "").is_distant:
            self._cat_file = lambda *arguments, **options: asyncio.wrap_future(
                asyncio.run_coroutine_threadsafe(
                    fs._cat_file(*arguments, **(options or single_request_options(fs))), fs.loop
                )
            )


class _RemoteStore(FsspecStore):
    """A read-only Zarr store that reads through a remote `Location`'s file system.

    Opening its URL anew would lose the user's settings and the URL's query.
    """

    def __init__(self, location: Location) -> None:
        super().__init__(_AsyncFileSystem(location.fs), read_only=True, path=location.path)
        self.location = location

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        """Fetch the object `key` of the store, or return None if it is absent.

        Metadata files that a listing has shown are fetched once, and remembered.
        """
        file = self.location / key
        if file.name in _VERSION_2_METADATA and file.beside("zarr.json").cached_listing():
            return None
        cached_headers = self.location.seen.headers
        if file.path in cached_headers:
            return cached_headers[file.path]
        # Zarr asks for each version's header, and a web server may refuse those that are absent.
        refusals = [Denied] if self.location.is_web and file.name in METADATA else []
        absences = (
            [KeyError] if self.location.archive else []
        )  # As older releases of fsspec say it.
        with suppress(*refusals), translate_errors(file), suppress(*absences):
            contents = await super().get(key, prototype, byte_range)
            if file.name in METADATA and contents is not None and file.cached_listing():
                cached_headers[file.path] = contents
            return contents
        return None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names in the folder `prefix`, without the folder markers.

        Zarr names the folder's own marker "", and would take the group for a member of itself.
        """
        async for name in super().list_dir(prefix):
            if name and not is_folder_marker(name.rstrip("/")):
                yield name


def open_node(location: Location) -> Any:
    """Open the Zarr array or group at `location`, read-only.

    Its own metadata is used wherever possible, because a consolidated copy may be stale.
    """

    def attempt() -> Any:
        is_local = location.is_local
        store = LocalStore(location.path, read_only=True) if is_local else _RemoteStore(location)
        try:
            return zarr.open_array(store, mode="r")
        except (zarr.errors.NodeNotFoundError, zarr.errors.NodeTypeValidationError):
            # Where no folder can be listed, only the consolidated copy tells what a group holds.
            is_unlistable = location.is_web and not (
                location.cached_listing() or location.fs.ls(location.path)
            )
            return zarr.open_group(
                store, mode="r", use_consolidated=None if is_unlistable else False
            )

    return with_retries(attempt, location)


def locate(node: Any) -> Location | None:
    """Return the location of an open Zarr array or group; None if in memory or Zarr's ZipStore."""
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


class AbsentChunks(NamedTuple):
    """How many of a Zarr array's chunks have no file, and the key of the first ("" if none)."""

    n_chunks: int
    first_key: str


def absent_chunks(array: Any, present: Iterable[str]) -> AbsentChunks:
    """Count a Zarr array's chunks (or shards) whose keys are not in `present`, and name the first.

    If far more are absent than present, the count assumes that each present file is a chunk.
    """
    grid = [
        -(-size // step)
        for size, step in zip(array.shape, array.shards or array.chunks, strict=True)
    ]
    names = {name for name in present if name not in METADATA}
    # `product` lists its ranges, so bound them. Among this many keys, one is sure to be absent.
    max_keys = 2 * len(names) + _SPARE_KEYS
    ranges = (range(min(count, max_keys)) for count in grid)
    keys = map(array.metadata.encode_chunk_key, product(*ranges))
    if math.prod(grid) > max_keys:
        first_key = next(key for key in keys if key not in names)
        return AbsentChunks(math.prod(grid) - len(names), first_key)
    absent = [key for key in keys if key not in names]
    return AbsentChunks(len(absent), absent[0] if absent else "")


def _warn_of_absent_chunks(array: Any) -> None:
    """Warn if a Zarr array's folder lacks some of its chunks, or cannot be listed to find out."""
    location = locate(array)
    if location is None:
        return
    present = location.listing()
    if not present:
        warn(f"Cannot list {location}, so an absent chunk would pass for its fill value.")
        return
    absent = absent_chunks(array, present)
    if absent.n_chunks:
        warn(
            f"{location} lacks {counted(absent.n_chunks, 'chunk')} (first {absent.first_key}), "
            f"read as the fill value {array.fill_value}. Zarr omits chunks that hold only that "
            "value, but a half-copied store looks the same: check that the copy is whole."
        )


class ZarrArray(StoredVariable):
    """A Zarr array that is read a bounded few chunks at a time, with xarray's metadata decoded."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.location = locate(array)
        self.shape = array.shape
        self.dtype = np.dtype(array.dtype)
        self.chunks = array.chunks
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
            fill_bytes = base64.b64decode(attributes["_FillValue"])
            attributes["_FillValue"] = struct.unpack("<d", fill_bytes)[0]
        self._chunk_bytes = max(1, math.prod(self.chunks) * self.dtype.itemsize)
        self.overhead = 3 * max(
            self._chunk_bytes, min(_BYTES_READ_AT_ONCE, math.prod(self.shape) * self.dtype.itemsize)
        )

    def check(self) -> None:
        """Warn if chunks of this array may be absent from its store, unless it holds text."""
        if self.dtype.kind not in "SOUT":  # Chunks of empty text are often left out.
            _warn_of_absent_chunks(self.array)

    def get(self, box: Box) -> np.ndarray:
        # Zarr decodes the chunks of one request together, so ask for a bounded few at a time.
        chunks_allowed = max(1, _BYTES_READ_AT_ONCE // self._chunk_bytes)
        spans_by_axis = []
        for span, chunk_size in zip(box, self.chunks, strict=True):
            chunks_needed = -(-(span.stop - span.start) // chunk_size)
            n_chunks = max(1, min(chunks_allowed, chunks_needed))
            spans_by_axis.append(_split_span(span, n_chunks * chunk_size))
            chunks_allowed //= n_chunks
        parts = list(product(*spans_by_axis))
        if len(parts) == 1:
            values = self._read_box(box)
        else:
            values = np.empty([span.stop - span.start for span in box], self.dtype)
            for part in parts:
                values[tuple(map(_relative_span, part, box))] = self._read_box(part)
        if self.location is not None:
            # Where the store is not mounted, every chunk would read as the fill value. So
            # read a byte of the header, which raises in that case.
            name = "zarr.json" if self.array.metadata.zarr_format == 3 else ".zarray"
            (self.location / name).read(0, 1)
        return values

    def _read_box(self, box: Box) -> np.ndarray:
        """Read a rectangular part of the array in one request to Zarr, retrying if that fails."""
        span = ", ".join(f"{part.start}:{part.stop}" for part in box)
        return with_retries(
            lambda: self.array[box], f"{self.location or 'the Zarr array'} [{span}]"
        )


def _split_span(whole: slice, step: int) -> list[slice]:
    """Split a slice into consecutive slices, cutting at each multiple of `step`."""
    cuts = range((whole.start // step + 1) * step, whole.stop, step)
    return [slice(*pair) for pair in pairwise([whole.start, *cuts, whole.stop])]


def _relative_span(part: slice, whole: slice) -> slice:
    """Return the slice `part`, counted from the start of the slice `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)
