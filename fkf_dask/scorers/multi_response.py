"""Several responses' scores from one reading of a block, and where it is sorted, one sort."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import has_missing
from fkf_dask.kernels.backend import MOST_SORTED, kernel_module
from fkf_dask.kernels.exact import Gaps
from fkf_dask.kernels.layout import MOST_CELLS
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.scorers.kolmogorov import KolmogorovScorer

_SHARING = 64  # Responses to a sort. It bounds their tables, and leaves next to nothing to gain.
_PANEL_RECORDS = 2**17


class ManyScorer(BlockScorer):
    """Gives a record for each column and response, with every field that any scorer has."""

    def __init__(self, scorers: Sequence[BlockScorer], n: int) -> None:
        self.extra_fields = tuple(sorted({field for own in scorers for field in own.extra_fields}))
        super().__init__(np.ones(n, bool), max(own.n_parts for own in scorers), len(scorers))
        self.scorers, self.kernel, self.refusal = scorers, scorers[0].kernel, scorers[0].refusal
        self.takes_packed = all(own.takes_packed for own in scorers)

    def identity(self) -> tuple[Any, ...]:
        each = ((own.dtype.descr, own.rows, *own.identity()) for own in self.scorers)
        return ("many", *(part for parts in each for part in parts))

    def panel_width(self, stored_rows: float) -> int:
        widest = max(own.panel_width(stored_rows) for own in self.scorers)
        return min(widest, max(512, _PANEL_RECORDS // len(self.scorers) // 32 * 32))

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        each = max(
            own.workspace(min(width, own.panel_width(stored_rows)), stored_rows, itemsize)
            for own in self.scorers
        )
        sharing = min(_SHARING, len(self.scorers)) * (8 * self.n_rows + 256 * width)
        # The order of each column's rows, and the table of a sweep.
        sharing += (2 * width + 1400) * self.n_rows * (self.n_rows <= MOST_SORTED)
        sharing += sum(own.resident_bytes for own in self.scorers)
        return each + sharing + int(width * stored_rows * itemsize)

    def score(self, panel: Any, records: np.ndarray) -> None:
        for first in range(0, len(self.scorers), _SHARING):
            scorers = self.scorers[first : first + _SHARING]
            shared = _shared_gaps(scorers, panel)
            for at, own in enumerate(scorers):
                if at in shared and isinstance(own, KolmogorovScorer):
                    # The gaps are known, so the values matter only for their NaNs and ties.
                    needed = own.extra_fields or shared[at].missing is None
                    found = np.zeros(len(records), own.dtype)
                    own.score(own.used_rows(panel) if needed else panel, found, shared[at])
                else:
                    found = own(panel)
                for name in found.dtype.names or ():
                    target = records[name][:, first + at]
                    (target[:, : own.n_parts] if name == "parts" else target)[:] = found[name]


def _shared_gaps(scorers: Sequence[BlockScorer], panel: Any) -> dict[int, Gaps]:
    sorting = {
        at: own
        for at, own in enumerate(scorers)
        if isinstance(own, KolmogorovScorer)
        and own.layout.n_cells <= MOST_CELLS
        and own.sorts(panel)
    }
    if len(sorting) < 2:
        return {}
    first, responses = next(iter(sorting.values())), list(sorting.values())
    kernel = kernel_module(first.kernel, first.options.kernel)
    found = kernel.shared_gaps(panel, [(own.layout, own.rows) for own in responses])
    missing = None if has_missing(panel) else np.zeros(panel.shape[1])
    pairs = zip(sorting, found, strict=True)
    return {at: gaps._replace(missing=missing) for at, gaps in pairs if gaps is not None}
