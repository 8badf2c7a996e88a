"""Choose the kernel that should finish first, without importing numba to find out."""

import importlib.util
import os
import sys
from itertools import chain
from pathlib import Path

from fkf_dask.errors import require

COMPILED = "fkf_dask.kernels.numba_kernel.gaps"
MOST_SORTED = 3000  # Rows. Up to here numba's network was measured to be faster than its buckets.
FEWEST_BOUNDED = 1000  # Rows. With fewer, its network costs no more than a ceiling.
#: Seconds to import numba and load a kernel from its cache, and to compile one.
_LOADING, _COMPILING = 0.5, 5.0
#: The seconds that numba was measured to save on a value.
_SAVED = {"top only": 6e-9, "dense": 9e-9, "sparse": 50e-9}


def choose_kernel(
    wanted: str, n: int, values: float, sparse: bool = False, top_only: bool = False
) -> str:
    """`values` are those of each thread. Few distinct ones are counted, and never load numba."""
    if wanted == "numba":
        require("numba", "fast", "The numba kernel")
    if wanted != "auto":
        return wanted
    if importlib.util.find_spec("numba") is None:
        return "numpy"
    case = "sparse" if sparse else "top only" if top_only else "dense"
    sorted_only = n < (FEWEST_BOUNDED if top_only else MOST_SORTED + 1) and not sparse
    needed, other = ("network", "gaps") if sorted_only else ("gaps", "network")
    loaded = COMPILED in sys.modules
    # Where nothing can be cached, a process that has loaded the kernel has compiled it.
    ready = is_cached(needed) or (loaded and not is_cached(other))
    cost = _COMPILING if not ready else 0 if loaded else _LOADING
    return "numba" if values * _SAVED[case] > cost else "numpy"


def is_cached(module: str) -> bool:
    """Whether a current cache of this module lies in any place where numba keeps one."""
    source = Path(__file__).with_name("numba_kernel") / f"{module}.py"
    name = f"{module}.*.py{sys.version_info.major}{sys.version_info.minor}.nbi"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        places = [Path(chosen).glob(f"numba_kernel_*/{name}")]
    else:
        home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
        places = [
            source.parent.glob(f"__pycache__/{name}"),
            home.glob(f"numba/numba_kernel_*/{name}"),
        ]
    try:
        return any(index.stat().st_mtime >= source.stat().st_mtime for index in chain(*places))
    except OSError:
        return False
