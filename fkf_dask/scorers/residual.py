"""The scorer of a later round."""

from typing import Any

import numpy as np

from fkf_dask.kernels.residuals import CACHED_VALUES, Fit
from fkf_dask.scorers.base import BlockScorer

_PANEL_VALUES = 2**17


class ResidualScorer(BlockScorer):
    """A record also has the `first` round's, of which the driver may have kept only the best."""

    def __init__(self, fit: Fit, inner: BlockScorer, first: BlockScorer, used: np.ndarray) -> None:
        self.extra_fields = (("first", first.dtype),)
        super().__init__(used)
        self.fit, self.inner, self.first, self.kernel = fit, inner, first, inner.kernel
        self.resident_bytes = inner.resident_bytes + first.resident_bytes + self._held()

    def _held(self) -> int:
        return self.fit.vectors.nbytes + self.fit.by_rank.nbytes

    def identity(self) -> tuple[Any, ...]:
        return ("residuals", self.fit.vectors, *self.inner.identity(), *self.first.identity())

    def panel_width(self, stored_rows: float) -> int:
        return max(1, _PANEL_VALUES // self.n_rows // 16 * 16 or 2**22 // self.n_rows // 16)

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        own = 4 * width * self.n_rows + 96 * max(self.n_rows, CACHED_VALUES) + self._held()
        first = self.first.workspace(width, stored_rows, itemsize)
        return own + first + self.inner.workspace(width, self.n_rows, 4)

    def score(self, panel: Any, records: np.ndarray) -> None:
        self.first.score(panel, records["first"])
        self.inner.score(self.fit.residuals(panel), records)
