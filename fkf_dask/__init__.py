"""The fused Kolmogorov filter: exact, model-free feature screening, out of core on Dask.

The names in `__all__`, and `fkf_dask.plots`, are the whole public interface. Each is imported on
first use, so that the command starts quickly and scikit-learn stays optional.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fkf_dask import _pickles
from fkf_dask.base.errors import InputError, ScreeningWarning, TransientError
from fkf_dask.base.version import __version__

if TYPE_CHECKING:
    from fkf_dask.operations.conversion import convert
    from fkf_dask.operations.simulation import simulate
    from fkf_dask.operations.subsetting import subset
    from fkf_dask.plots.report import write_report
    from fkf_dask.result.multiple import ScreeningResults, load_result
    from fkf_dask.result.single import ScreeningResult
    from fkf_dask.screening.api import screen, screen_groups, screen_many
    from fkf_dask.screening.lazy import fused_scores
    from fkf_dask.selector.estimator import FusedKolmogorovFilter, fused_kolmogorov
    from fkf_dask.slicing.schemes import Slicing, slice_response

_HOMES = {
    "FusedKolmogorovFilter": "selector.estimator",
    "ScreeningResult": "result.single",
    "ScreeningResults": "result.multiple",
    "Slicing": "slicing.schemes",
    "convert": "operations.conversion",
    "fused_kolmogorov": "selector.estimator",
    "fused_scores": "screening.lazy",
    "load_result": "result.multiple",
    "screen": "screening.api",
    "screen_groups": "screening.api",
    "screen_many": "screening.api",
    "simulate": "operations.simulation",
    "slice_response": "slicing.schemes",
    "subset": "operations.subsetting",
    "write_report": "plots.report",
}
__all__ = [
    "FusedKolmogorovFilter",
    "InputError",
    "ScreeningResult",
    "ScreeningResults",
    "ScreeningWarning",
    "Slicing",
    "TransientError",
    "__version__",
    "convert",
    "fused_kolmogorov",
    "fused_scores",
    "load_result",
    "screen",
    "screen_groups",
    "screen_many",
    "simulate",
    "slice_response",
    "subset",
    "write_report",
]

_pickles.add_aliases()


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module(f"{__name__}.plots")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plots"]
