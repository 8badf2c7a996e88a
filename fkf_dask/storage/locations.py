"""`Location`: one way to reach a local path or a URL, and to tell one version of it from another.

A *chained* URL is fsspec's way to reach a file through an archive or a cache, as in
`zip://x.csv::s3://b/a.zip`. `listings.py` says what stamps, listings and folder markers are.
"""

import os
import stat
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem

from fkf_dask.base.errors import InputError, cause_of, conceal, redacted, require
from fkf_dask.base.options import RunOptions
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import Absent, Denied, with_retries
from fkf_dask.storage.listings import (
    ROOT_MARKER,
    Listing,
    local_stamps,
    relative_name,
    remote_stamps,
    walk_local,
    without_markers,
)
from fkf_dask.storage.overlapping import overlapped
from fkf_dask.storage.urls import (
    is_url,
    is_web_url,
    options_for,
    printable_url,
    protocol_of,
    split_chain,
    split_query,
    unsigned,
)

StorageOptions = Mapping[str, Any] | None
#: The files that mark a Zarr store. They can be asked for by name where no folder can be listed.
ZARR_HEADERS = ("zarr.json", ".zarray", ".zgroup")
#: Settings that choose among servers or objects, where the path does not. S3's endpoint is not
#: among them, as an ETag there stands for the content.
_ADDRESS_OPTIONS = ("host", "port", "account_name", "params")
_S3_CONNECTIONS = 100  # As many as aiohttp allows. botocore's 10 would hold back the reading ahead.
_CACHE_PROTOCOLS = ("simplecache", "filecache", "blockcache", "cached")
#: A chained file system is made anew in each run and on each worker, so no cache outlives its data.
_NO_INSTANCE_CACHE: dict[str, Any] = {"skip_instance_cache": True}
_REMOVALS_AHEAD = 31
#: The protocol by which an archive or a cache reaches HTTP, so that its answers are checked too.
_CHECKED_HTTP = "fkf-dask-http"
fsspec.register_implementation(
    _CHECKED_HTTP, "fkf_dask.storage.web_files.CheckedHTTPFileSystem", clobber=True
)


@dataclass(frozen=True)
class RemoteCache:
    """The listings and Zarr headers that a run has already fetched from remote folders.

    A run is held to one version of its inputs, so it need not ask for them again.
    """

    #: Each folder's objects from when the run began to watch it, by the folder's path.
    listings: dict[str, Listing] = field(default_factory=dict)
    #: The Zarr headers in those folders that have been read so far, by path.
    headers: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Location:
    """A local or remote file or folder: an fsspec file system, and a path in it.

    Local paths are absolute, so that workers find them too. `location / name` is a child. A
    location prints without any credentials that its URL has.
    """

    fs: Any
    path: str
    #: The archive that it lies in, if its URL is chained.
    archive: "Location | None" = field(default=None, compare=False)
    #: A cache that is shared with the locations derived from this one, but not sent to workers.
    seen: RemoteCache = field(default_factory=RemoteCache, compare=False)

    @classmethod
    def of(
        cls, where: "str | os.PathLike[str] | Location", options: StorageOptions = None
    ) -> "Location":
        """Return the `Location` of a local path or a URL. A `Location` is returned as it is.

        The storage `options` become part of the file system, and so travel with it to any worker.
        """
        if isinstance(where, Location):
            return where
        url = os.fspath(where)
        if not is_url(url):
            if "\0" in url:
                raise InputError(f"The path {url!r} holds a null character. Mend it.")
            return cls(LocalFileSystem(), os.path.abspath(os.path.expanduser(url)))
        options = RunOptions(storage_options=options).storage_options  # type: ignore[arg-type]
        conceal(options)
        *outer_links, last_link = split_chain(url)
        if not outer_links:
            return _locate_url(url, options_for(url, options))
        inner = cls.of(last_link, options)
        settings: dict[str, Any] = {
            protocol_of(link): options_for(link, options, plain=False) for link in outer_links
        }
        if is_web_url(last_link):
            settings |= {"protocol": _CHECKED_HTTP, _CHECKED_HTTP: options_for(last_link, options)}
        elif not inner.is_local:
            settings[protocol_of(last_link)] = options_for(last_link, options)
        chain = "::".join([*outer_links, inner.path if inner.is_local else last_link])
        location = _locate_url(chain, settings | _NO_INSTANCE_CACHE)
        location.fs.storage_options.update(_NO_INSTANCE_CACHE)
        if all(protocol_of(link) in _CACHE_PROTOCOLS for link in outer_links):
            return location
        return replace(location, archive=inner)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"seen": RemoteCache()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        conceal(self.fs.storage_options)  # A worker logs the errors of its tasks.
        if "target_protocol" in self.fs.storage_options:
            self.fs.storage_options.update(_NO_INSTANCE_CACHE)

    def __truediv__(self, name: str) -> "Location":
        if not name:
            return self
        return self.with_path(f"{self.path}/{name}" if self.path else name)

    def with_path(self, path: str) -> "Location":
        """Return the location of another full path in the same file system."""
        return Location(self.fs, path, self.archive, self.seen)

    def __str__(self) -> str:
        shown = self.path if self.is_local else printable_url(self.url)
        return f"{shown}::{self.archive}" if self.archive else shown

    __repr__ = __str__

    @property
    def url(self) -> str:
        """The path with its protocol in front, or the bare path if it is local."""
        return self.path if self.is_local else self.fs.unstrip_protocol(self.path)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_distant(self) -> bool:
        """Whether the storage is slow to answer but takes many requests at once, as S3 or HTTP."""
        return bool(self.fs.async_impl) and "target_protocol" not in self.fs.storage_options

    @property
    def is_web(self) -> bool:
        """Whether the location is an HTTP or HTTPS URL."""
        return "http" in self.fs.protocol

    @property
    def query(self) -> str:
        """The URL's query string, after the `?`, or "" if there is none. It may hold a secret."""
        if self.is_local:
            return ""
        return self.fs.storage_options.get("query") or split_query(self.path).query

    @property
    def name(self) -> str:
        """The last component of the path, without any query string."""
        if self.is_local:
            return os.path.basename(self.path)
        return split_query(self.path).address.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        """The folder that contains this file or folder."""
        if self.is_local:
            return self.with_path(os.path.dirname(self.path))
        return self.with_path(self.path.rpartition("/")[0])

    def beside(self, name: str) -> "Location":
        """Return the location called `name` in the same folder as this one."""
        if self.is_local:
            return self.with_path(os.path.join(self.parent.path, name))
        folder, slash, _ = self.path.rpartition("/")
        return self.with_path(folder + slash + name)

    def cached_listing(self) -> Listing:
        """Return the `objects` of this file or folder from the run's cache, without any request.

        It is empty if the cache has nothing here. That does not prove that nothing exists, as a web
        server's index page may leave files out.
        """
        for folder, files in self.seen.listings.items():
            if f"{self.path}/".startswith(f"{folder}/"):
                relative = self.path[len(folder) + 1 :]
                if relative in files:
                    return {"": files[relative]}
                prefix = f"{relative}/" if relative else ""
                return {
                    name[len(prefix) :] or ROOT_MARKER: stamps
                    for name, stamps in files.items()
                    if name.startswith(prefix)
                }
        return {}

    def kind(self) -> str | None:
        """Return what exists at this location: "file", "directory", or None for nothing."""
        if files := self.cached_listing():
            return "file" if "" in files else "directory"
        # A web server may deny access to what is absent, or to a folder whose files it serves.
        signs_of_absence = (Absent, Denied) if self.is_web else (Absent,)
        with suppress(*signs_of_absence):
            if self.is_local and os.path.isdir(self.path):
                return "directory"
            return "directory" if self._info()["type"] == "directory" else "file"
        return None

    def size(self) -> int | None:
        """Return the file's size in bytes, or None if its server does not give one."""
        size = self.listing().get("", ("",))[0]
        return int(size) if size.isdecimal() else None

    def _info(self) -> dict[str, Any]:
        """Fetch fsspec's details of this path, such as its type and size, with retries."""
        return with_retries(lambda: self.fs.info(self.path), self)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """Read the file's bytes from `start` up to `stop`, by default all of them, with retries."""
        return with_retries(lambda: self.fs.cat_file(self.path, start=start, end=stop), self)

    def open(self) -> Any:
        """Open the file for reading bytes, with retries, and return the file object."""
        return with_retries(lambda: self.fs.open(self.path, "rb"), self)

    def remove(self, names: Iterable[str]) -> None:
        """Delete the files of exactly these relative names from this folder, if they exist."""

        def remove_file(file: Location) -> None:
            with suppress(Absent):  # fsspec's `rm` would take the path for a pattern.
                with_retries(lambda: file.fs.rm_file(file.path), file, "remove")

        files = (self / name for name in names)
        for _ in overlapped(remove_file, files, _REMOVALS_AHEAD if self.is_distant else 0):
            pass

    def listing(self) -> Listing:
        """Return the size and time stamps of every file at or under here, by relative name.

        A single file is listed under the name "". The result is empty where a server does not allow
        listing.
        """
        return self.objects() if self.is_local else without_markers(self.objects())

    def objects(self, earlier: Listing | None = None) -> Listing:
        """Return the `listing`, together with any folder markers.

        If this is known to be a folder, its `earlier` objects save some waiting for answers.
        """
        if self.is_local:
            return {
                name: local_stamps(status)
                for name, status in self.walk()
                if not stat.S_ISDIR(status.st_mode)
            }
        if files := self.cached_listing():
            return files
        if earlier is None and self.kind() == "file":
            return {"": remote_stamps(self._info())}
        hints = {"expected": earlier} if earlier and self.is_web else {}
        try:
            details = with_retries(lambda: self.fs.find(self.path, detail=True, **hints), self)
        except InputError:
            details = {}
        return {
            relative_name(path, self.path): remote_stamps(info) for path, info in details.items()
        }

    def walk(self) -> list[tuple[str, os.stat_result]]:
        """Return the relative name and `os.stat` of each local file and folder at or under here."""
        return with_retries(lambda: list(walk_local(self.path)), self)

    def version(self) -> str:
        """Return a digest that identifies this file or folder in its present state.

        It covers the address and the files' sizes and time stamps, so it changes when a file is
        rewritten, added or removed. Renewing a URL's signature does not change it.
        """
        if self.archive is not None:
            return digest(str(self), self.archive.version())
        options = self.fs.storage_options.get("target_options") or self.fs.storage_options
        address = [
            (name, redacted(options[name])) for name in _ADDRESS_OPTIONS if options.get(name)
        ]
        # Checkpoints are named by this digest, so it keeps the form that every release has had:
        # folder markers count, and a remote path is split at its first `?`, query or not.
        objects = sorted((name.lstrip("/"), stamps) for name, stamps in self.objects().items())
        query = "" if self.is_local else self.path.partition("?")[2] or self.query
        unsigned_query = [unsigned(f"://?{query}")] if query else []
        return digest(redacted(self.url), objects, *address, *unsigned_query)

    def check_versioned(self) -> None:
        """Raise `InputError` if no file can be listed here, as a change would then go unnoticed."""
        if not self.listing():
            raise InputError(
                f"{self} cannot be listed, so a change to it would go unnoticed. Allow listing, or "
                "use fkf-dask screen without a checkpoint."
            )

    def contains(self, other: "Location") -> bool:
        """Return whether `other` is this location or lies inside it.

        Symbolic links are resolved, and a file in an archive counts as the archive.
        """
        outer = _canonical_path(self.archive or self)
        inner = _canonical_path(other.archive or other)
        return f"{inner}/".startswith(f"{outer.rstrip('/')}/")


def single_request_options(fs: Any) -> dict[str, int]:
    """Return the keyword arguments with which `fs.cat_file` reads a whole file in one request.

    Without a range, s3fs first asks for the file's size.
    """
    return {"start": 0} if "s3" in fs.protocol else {}


def is_path(value: Any) -> bool:
    """Return whether a value names a file or URL: a string, a path object or a `Location`."""
    return isinstance(value, str | os.PathLike | Location)


def _locate_url(url: str, settings: dict[str, Any]) -> Location:
    """Create the file system for a URL with these settings, and return the URL's `Location`."""
    protocols = [protocol_of(link) for link in split_chain(url)]
    if protocols[-1] in ("s3", "s3a"):
        require("s3fs", "s3", "S3")
        config = settings.get("config_kwargs", {})
        if len(protocols) == 1 and isinstance(config, Mapping):
            config = {"max_pool_connections": _S3_CONNECTIONS, **config}
            settings = settings | {"config_kwargs": config}
    if protocols[-1] in ("http", "https"):
        require("aiohttp", "http", "Reading over HTTP")

    def attempt() -> Location:
        try:
            if protocols[0] in ("http", "https"):
                from fkf_dask.storage.web import WebFileSystem

                path, _, query = url.partition("#")[0].partition("?")
                return Location(WebFileSystem(query=query, **settings), path.rstrip("/"))
            fs, path = fsspec.url_to_fs(url, **{"use_listings_cache": False, **settings})
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot open {redacted(url)}: {cause_of(error)}. Check it, and storage_options."
            ) from None
        return Location(fs, path.rstrip("/"))

    return with_retries(attempt, redacted(url))


def _canonical_path(location: Location) -> str:
    """Return a location as text that can be compared: its URL, or its resolved local path."""
    if not location.is_local:
        return location.url
    return os.path.normcase(os.path.realpath(location.path)).replace(os.path.sep, "/")


def fill(file: Any, target: np.ndarray) -> None:
    """Fill the one-dimensional array `target` with a file's next bytes, or raise `EOFError`."""
    unfilled = target.view(np.uint8)
    while len(unfilled):
        count = file.readinto(unfilled)
        if not count:
            raise EOFError("the file ends early")
        unfilled = unfilled[count:]
