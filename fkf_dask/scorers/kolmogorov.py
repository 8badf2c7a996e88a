"""The fused Kolmogorov statistic of a block, on either kernel."""

from typing import Any

import numpy as np

from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels import class_reduction, low_cardinality
from fkf_dask.kernels.arrays import has_missing, is_sparse, missing_counts
from fkf_dask.kernels.exact import Ceilings, Gaps, fuse
from fkf_dask.kernels.genotypes import Packed
from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.numpy_kernel import bounds
from fkf_dask.kernels.numpy_kernel import gaps as numpy_kernel
from fkf_dask.scorers.base import MISSING_REFUSED, BlockScorer

_PANEL_VALUES = 2**22


class KolmogorovScorer(BlockScorer):
    """The paper's statistic for one target: the sum, over schemes, of two slices' widest gap."""

    def __init__(
        self, layout: Layout, used: np.ndarray, options: ScoreOptions, kernel: str
    ) -> None:
        super().__init__(used, len(layout.edges) if options.per_scheme else 0)
        self.layout = layout
        self.options = options
        self.kernel = kernel
        self.takes_packed = low_cardinality.suits_counting(layout)
        self._table_bytes = 96 * (layout.n_cells + len(layout.edges))  # For each column.
        if options.missing == "raise":
            self.refusal = MISSING_REFUSED

    def identity(self) -> tuple[Any, ...]:
        return ("fkf", self.options.missing, self.layout.cells, *self.layout.edges)

    def panel_width(self, stored_rows: float) -> int:
        width = min(_PANEL_VALUES // (stored_rows + 1), 2**25 // self._table_bytes)
        return int(width // 16 * 16 or 16)

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        values = width * stored_rows
        copies = values * (2 * itemsize + (16 if stored_rows == self.n_rows else 40))
        tile = 64 * max(self.n_rows, min(values, numpy_kernel.TILE_VALUES))
        table = self.layout.n_cells * bounds.bucket_count(self.layout)  # For ceilings.
        tile = max(tile, 80 * table + 20 * min(width * table, bounds.MOST_ENTRIES) + 2**22)
        return int(copies + tile + 96 * self.n_rows + width * self._table_bytes + 2**22)

    def score(self, panel: Any, records: np.ndarray, gaps: Gaps | None = None) -> None:
        """Write the records of a panel's columns, from their `gaps` if those are known already."""
        counts = self._count_levels(panel) if gaps is None else None
        if counts is not None:
            gaps = low_cardinality.gaps_from_counts(
                counts, self.layout, self.options.missing == "omit"
            )
        elif gaps is None:
            gaps = self.gaps(panel)
        records["score"] = fuse(gaps)
        records["missing"] = missing_counts(panel) if gaps.missing is None else gaps.missing
        if self.options.per_scheme:
            records["parts"] = gaps.values().T
        self._record_ties(panel, counts, records)

    def _record_ties(
        self, panel: Any, counts: low_cardinality.Counts | None, records: np.ndarray
    ) -> None:
        """Do nothing. A subclass that serves p-values records each column's ties here."""

    def sorts(self, panel: Any) -> bool:
        """Return whether scoring this panel would take a whole sort of each dense column."""
        if not isinstance(panel, np.ndarray) or self._omits_values(panel):
            return False
        has_few_values = low_cardinality.levels_of(panel, self.layout) is not None
        return not (has_few_values or class_reduction.reduction(self.layout))

    def ceilings(self, panel: Any) -> Ceilings | None:
        """Return a bound on each column's score; or None, unless that would spare a sort."""
        return self.routines.ceilings(panel, self.layout) if self.sorts(panel) else None

    def _omits_values(self, panel: Any) -> bool:
        values = panel.data if is_sparse(panel) else panel
        return self.options.missing == "omit" and has_missing(values)

    def _count_levels(self, panel: Any) -> low_cardinality.Counts | None:
        """Count each distinct value in each cell, if the panel has only a few; else return None."""
        if isinstance(panel, Packed):
            return self.routines.count_packed(panel, self.layout)
        return None if is_sparse(panel) else low_cardinality.count_levels(panel, self.layout)

    def gaps(self, panel: Any) -> Gaps:
        """Return each scheme's widest gap in each column of a dense or sparse panel."""
        layout = self.layout
        omit = self._omits_values(panel)
        sizes = _observed_sizes(panel, layout) if omit else layout.sizes
        if is_sparse(panel):
            return self.routines.sparse_gaps(panel, layout, sizes, omit)
        if not omit and (reduction := class_reduction.reduction(layout)):
            few_classes = reduction[0]
            values = class_reduction.reduce_block(panel, reduction[1])
            gaps = self.routines.dense_gaps(values, few_classes, few_classes.sizes, omit)
            return gaps._replace(missing=None)
        return self.routines.dense_gaps(panel, layout, sizes, omit)


def _observed_sizes(panel: Any, layout: Layout) -> list[np.ndarray]:
    """Count the values that are not missing, as an array by slice and column for each scheme."""
    width = panel.shape[1]
    if is_sparse(panel):
        entries = np.flatnonzero(np.isnan(panel.data))
        columns = np.searchsorted(panel.indptr, entries, "right") - 1
        slots = layout.cells[panel.indices[entries]].astype(np.intp) * width + columns
        n_missing = np.bincount(slots, minlength=layout.n_cells * width).reshape(-1, width)
    else:
        is_missing = np.isnan(panel).view(np.uint8)
        n_missing = np.array([is_missing[rows].sum(0, np.int32) for rows in layout.rows_by_cell])
    return layout.slice_totals(layout.cell_sizes[:, None] - n_missing)
