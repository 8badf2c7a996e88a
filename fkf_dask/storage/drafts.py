"""A folder beside an output, which workers fill, and which outlives a run that is interrupted."""

import os
import shutil
import socket
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import locket

from fkf_dask.base.errors import InputError, TransientError
from fkf_dask.base.messages import note
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location
from fkf_dask.storage.locks import output_lock, take_lock
from fkf_dask.storage.scratch import check_room, locked
from fkf_dask.storage.watching import Changed

_TOUCHED_EVERY, _ABANDONED_AFTER = 60, 86_400  # Seconds.


def put(root: Location, name: str, *parts: Any) -> None:
    """Write a file of a draft, whole or not at all. It may be written twice, with equal bytes."""
    place = root / name

    def attempt() -> None:
        if not place.is_local:
            place.fs.pipe_file(place.path, b"".join(parts))
            return
        # No folder is made, so a task that outlives its run finds nowhere to write.
        with open(aside := f"{root.path}/.{uuid.uuid4().hex}", "wb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        os.replace(aside, place.path)

    with_retries(attempt, place, "write")


class Draft:
    """Runs with one `identity` write the same bytes, so each goes on where the last one stopped.

    What lies under `files/` becomes part of the output, and `done/` says how far that has got.
    """

    def __init__(self, target: Location, identity: str | None = None, tidy: bool = True) -> None:
        """`tidy` removes the abandoned drafts of other identities."""
        self._tidy = tidy
        self.target, self._prefix = target, f".{target.name}.partial-"
        self._resumable, self._touched = identity is not None, 0.0
        self.root = target.beside(self._prefix + (identity or uuid.uuid4().hex))
        self._lock: Any = None
        self._gone = False
        #: The size of each file that must be there in the end.
        self.expected: dict[str, int] = {}

    def __enter__(self) -> "Draft":
        with translate_errors(self.target, "write"):
            if self.root.is_local:
                os.makedirs(self.root.path, exist_ok=True)
                try:
                    self._lock = locked(self.root.path)
                except locket.LockError:  # A run that is still going has it.
                    return self._anew()
            self.touch()
        with suppress(Exception):
            if self._tidy:
                self._clear_abandoned()
        return self

    def _anew(self) -> "Draft":
        self._resumable, self.root = False, self.root.beside(self._prefix + uuid.uuid4().hex)
        return self.__enter__()

    def check_room(self, size: int) -> None:
        """For files of this size in all, with those that it has."""
        if self.root.is_local:
            held = sum(status.st_size for _, status in self.root.walk())
            check_room(self.root.parent.path, size - held)

    def make_folders(self, names: Iterable[str]) -> None:
        with translate_errors(self.target, "write"):
            for name in names if self.root.is_local else ():
                os.makedirs((self.root / name).path, exist_ok=True)

    def touch(self) -> Location:
        """Say that it is in use, now and then. Returns the file that says so."""
        if (now := time.time()) - self._touched > _TOUCHED_EVERY:
            put(self.root, "alive", f"{now} {socket.gethostname()}".encode())
            self._touched = now
        return self.root / "alive"

    def _clear_abandoned(self) -> None:
        for path in self.root.fs.ls(self.root.parent.path, detail=False):
            other = self.root.at(path.rstrip("/"))
            if other.name.startswith(self._prefix) and other.name != self.root.name:
                with suppress(Exception):
                    touched, _, host = (other / "alive").read().decode().partition(" ")
                    # Locks may not be visible across hosts.
                    here = other.is_local and host == socket.gethostname()
                    lock = locked(other.path) if here else None
                    if lock is not None or time.time() - float(touched) > _ABANDONED_AFTER:
                        _remove(other, lock)

    def check_whole(self) -> None:
        found = (self.root / "files").listing() if self.expected else {}
        if lacking := [k for k, size in self.expected.items() if found.get(k, "?")[0] != str(size)]:
            self._resumable = False
            raise TransientError(
                f"{self.root} has lost {lacking[0]}; another run may have written {self.target} "
                "meanwhile. Run again."
            )

    def move_into(self, folder: str) -> None:
        """Add its files to those of a local folder, in which each array has only its header yet."""
        self.check_whole()
        for array in {name.partition("/")[0] for name in self.expected}:
            os.rename(f"{self.root.path}/files/{array}/c", f"{folder}/{array}/c")

    def discard(self) -> None:
        """On a bucket, the caller holds the output's lock: another run may be copying from here."""
        self._gone = True
        _remove(self.root, self._lock)

    def __exit__(self, kind: Any, error: BaseException | None, *trace: object) -> None:
        with suppress(Exception):
            if self._gone:
                return
            may_pass = error is not None and not isinstance(error, InputError | Changed)
            if may_pass and self._resumable and self._has_progress():
                note(f"What was written stays in {self.root}. The same command resumes from there.")
            elif self.root.is_local:
                self.discard()
            else:
                take_lock(lock := output_lock(self.target), 0)
                try:
                    self.discard()
                finally:
                    lock.fs.rm_file(lock.path)
        if self._lock is not None and not self._gone:
            self._lock.release()

    def _has_progress(self) -> bool:
        return any(name.endswith(".block") for name in (self.root / "done").listing())


def _remove(root: Location, lock: Any) -> None:
    """What says that files are there goes before they do."""
    if lock is not None:
        lock.release()
    if root.is_local:
        for name in ("done", "files", "", ""):  # A task that is still running may add one more.
            shutil.rmtree((root / name).path, ignore_errors=True)
        return
    names = sorted(root.listing(), key="alive".__eq__)
    for early in (True, False):
        if paths := [(root / name).path for name in names if name.startswith("done/") == early]:
            root.fs.rm(paths)
