"""Manage freed memory: let a worker's tasks reuse theirs, and give back that of readers.

Dask starts workers with glibc told to return freed memory to the system at once. Each read, and
each temporary array of a kernel, then costs fresh page faults. So that setting is suspended while
a task works on a block.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

# glibc's numbers for two parameters of `mallopt`.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_DEFAULT_MMAP_BYTES = 2**17
#: The thresholds, in bytes, while a task runs: the highest that glibc would choose by itself.
_WHILE_WORKING = {_TRIM_THRESHOLD: 2**26, _MMAP_THRESHOLD: 2**25}

_lock = threading.Lock()
_working_threads: set[int] = set()


@cache
def _load_mallopt() -> tuple[Callable[[int, int], int], dict[int, int]] | None:
    """Return glibc's `mallopt` function, and the thresholds that the process started with.

    Return None if the environment sets no trim threshold, or the C library has no `mallopt`.
    """
    try:
        trim = int(os.environ["MALLOC_TRIM_THRESHOLD_"])
        mmap = int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _DEFAULT_MMAP_BYTES))
        return ctypes.CDLL(None).mallopt, {_TRIM_THRESHOLD: trim, _MMAP_THRESHOLD: mmap}
    except (KeyError, ValueError, AttributeError, OSError, TypeError):
        return None


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Make glibc keep freed memory for reuse, for as long as any thread is inside this context.

    The last thread to leave restores the process's original thresholds.
    """
    loaded = _load_mallopt()
    if loaded is None:
        yield
        return
    mallopt, original = loaded
    with _lock:
        _working_threads.add(threading.get_ident())
        for parameter, value in _WHILE_WORKING.items():
            mallopt(parameter, value)
    try:
        yield
    finally:
        with _lock:
            _working_threads.discard(threading.get_ident())
            if not _working_threads:
                for parameter, value in original.items():
                    mallopt(parameter, value)


def release_arrow_memory() -> None:
    """Return to the system the freed memory that Arrow keeps for reuse, if Arrow was used."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
