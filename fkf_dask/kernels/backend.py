"""Choose the kernel, NumPy or numba, that should finish first, without importing numba."""

import hashlib
import importlib.util
import os
import sys
from functools import cache
from pathlib import Path
from types import ModuleType

from fkf_dask.base.errors import InputError, require
from fkf_dask.kernels.numpy_kernel import gaps as numpy_kernel

COMPILED = "fkf_dask.kernels.numba_kernel.gaps"
#: numba, in a run that leaves the compiling of its ceilings to the next.
WITHOUT_CEILINGS = "numba without ceilings"
_CEILINGS = {"bounds", "marked_bounds"}  # The modules that a run can do without.
MOST_SORTED = 3000  # Rows. Up to here numba's network was measured to be faster than its buckets.
#: The time to import numba and load its cache.
_LOAD_SECONDS = 0.7
#: The time that a job must save, for the runs to come to repay its compiling.
_WORTH_COMPILING = 0.75
#: The time to compile each module of the numba kernel.
_COMPILE_SECONDS = {
    "network": 4.0,
    "gaps": 4.5,
    "bounds": 2.0,
    "groups": 1.5,
    "smooth": 2.0,
    "packed": 1.0,
    "marked": 1.5,
    "marked_bounds": 2.0,
}
#: For each kind of work: the time that numba was measured to save on one value, and the modules
#: that it needs for short columns and for tall ones.
_WORK = {
    "dense": (12e-9, ["network"], ["gaps"]),
    "top only": (8e-9, ["network", "bounds"], ["gaps", "bounds"]),
    "sparse": (30e-9, ["gaps"], ["gaps"]),
    "packed": (0.6e-9, ["packed"], ["packed"]),
    "marks": (50e-9, ["network", "marked"], ["marked"]),
    "bounded marks": (50e-9, ["network", "marked", "marked_bounds"], ["marked", "marked_bounds"]),
    "groups": (60e-9, ["groups"], ["groups"]),
    "smooth": (12e-9, ["network", "smooth"], ["smooth"]),
}


def choose_kernel(requested: str, n: int, values: float, work: str = "dense") -> str:
    """Return the kernel, "numpy", "numba" or `WITHOUT_CEILINGS`, for columns of `n` rows.

    That is the `requested` one or, for "auto", the one that should finish first when each thread
    does this kind of `work` on so many `values`. Unpacked columns with few distinct values are
    counted, and never load numba.
    """
    seconds_saved, for_short, for_tall = _WORK[work]
    modules = for_short if n <= MOST_SORTED else for_tall
    return _faster_kernel(requested, modules, values * seconds_saved)


def _faster_kernel(requested: str, modules: list[str], seconds_saved: float) -> str:
    """Return the `requested` kernel's name, with "auto" resolved.

    numba wins if it is installed, and saves more time than loading it and compiling `modules` take.
    Where its cache can be written, later runs repay the compiling, so a job that is worth loading
    numba for is worth compiling for too. Such a job compiles either the scores or their ceilings,
    so that no one run waits for both.
    """
    if requested == "numba":
        require("numba", "fast", "The numba kernel")
    if requested != "auto":
        return requested
    if importlib.util.find_spec("numba") is None:
        return "numpy"
    loaded = COMPILED in sys.modules
    # Where nothing can be cached, a process that has loaded the kernel has compiled it.
    uncachable = loaded and not any(map(is_cached, _COMPILE_SECONDS))
    to_compile = [] if uncachable else [module for module in modules if not is_cached(module)]
    cost = sum(_COMPILE_SECONDS[module] for module in to_compile)
    if not loaded:
        cost += _LOAD_SECONDS
    if seconds_saved > cost:
        return "numba"
    if seconds_saved <= _WORTH_COMPILING or not can_cache():
        return "numpy"
    lacks_both = _CEILINGS.intersection(to_compile) and not _CEILINGS.issuperset(to_compile)
    return WITHOUT_CEILINGS if lacks_both else "numba"


def kernel_name(chosen: str) -> str:
    """Return the name that users know the `chosen` kernel by: "numpy" or "numba"."""
    return "numba" if chosen == WITHOUT_CEILINGS else chosen


def kernel_module(chosen: str, requested: str) -> ModuleType:
    """Import and return the module that implements the `chosen` kernel.

    A worker that lacks numba falls back on NumPy if the user `requested` "auto", and else raises
    `InputError`.
    """
    if kernel_name(chosen) == "numba":
        try:
            require("numba", "fast", "On every worker, the numba kernel")
            return importlib.import_module(COMPILED)
        except InputError:
            if requested != "auto":
                raise
    return numpy_kernel


@cache
def source_stamp() -> str:
    """Return a short hash of all the kernels' source files, to tell stale numba caches apart.

    It is part of each cached function's name, since numba checks only the file that defines it.
    """
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def _cache_folders() -> list[tuple[Path, str]]:
    """Return the folders in which numba may keep its cache, each with a pattern for the files."""
    if cache_dir := os.environ.get("NUMBA_CACHE_DIR"):
        return [(Path(cache_dir), "numba_kernel_*")]
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    beside_source = Path(__file__).parent / "numba_kernel" / "__pycache__"
    return [(beside_source, "."), (home / "numba", "numba_kernel_*")]


def can_cache() -> bool:
    """Return whether one of numba's cache folders can be written, or made."""
    for folder, _ in _cache_folders():
        existing = next(
            path for path in (folder, *folder.absolute().parents) if os.path.exists(path)
        )
        if os.path.isdir(existing) and os.access(existing, os.W_OK | os.X_OK):
            return True
    return False


def is_cached(module: str) -> bool:
    """Return whether any of numba's cache folders has current compiled code for a kernel module."""
    name = f"{module}.*_{source_stamp()}-*.py{sys.version_info.major}{sys.version_info.minor}.nbi"
    try:
        return any(any(folder.glob(f"{inside}/{name}")) for folder, inside in _cache_folders())
    except OSError:
        return False
