"""A temporary folder that goes when the run does, even if the run was killed."""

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
    """Made on first use. A lock marks it as alive; the next run removes one whose lock is free."""

    def __init__(self, parent: str | None = None, prefix: str = "fkf-dask") -> None:
        self._parent = os.path.abspath(os.path.expanduser(parent or tempfile.gettempdir()))
        # Locks may not be visible across hosts, so each host clears its own folders only.
        self._prefix = f"{prefix}-{socket.gethostname()[:40]}@"
        self._path: str | None = None
        self._remove: Any = lambda: None

    @property
    def path(self) -> str:
        if self._path is None:
            with translate_errors(self._parent, "write in"):
                os.makedirs(self._parent, exist_ok=True)
                self._clear_abandoned()
                self._path = tempfile.mkdtemp(prefix=self._prefix, dir=self._parent)
                lock = locked(self._path)
                self._remove = weakref.finalize(self, _remove, self._path, lock)
                if lock is not None:  # Without one, no later run can know that this one is over.
                    os.mkdir(f"{self._path}/locked")
        return self._path

    def _clear_abandoned(self) -> None:
        for marker in glob.glob(glob.escape(f"{self._parent}/{self._prefix}") + "*/locked"):
            folder = os.path.dirname(marker)
            with suppress(OSError, locket.LockError):
                if lock := locked(folder):
                    _remove(folder, lock)

    def check_room(self, needed: int) -> None:
        check_room(os.path.dirname(self.path), needed)

    def __enter__(self) -> "Scratch":
        return self

    def __exit__(self, *exception: object) -> None:
        self._remove()


def check_room(folder: str, needed: int) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise TransientError(
            f"{folder} has {size_text(free)} free, and {size_text(needed)} is needed. "
            "Free some space, or choose another disk (for temporary copies, with temp_dir)."
        )


def locked(folder: str) -> Any:
    """The folder's lock, held; or None on a file system without locks."""
    lock = locket.lock_file(f"{folder}/lock", timeout=0)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
        return None
    return lock


def _remove(path: str, lock: Any) -> None:
    if lock is not None:
        lock.release()
    for _ in range(2):  # A task that is still running may add one last file.
        shutil.rmtree(path, ignore_errors=True)
