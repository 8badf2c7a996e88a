"""Locks that keep two runs from publishing the same output at the same time."""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fkf_dask.base.errors import TransientError
from fkf_dask.storage.failures import translate_errors, with_retries
from fkf_dask.storage.locations import Location

_EXPIRY_SECONDS = 900  # A lock file older than this is taken to be from a killed run.
#: The error numbers by which a file system says that it has no `flock`, as Lustre and NFS may.
NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


@contextmanager
def exclusive(target: Location, timeout: float) -> Iterator[None]:
    """Hold a lock on the output `target` for the `with` block, so that no other run publishes it.

    It waits up to `timeout` seconds for another run's lock, and then raises `TransientError`. It
    uses the operating system's lock where there is one, as that ends with the process, and
    otherwise a lock file that expires. It leaves no file behind.
    """
    lock = target.beside(f".{target.name}.publishing")
    with translate_errors(target, "write"):
        descriptor = _take_flock(lock, timeout) if lock.is_local else None
        if descriptor is None:
            lock = target.beside(f"{lock.name}.lock") if lock.is_local else lock
            take_lock(lock, timeout)
    try:
        yield
    finally:
        with_retries(lambda: _remove_lock_file(lock), lock, "write")
        if descriptor is not None:
            os.close(descriptor)


def _remove_lock_file(lock: Location) -> None:
    with suppress(FileNotFoundError):
        lock.fs.rm_file(lock.path)


def _attempts(lock: Location, timeout: float, advice: str) -> Iterator[None]:
    """Yield once for each attempt to take a lock, with a pause between attempts.

    After `timeout` seconds it raises `TransientError`, whose message ends with `advice`.
    """
    deadline = time.monotonic() + timeout
    while True:
        yield
        if time.monotonic() > deadline:
            raise TransientError(f"Another run has held {lock} for {timeout:g} seconds. {advice}")
        time.sleep(0.05 if lock.is_local else 1)


def _take_flock(lock: Location, timeout: float) -> int | None:
    """Lock a local file with `flock`, waiting up to `timeout` seconds, and return its descriptor.

    Return None if the platform or the file system has no `flock`.
    """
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
        except (BlockingIOError, FileNotFoundError):
            pass  # Another run holds it, or the last holder removed the file that we locked.
        except OSError as error:
            os.close(descriptor)
            if error.errno not in NO_LOCKS:
                raise
            _remove_lock_file(lock)
            break
        os.close(descriptor)
    return None


def take_lock(lock: Location, timeout: float) -> None:
    """Take a lock by creating the file `lock`, waiting up to `timeout` seconds while it exists.

    The file holds the time of its creation, so that one that a killed run left behind expires.
    The caller releases the lock by removing the file.
    """
    advice = f"Try again; a lock expires after {_EXPIRY_SECONDS // 60} minutes."
    for _ in _attempts(lock, timeout, advice):
        with suppress(FileExistsError):
            if lock.is_local:
                with open(lock.path, "x") as file:
                    file.write(str(time.time()))
            else:
                lock.fs.pipe_file(lock.path, str(time.time()).encode(), mode="create")
            return
        with suppress(FileNotFoundError):
            created = os.stat(lock.path).st_mtime if lock.is_local else lock.fs.cat_file(lock.path)
            if time.time() - float(created) > _EXPIRY_SECONDS:
                _remove_lock_file(lock)


def output_lock(target: Location) -> Location:
    """Return the location of the lock file that guards copying a folder to `target` in a bucket."""
    return target.beside(f".{target.name}.lock")
