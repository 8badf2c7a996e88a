"""What a result keeps about its run, besides the scores."""

import json
from typing import Any

import dask
import numpy as np
import pandas as pd
import zarr

from fkf_dask.data.arrays import ArrayMatrix, SparseMatrix
from fkf_dask.data.matrix import Matrix
from fkf_dask.errors import redacted
from fkf_dask.kernels.values import as_numbers
from fkf_dask.options import Settings
from fkf_dask.version import __version__

PLOTTED_FEATURES = 4


def top_values(matrix: Matrix, selected: np.ndarray, count: int | None) -> np.ndarray | None:
    if count is None:  # Unless asked, keep them only where that reads nothing again.
        held = isinstance(getattr(matrix, "base", matrix), ArrayMatrix | SparseMatrix)
        count = PLOTTED_FEATURES if held else 0
    if not (count and len(selected)):
        return None
    return as_numbers(matrix.columns(selected[:count])).astype(np.float64)


def recordable(settings: Settings) -> dict[str, Any]:
    options = settings.defining()
    options["response_file"] = options["response_file"] and redacted(options["response_file"])
    return json.loads(json.dumps(options))


def versions() -> dict[str, str]:
    return {"fkf-dask": __version__} | {m.__name__: m.__version__ for m in (np, pd, dask, zarr)}
