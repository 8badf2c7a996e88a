"""Paths and URLs: one way to reach them, to notice that they changed, and to explain failures."""

import errno
import hashlib
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem

from fkf_dask.errors import InputError, TransientError, redacted, require

T = TypeVar("T")
PAUSES = (0.2, 0.8, 2.0)
_NETWORK_PACKAGES = ("botocore", "aiobotocore", "aiohttp", "urllib3")
_STAMPS = ("size", "mtime", "created", "ETag", "LastModified", "generation", "Last-Modified")


@dataclass(frozen=True)
class Location:
    """A file or folder. Local paths are absolute, so that workers find them too."""

    fs: Any
    path: str

    @classmethod
    def of(cls, where: "str | os.PathLike[str] | Location") -> "Location":
        if isinstance(where, Location):
            return where
        url = os.fspath(where)
        if "://" not in url:
            return cls(LocalFileSystem(), os.path.abspath(os.path.expanduser(url)))
        if url.startswith(("s3://", "s3a://")):
            require("s3fs", "s3", "S3")
        try:
            fs, path = fsspec.url_to_fs(url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot open {redacted(url)}: {redacted(error)}") from None
        return cls(fs, path.rstrip("/"))

    def __truediv__(self, name: str) -> "Location":
        return Location(self.fs, f"{self.path}/{name}") if name else self

    def __str__(self) -> str:
        return self.path if self.is_local else redacted(self.url)

    __repr__ = __str__

    @property
    def url(self) -> str:
        return self.path if self.is_local else self.fs.unstrip_protocol(self.path)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def name(self) -> str:
        return self.path.partition("?" if not self.is_local else "\0")[0].rpartition("/")[2]

    def beside(self, name: str) -> "Location":
        return Location(self.fs, f"{self.path.rpartition('/')[0]}/{name}")

    def kind(self) -> str | None:
        """ "file", "directory", or None if nothing is there."""

        def look() -> str | None:
            if self.is_local and os.path.isdir(self.path):
                return "directory"
            try:
                return "directory" if self.fs.info(self.path)["type"] == "directory" else "file"
            except (FileNotFoundError, NotADirectoryError):
                return None

        return patiently(look, self)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        return patiently(lambda: self.fs.cat_file(self.path, start=start, end=stop), self)

    def open(self) -> Any:
        return patiently(lambda: self.fs.open(self.path, "rb"), self)

    def listing(self) -> dict[str, tuple[str, ...]]:
        """Every file at or under here, by relative name, with its size and time stamps.

        Empty where a server does not allow listing.
        """
        if self.is_local:
            return patiently(lambda: dict(_local_files(self.path, "")), self)
        if self.kind() == "file":
            found = {self.path: patiently(lambda: self.fs.info(self.path), self)}
        else:
            try:
                found = patiently(lambda: self.fs.find(self.path, detail=True), self)
            except InputError:
                found = {}
        return {
            name[len(self.path) + 1 :]: tuple(str(info.get(stamp)) for stamp in _STAMPS)
            for name, info in found.items()
        }

    def version(self) -> str:
        """A digest that changes when any file here is rewritten, added or removed."""
        return digest(str(self), sorted(self.listing().items()))

    def check_versioned(self) -> None:
        if not self.listing():
            raise InputError(
                f"{self} cannot be listed, so a change to it would go unnoticed. Allow listing, or "
                "use fkf-dask screen without a checkpoint."
            )

    def contains(self, other: "Location") -> bool:
        mine, theirs = (
            os.path.realpath(place.path) if place.is_local else place.url for place in (self, other)
        )
        return f"{theirs}/".startswith(f"{mine.rstrip('/')}/")


def _local_files(path: str, name: str) -> Iterator[tuple[str, tuple[str, ...]]]:
    if not os.path.isdir(path):
        status = os.stat(path)
        yield name, (str(status.st_size), str(status.st_mtime_ns), str(status.st_ctime_ns))
        return
    for entry in os.listdir(path):
        yield from _local_files(f"{path}/{entry}", f"{name}/{entry}" if name else entry)


def digest(*parts: Any) -> str:
    """A hash of arrays, by content, and of anything else, by its `repr`."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and not part.dtype.hasobject:
            state.update(repr((part.dtype, part.shape)).encode())
            step = max(1, 2**24 * len(part) // max(1, part.nbytes))
            for start in range(0, len(part), step):
                state.update(part[start : start + step].tobytes())
        else:
            state.update(repr(part.tolist() if hasattr(part, "tolist") else part).encode())
    return state.hexdigest()[:32]


def _may_pass(error: BaseException) -> bool:
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return error.errno not in (errno.EROFS, errno.ENAMETOOLONG, errno.ELOOP)
    from_network = type(error).__module__.partition(".")[0] in _NETWORK_PACKAGES
    if from_network:
        return "Credentials" not in type(error).__name__
    cause = error.__cause__
    return isinstance(error, ConnectionError | TimeoutError) or bool(cause and _may_pass(cause))


@contextmanager
def explained(where: object, action: str = "read") -> Iterator[None]:
    """Turn whatever a storage or format library raises into one of our two errors."""
    try:
        yield
    except (InputError, TransientError, MemoryError, Warning):
        raise
    except Exception as error:
        start, cause = f"Cannot {action} {where}", redacted(error).strip() or type(error).__name__
        if isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError):
            raise InputError(f"{start}: no such file ({cause}). Check the path.") from error
        if isinstance(error, ModuleNotFoundError):  # The driver has checked its own.
            raise InputError(f"{start}: {cause}. Install the same extras on workers.") from error
        if isinstance(error, PermissionError):
            raise InputError(
                f"{start}: permission denied. Check its permissions and your credentials. "
                "S3 also answers so for an absent object, unless you may list the bucket."
            ) from error
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise TransientError(f"{start}: the disk is full. Free some space.") from error
        if _may_pass(error) and not isinstance(error, FileExistsError):
            raise TransientError(
                f"{start}: {cause}. The storage may recover; try again."
            ) from error
        remedy = "It is damaged or in another format; restore it or write it again."
        advice = remedy if action == "read" else "Choose another place."
        raise InputError(f"{start}: {cause}. {advice}") from error


def patiently(attempt: Callable[[], T], where: object, action: str = "read") -> T:
    """Call `attempt`, and again after a pause if the storage fails in a way that may pass."""
    for pause in PAUSES:
        try:
            with explained(where, action):
                return attempt()
        except TransientError:
            time.sleep(pause)
    with explained(where, action):
        return attempt()


def fill(file: Any, target: np.ndarray) -> None:
    """Read exactly enough bytes to fill a one-dimensional array."""
    rest = target.view(np.uint8)
    while len(rest):
        if not (count := file.readinto(rest)):
            raise EOFError("the file ends early")
        rest = rest[count:]
