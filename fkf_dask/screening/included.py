"""The step that puts the columns named by `include` at the head of a selection by score."""

from collections.abc import Iterable, Iterator

import numpy as np

from fkf_dask.base.options import Settings
from fkf_dask.data.names import as_names
from fkf_dask.screening.run import Ranking, Step


class Included(Step):
    """Selects the included columns first, and then the best others up to d, or all discoveries."""

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return bool(settings.select.include) and settings.select.select == "top"

    def __call__(self, rankings: Iterable[Ranking]) -> Iterator[Ranking]:
        run = self.run
        n_included = len(run.included)
        for ranking in rankings:
            places = np.flatnonzero(~np.isin(ranking.selection.positions, run.included))
            if run.settings.select.fdr is None:
                places = places[: run.d[ranking.index] - n_included]
            others = ranking.keep(places).selection
            positions = np.concatenate([run.included, others.positions])
            selection = run.selection_of(ranking.index, positions, others.tied or 1)
            reasons = as_names(["included"] * n_included + ["score"] * len(places))
            yield ranking.with_selection(selection).with_columns(reason=reasons)
