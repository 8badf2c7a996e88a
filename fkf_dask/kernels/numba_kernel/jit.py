"""How the kernels are compiled: serial, without the GIL, and cached where that works."""

import logging
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from fkf_dask.kernels.backend import source_stamp

logger = logging.getLogger(__name__)

# The kernels allocate nothing, so they need none of numba's reference counting.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inner(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def shared(function: Callable[..., Any]) -> Any:
    """As `inner`, but LLVM need not copy it into each caller, which shortens compiling."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def step(function: Callable[..., Any]) -> Any:
    """A long function with one caller. Numba copies it there, so LLVM compiles it only once."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def entry(function: Callable[..., None]) -> Callable[..., None]:
    """A function that Python calls. A cache that is read-only or damaged costs time only."""
    function.__qualname__ += f"_{source_stamp()}"
    uncached = numba.njit(**_OPTIONS)(function)
    try:
        current = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return uncached

    def call(*args: Any) -> None:
        nonlocal current
        for renew in (False, True) if current is not uncached else ():
            try:
                if renew:  # numba never replaces a cache that it cannot read.
                    current.recompile()
                return current(*args)
            except Exception as error:  # A damaged cache can raise anything, but before any work.
                logger.debug("numba's cache failed: %r", error)
        current = uncached
        return uncached(*args)

    return call


def buffer(size: int, dtype: Any) -> np.ndarray:
    """Zeroed workspace that starts on a cache line and has room for vectors to overrun."""
    length = (size + 32) * np.dtype(dtype).itemsize
    raw = np.zeros(length + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + length].view(dtype)
