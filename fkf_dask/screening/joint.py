"""The step of joint selection, which chooses columns that predict well together.

Half of the selection is kept for its score. The rest is chosen from a *pool* of the best columns,
by forward ridge regression. The kept half protects what that cannot see, such as a change of
spread.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, size_text
from fkf_dask.base.messages import deferred_messages, note
from fkf_dask.base.options import Settings
from fkf_dask.data.names import as_names, names_at
from fkf_dask.execution.picking import least_picking_bytes
from fkf_dask.kernels.forward_ridge import NormalScores, forward_ridge, forward_ridge_bytes
from fkf_dask.kernels.rank_codes import CODE, NEAR_COPY, most_like_earlier
from fkf_dask.kernels.residuals import normal_quantiles
from fkf_dask.scorers.by_class import ClassScorer
from fkf_dask.scorers.methods import filter_group_scorer
from fkf_dask.screening.pools import MOST_ROWS, Pool, evenly_spread_rows, read_pools
from fkf_dask.screening.run import Ranking, Run, SideScores, Step
from fkf_dask.screening.targets import kernel_for_groups
from fkf_dask.slicing.basis import Basis, normal_scores
from fkf_dask.slicing.groups import Grouping
from fkf_dask.slicing.shares import censored_times
from fkf_dask.slicing.target import Target

MOST_SELECTED = 500
POOL_FOR_EACH = 20  # Columns in the pool, for each that is selected.
_FEWEST_CLASSES_IN_TURN = 3


class _Waiting(NamedTuple):
    """A ranking whose pool is yet to be read."""

    ranking: Ranking
    pool: Pool


class Joint(Step):
    """Replaces each target's best d columns by d that predict well together."""

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.select.select == "joint"

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._limit_d()
        self._pool_sizes = np.minimum(POOL_FOR_EACH * run.d, run.scores.p)
        self._spare_bytes = self._check_memory()
        first = run.targets[0]  # Covariates that are too many for the rows are refused now.
        self._residuals(first, evenly_spread_rows(first))
        self._by_class = {
            index: scorer
            for index in range(len(run.targets))
            if (scorer := self._class_scorer(index)) is not None
        }
        sides = {
            index: SideScores(
                scorer, [*[run.d[index]] * len(scorer.weights), self._pool_sizes[index]]
            )
            for index, scorer in self._by_class.items()
        }
        run.keep_more(self._pool_sizes, sides)

    def _limit_d(self) -> None:
        """Refuse a selection that was asked to be over the limit, and lower a default one."""
        run = self.run
        if run.d.max() <= MOST_SELECTED:
            return
        if run.settings.select.d or len(run.included) > MOST_SELECTED:
            raise InputError(
                f"Joint selection chooses {MOST_SELECTED} features at most, and not "
                f"{run.d.max():,}. Lower d (-d), or use select='top'."
            )
        note(f"Joint selection chooses {MOST_SELECTED} features at most, so that is d.")
        run.d = np.minimum(run.d, MOST_SELECTED)

    def _check_memory(self) -> int:
        """Refuse a budget that cannot serve the costliest target, and return what that leaves."""
        targets = self.run.targets
        reading = least_picking_bytes(targets.matrix)
        needed = 0
        for index, d in enumerate(self.run.d.tolist()):
            sizes = targets.sizes(index)[0]
            n = min(sum(sizes), MOST_ROWS)
            width = int(self._pool_sizes[index]) + d
            codes = CODE.itemsize * n * width
            fitting = forward_ridge_bytes(n, width, len(sizes), d)
            needed = max(needed, codes + max(codes + reading, fitting))
        needed += targets.matrix.resident_bytes
        if needed > targets.memory:
            raise InputError(
                f"Joint selection of {self.run.d.max():,} features needs {size_text(needed)}, but "
                f"the memory budget is {size_text(targets.memory)}. Raise memory (--memory) to "
                f"{size_text(needed)} or more, or lower d (-d)."
            )
        return targets.memory - needed

    def _class_scorer(self, index: int) -> ClassScorer | None:
        """Return a scorer of each class against the rest, if this target's classes take turns.

        They do where the filter has many classes, since its score is then often 1 for many columns.
        """
        targets = self.run.targets
        n_classes = len(targets.sizes(index)[0])
        if self.run.settings.score.method != "fkf" or n_classes < _FEWEST_CLASSES_IN_TURN:
            return None
        target = targets[index]
        if target.slicing.classes is None:
            return None
        grouping = Grouping(target.slicing, np.arange(n_classes), None)
        kernel = kernel_for_groups(targets.matrix, targets.settings)
        if target.covariates:
            targets.check_memory(8 * targets.matrix.shape[0] * n_classes, "Adjusting each class")
        # A class that the covariates determine cannot be scored. The others then take no turns.
        with deferred_messages(), suppress(InputError):
            if target.covariates:
                grouping = grouping.adjusted(target.covariates, math.inf)
            return ClassScorer(filter_group_scorer(grouping, targets.score_options, kernel))
        return None

    def __call__(self, rankings: Iterable[Ranking]) -> Iterator[Ranking]:
        for batch in self._batches(rankings):
            codes = read_pools([pool for _, pool in batch], self.run)
            for ranking, pool in batch:
                yield self._select(ranking, pool, codes.pop(0))

    def _batches(self, rankings: Iterable[Ranking]) -> Iterator[list[_Waiting]]:
        """Yield the rankings with their pools, as many at a time as the budget holds."""
        batch: list[_Waiting] = []
        held = 0  # Besides the first, which `_check_memory` has counted.
        for ranking in rankings:
            pool = self._pool(ranking.index)
            held += 2 * pool.nbytes if batch else 0
            if 2 * held > self._spare_bytes:
                yield batch
                batch = []
                held = 0
            batch.append(_Waiting(ranking, pool))
        yield batch

    def _n_kept(self, index: int) -> int:
        """Return how many of a target's columns are kept for their score."""
        return math.ceil((self.run.d[index] - len(self.run.included)) / 2)

    def _pool(self, index: int) -> Pool:
        """Return a target's pool: the included columns, those to be kept, and the next best."""
        run = self.run
        size = self._pool_sizes[index]
        if index in self._by_class:
            *of_classes, of_all = run.side_rankings[index]
            in_turn = self._best_in_turn(of_classes, index)
            best = [in_turn, run.scores.best(of_all, size).positions]
        else:
            best = [run.scores.best(index, size).positions]
        positions = pd.unique(np.concatenate([run.included, *best]))
        return Pool(index, positions, evenly_spread_rows(run.targets[index]))

    def _best_in_turn(self, of_classes: list[int], index: int) -> np.ndarray:
        """Return the columns to keep: each class in turn takes the best that is left for it.

        The classes go in order of their best column's weighted score, whatever they are called.
        """
        run = self.run
        best = [run.scores.best(ranking, run.d[index]) for ranking in of_classes]
        strengths = self._by_class[index].weights * [each.scores[0] ** 2 for each in best]
        order = np.lexsort(([each.positions[0] for each in best], -strengths))
        queues = [iter(best[number].positions.tolist()) for number in order]
        taken = run.included.tolist()
        for turn in range(self._n_kept(index)):
            taken.append(next(each for each in queues[turn % len(queues)] if each not in taken))
        return np.array(taken[len(run.included) :], np.intp)

    def _select(self, ranking: Ranking, pool: Pool, codes: np.ndarray) -> Ranking:
        """Return a target's joint selection, from its pool's rank `codes`."""
        run = self.run
        index = ranking.index
        target = run.targets[index]
        columns = NormalScores(codes, self._residuals(target, pool.rows))
        included = range(len(run.included))
        kept = list(islice(_unlike(columns, included), self._n_kept(index)))
        response = _variables(target, pool.rows)
        order = forward_ridge(columns, response, [*included, *kept], run.d[index])
        positions = pool.positions[order]
        reasons = ["included"] * len(included) + ["score"] * len(kept)
        reasons += ["added"] * (len(order) - len(reasons))
        earlier, correlations = most_like_earlier(codes[order])
        names = as_names([*names_at(run.dataset.feature_names, positions), ""])
        return ranking.with_selection(run.selection_of(index, positions)).with_columns(
            reason=as_names(reasons), most_like=names[earlier], correlation=correlations
        )

    def _residuals(self, target: Target, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that takes the mean and any covariates out of variables in `rows`."""
        if not target.covariates:
            return lambda variables: variables - variables.mean(axis=1, keepdims=True)
        is_fitted = np.zeros(len(target.slicing.used), bool)
        is_fitted[rows] = True
        return Basis(target.covariates, is_fitted, self.run.targets.memory).residuals


def _unlike(columns: NormalScores, included: range) -> list[int]:
    """Return the columns after the `included` ones, less their near-copies, which add little."""
    if not included:
        return list(range(columns.width))
    is_unlike = np.abs(columns.correlations_of(included)).max(axis=0) < NEAR_COPY
    is_unlike[included] = False
    return np.flatnonzero(is_unlike).tolist()


def _variables(target: Target, rows: np.ndarray) -> np.ndarray:
    """Return what is to be predicted in these rows: normal scores, or each class's indicator.

    A censored row gets the mean normal score of the times that it may have.
    """
    slicing = target.slicing
    if (times := censored_times(slicing)) is not None:
        ranks = np.rint(2 * times.masses.cumsum() - times.masses + 1) / 2
        scores = normal_quantiles(ranks.clip(1, slicing.n_rows), slicing.n_rows)
        return times.expected(scores[None])[:, np.flatnonzero(slicing.used).searchsorted(rows)]
    if slicing.classes is None:
        return normal_scores(target.response.values[rows])[None]
    return 1.0 * (slicing.cells[rows] == np.arange(len(slicing.classes))[:, None])
