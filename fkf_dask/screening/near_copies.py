"""The step that finds out, for a report, whether a plain selection is mostly near-copies."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from fkf_dask.base.options import Settings
from fkf_dask.kernels.rank_codes import NEAR_COPY, most_like_earlier, rank_codes
from fkf_dask.screening.pools import evenly_spread_rows
from fkf_dask.screening.result_builder import features_to_plot
from fkf_dask.screening.run import Ranking, Step
from fkf_dask.screening.target_encoding import values_as_scored

_FEWEST_COLUMNS = 3
_MOST_COLUMNS = 50
_MOST_VALUES = 2**20
_MOST_RESPONSES = 40  # A report shows no more.


class NearCopies(Step):
    """Records how many of the first selected columns copy an earlier one, if most of them do.

    It reads them again, so it looks only where the result keeps values for plots. A group's markers
    are meant to be alike, and are not compared.
    """

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        select = settings.select
        if settings.adjust.sample_weight is not None:  # Joint selection would be refused.
            return False
        return (
            select.select == "top" and select.rounds == 1 and settings.function != "screen_groups"
        )

    def __call__(self, rankings: Iterable[Ranking]) -> Iterator[Ranking]:
        run = self.run
        most = int(
            np.clip(_MOST_VALUES // run.dataset.matrix.shape[0], _FEWEST_COLUMNS, _MOST_COLUMNS)
        )
        for ranking in rankings:
            positions = ranking.selection.positions[:most]
            is_reported = ranking.index < _MOST_RESPONSES and features_to_plot(
                run, ranking.index + 1
            )
            if is_reported and len(positions) >= _FEWEST_COLUMNS:
                count = self._count_copies(ranking.index, positions)
                if 2 * count > len(positions):
                    found = {"near_copies": count, "near_copies_among": len(positions)}
                    ranking = replace(ranking, facts={**ranking.facts, **found})
            yield ranking

    def _count_copies(self, index: int, positions: np.ndarray) -> int:
        targets = self.run.targets
        values = values_as_scored(targets, index, positions)[evenly_spread_rows(targets[index])]
        codes = rank_codes(values, omit=self.run.settings.score.missing == "omit")
        return int(np.count_nonzero(np.abs(most_like_earlier(codes).correlations) >= NEAR_COPY))
