"""Choose the kernel that should finish first, without importing numba to find out."""

import hashlib
import importlib.util
import os
import sys
from functools import cache
from itertools import chain
from pathlib import Path
from types import ModuleType

from fkf_dask.base.errors import InputError, require
from fkf_dask.kernels.numpy_kernel import gaps as numpy_kernel

COMPILED = "fkf_dask.kernels.numba_kernel.gaps"
MOST_SORTED = 3000  # Rows. Up to here numba's network was measured to be faster than its buckets.
#: Seconds to import numba and load its cache, and to compile each module.
_LOADING, _COMPILING = 0.5, {"network": 4.0, "gaps": 4.5, "bounds": 1.0, "groups": 1.5}
#: The seconds that numba was measured to save on a value.
_SAVED = {"top only": 4e-9, "dense": 8e-9, "sparse": 30e-9, "groups": 60e-9}


def choose_kernel(
    wanted: str, n: int, values: float, sparse: bool = False, top_only: bool = False
) -> str:
    """`values` are those of each thread. Few distinct ones are counted, and never load numba."""
    case = "sparse" if sparse else "top only" if top_only else "dense"
    path = "network" if n <= MOST_SORTED and not sparse else "gaps"
    return _quicker(
        wanted, [path, "bounds"] if case == "top only" else [path], values * _SAVED[case]
    )


def choose_for_groups(wanted: str, values: float) -> str:
    return _quicker(wanted, ["groups"], values * _SAVED["groups"])


def _quicker(wanted: str, needed: list[str], saved: float) -> str:
    if wanted == "numba":
        require("numba", "fast", "The numba kernel")
    if wanted != "auto":
        return wanted
    if importlib.util.find_spec("numba") is None:
        return "numpy"
    loaded = COMPILED in sys.modules
    # Where nothing can be cached, a process that has loaded the kernel has compiled it.
    uncachable = loaded and not any(map(is_cached, _COMPILING))
    cold = [] if uncachable else [path for path in needed if not is_cached(path)]
    cost = sum(_COMPILING[path] for path in cold) + (0 if loaded else _LOADING)
    return "numba" if saved > cost else "numpy"


def kernel_module(chosen: str, asked: str) -> ModuleType:
    """A worker that lacks numba does without, unless the user asked for it."""
    if chosen == "numba":
        try:
            require("numba", "fast", "On every worker, the numba kernel")
            return importlib.import_module(COMPILED)
        except InputError:
            if asked != "auto":
                raise
    return numpy_kernel


@cache
def source_stamp() -> str:
    """Part of each cached function's name. numba itself looks at that function's own file only."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def is_cached(module: str) -> bool:
    """Whether a current cache of this module lies in any place where numba keeps one."""
    name = f"{module}.*_{source_stamp()}-*.py{sys.version_info.major}{sys.version_info.minor}.nbi"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        places = [Path(chosen).glob(f"numba_kernel_*/{name}")]
    else:
        home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
        places = [
            Path(__file__).parent.glob(f"numba_kernel/__pycache__/{name}"),
            home.glob(f"numba/numba_kernel_*/{name}"),
        ]
    try:
        return any(chain(*places))
    except OSError:
        return False
