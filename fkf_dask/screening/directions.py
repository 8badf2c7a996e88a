"""The step that says which way each selected feature goes."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from fkf_dask.base.options import Settings
from fkf_dask.result.directions import directions_of
from fkf_dask.result.single import REPORTED_FEATURES
from fkf_dask.scorers.smooth.scorer import SmoothScorer
from fkf_dask.scorers.smooth.shapes import SHAPES
from fkf_dask.screening.result_builder import PLOTTED_FEATURES
from fkf_dask.screening.run import Ranking, Step
from fkf_dask.screening.target_encoding import values_as_scored

_VALUES_AT_ONCE = 2**23


class Directions(Step):
    """Reads the selected columns again, to find each one's widest gap, or its smooth shape.

    With `directions`, that goes in the table. Otherwise it is found only for a report, if the
    result is to keep values for one. A group's record has its direction already.
    """

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.score.method in ("fkf", "smooth") and settings.function != "screen_groups"

    def __call__(self, rankings: Iterable[Ranking]) -> Iterator[Ranking]:
        select = self.run.settings.select
        will_plot_one = self.run.will_plot and len(self.run.targets) == 1
        for_report = will_plot_one if select.keep_top is None else select.keep_top > 0
        for ranking in rankings:
            selected = ranking.selection.positions
            if select.directions:
                yield ranking.with_columns(**self._directions(ranking.index, selected))
            elif for_report and select.rounds == 1:
                directions = self._directions(ranking.index, selected[:REPORTED_FEATURES])
                yield replace(ranking, for_report=directions)
            elif self._is_for_plotted_features:
                directions = self._directions(ranking.index, selected[:PLOTTED_FEATURES])
                yield replace(ranking, for_report=directions)
            else:
                yield ranking

    @property
    def _is_for_plotted_features(self) -> bool:
        """Whether to describe the few features that data in memory keeps unasked.

        A report finds the filter's directions from their values, but shapes need the response.
        """
        settings = self.run.settings
        is_unasked = settings.select.keep_top is None and self.run.dataset.matrix.is_in_memory
        return is_unasked and settings.score.method == "smooth"

    def _directions(self, index: int, positions: np.ndarray) -> dict[str, np.ndarray]:
        targets = self.run.targets
        target = targets[index]
        step = max(1, _VALUES_AT_ONCE // len(target.slicing.used))
        batches = (positions[start : start + step] for start in range(0, len(positions), step))
        panels = (values_as_scored(targets, index, batch) for batch in batches)
        if isinstance(scorer := targets.scorer_of(index), SmoothScorer):
            parts = [scorer.shapes(scorer.used_rows(panel)) for panel in panels]
            return {
                name: np.concatenate([np.empty(0, kind), *(part[name] for part in parts)])
                for name, kind in SHAPES.items()
            }
        columns = (x for panel in panels for x in panel.T)
        omit = self.run.settings.score.missing == "omit"
        return directions_of(columns, target.slicing, omit, target.marks)
