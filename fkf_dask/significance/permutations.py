"""The fused score's null distribution, by permutation.

Without ties, a column's score depends only on the order in which it puts the rows' labels, and
under independence every order is as likely. So one set of random orders serves every column. Ties
only remove points from each maximum, which makes the p-values conservative.
"""

import math
from dataclasses import replace

import numpy as np

from fkf_dask.data.matrix import Matrix
from fkf_dask.errors import InputError
from fkf_dask.execution.collecting import EveryScore
from fkf_dask.execution.engine import gather_scores
from fkf_dask.execution.runtime import Runtime
from fkf_dask.kernels.choice import choose_kernel
from fkf_dask.kernels.kolmogorov import KolmogorovScorer
from fkf_dask.kernels.layout import Layout
from fkf_dask.messages import warn
from fkf_dask.options import ScoreOptions, Settings
from fkf_dask.storage.scratch import Scratch
from fkf_dask.storage.watching import Watch

MOST_PERMUTATIONS = 10_000_000
_MOST_VALUES = 4_000_000_000
_MOST_ON_REQUEST = 500_000_000
_USUAL_LEVEL = 0.05


class _RandomOrders(Matrix):
    """Uniform columns, each of which sorts into one random permutation, whoever draws it."""

    read_copies = 2

    def __init__(self, n: int, count: int, seed: int) -> None:
        self.shape, self.dtype, self.seed = (n, count), np.dtype(np.float64), seed
        self.chunks = (n, 1)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        n = self.shape[0]
        stream = np.random.PCG64(self.seed).advance(columns.start * n)
        return np.random.Generator(stream).random((columns.stop - columns.start, n)).T[rows]


def permutations_for(n: int, p: int, settings: Settings) -> int:
    """Ten times as many as a lone true column needs to be found among `p`, up to the cap."""
    level, asked = settings.select.fdr or _USUAL_LEVEL, settings.select.permutations
    if asked and asked > _MOST_ON_REQUEST:
        raise InputError(f"permutations is limited to {_MOST_ON_REQUEST:,}. Ask for fewer.")
    cap = max(999, min(MOST_PERMUTATIONS, _MOST_VALUES // n))
    count = asked or min(cap, max(9999, math.ceil(10 * p / level)))
    if (together := math.ceil(p / (level * (count + 1)))) > 1:
        warn(
            f"With {count:,} permutations{'' if asked else ' (the cap)'}, no p-value is below "
            f"{1 / (count + 1):.2g}. Among {p:,} columns at level {level:g}, nothing can be found "
            f"unless {together:,} or more are significant together. Raise permutations to "
            f"{math.ceil(p / level):,} to find a lone one."
        )
    return count


def null_scores(
    layout: Layout, count: int, settings: Settings, runtime: Runtime, scratch: Scratch
) -> np.ndarray:
    n = len(layout.cells)
    # With the cells sorted, the draws depend on the slices' sizes and not on the order of rows.
    ordered = Layout(np.sort(layout.cells), layout.edges)
    options = ScoreOptions(kernel=settings.score.kernel)
    scorer = KolmogorovScorer(
        ordered,
        np.ones(n, bool),
        options,
        choose_kernel(options.kernel, n, n * count / runtime.threads),
    )
    runtime = replace(runtime, options=replace(runtime.options, checkpoint=None))
    orders = _RandomOrders(n, count, settings.select.seed)
    null = EveryScore(scorer, count)
    gather_scores(orders, null, runtime, scratch, Watch(), label="Permuting")
    return null.scores


def pvalues_of(scores: np.ndarray, null: np.ndarray) -> np.ndarray:
    """The column itself counts as one of the permutations, so no p-value is 0."""
    null.sort()
    return (1 + len(null) - np.searchsorted(null, scores, "left")) / (1 + len(null))
