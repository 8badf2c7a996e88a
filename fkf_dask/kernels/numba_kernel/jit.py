"""Decorators that compile the kernels: serial, without the GIL, and cached where that works."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import locket
import numba
import numpy as np

from fkf_dask.kernels.arrays import aligned_zeros
from fkf_dask.kernels.backend import source_stamp

logger = logging.getLogger(__name__)

# The kernels allocate nothing, so they need none of numba's reference counting.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_LONGEST_WAIT_SECONDS = 60
_SLACK_ELEMENTS = 32


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls, and have LLVM inline it in each caller."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def out_of_line(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls, without forcing LLVM to inline it.

    Not copying it into each caller shortens compiling.
    """
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined_by_numba(function: Callable[..., Any]) -> Any:
    """Have numba copy a long function into its only caller, so that LLVM compiles it only once."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def entry(function: Callable[..., None]) -> Callable[..., None]:
    """Compile a function that Python calls, and cache its machine code on disk.

    A cache that is read-only or damaged costs time only: the function is then compiled afresh.
    """
    function.__qualname__ += f"_{source_stamp()}"
    uncached = numba.njit(**_OPTIONS)(function)
    try:
        current = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return uncached
    lock_path = Path(current.stats.cache_path) / f"{function.__module__}.lock"
    current.compile = partial(_compile_in_turn, current.compile, lock_path)

    def call(*args: Any) -> None:
        """Run the cached function; if that fails, recompile it, and then do without the cache."""
        nonlocal current
        if current is not uncached:
            for recompile in (False, True):
                try:
                    if recompile:  # numba never replaces a cache that it cannot read.
                        current.recompile()
                    return current(*args)
                except Exception as error:
                    # A damaged cache can raise anything, but does so before any work.
                    logger.debug("numba's cache failed: %r", error)
        current = uncached
        return uncached(*args)

    return call


def _compile_in_turn(compile_or_load: Callable[[Any], Any], lock_path: Path, signature: Any) -> Any:
    """Compile a function while other processes wait, so that they find it in the cache.

    A lock that cannot be had costs time only.
    """
    with ExitStack() as stack:
        with suppress(OSError, locket.LockError):
            stack.enter_context(locket.lock_file(lock_path, timeout=_LONGEST_WAIT_SECONDS))
        return compile_or_load(signature)


def buffer(size: int, dtype: Any) -> np.ndarray:
    """Return a zeroed array of at least `size` elements that starts on a cache line.

    It has spare elements at the end, so that a vector may overrun `size`.
    """
    return aligned_zeros((size + _SLACK_ELEMENTS,), dtype)
