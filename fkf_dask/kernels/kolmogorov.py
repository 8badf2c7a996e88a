"""The fused Kolmogorov statistic of a block, on either kernel."""

import importlib.util
import sys
from types import ModuleType
from typing import Any

import numpy as np

from fkf_dask.errors import InputError, require
from fkf_dask.kernels.exact import fuse, gaps_between
from fkf_dask.kernels.few_values import count_levels
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.numpy_kernel import gaps as numpy_kernel
from fkf_dask.kernels.numpy_kernel import sweep
from fkf_dask.kernels.scorer import BlockScorer
from fkf_dask.kernels.values import has_missing, is_sparse, missing_counts
from fkf_dask.options import ScoreOptions

_COMPILED = "fkf_dask.kernels.numba_kernel.gaps"
_VALUES_THAT_REPAY_COMPILING = 200_000_000
_PANEL_VALUES = 2**22


def choose_kernel(wanted: str, values: float) -> str:
    """`auto` takes numba if the job is large, or if this process has loaded it already."""
    if wanted == "numba":
        require("numba", "fast", "The numba kernel")
    if wanted != "auto":
        return wanted
    repays = values >= _VALUES_THAT_REPAY_COMPILING or _COMPILED in sys.modules
    return "numba" if repays and importlib.util.find_spec("numba") else "numpy"


class KolmogorovScorer(BlockScorer):
    def __init__(
        self, layout: Layout, used: np.ndarray, options: ScoreOptions, values: float
    ) -> None:
        """`values` is the size of the whole job."""
        super().__init__(used, len(layout.edges) if options.per_scheme else 0)
        self.layout, self.options = layout, options
        self.kernel = choose_kernel(options.kernel, values)
        self._table_bytes = 96 * (layout.n_cells + len(layout.edges))  # For each column.
        self._swept = sweep.suits(layout)
        if options.missing == "raise":
            self.refusal = "has missing values. Set missing to 'lowest' or 'omit', or fill them in."

    def identity(self) -> tuple[Any, ...]:
        return ("fkf", self.options.missing, self.layout.cells, *self.layout.edges)

    def panel_width(self, stored_rows: float) -> int:
        width = min(_PANEL_VALUES // (stored_rows + 1), 2**25 // self._table_bytes)
        return int(width // 16 * 16 or 16)

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        values = width * stored_rows
        copies = values * (2 * itemsize + (16 if stored_rows == self.n_rows else 40))
        tile = 64 * max(self.n_rows, min(values, numpy_kernel.TILE_VALUES))
        if self._swept:  # A byte for each cell and value.
            tile += max(0, self.layout.n_cells - 32) * min(values, sweep.TILE_VALUES)
        return int(copies + tile + 96 * self.n_rows + width * self._table_bytes + 2**22)

    def score(self, panel: Any, records: np.ndarray) -> None:
        layout = self.layout
        omit = self.options.missing == "omit" and has_missing(
            panel.data if is_sparse(panel) else panel
        )
        sizes = _observed_sizes(panel, layout) if omit else layout.sizes
        if is_sparse(panel):
            gaps = self._kernel().sparse_gaps(panel, layout, sizes, omit)
        elif (found := count_levels(panel, layout, sizes, omit)) is not None:
            gaps = gaps_between(found, sizes)
        else:
            gaps = self._kernel().dense_gaps(panel, layout, sizes, omit)
        records["score"] = fuse(gaps)
        records["missing"] = missing_counts(panel) if gaps.missing is None else gaps.missing
        if self.options.per_scheme:
            records["parts"] = gaps.values().T

    def _kernel(self) -> ModuleType:
        if self.kernel == "numba":
            try:
                require("numba", "fast", "On every worker, the numba kernel")
                return importlib.import_module(_COMPILED)
            except InputError:
                if self.options.kernel != "auto":
                    raise
        return numpy_kernel


def _observed_sizes(panel: Any, layout: Layout) -> list[np.ndarray]:
    """Each slice's number of observed rows in each column."""
    width = panel.shape[1]
    if is_sparse(panel):
        entries = np.flatnonzero(np.isnan(panel.data))
        rows, columns = panel.indices[entries], np.searchsorted(panel.indptr, entries, "right") - 1
        slots = layout.cells[rows].astype(np.intp) * width + columns
        absent = np.bincount(slots, minlength=layout.n_cells * width).reshape(-1, width)
    else:
        missing = np.isnan(panel).view(np.uint8)
        absent = np.array([missing[rows].sum(0, np.int32) for rows in layout.rows_by_cell])
    return layout.slice_totals(layout.cell_sizes[:, None] - absent)
