"""fsspec's HTTP file system, with every read of a file going through a `RangeReader`."""

import os
import uuid
from contextlib import closing, suppress
from http import HTTPStatus
from typing import Any

import aiohttp
from fsspec.asyn import sync
from fsspec.implementations.http import HTTPFileSystem
from fsspec.spec import AbstractBufferedFile

from fkf_dask.base.errors import redacted
from fkf_dask.storage.failures import Absent, Denied, translate_errors
from fkf_dask.storage.ranges import RangeReader


class CheckedHTTPFileSystem(HTTPFileSystem):
    """An HTTP file system that checks the range and the length of every answer.

    fsspec's own takes whatever the server sends for the bytes that it asked for.
    """

    protocol = ("http", "https")  # Older releases of fsspec declare none.

    def _reader(self, url: str) -> RangeReader:
        """Return a reader of the file at `url`, whose requests have this file system's settings."""

        async def request(byte_range: str | None) -> Any:
            headers = {
                name: value
                for name, value in self.kwargs.get("headers", {}).items()
                if name.lower() != "accept-encoding"
            }
            headers["Accept-Encoding"] = "identity"  # A range of compressed bytes is of no use.
            if byte_range is not None:
                headers["Range"] = byte_range
            options = self.kwargs | {"headers": headers, "auto_decompress": False}
            session = await self.set_session()
            response = await session.get(self.encode_url(url), **options)
            if not response.ok and response.status != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                with closing(response):
                    self._raise_not_found_for_status(response, url)
            return response

        return RangeReader(url, request)

    async def _cat_file(
        self, url: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        """Return a file's bytes from `start` up to `end`, by default all of them."""
        with closing(self._reader(url)) as reader:
            return await reader.read(start or 0, end)

    async def _exists(self, url: str, **options: Any) -> bool:
        """Return whether the server has a file, as a cache asks first. Raise if it cannot tell.

        fsspec would call the file absent after any failure, and Zarr fills in an absent chunk.
        """
        # A server may deny access to what is absent.
        with suppress(Absent, Denied), translate_errors(redacted(url)):
            await self._cat_file(url, 0, 1)
            return True
        return False

    async def _get_file(self, url: str, local_path: str, **options: Any) -> None:
        """Download a file for a cache. It appears only once whole, as the cache would trust it."""
        temporary = f"{local_path}.{uuid.uuid4().hex}"
        try:
            with closing(self._reader(url)) as reader, open(temporary, "wb") as file:
                async for piece in reader.pieces(0, None):
                    file.write(piece)
            os.replace(temporary, local_path)
        finally:
            with suppress(FileNotFoundError):
                os.remove(temporary)

    def _open(
        self, path: str, mode: str = "rb", block_size: int | None = None, **options: Any
    ) -> "_WebFile":
        """Open a file for reading. It fetches `block_size` bytes beyond what each read needs."""
        if mode != "rb":
            raise NotImplementedError("HTTP can only be read")
        block_size = self.block_size if block_size is None else block_size
        return _WebFile(self, path, self._reader(path), block_size)


class _WebFile(AbstractBufferedFile):
    """A seekable file on a web server, whose reads are short only at its end."""

    def __init__(self, fs: Any, url: str, reader: RangeReader, block_size: int) -> None:
        self._reader = reader
        self._loop = fs.loop
        try:
            size = sync(self._loop, reader.size)
        except BaseException:
            self._hang_up()
            raise
        self.details = {"name": url, "size": size, "type": "file"}
        # This cache never steps back in a file that is read in order, so one download can serve.
        super().__init__(fs, url, block_size=block_size, cache_type="readahead", size=size)

    def _fetch_range(self, start: int, end: int) -> bytes:
        try:
            return sync(self._loop, self._reader.read, start, end)
        except (aiohttp.ClientPayloadError, aiohttp.ClientConnectionError, OSError):
            # An answer that has stayed open since an earlier read may have timed out meanwhile.
            self._hang_up()
            return sync(self._loop, self._reader.read, start, end)

    def _hang_up(self) -> None:
        """Close the reader's open answer, on the event loop that it belongs to."""
        self._loop.call_soon_threadsafe(self._reader.close)

    def close(self) -> None:
        if not self.closed:
            self._hang_up()
        super().close()
