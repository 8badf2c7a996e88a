"""Later rounds, each of which screens what the best columns of the earlier ones leave."""

from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, repeat
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError, counted
from fkf_dask.base.messages import deferred_messages, note, warn
from fkf_dask.base.options import Settings
from fkf_dask.data.dataset import Reading
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import names_at
from fkf_dask.execution.collectors import RoundInfo, Selection, TopScores
from fkf_dask.execution.engine import Work, check_budget, gather_scores
from fkf_dask.execution.runtime import Runtime
from fkf_dask.inputs.covariates import drop_incomplete_rows
from fkf_dask.inputs.loading import Paired
from fkf_dask.kernels.arrays import as_numbers, order_keys
from fkf_dask.kernels.residuals import Fit
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.scorers.marked import MarksScorer
from fkf_dask.scorers.residual import ResidualScorer
from fkf_dask.slicing.covariates import Covariate, adjusted_slicing, variance_left
from fkf_dask.slicing.response import as_response

CHOSEN_EACH_ROUND = 3
#: Of the places after the chosen. The first round keeps the rest, for true columns that the chosen
#: have made redundant.
_MOST_FOR_LAST = 2 / 3


class Pick(NamedTuple):
    position: int
    round: int
    score: float  # In that round, as is the count of the columns that have it.
    tied: int
    first_score: float
    first_parts: Any


class Rounds:
    """What follows the round of the scorer `first`. With one round, that is nothing."""

    def __init__(
        self, paired: Paired, first: BlockScorer, settings: Settings, runtime: Runtime
    ) -> None:
        self._paired, self._first, self._settings, self._runtime = paired, first, settings, runtime
        self._dataset, self._wanted = paired.dataset, settings.select.rounds
        if self._wanted > 1:  # So that a budget that is too small is refused before the first.
            trial = None
            with suppress(InputError):
                noise = np.random.default_rng(0).random((paired.dataset.matrix.shape[0], 1))
                trial, _ = self._scorer(noise, [""])
            if trial is not None:
                check_budget(paired.dataset.matrix, trial, runtime)

    def run(self, best: Selection, work: Work, reading: Reading) -> tuple[Selection, Work]:
        """From the first round's `best` and its `work`, to those of all."""
        if self._wanted == 1:
            return best, work
        d, done, matrix = len(best.positions), 1, self._dataset.matrix
        first = last = _picks(best, 1, best.scores, best.parts)
        chosen, values, explained = list[Pick](), list[np.ndarray](), 0.0
        while done < self._wanted:
            chosen += (new := last[:CHOSEN_EACH_ROUND])
            if len(chosen) >= d:
                note(f"The best {d} were settled after {counted(done, 'round')}.")
                break
            values += _keys(work.copy or matrix, [pick.position for pick in new])
            positions = np.array([pick.position for pick in chosen])
            try:
                names = names_at(self._dataset.feature_names, positions)
                scorer, explained = self._scorer(np.transpose(values), names)
            except InputError as error:
                warn(
                    f"Stopped after {counted(done, 'round')}, since the next cannot adjust for the "
                    f"features chosen so far. {str(error).rpartition('. ')[0]}. Use fewer rounds."
                )
                break
            done += 1
            found = TopScores(scorer, matrix.shape[1], None, d - len(chosen), positions)
            runtime, label = replace(self._runtime, part=f"round-{done}"), f"Round {done}"
            work += gather_scores(
                matrix, found, runtime, reading.scratch, reading.inputs, label, work.copy
            )
            before = found.found.records["first"]
            parts = None if best.parts is None else before["parts"]
            last = _picks(found.best(d), done, before["score"], parts)
        return _as_kept(_selection(chosen, last, first, explained, d), done), work

    def _scorer(self, chosen: np.ndarray, names: list[str]) -> tuple[ResidualScorer, float]:
        """And the share of the response that the `chosen` explain, as an adjusted R²."""
        settings = self._settings
        with deferred_messages():  # The first round has said it all.
            declared = settings.slice.response_type == "categorical"
            response = as_response(self._paired.response, declared)
            response, given, already_reported = drop_incomplete_rows(
                self._paired, response, settings.read
            )
            both = given + [Covariate(*own, False) for own in zip(names, chosen.T, strict=True)]
            slicing, marks = adjusted_slicing(response, both, settings.slice, already_reported)
        left = variance_left(response, both, slicing) / variance_left(response, given, slicing)
        options, used = replace(settings.score, per_scheme=False), slicing.used
        inner = MarksScorer(slicing.layout, marks, used, options, self._first.kernel)
        return ResidualScorer(Fit(chosen[used]), inner, self._first, used), max(0, 1 - left)


def _keys(matrix: Matrix, positions: list[int]) -> list[np.ndarray]:
    """Whole numbers in each of these columns' order, with a missing value lowest."""
    columns = as_numbers(matrix.columns(np.array(positions))).T
    return [order_keys(column).astype(np.int64) for column in columns]


def _picks(best: Selection, round: int, first_scores: np.ndarray, first_parts: Any) -> list[Pick]:
    _, places, counts = np.unique(best.scores, return_inverse=True, return_counts=True)
    counts[0] = best.tied
    parts = [None] * len(places) if first_parts is None else first_parts
    own = (best.positions.tolist(), repeat(round), best.scores, counts[places], first_scores, parts)
    return list(map(Pick, *own))


def _selection(
    chosen: list[Pick], last: list[Pick], first: list[Pick], explained: float, d: int
) -> list[Pick]:
    """The less the chosen explain, the more the first round's order still holds."""
    share = _MOST_FOR_LAST * explained
    turns = [(at * (1 - share), pick) for at, pick in enumerate(last)]
    turns += [(at * share, pick) for at, pick in enumerate(first)]
    in_turn = (pick for _, pick in sorted(turns, key=itemgetter(0)))
    found: dict[int, Pick] = {}
    for pick in chain(chosen, in_turn):
        found.setdefault(pick.position, pick)
    return list(islice(found.values(), d))


def _as_kept(picks: list[Pick], done: int) -> Selection:
    positions, rounds, scores, tied, first_scores, parts = map(np.array, zip(*picks, strict=True))
    return Selection(
        positions.astype(np.intp),
        first_scores,
        int(tied[-1]),
        None if picks[0].first_parts is None else parts,
        RoundInfo(done, rounds, scores),
    )
