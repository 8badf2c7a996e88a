"""What the steps of the pipeline work with: the run as a whole, and each target's ranking."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, counted, suggestion
from fkf_dask.base.options import Settings
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.matrix import Matrix
from fkf_dask.execution.collectors import Collector, EveryScore, Selection, TopScores
from fkf_dask.execution.engine import Work, gather_scores
from fkf_dask.execution.runtime import Runtime
from fkf_dask.kernels.ranking import default_d
from fkf_dask.scorers.base import BlockScorer, by_target, copy_fields
from fkf_dask.scorers.by_class import SideBySide
from fkf_dask.screening import target_encoding
from fkf_dask.screening.targets import Targets
from fkf_dask.significance.nulls import PValues

_VALUES_AT_ONCE = 2**21


class SideScores(NamedTuple):
    """Further rankings that a step needs from the first pass, for the sake of one target."""

    scorer: BlockScorer  # It gives a record for each of them.
    counts: Sequence[int]  # How many of its best columns each must keep.


class Run:
    """One screening under way: its data, its targets, where it runs, and its scores so far.

    Attributes
    ----------
    d : int array of shape (targets,)
        How many columns each target keeps, unless a step decides otherwise.
    included : int array
        The positions of the columns that every selection must have.
    scores : Collector
        The first pass's scores: every column's, or with `top_only` each target's best d.
    side_rankings : dict of int to range
        For each target that `keep_more` gave side scores, their numbers in `scores`.
    work : Work
        The blocks of all passes so far.
    will_plot : bool
        Whether the result is to be saved or reported, and so should keep what plots need.
    """

    def __init__(
        self, targets: Targets, client: Any, reading: Reading, will_plot: bool = False
    ) -> None:
        self.targets = targets
        self.settings = targets.settings
        self.dataset = targets.paired(0).dataset
        self.reading = reading
        self.will_plot = will_plot
        self.work = Work(blocks_scored=0, blocks_reused=0)
        matrix = self.dataset.matrix
        p = matrix.shape[1]
        n_rows = [max(2, targets.total_weight(index)) for index in range(len(targets))]
        self.included = _find_included(self.dataset, self.settings)
        wanted = [min(p, self.settings.select.d or default_d(n)) for n in n_rows]
        self.d = np.maximum(wanted, len(self.included))
        #: The text features that are scored on the driver, by their encoded values.
        self.encoded = target_encoding.features_to_encode(self.dataset, self.settings)
        self.keep_more(self.d, {})
        self.runtime = Runtime.of(client, self.settings.run, in_memory=matrix.is_in_memory)
        self._scored_on_driver: dict[bytes, np.ndarray] = {}

    def keep_more(self, counts: np.ndarray, sides: Mapping[int, SideScores]) -> None:
        """Have the first pass keep each target's best `counts` columns, and some side scores too.

        A step may call this as it is made. `sides` is by the target that they serve.
        """
        n, p = self.dataset.matrix.shape
        self._sides = sides
        self.side_rankings: dict[int, range] = {}
        for index, side in sides.items():
            self.side_rankings[index] = range(len(counts), len(counts) + len(side.counts))
            counts = np.concatenate([counts, side.counts])
        scorer = self.targets.scorer
        if sides:
            scorer = SideBySide(scorer, [side.scorer for side in sides.values()], n)
        names = self.dataset.feature_names
        self.scores: Collector
        if self.settings.select.top_only:
            self.scores = TopScores(scorer, p, names, counts, self.encoded)
        else:
            self.scores = EveryScore(scorer, p, names, self.targets.record_copies)

    def score(self) -> None:
        """Make the first pass: score every column against every target, into `scores`."""
        self.gather(self.scores)
        if not len(self.encoded):
            return
        for index in range(len(self.targets)):
            records = target_encoding.score_encoded(self.targets, index, self.encoded)
            self.scores.replace(index, self.encoded, records)
        for index, side in self._sides.items():
            records = target_encoding.encoded_records(
                self.targets, index, self.encoded, side.scorer
            )
            for ranking, its_records in zip(self.side_rankings[index], records.T, strict=True):
                self.scores.replace(ranking, self.encoded, its_records)

    def selection_of(self, index: int, positions: np.ndarray, tied: int = 1) -> Selection:
        """Return any columns as a target's selection, of which `tied` tie at the cut-off.

        With `top_only`, those that the first pass did not keep are scored again, on the driver.
        """
        if isinstance(self.scores, EveryScore):
            return Selection(positions, self.scores.scores_of(index)[positions], tied)
        kept = self.scores.best(index, self.scores.p)
        assert kept.records is not None
        places = pd.Index(kept.positions).get_indexer(positions)
        records = kept.records[places]
        is_lacking = (places < 0) | np.isin(positions, self.included)
        if is_lacking.any():
            records[is_lacking] = self._score_on_driver(index, positions[is_lacking])
        return Selection(positions, records["score"].copy(), tied, records)

    def _score_on_driver(self, index: int, positions: np.ndarray) -> np.ndarray:
        """Return a target's records of a few columns. All targets share those of the same ones."""
        if (key := positions.tobytes()) not in self._scored_on_driver:
            matrix = self.work.copy or self.dataset.matrix
            step = max(1, _VALUES_AT_ONCE // matrix.shape[0])
            parts = (positions[start : start + step] for start in range(0, len(positions), step))
            scored = np.concatenate([self.targets.scorer(matrix.columns(part)) for part in parts])
            self._scored_on_driver = {key: by_target(scored)}
        records = self._scored_on_driver[key][:, index].copy()
        for place in np.flatnonzero(np.isin(positions, self.encoded)):
            encoded = target_encoding.score_encoded(self.targets, index, positions[[place]])
            copy_fields(encoded, records[place : place + 1])
        return records

    def gather(self, collector: Collector, label: str = "Screening", part: str = "") -> None:
        """Make one pass over the data, and give its results to `collector`.

        `label` names the pass in the progress bar, and `part` its folder in a checkpoint.
        """
        self.work += gather_scores(
            as_scored(self.dataset.matrix, collector.scorer),
            collector,
            replace(self.runtime, part=part),
            self.reading.scratch,
            self.reading.inputs,
            label,
            self.work.copy,
        )

    def fields(self, index: int) -> dict[str, np.ndarray]:
        """Return each field of every column's record for one target; nothing with `top_only`."""
        if not isinstance(self.scores, EveryScore):
            return {}
        return {name: values[:, index] for name, values in self.scores.fields.items()}


def _find_included(dataset: Dataset, settings: Settings) -> np.ndarray:
    """Return the positions of the features that `include` names, in that order."""
    by_name = dataset.find_each(settings.select.include)
    for name, positions in by_name.items():
        if not len(positions):
            hint = "Features without names are called x0, x1 and so on."
            if dataset.feature_names is not None:
                hint = suggestion(name, dataset.feature_names)
            raise InputError(
                f"There is no feature {name!r} to include. A response, a covariate or an excluded "
                f"column is no feature. {hint}"
            )
    included = pd.unique(np.concatenate([np.empty(0, np.intp), *by_name.values()]))
    if len(included) > (settings.select.d or len(included)):
        raise InputError(
            f"include names {counted(len(included), 'feature')}, but d is {settings.select.d}, "
            "which counts them too. Raise d (-d), or include fewer."
        )
    return included


def as_scored(matrix: Matrix, scorer: BlockScorer) -> Matrix:
    """Return the matrix as a scorer reads it: with genotypes packed, if it can take those."""
    return matrix.packed() if scorer.takes_packed else matrix


@dataclass(frozen=True)
class Ranking:
    """One target's selection, and all that the steps so far have found out about it.

    Attributes
    ----------
    index : int
        The target's position in `Run.targets`.
    selection : Selection
    pvalues : PValues or None
    qvalues : array of shape (p,), or None
    columns : mapping of str to array
        Further columns of the table, with a value for each selected feature.
    for_report : mapping of str to array
        The like, but for the report alone. They may cover only the first selected features.
    facts : mapping of str to int
        Entries for the result's `run`.
    """

    index: int
    selection: Selection
    pvalues: PValues | None = None
    qvalues: np.ndarray | None = None
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    for_report: Mapping[str, np.ndarray] = field(default_factory=dict)
    facts: Mapping[str, int] = field(default_factory=dict)

    def with_columns(self, **columns: np.ndarray) -> "Ranking":
        """Return this ranking with more columns in its table, each with a value for each rank."""
        return replace(self, columns={**self.columns, **columns})

    def with_selection(self, selection: Selection, **facts: int) -> "Ranking":
        """Return this ranking with a selection that the scores alone do not give.

        Columns that describe the old selection are dropped.
        """
        facts = {**self.facts, **facts, "tied_at_cutoff": selection.tied}
        return replace(self, selection=selection, columns={}, for_report={}, facts=facts)

    def keep(self, places: Any) -> "Ranking":
        """Return this ranking with only some of its selection, given by places from 0 or a mask."""
        positions, scores, tied, records = self.selection
        kept_scores = scores[places]
        if not len(kept_scores):
            tied = 0
        elif kept_scores[-1] != scores[-1]:
            tied = int(np.count_nonzero(scores == kept_scores[-1]))
        records = None if records is None else records[places]
        kept = self.with_selection(Selection(positions[places], kept_scores, tied, records))
        return kept.with_columns(**{name: values[places] for name, values in self.columns.items()})


class Step(ABC):
    """Something that is done with every target's ranking, once the columns are scored.

    A step is made before any scoring, so its `__init__` can refuse or warn early.

    Parameters
    ----------
    run : Run
    """

    def __init__(self, run: Run) -> None:
        self.run = run

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        """Return whether a run with these settings takes this step."""
        return True

    @abstractmethod
    def __call__(self, rankings: Iterable[Ranking]) -> Iterable[Ranking]:
        """Take the step.

        Parameters
        ----------
        rankings : iterable of Ranking
            One for each target, in order. Take them one at a time, so that thousands of groups
            need little memory; or make a list, so that one pass over the data serves them all.

        Returns
        -------
        iterable of Ranking
            One for each target, in the same order, and all with the same further columns.
        """
