"""Drafts: hidden folders beside an output, in which workers gather its files until it is complete.

A draft outlives a run that is interrupted, so that the same command can resume from it.
"""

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
from fkf_dask.storage.scratch import check_room, lock_folder
from fkf_dask.storage.watching import Changed

_SECONDS_BETWEEN_TOUCHES = 60
_SECONDS_UNTIL_ABANDONED = 86_400


def put(root: Location, name: str, *parts: Any) -> None:
    """Write the byte buffers `parts` as the file `name` in the draft folder `root`, atomically.

    A file may be written twice, with equal bytes.
    """
    destination = root / name

    def attempt() -> None:
        if not destination.is_local:
            destination.fs.pipe_file(destination.path, b"".join(parts))
            return
        # No folder is made, so a task that outlives its run finds nowhere to write.
        temporary = f"{root.path}/.{uuid.uuid4().hex}"
        with open(temporary, "wb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, destination.path)

    with_retries(attempt, destination, "write")


class Draft:
    """A hidden folder beside the output `target`, in which workers gather the output's files.

    Use it as a context manager. In the folder, `files/` holds what becomes part of the output,
    `done/` records how far the writing has got, and the file `alive` says when it was last in use.

    Parameters
    ----------
    target : Location
        The output that is being written.
    identity : str, optional
        A digest of what is being written. Runs with the same identity write the same bytes, so each
        resumes where the last one stopped. A draft without one cannot be resumed.
    tidy : bool
        Whether to remove the target's abandoned drafts, of other identities, on entering.
    """

    def __init__(self, target: Location, identity: str | None = None, tidy: bool = True) -> None:
        self.target = target
        self._tidy = tidy
        self._prefix = f".{target.name}.partial-"
        self._resumable = identity is not None
        self._last_touched = 0.0
        self.root = target.beside(self._prefix + (identity or uuid.uuid4().hex))
        self._lock: Any = None
        self._discarded = False
        #: The size in bytes of each file that must be under `files/` in the end, by name.
        self.expected: dict[str, int] = {}

    def __enter__(self) -> "Draft":
        with translate_errors(self.target, "write"):
            if self.root.is_local:
                os.makedirs(self.root.path, exist_ok=True)
                try:
                    self._lock = lock_folder(self.root.path)
                except locket.LockError:  # A run that is still going has it.
                    return self._enter_new_folder()
            self.touch()
        with suppress(Exception):
            if self._tidy:
                self._clear_abandoned()
        return self

    def _enter_new_folder(self) -> "Draft":
        """Switch to a randomly named draft folder, which no later run resumes, and enter it."""
        self._resumable = False
        self.root = self.root.beside(self._prefix + uuid.uuid4().hex)
        return self.__enter__()

    def check_room(self, size: int) -> None:
        """Raise `TransientError` unless the disk has room for the draft to grow to `size` bytes.

        Files that it has already count towards the size. Remote storage is not checked.
        """
        if self.root.is_local:
            written = sum(status.st_size for _, status in self.root.walk())
            check_room(self.root.parent.path, size - written)

    def make_folders(self, names: Iterable[str]) -> None:
        """Create these subfolders in a local draft. Object storage needs none."""
        if self.root.is_local:
            with translate_errors(self.target, "write"):
                for name in names:
                    os.makedirs((self.root / name).path, exist_ok=True)

    def touch(self) -> Location:
        """Mark the draft as in use by writing its file `alive`, and return that file's location.

        The file holds the time and the host's name. It is written at most once a minute.
        """
        now = time.time()
        if now - self._last_touched > _SECONDS_BETWEEN_TOUCHES:
            put(self.root, "alive", f"{now} {socket.gethostname()}".encode())
            self._last_touched = now
        return self.root / "alive"

    def _clear_abandoned(self) -> None:
        """Remove the other drafts of this output that no run is using.

        Those are the ones from this host whose lock is free, and any others untouched for a day.
        """
        for path in self.root.fs.ls(self.root.parent.path, detail=False):
            other = self.root.with_path(path.rstrip("/"))
            if other.name.startswith(self._prefix) and other.name != self.root.name:
                with suppress(Exception):
                    touched, _, host = (other / "alive").read().decode().partition(" ")
                    # Locks may not be visible across hosts.
                    on_this_host = other.is_local and host == socket.gethostname()
                    lock = lock_folder(other.path) if on_this_host else None
                    if lock is not None or time.time() - float(touched) > _SECONDS_UNTIL_ABANDONED:
                        _remove_draft(other, lock)

    def check_complete(self) -> None:
        """Raise `TransientError` unless every expected file is in the draft, with the right size.

        A draft that fails this check is not kept for resuming.
        """
        listing = (self.root / "files").listing() if self.expected else {}
        lost = [
            name
            for name, size in self.expected.items()
            if name not in listing or listing[name][0] != str(size)
        ]
        if lost:
            self._resumable = False
            raise TransientError(
                f"{self.root} has lost {lost[0]}; another run may have written {self.target} "
                "meanwhile. Run again."
            )

    def move_into(self, folder: str) -> None:
        """Move the draft's chunk files into the local Zarr store `folder`.

        Each array there must have only its header so far.
        """
        self.check_complete()
        for array in {name.partition("/")[0] for name in self.expected}:
            os.rename(f"{self.root.path}/files/{array}/c", f"{folder}/{array}/c")

    def discard(self) -> None:
        """Delete the draft's folder and everything in it.

        On a bucket, the caller must hold the output's lock: another run may be copying from here.
        """
        self._discarded = True
        _remove_draft(self.root, self._lock)

    def __exit__(self, kind: Any, error: BaseException | None, *trace: object) -> None:
        """Delete the draft, unless the run failed in a way that a later run can resume from."""
        with suppress(Exception):
            if self._discarded:
                return
            interrupted = error is not None and not isinstance(error, InputError | Changed)
            if interrupted and self._resumable and self._has_progress():
                note(f"What was written stays in {self.root}. The same command resumes from there.")
            elif self.root.is_local:
                self.discard()
            else:
                lock = output_lock(self.target)
                take_lock(lock, 0)
                try:
                    self.discard()
                finally:
                    lock.fs.rm_file(lock.path)
        if self._lock is not None and not self._discarded:
            self._lock.release()

    def _has_progress(self) -> bool:
        """Return whether the draft records at least one block of columns as written."""
        return any(name.endswith(".block") for name in (self.root / "done").listing())


def _remove_draft(root: Location, lock: Any) -> None:
    """Release a draft's lock, if it has one, and delete its folder `root`.

    The records of progress in `done/` go first, so that they never claim files that are missing.
    """
    if lock is not None:
        lock.release()
    if root.is_local:
        # The root is removed twice, as a task that is still running may add one more file.
        for folder in (root / "done", root / "files", root, root):
            shutil.rmtree(folder.path, ignore_errors=True)
        return
    names = root.listing()
    root.remove(name for name in names if name.startswith("done/"))
    root.remove(name for name in names if not name.startswith("done/") and name != "alive")
    root.remove(["alive"])  # Last, as a later run needs it to clear what is left.
