"""The step of later rounds, each of which screens what the best columns so far leave."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.base.errors import InputError, counted
from fkf_dask.base.messages import deferred_messages
from fkf_dask.base.options import Settings
from fkf_dask.data.names import names_at
from fkf_dask.execution.collectors import Selection, TopScores
from fkf_dask.execution.engine import check_budget
from fkf_dask.kernels.arrays import as_numbers, order_keys
from fkf_dask.kernels.residuals import NormalScoreFit
from fkf_dask.scorers.marked import MarksScorer, least_marks_bytes
from fkf_dask.scorers.residual import Adjustment, ResidualScorer
from fkf_dask.screening.run import Ranking, Run, Step
from fkf_dask.slicing.basis import Covariate
from fkf_dask.slicing.covariates import residual_variance

CHOSEN_EACH_ROUND = 3
#: The last round's greatest share of the places after the chosen columns. The first round keeps
#: the rest, for true columns that the chosen have made redundant.
_MOST_FOR_LAST = 2 / 3


class _Pick(NamedTuple):
    """A column that was among the best of some round."""

    position: int
    round: int
    round_score: float
    tied: int  # How many columns have that score in that round.
    first_score: float
    first_record: Any  # None if the driver holds every column's record of the first round.


class _Search:
    """The columns that the rounds have found so far for one response or group."""

    def __init__(self, ranking: Ranking, n_included: int) -> None:
        first = ranking.selection
        self.ranking = ranking
        self.d = len(first.positions)
        self.rounds_done = 1
        picks = _picks(first, 1, first.scores, first.records)
        self.first = self.last = picks[n_included:]
        #: The columns that later rounds adjust for. Those that the user included come first.
        self.chosen = picks[:n_included]
        #: The share of the response that they explain, as an adjusted R².
        self.explained = 0.0

    @property
    def chosen_positions(self) -> np.ndarray:
        return np.array([pick.position for pick in self.chosen])

    def add_round(self, best: Selection) -> None:
        """Take the best columns of one more round."""
        assert best.records is not None
        self.rounds_done += 1
        first_records = best.records["first"]
        self.last = _picks(best, self.rounds_done, first_records["score"], first_records)

    def final_ranking(self) -> Ranking:
        """Return the chosen columns, and then the last and the first round's best in turn, up to d.

        The less the chosen explain, the more the first round's order still holds.
        """
        share = _MOST_FOR_LAST * self.explained
        turns = [(place * (1 - share), pick) for place, pick in enumerate(self.last)]
        turns += [(place * share, pick) for place, pick in enumerate(self.first)]
        in_turn = (pick for _, pick in sorted(turns, key=itemgetter(0)))
        by_position: dict[int, _Pick] = {}
        for pick in chain(self.chosen, in_turn):
            by_position.setdefault(pick.position, pick)
        picks = list(islice(by_position.values(), self.d))
        has_records = self.ranking.selection.records is not None
        selection = Selection(
            np.array([pick.position for pick in picks], np.intp),
            np.array([pick.first_score for pick in picks]),
            picks[-1].tied,
            np.array([pick.first_record for pick in picks]) if has_records else None,
        )
        return self.ranking.with_selection(selection, rounds=self.rounds_done).with_columns(
            round=np.array([pick.round for pick in picks]),
            round_score=np.array([pick.round_score for pick in picks]),
        )


def _picks(
    best: Selection, round: int, first_scores: np.ndarray, first_records: np.ndarray | None
) -> list[_Pick]:
    """Return the `best` columns of one round as picks, with their scores in the first round."""
    _, inverse, counts = np.unique(best.scores, return_inverse=True, return_counts=True)
    counts[inverse[-1]] = best.tied
    return [
        _Pick(
            position,
            round,
            best.scores[place],
            int(counts[inverse[place]]),
            first_scores[place],
            None if first_records is None else first_records[place],
        )
        for place, position in enumerate(best.positions.tolist())
    ]


class Rounds(Step):
    """Screens again, adjusted for each target's best columns. One pass serves all the targets."""

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.select.rounds > 1

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._n = run.dataset.matrix.shape[0]
        # Try the costliest target now, so that too small a budget is refused before any round.
        indexes = range(len(run.targets))
        sizes = [run.targets.sizes(index) for index in indexes]
        run.targets.check_memory(least_marks_bytes(self._n, sizes), "A later round")
        costliest = max(indexes, key=lambda index: sum(map(len, run.targets.sizes(index))))
        trial = None
        with suppress(InputError):
            noise = np.random.default_rng(0).random((self._n, 1))
            trial, _ = self._adjust(costliest, noise, [""])
        if trial is not None:
            scorer = ResidualScorer(run.targets.scorer, dict.fromkeys(indexes, trial), self._n)
            check_budget(run.dataset.matrix, scorer, run.runtime)

    def __call__(self, rankings: Iterable[Ranking]) -> list[Ranking]:
        searches = [_Search(ranking, len(self.run.included)) for ranking in rankings]
        active = searches
        keys_of_chosen: dict[int, np.ndarray] = {}
        for round in range(2, self.run.settings.select.rounds + 1):
            active = [search for search in active if self._choose_more(search)]
            wanted = {pick.position for search in active for pick in search.chosen}
            keys_of_chosen |= self._read_keys(sorted(wanted - keys_of_chosen.keys()))
            adjustments = {}
            for search in active:
                if adjustment := self._adjust_for_chosen(search, keys_of_chosen):
                    adjustments[search.ranking.index] = adjustment
            active = [searches[index] for index in adjustments]
            if not active:
                break
            self._screen_again(round, active, adjustments)
        self.run.targets.messages.flush()
        return [search.final_ranking() for search in searches]

    def _choose_more(self, search: _Search) -> bool:
        """Add the last round's best to a target's chosen columns. Return whether places remain."""
        search.chosen += search.last[:CHOSEN_EACH_ROUND]
        if len(search.chosen) < search.d:
            return True
        settled = f"The best {search.d} were settled after {counted(search.rounds_done, 'round')}."
        self.run.targets.messages.note(search.ranking.index, settled)
        return False

    def _read_keys(self, positions: Sequence[int]) -> dict[int, np.ndarray]:
        """Read these columns as whole numbers in their order, with a missing value lowest."""
        if not positions:
            return {}
        matrix = self.run.work.copy or self.run.dataset.matrix
        columns = as_numbers(matrix.columns(np.array(positions))).T
        keys = (order_keys(column).astype(np.int64) for column in columns)
        return dict(zip(positions, keys, strict=True))

    def _adjust_for_chosen(self, search: _Search, keys: dict[int, np.ndarray]) -> Adjustment | None:
        """Prepare a target's next round; or warn and return None, if it cannot be adjusted."""
        index = search.ranking.index
        values = np.transpose([keys[pick.position] for pick in search.chosen])
        names = names_at(self.run.dataset.feature_names, search.chosen_positions)
        try:
            adjustment, search.explained = self._adjust(index, values, names)
        except InputError as error:
            cause = str(error).rpartition(". ")[0]  # Its remedy speaks of covariates.
            self.run.targets.messages.warn(
                index,
                f"Stopped after {counted(search.rounds_done, 'round')}, since the next cannot "
                f"adjust for the features chosen so far. {cause}. Use fewer rounds.",
                topic="rounds",
            )
            return None
        return adjustment

    def _adjust(self, index: int, chosen: np.ndarray, names: list[str]) -> tuple[Adjustment, float]:
        """Adjust a target for the `chosen` columns, and return that with the share they explain."""
        targets = self.run.targets
        before = targets[index]
        more = [
            Covariate(name, x, categorical=False, flexible=False)
            for name, x in zip(names, chosen.T, strict=True)
        ]
        with deferred_messages():  # The first round has said it all.
            after = before.adjusted_further(more, targets.slice_options, targets.memory)
        assert after.marks is not None
        slicing = after.slicing
        variance_before = residual_variance(before.response, before.covariates, slicing)
        variance_after = residual_variance(before.response, after.covariates, slicing)
        first = targets.scorer
        scorer = MarksScorer(
            slicing.layout,
            after.marks,
            slicing.used if first.rows is None else slicing.used[first.rows],
            replace(self.run.settings.score, per_scheme=False),
            first.kernel,
            slicing.alternative,
        )
        explained = max(0, 1 - variance_after / variance_before)
        return Adjustment(NormalScoreFit(chosen[slicing.used]), scorer), explained

    def _screen_again(
        self, round: int, active: list[_Search], adjustments: dict[int, Adjustment]
    ) -> None:
        """Make one more pass over the data, and give each active search its best columns."""
        run = self.run
        places = np.ones(len(run.targets), int)
        excluded = np.full((len(run.targets), len(active[0].chosen)), -1)
        for search in active:
            places[search.ranking.index] = search.d - len(search.chosen)
            excluded[search.ranking.index] = search.chosen_positions
        scorer = ResidualScorer(run.targets.scorer, adjustments, self._n)
        # Like the scorer, one target's exclusions have no axis of targets.
        excluded = excluded.reshape(*scorer.dtype.shape, -1)
        collector = TopScores(scorer, run.scores.p, None, places, excluded)
        run.gather(collector, f"Round {round}", f"round-{round}")
        for search in active:
            search.add_round(collector.best(search.ranking.index, places[search.ranking.index]))
