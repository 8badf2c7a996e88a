"""HTTP as a file system whose paths can be joined, and whose index pages are folders."""

import asyncio
from typing import Any
from urllib.parse import unquote

import yarl
from fsspec.implementations.http import HTTPFileSystem

_AT_ONCE = 100
_DEEPEST = 12  # A page may link to itself by another name.


class Web(HTTPFileSystem):
    """The URL's `query` is kept apart and sent with each request, so it signs a whole store."""

    protocol = ("http", "https")  # Older releases of fsspec declare none.

    def __init__(self, query: str = "", **options: Any) -> None:
        super().__init__(**options)
        self.query = query

    def encode_url(self, url: str) -> yarl.URL:
        plain = super().encode_url(url)
        if not self.query:
            return plain
        exact = self.query.isascii() and " " not in self.query  # A signature covers each byte.
        return yarl.URL(f"{plain}?{self.query}", encoded=exact)

    async def _cat_file(
        self, url: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        """Also from a server that ignores ranges, whose answer fsspec would pass on whole."""
        if start == end:
            return b"" if start is not None else await super()._cat_file(url, **options)
        options, span = self.kwargs | options, await self._process_limits(url, start, end)
        options["headers"] = {**options.get("headers", {}), "Range": span}
        session = await self.set_session()
        async with session.get(self.encode_url(url), **options) as answer:
            if answer.status == 416:  # It begins past the end.
                return b""
            self._raise_not_found_for_status(answer, url)
            if answer.status == 206:
                return await answer.read()
            first, _, last = span.removeprefix("bytes=").partition("-")
            parts, at = [], 0
            async for piece in answer.content.iter_chunked(2**20):
                stop = int(last) + 1 - at if last else None
                parts.append(piece[max(0, int(first or 0) - at) : stop])
                if last and (at + len(piece)) > int(last):
                    break
                at += len(piece)
            return b"".join(parts)

    async def _info(self, url: str, **options: Any) -> dict[str, Any]:
        info = await super()._info(url, **options)
        # Scripts often send a table as HTML, so the type alone does not tell.
        if info.get("mimetype") == "text/html" and (
            (await self._cat_file(url, 0, 256)).lstrip(b" \t\r\n\xef\xbb\xbf").startswith(b"<")
        ):
            return info | {"type": "directory"}
        if not {"ETag", "Last-Modified"} & info.keys():  # Older releases of fsspec drop the second.
            session, asked = await self.set_session(), {"allow_redirects": True} | self.kwargs
            async with session.head(self.encode_url(url), **asked) as answer:
                if answer.status in (500, 502, 503, 504):
                    answer.raise_for_status()
                if answer.ok and (time := answer.headers.get("Last-Modified")):
                    info["Last-Modified"] = time
        return info

    async def _ls_real(self, url: str, detail: bool = True, **options: Any) -> list[Any]:
        """The links to what lies directly in this folder; none, if it has no index page."""
        folder = url.rstrip("/") + "/"
        try:
            links = await super()._ls_real(folder, False, **options)
        except Exception as error:
            if isinstance(error, FileNotFoundError) or getattr(error, "status", 0) in (400, 403):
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
        **options: Any,
    ) -> Any:
        """An index page gives names alone, so each file is asked for its size and stamps."""
        found: dict[str, Any] = {}
        turns = asyncio.Semaphore(_AT_ONCE)

        async def visit(name: str, kind: str, depth: int) -> None:
            async with turns:
                if kind == "file":
                    found[name] = await self._info(name)
                    return
                entries = await self._ls_real(name) if depth else []
            await asyncio.gather(*(visit(e["name"], e["type"], depth - 1) for e in entries))

        await visit(path, "directory", maxdepth or _DEEPEST)
        return dict(sorted(found.items())) if detail else sorted(found)
