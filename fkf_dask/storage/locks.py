"""Keep other runs from publishing the same output meanwhile."""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fkf_dask.base.errors import TransientError
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location

_EXPIRY = 900
#: How a file system says that it has no `flock`, as Lustre and NFS may.
NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


@contextmanager
def exclusive(target: Location, timeout: float) -> Iterator[None]:
    """The system's lock if there is one, as that ends with the process. Leaves no file behind."""
    lock = target.beside(f".{target.name}.publishing")
    with translate_errors(target, "write"):
        descriptor = _flocked(lock, timeout) if lock.is_local else None
        if descriptor is None:
            lock = target.beside(f"{lock.name}.lock") if lock.is_local else lock
            take_lock(lock, timeout)
    try:
        yield
    finally:
        with_retries(lambda: _remove(lock), lock, "write")
        if descriptor is not None:
            os.close(descriptor)


def _remove(lock: Location) -> None:
    with suppress(FileNotFoundError):
        lock.fs.rm_file(lock.path)


def _attempts(lock: Location, timeout: float, advice: str) -> Iterator[None]:
    deadline = time.monotonic() + timeout
    while True:
        yield
        if time.monotonic() > deadline:
            raise TransientError(f"Another run has held {lock} for {timeout:g} seconds. {advice}")
        time.sleep(0.05 if lock.is_local else 1)


def _flocked(lock: Location, timeout: float) -> int | None:
    """The locked file's descriptor, or None if there are no such locks here."""
    try:
        import fcntl
    except ImportError:
        return None
    for _ in _attempts(lock, timeout, "Try again once it has ended, or stop it."):
        descriptor = os.open(lock.path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(descriptor), os.stat(lock.path)):
                return descriptor
        except (BlockingIOError, FileNotFoundError):  # Or the last holder removed what we locked.
            pass
        except OSError as error:
            os.close(descriptor)
            if error.errno not in NO_LOCKS:
                raise
            _remove(lock)
            break
        os.close(descriptor)
    return None


def take_lock(lock: Location, timeout: float) -> None:
    """Make a file that holds the time. One that a killed run left expires."""
    for _ in _attempts(lock, timeout, f"Try again; a lock expires after {_EXPIRY // 60} minutes."):
        with suppress(FileExistsError):
            if lock.is_local:
                with open(lock.path, "x") as file:
                    file.write(str(time.time()))
            else:
                lock.fs.pipe_file(lock.path, str(time.time()).encode(), mode="create")
            return
        with suppress(FileNotFoundError):
            made = os.stat(lock.path).st_mtime if lock.is_local else lock.fs.cat_file(lock.path)
            if time.time() - float(made) > _EXPIRY:
                _remove(lock)


def output_lock(target: Location) -> Location:
    """What a run holds while it copies a folder into its place in a bucket."""
    return target.beside(f".{target.name}.lock")
