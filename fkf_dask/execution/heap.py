"""Let a worker's tasks reuse the memory that they free.

Dask starts workers with glibc told to return freed memory at once. Each piece and each temporary of
a kernel then costs fresh page faults. So that setting rests while a block is worked on.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
#: What glibc itself would rise to.
_WHILE_WORKING = {_TRIM_THRESHOLD: 2**26, _MMAP_THRESHOLD: 2**25}
_lock, _working = threading.Lock(), set[int]()


@cache
def _setter() -> tuple[Callable[[int, int], int], dict[int, int]] | None:
    """glibc's `mallopt`, and the settings to go back to."""
    try:
        trim = int(os.environ["MALLOC_TRIM_THRESHOLD_"])
        mapped = int(os.environ.get("MALLOC_MMAP_THRESHOLD_", 2**17))
        return ctypes.CDLL(None).mallopt, {_TRIM_THRESHOLD: trim, _MMAP_THRESHOLD: mapped}
    except (KeyError, ValueError, AttributeError, OSError, TypeError):
        return None


@contextmanager
def reusing_memory() -> Iterator[None]:
    if (found := _setter()) is None:
        yield
        return
    mallopt, usual = found
    with _lock:
        _working.add(threading.get_ident())
        for setting in _WHILE_WORKING.items():
            mallopt(*setting)
    try:
        yield
    finally:
        with _lock:
            _working.discard(threading.get_ident())
            for setting in () if _working else usual.items():
                mallopt(*setting)
