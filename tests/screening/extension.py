"""A method and a step that live outside the package. docs/architecture.md shows this code."""

import numpy as np

from fkf_dask.kernels.arrays import is_sparse
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.screening.run import Step


class MeanGapScorer(BlockScorer):
    """Scores a column by the range of its means in the target's slices."""

    def __init__(self, target, options, kernel):
        super().__init__(target.slicing.used)
        self.labels = target.slicing.labels()[target.slicing.used]

    def identity(self):
        return ("mean gap", self.labels)

    def panel_width(self, stored_rows):
        return 256

    def workspace(self, width, stored_rows, itemsize):
        return 16 * width * self.n_rows

    def score(self, panel, records):
        values = panel.toarray() if is_sparse(panel) else panel
        means = [values[self.labels == label].mean(axis=0) for label in np.unique(self.labels)]
        records["score"] = np.ptp(means, axis=0)


class DropWeak(Step):
    """Keeps the columns that reach half the best score, and lists their share of it."""

    def __call__(self, rankings):
        for ranking in rankings:
            shares = ranking.selection.scores / ranking.selection.scores[0]
            yield ranking.with_columns(share=shares).keep(shares >= 0.5)
