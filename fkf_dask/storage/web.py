"""HTTP as a file system whose paths can be joined, and whose index pages are folders."""

import asyncio
from collections.abc import Iterable
from http import HTTPStatus
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import yarl

from fkf_dask.storage.web_files import CheckedHTTPFileSystem

_MOST_REQUESTS_AT_ONCE = 100
_MOST_FOLDER_DEPTH = 12  # A limit is needed, as a page may link to itself by another name.
_SNIFFED_BYTES = 256  # Read to tell an index page from data.
_BLANKS_AND_BOM = b" \t\r\n\xef\xbb\xbf"
_SERVER_FAULTS = (
    HTTPStatus.INTERNAL_SERVER_ERROR,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
)
_LISTING_REFUSALS = (HTTPStatus.BAD_REQUEST, HTTPStatus.FORBIDDEN)


class WebFileSystem(CheckedHTTPFileSystem):
    """An HTTP file system that treats index pages as folders, and adds `query` to every request.

    The query string is not part of the paths. So names can be joined to them, and one signature
    serves a whole store.
    """

    def __init__(self, query: str = "", **options: Any) -> None:
        super().__init__(**options)
        self.query = query

    def encode_url(self, url: str) -> yarl.URL:
        """Return the URL to request for a path: encoded, and with the query string appended."""
        plain = super().encode_url(url)
        if not self.query:
            return plain
        # A signature covers each byte, so a query that is already encoded must stay as it is.
        is_encoded = self.query.isascii() and " " not in self.query
        return yarl.URL(f"{plain}?{self.query}", encoded=is_encoded)

    async def _info(self, url: str, **options: Any) -> dict[str, Any]:
        """Return a URL's type, size and time stamps. An HTML page counts as a directory."""
        info = await super()._info(url, **options)
        # Scripts often send a table under HTML's media type, so the type alone does not tell.
        if info.get("mimetype") == "text/html":
            beginning = await self._cat_file(url, 0, _SNIFFED_BYTES)
            if beginning.lstrip(_BLANKS_AND_BOM).startswith(b"<"):
                return info | {"type": "directory"}
        if not {"ETag", "Last-Modified"} & info.keys():  # Older releases of fsspec drop the second.
            session = await self.set_session()
            request_options = {"allow_redirects": True} | self.kwargs
            async with session.head(self.encode_url(url), **request_options) as response:
                if response.status in _SERVER_FAULTS:
                    response.raise_for_status()
                modified = response.headers.get("Last-Modified")
                if response.ok and modified:
                    info["Last-Modified"] = modified
        return info

    async def _ls_real(self, url: str, detail: bool = True, **options: Any) -> list[Any]:
        """List the files and folders directly in a web folder, from the links on its index page.

        The list is empty if there is no index page. It holds dicts with `detail`, and else URLs.
        """
        folder = url.rstrip("/") + "/"
        try:
            links = await super()._ls_real(folder, False, **options)
        except Exception as error:
            status = getattr(error, "status", 0)
            if isinstance(error, FileNotFoundError) or status in _LISTING_REFUSALS:
                return []
            raise
        names = {link.removeprefix(folder).removeprefix("./") for link in links}
        kinds = {
            folder + unquote(name.rstrip("/")): "directory" if name.endswith("/") else "file"
            for name in sorted(names)
            if name.strip("./") and not set("/?#:").intersection(name.rstrip("/"))
        }
        if not detail:
            return list(kinds)
        return [{"name": name, "size": None, "type": kind} for name, kind in kinds.items()]

    async def _find(
        self,
        path: str,
        maxdepth: int | None = None,
        withdirs: bool = False,
        detail: bool = False,
        expected: Iterable[str] = (),
        **options: Any,
    ) -> Any:
        """Return the sorted URLs of all files under a web folder, or with `detail` their details.

        An index page gives names alone, so each file is asked for its size and time stamps. The
        `expected` files, named from the folder on, are asked for at once with the pages above them.
        That saves a wait for each level, and changes no result.
        """
        files: dict[str, Any] = {}
        request_slots = asyncio.Semaphore(_MOST_REQUESTS_AT_ONCE)
        answers: dict[tuple[str, str], asyncio.Task[Any]] = {}

        async def request(name: str, kind: str) -> Any:
            async with request_slots:
                return await (self._info(name) if kind == "file" else self._ls_real(name))

        def ask(name: str, kind: str) -> "asyncio.Task[Any]":
            """Return the request for a file's details or a folder's entries, which is made once."""
            if (name, kind) not in answers:
                answers[name, kind] = asyncio.create_task(request(name, kind))
            return answers[name, kind]

        async def visit(name: str, kind: str, depth: int) -> None:
            """Record a file's details, or visit a folder's entries down to `depth` more levels."""
            if kind == "file":
                files[name] = await ask(name, kind)
            elif depth:
                entries = await ask(name, kind)
                await asyncio.gather(*(visit(e["name"], e["type"], depth - 1) for e in entries))

        ask(path, "directory")
        for relative in expected:
            for folder in PurePosixPath(relative).parents[:-1]:
                ask(f"{path}/{folder}", "directory")
            ask(f"{path}/{relative}", "file")
        try:
            await visit(path, "directory", maxdepth or _MOST_FOLDER_DEPTH)
        finally:
            for answer in answers.values():
                answer.cancel()
            await asyncio.gather(*answers.values(), return_exceptions=True)
        return dict(sorted(files.items())) if detail else sorted(files)
