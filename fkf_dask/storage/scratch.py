"""Temporary folders that are removed when their run ends, or by a later run if it was killed."""

import glob
import os
import shutil
import socket
import tempfile
import weakref
from contextlib import suppress
from typing import Any

import locket

from fkf_dask.base.errors import TransientError, size_text
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locks import NO_LOCKS


class Scratch:
    """A temporary local folder, created on first use and removed when the `with` block ends.

    It lies in `parent`, by default the system's temporary folder. A lock marks it as in use, so the
    next run can remove a folder that a killed run left behind: its lock is free.
    """

    def __init__(self, parent: str | None = None, prefix: str = "fkf-dask") -> None:
        self._parent = os.path.abspath(os.path.expanduser(parent or tempfile.gettempdir()))
        # Locks may not be visible across hosts, so each host clears its own folders only.
        self._prefix = f"{prefix}-{socket.gethostname()[:40]}@"
        self._path: str | None = None
        self._remove: Any = lambda: None

    @property
    def path(self) -> str:
        """The temporary folder's path. The first access creates the folder."""
        if self._path is None:
            with translate_errors(self._parent, "write in"):
                os.makedirs(self._parent, exist_ok=True)
                self._clear_abandoned()
                self._path = tempfile.mkdtemp(prefix=self._prefix, dir=self._parent)
                lock = lock_folder(self._path)
                self._remove = weakref.finalize(self, _remove_folder, self._path, lock)
                if lock is not None:  # Without one, no later run can know that this one is over.
                    os.mkdir(f"{self._path}/locked")
        return self._path

    def _clear_abandoned(self) -> None:
        """Remove the temporary folders that killed runs on this host have left behind."""
        for marker in glob.glob(glob.escape(f"{self._parent}/{self._prefix}") + "*/locked"):
            folder = os.path.dirname(marker)
            with suppress(OSError, locket.LockError):
                if lock := lock_folder(folder):
                    _remove_folder(folder, lock)

    def check_room(self, needed: int) -> None:
        """Raise `TransientError` unless the temporary folder's disk has `needed` bytes free."""
        check_room(os.path.dirname(self.path), needed)

    def __enter__(self) -> "Scratch":
        return self

    def __exit__(self, *exception: object) -> None:
        self._remove()


def check_room(folder: str, needed: int) -> None:
    """Raise `TransientError` unless the disk that holds `folder` has `needed` bytes free."""
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise TransientError(
            f"{folder} has {size_text(free)} free, and {size_text(needed)} is needed. "
            "Free some space, or choose another disk (for temporary copies, with temp_dir)."
        )


def lock_folder(folder: str) -> Any:
    """Acquire a local folder's lock and return it, or None on a file system without locks.

    It does not wait: it raises `locket.LockError` if another run holds the lock.
    """
    lock = locket.lock_file(f"{folder}/lock", timeout=0)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
        return None
    return lock


def _remove_folder(path: str, lock: Any) -> None:
    """Release a temporary folder's lock, if it has one, and delete the folder."""
    if lock is not None:
        lock.release()
    for _ in range(2):  # A task that is still running may add one last file.
        shutil.rmtree(path, ignore_errors=True)
