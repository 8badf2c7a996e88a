"""Keep every release's pickles loading, wherever their classes live today.

A pickle names each class by a module and a name. The public classes give their module as
`fkf_dask`, and the private ones that a result holds give this module. So new pickles fix no inner
path. Earlier releases' pickles name inner modules: the packages `result`, `slicing` and `selector`
export what they seek, `kernels.layout` must stay, and `add_aliases` stands in for the rest.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

#: Each private class's name in a pickle, with the module and the name that it has today.
_CLASSES = {
    "Coordinate": ("fkf_dask.data.grid", "Coordinate"),
    "Grid": ("fkf_dask.data.grid", "Grid"),
    "ExtraColumns": ("fkf_dask.result.single", "ExtraColumns"),
    "GroupTable": ("fkf_dask.result.group_table", "GroupTable"),
    "ScreeningResults": ("fkf_dask.result.multiple", "ScreeningResults"),
    "TopOnly": ("fkf_dask.result.single", "TopOnly"),
}
_MOVED_MODULES = ("fkf_dask.result_set", "fkf_dask.group_table")


def __getattr__(name: str) -> Any:
    """Import a pickled class only when it is asked for, so that the command starts quickly."""
    if name not in _CLASSES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, current_name = _CLASSES[name]
    return getattr(importlib.import_module(module), current_name)


def add_aliases() -> None:
    """Register a stand-in for each module that old pickles name and that is gone."""
    for name in _MOVED_MODULES:
        alias = sys.modules[name] = ModuleType(name)
        vars(alias)["__getattr__"] = __getattr__
