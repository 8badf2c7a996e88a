"""Paths and URLs: one way to reach them, and to tell one version of them from another."""

import os
import stat
from collections.abc import Iterator, Mapping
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
from fkf_dask.storage.urls import is_url, links_of, options_for, protocol_of, unsigned

Listing = dict[str, tuple[str, ...]]
StorageOptions = Mapping[str, Any] | None
#: What marks a Zarr store, and can be asked for by name where no folder can be listed.
ZARR_HEADERS = ("zarr.json", ".zarray", ".zgroup")
_STAMPS = ("size", "mtime", "created", "ETag", "LastModified", "generation", "Last-Modified")
#: Those of Azure, FTP, archives and the like. They count where the others give only a size.
_OTHER_STAMPS = (
    *("etag", "last_modified", "modify", "modificationTime"),
    *("Content-MD5", "Digest", "CRC", "sha", "blob_id"),
)
#: Settings that choose among servers or objects, where the path does not. S3's endpoint is
#: none, as an ETag there stands for the content.
_ADDRESS = ("host", "port", "account_name", "params")
_CONNECTIONS = 100  # As aiohttp allows. botocore's 10 would hold back the reading ahead.
_CACHES = ("simplecache", "filecache", "blockcache", "cached")
#: A chained file system is made anew in each run and on each worker, so no cache outlives its data.
_FRESH: dict[str, Any] = {"skip_instance_cache": True}


@dataclass(frozen=True)
class Seen:
    """What a run found in distant folders. It is held to that version, so it need not ask again."""

    listings: dict[str, Listing] = field(default_factory=dict)  # From the first look, by path.
    headers: dict[str, Any] = field(default_factory=dict)  # Those of Zarr in them, once read.


@dataclass(frozen=True)
class Location:
    """A file or folder. Local paths are absolute, so that workers find them too."""

    fs: Any
    path: str
    #: The archive that it lies in, if its URL is chained.
    holder: "Location | None" = field(default=None, compare=False)
    #: Shared with the places that are made from this one, but not sent to workers.
    seen: Seen = field(default_factory=Seen, compare=False)

    @classmethod
    def of(
        cls, where: "str | os.PathLike[str] | Location", options: StorageOptions = None
    ) -> "Location":
        """`options` become part of the file system, and so travel with it to any worker."""
        if isinstance(where, Location):
            return where
        if not is_url(url := os.fspath(where)):
            if "\0" in url:
                raise InputError(f"The path {url!r} holds a null character. Mend it.")
            return cls(LocalFileSystem(), os.path.abspath(os.path.expanduser(url)))
        conceal(options := RunOptions(storage_options=options).storage_options)  # type: ignore[arg-type]
        *outer, last = links_of(url)
        if not outer:
            return _opened(url, options_for(url, options))
        inner = cls.of(last, options)
        settings = {protocol_of(link): options_for(link, options, plain=False) for link in outer}
        if not inner.is_local:
            settings[protocol_of(last)] = options_for(last, options)
        place = _opened(
            "::".join([*outer, inner.path if inner.is_local else last]), settings | _FRESH
        )
        place.fs.storage_options.update(_FRESH)
        return (
            place if all(protocol_of(k) in _CACHES for k in outer) else replace(place, holder=inner)
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"seen": Seen()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        conceal(self.fs.storage_options)  # A worker logs the errors of its tasks.
        if "target_protocol" in self.fs.storage_options:
            self.fs.storage_options.update(_FRESH)

    def __truediv__(self, name: str) -> "Location":
        return self.at(f"{self.path}/{name}" if self.path else name) if name else self

    def at(self, path: str) -> "Location":
        """Another path in the same storage."""
        return Location(self.fs, path, self.holder, self.seen)

    def __str__(self) -> str:
        shown = self.path if self.is_local else redacted(self.url)
        return f"{shown}::{self.holder}" if self.holder else shown

    __repr__ = __str__

    @property
    def url(self) -> str:
        return self.path if self.is_local else self.fs.unstrip_protocol(self.path)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_distant(self) -> bool:
        """Whether it is slow to answer, but takes many requests at once: HTTP, S3 and the like."""
        return bool(self.fs.async_impl) and "target_protocol" not in self.fs.storage_options

    @property
    def is_web(self) -> bool:
        return "http" in self.fs.protocol

    @property
    def query(self) -> str:
        """What follows a URL's `?`. It may hold a secret."""
        if self.is_local:
            return ""
        return self.fs.storage_options.get("query") or self.path.partition("?")[2]

    @property
    def name(self) -> str:
        if self.is_local:
            return os.path.basename(self.path)
        return self.path.partition("?")[0].rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return self.at(
            os.path.dirname(self.path) if self.is_local else self.path.rpartition("/")[0]
        )

    def beside(self, name: str) -> "Location":
        if self.is_local:
            return self.at(os.path.join(self.parent.path, name))
        return self.at("".join(self.path.rpartition("/")[:2]) + name)

    def recalled(self) -> Listing:
        """Its listing, as far as `seen` has it. An index page may leave files out."""
        for folder, files in self.seen.listings.items():
            if f"{self.path}/".startswith(f"{folder}/"):
                if (own := self.path[len(folder) + 1 :]) in files:
                    return {"": files[own]}
                start = f"{own}/" if own else ""
                return {k[len(start) :]: v for k, v in files.items() if k.startswith(start)}
        return {}

    def kind(self) -> str | None:
        """ "file", "directory", or None if nothing is there."""
        if files := self.recalled():
            return "file" if "" in files else "directory"
        # A web server may refuse what is absent, as it may a folder whose files it serves.
        with suppress(Absent, *[Denied] * self.is_web):
            if self.is_local and os.path.isdir(self.path):
                return "directory"
            return "directory" if self._info()["type"] == "directory" else "file"
        return None

    def size(self) -> int | None:
        """None if a server does not say."""
        told = self.listing().get("", ("",))[0]
        return int(told) if told.isdecimal() else None

    def _info(self) -> dict[str, Any]:
        return with_retries(lambda: self.fs.info(self.path), self)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        return with_retries(lambda: self.fs.cat_file(self.path, start=start, end=stop), self)

    def open(self) -> Any:
        return with_retries(lambda: self.fs.open(self.path, "rb"), self)

    def listing(self, is_folder: bool = False) -> Listing:
        """Every file at or under here, by relative name, with its size and time stamps.

        Empty where a server does not allow listing. `is_folder` saves asking whether it is one.
        """
        if self.is_local:
            return {
                name: local_stamps(status)
                for name, status in self.walk()
                if not stat.S_ISDIR(status.st_mode)
            }
        if files := self.recalled():
            return files
        if not is_folder and self.kind() == "file":
            return {"": _stamps(self._info())}
        try:
            found = with_retries(lambda: self.fs.find(self.path, detail=True), self)
        except InputError:
            found = {}
        return {name[len(self.path) :].lstrip("/"): _stamps(info) for name, info in found.items()}

    def walk(self) -> list[tuple[str, os.stat_result]]:
        """Every local file and folder at or under here, by relative name."""
        return with_retries(lambda: list(_walk(self.path, "")), self)

    def version(self) -> str:
        """A digest of which object it is. It changes when a file is rewritten, added or removed."""
        if self.holder is not None:
            return digest(str(self), self.holder.version())
        given = self.fs.storage_options.get("target_options") or self.fs.storage_options
        address = [(name, redacted(given[name])) for name in _ADDRESS if given.get(name)]
        query = [unsigned(f"://?{self.query}")] if self.query else []
        return digest(str(self), sorted(self.listing().items()), *address, *query)

    def check_versioned(self) -> None:
        if not self.listing():
            raise InputError(
                f"{self} cannot be listed, so a change to it would go unnoticed. Allow listing, or "
                "use fkf-dask screen without a checkpoint."
            )

    def contains(self, other: "Location") -> bool:
        mine, theirs = (_canonical(place.holder or place) for place in (self, other))
        return f"{theirs}/".startswith(f"{mine.rstrip('/')}/")


def in_one_request(fs: Any) -> dict[str, int]:
    """Arguments of `cat_file` for a whole file. Without a range, s3fs first asks for its size."""
    return {"start": 0} if "s3" in fs.protocol else {}


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | Location)


def _opened(url: str, settings: dict[str, Any]) -> Location:
    protocols = [protocol_of(link) for link in links_of(url)]
    if protocols[-1] in ("s3", "s3a"):
        require("s3fs", "s3", "S3")
        if len(protocols) == 1 and isinstance(given := settings.get("config_kwargs", {}), Mapping):
            settings = settings | {"config_kwargs": {"max_pool_connections": _CONNECTIONS, **given}}
    if protocols[-1] in ("http", "https"):
        require("aiohttp", "http", "Reading over HTTP")

    def attempt() -> Location:
        try:
            if protocols[0] in ("http", "https"):
                from fkf_dask.storage.web import Web

                path, _, query = url.partition("#")[0].partition("?")
                return Location(Web(query=query, **settings), path.rstrip("/"))
            fs, path = fsspec.url_to_fs(url, **{"use_listings_cache": False, **settings})
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot open {redacted(url)}: {cause_of(error)}. Check it, and storage_options."
            ) from None
        return Location(fs, path.rstrip("/"))

    return with_retries(attempt, redacted(url))


def _canonical(place: Location) -> str:
    if not place.is_local:
        return place.url
    return os.path.normcase(os.path.realpath(place.path)).replace(os.path.sep, "/")


def _stamps(info: Mapping[str, Any]) -> tuple[str, ...]:
    stamps = [info.get(name) for name in _STAMPS]
    if not any(stamps[1:]):
        stamps += [info[name] for name in _OTHER_STAMPS if info.get(name)]
    return tuple(map(str, stamps))


def local_stamps(status: os.stat_result) -> tuple[str, ...]:
    return str(status.st_size), str(status.st_mtime_ns), str(status.st_ctime_ns)


def _walk(path: str, name: str) -> Iterator[tuple[str, os.stat_result]]:
    yield name, (status := os.stat(path))
    for entry in os.listdir(path) if stat.S_ISDIR(status.st_mode) else ():
        try:
            yield from _walk(f"{path}/{entry}", f"{name}/{entry}" if name else entry)
        except FileNotFoundError:
            if os.path.islink(f"{path}/{entry}"):  # Anything else has just been removed.
                raise


def fill(file: Any, target: np.ndarray) -> None:
    """Read exactly enough bytes to fill a one-dimensional array."""
    rest = target.view(np.uint8)
    while len(rest):
        if not (count := file.readinto(rest)):
            raise EOFError("the file ends early")
        rest = rest[count:]
