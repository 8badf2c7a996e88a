"""Several responses' scores from one reading of a block, and where it is sorted, one sort."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from fkf_dask.kernels.arrays import has_missing
from fkf_dask.kernels.backend import MOST_SORTED
from fkf_dask.kernels.exact import Gaps
from fkf_dask.kernels.layout import MOST_CELLS
from fkf_dask.scorers.base import BlockScorer, copy_fields
from fkf_dask.scorers.kolmogorov import KolmogorovScorer

#: Responses to a sort. It bounds their tables, and leaves next to nothing to gain.
_MOST_SHARING = 64
_PANEL_RECORDS = 2**17


class ManyScorer(BlockScorer):
    """Runs one scorer for each response over the same `n` rows of data.

    It gives a record for each column and response, with every field that any of the scorers has.
    """

    def __init__(self, scorers: Sequence[BlockScorer], n: int) -> None:
        fields = {field for scorer in scorers for field in scorer.extra_fields}
        self.extra_fields = tuple(sorted(fields))
        n_parts = max(scorer.n_parts for scorer in scorers)
        super().__init__(np.ones(n, bool), n_parts, len(scorers))
        sharing = defaultdict(list)
        for index, scorer in enumerate(scorers):
            sharing[scorer.sharing_key()].append(index)
        #: The scorers that stay alone, by target; and those that were joined, with their targets.
        self._alone = {index: scorers[index] for index in sharing.pop(None, [])}
        self._joined = [
            (indexes, scorers[indexes[0]].joined([scorers[index] for index in indexes[1:]]))
            for indexes in sharing.values()
        ]
        self.scorers = [*self._alone.values(), *(scorer for _, scorer in self._joined)]
        self.all_missing = scorers[0].all_missing
        self.kernel = scorers[0].kernel
        self.refusal = scorers[0].refusal
        self.takes_packed = all(scorer.takes_packed for scorer in scorers)

    def identity(self) -> tuple[Any, ...]:
        each = ((scorer.dtype.descr, scorer.rows, *scorer.identity()) for scorer in self.scorers)
        joined = (tuple(indexes) for indexes, _ in self._joined)
        return ("many", *(part for parts in each for part in parts), *joined)

    def panel_width(self, stored_rows: float) -> int:
        widest = max(scorer.panel_width(stored_rows) for scorer in self.scorers)
        return min(widest, max(512, _PANEL_RECORDS // self.dtype.shape[0] // 32 * 32))

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        size = max(
            scorer.workspace(min(width, scorer.panel_width(stored_rows)), stored_rows, itemsize)
            for scorer in self.scorers
        )
        size += min(_MOST_SHARING, len(self.scorers)) * (8 * self.n_rows + 256 * width)
        if self.n_rows <= MOST_SORTED:  # The order of each column's rows, and a sweep's table.
            size += (2 * width + 1400) * self.n_rows
        size += sum(scorer.resident_bytes for scorer in self.scorers)
        if len(self._joined) == len(self.scorers) == 1:  # Its workspace has counted that already.
            size -= self.scorers[0].resident_bytes
        return size + int(width * stored_rows * itemsize)

    def score(self, panel: Any, records: np.ndarray) -> None:
        for indexes, scorer in self._joined:
            scored = scorer(panel)
            for name in scored.dtype.names or ():
                records[name][:, indexes] = scored[name]
        targets = list(self._alone)
        for first in range(0, len(targets), _MOST_SHARING):
            scorers = [self._alone[target] for target in targets[first : first + _MOST_SHARING]]
            gaps = _gaps_from_one_sort(scorers, panel)
            for index, scorer in enumerate(scorers):
                if index in gaps and isinstance(scorer, KolmogorovScorer):
                    # The gaps are known, so the values matter only for their NaNs and ties.
                    needs_values = scorer.extra_fields or gaps[index].missing is None
                    values = scorer.used_rows(panel) if needs_values else panel
                    scored = np.zeros(len(records), scorer.dtype)
                    scorer.score(values, scored, gaps[index])
                else:
                    scored = scorer(panel)
                copy_fields(scored, records[:, targets[first + index]])


def _gaps_from_one_sort(scorers: Sequence[BlockScorer], panel: Any) -> dict[int, Gaps]:
    """Sort a panel once for all scorers that would sort it, and return their gaps by index."""
    sharing = {
        index: scorer
        for index, scorer in enumerate(scorers)
        if isinstance(scorer, KolmogorovScorer)
        and scorer.layout.n_cells <= MOST_CELLS
        and scorer.sorts(panel)
    }
    if len(sharing) < 2:
        return {}
    first = next(iter(sharing.values()))
    kernel = first.routines
    shared = kernel.shared_gaps(
        panel, [(scorer.layout, scorer.rows) for scorer in sharing.values()]
    )
    missing = None if has_missing(panel) else np.zeros(panel.shape[1])
    pairs = zip(sharing, shared, strict=True)
    return {index: gaps._replace(missing=missing) for index, gaps in pairs if gaps is not None}
