"""Warnings about a run whose scores are exact, but may not mean what its user thinks.

Each names its cause and an option that helps. Each must stay rare, or nobody will read them.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import counted, listed
from fkf_dask.base.options import Settings
from fkf_dask.data.names import names_at
from fkf_dask.execution.collectors import Selection
from fkf_dask.screening import target_encoding
from fkf_dask.screening.rare_slices import Sizes, about_rare_slices, rare_slices
from fkf_dask.screening.run import Ranking, Run, Step
from fkf_dask.screening.targets import Groups
from fkf_dask.slicing.schemes import SMALL_SLICE, Slicing, are_codes
from fkf_dask.slicing.target import Target

_LARGE_TIE = 20
_MOST_COMPARED = 16  # Of a target's best columns, with its response.
_MOST_TEXT_FEATURES = 200
#: X counts as scaled if more of its features than this have a negative mean and no zeros.
_SHARE_SCALED = 0.25
#: A check that reads columns again does so for this many groups at most.
_MOST_GROUPS_REREAD = 40


class _Warning(NamedTuple):
    """A warning about one ranking. Several targets' warnings on one topic are emitted as one."""

    topic: str
    text: str


class Diagnostics(Step):
    """Warns about each response before scoring, and about each ranking afterwards."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        targets = run.targets
        self._is_filter = run.settings.score.method == "fkf"
        self._text_features = target_encoding.text_features(run.dataset)
        self._most_reread = _MOST_GROUPS_REREAD if isinstance(targets, Groups) else len(targets)
        self._n_compared = 0
        self._is_scaled = False
        if not isinstance(targets, Groups):
            for index in range(len(targets)):
                if message := _about_response(targets[index], run.settings):
                    targets.messages.warn(index, message)

    def __call__(self, rankings: Iterable[Ranking]) -> Iterator[Ranking]:
        messages = self.run.targets.messages
        checks = (
            self._missing_values,
            self._response_among_features,
            self._doubtful_cutoff,
            self._labels_out_of_order,
            self._scaled_expression,
        )
        for ranking in rankings:
            for check in checks:
                if warning := check(ranking.index, ranking.selection):
                    messages.warn(ranking.index, warning.text, warning.topic)
            yield ranking
        messages.flush()

    def _missing_values(self, index: int, selection: Selection) -> _Warning | None:
        tally = self.run.scores.missing
        if not tally.values[index]:
            return None
        missing = self.run.settings.score.missing
        values = counted(int(tally.values[index]), "missing value")
        columns = counted(int(tally.columns[index]), "column")
        fate = "count as lowest" if missing == "lowest" else "are left out"
        text = f"{values} in {columns} {fate} (missing={missing!r})."
        if (empty := self.run.scores.empty).number:
            names = listed(names_at(self.run.dataset.feature_names, np.array(empty.first)))
            text += f" There is no value at all in {counted(empty.number, 'column')} ({names})."
        return _Warning("missing", text)

    def _response_among_features(self, index: int, selection: Selection) -> _Warning | None:
        """Warn if one of the best columns holds the response itself, or a group's indicator."""
        run = self.run
        if not len(selection.positions):
            selection = run.scores.best(index, 1)
        best = selection.scores[0]
        # The filter gives the response its highest possible score, so most runs read nothing here.
        if self._is_filter:
            may_be_response = best >= len(run.targets.sizes(index))
        else:
            may_be_response = run.dataset.matrix.is_in_memory
        if not may_be_response or self._n_compared >= self._most_reread:
            return None
        self._n_compared += 1
        positions = selection.positions[selection.scores == best][:_MOST_COMPARED]
        slicing = run.targets[index].slicing
        responses = [run.targets.paired(index).response]
        if isinstance(run.targets, Groups):
            responses.append(pd.Series(slicing.cells))
        for position, column in zip(positions, run.dataset.features(positions), strict=True):
            if any(_same_values(column[slicing.used], y[slicing.used]) for y in responses):
                (name,) = names_at(run.dataset.feature_names, np.array([position]))
                return _Warning(
                    "response",
                    f"Feature {name!r} holds the response's own values, so it ranks first. Remove "
                    "it from X, or name it in exclude (--exclude).",
                )
        return None

    def _doubtful_cutoff(self, index: int, selection: Selection) -> _Warning | None:
        """Warn if chance, or else the order of tied columns, decides which are the best d."""
        select = self.run.settings.select
        if not self._is_filter or select.fdr is not None:
            return None
        sizes = self.run.targets.sizes(index)
        is_censored = self.run.settings.adjust.event is not None  # A row may lie in several slices.
        if not is_censored and (rare := rare_slices(sizes, self.run.scores.p, selection)):
            slicing = self.run.targets[index].slicing
            return _Warning("rare", about_rare_slices(rare, slicing.n_rows, bool(slicing.classes)))
        has_cutoff = select.rounds == 1 and select.select == "top"  # Else a later step moves it.
        if has_cutoff and (text := _about_large_tie(sizes, selection)):
            return _Warning("tie", text)
        return None

    def _labels_out_of_order(self, index: int, selection: Selection) -> _Warning | None:
        """Warn if a text feature would score far higher with its labels in the response's order."""
        run = self.run
        positions = self._text_features[:_MOST_TEXT_FEATURES]
        if run.settings.score.label_order != "sorted" or not len(positions):
            return None
        names = run.dataset.feature_names
        note = f"Labels count in their sorted order, in {listed(names_at(names, positions[:9]))}."
        run.targets.messages.note(index, note)
        if not self._is_filter or index >= self._most_reread:
            return None
        # More than chance gives: the spread of a statistic is about a third of this.
        margin = sum(max(0.1, math.sqrt(2 / min(sizes))) for sizes in run.targets.sizes(index))
        scores = target_encoding.score_sorted(run.targets, index, positions)["score"]
        encoded = target_encoding.score_encoded(run.targets, index, positions)["score"]
        gaining = np.flatnonzero(encoded > scores + margin)
        if not len(gaining):
            return None
        best = gaining[encoded[gaining].argmax()]
        return _Warning(
            "labels",
            f"The labels of {listed(names_at(names, positions[gaining]))} count in their sorted "
            f"order, which hides their effect: one scores {scores[best]:.3f}, and would score "
            f"{encoded[best]:.3f}. Set label_order to 'response' (--label-order response).",
        )

    def _scaled_expression(self, index: int, selection: Selection) -> _Warning | None:
        """Warn if groups are described by scaled values, though the data has unscaled ones too."""
        run = self.run
        if not (run.dataset.has_raw and isinstance(run.targets, Groups)):
            return None
        if index == 0:  # Scaling concerns every group alike.
            records: Any = run.fields(0) if selection.records is None else selection.records
            is_negative = np.fmin(records["mean"], records["mean_other"]) < 0
            self._is_scaled = np.mean(is_negative & (records["nonzero"] == 1)) > _SHARE_SCALED
        if not self._is_scaled:
            return None
        return _Warning(
            "scaled",
            "X holds scaled values, so every cell counts as nonzero, and fold changes cannot be "
            "found. The data has .raw too: screen that, with layer='raw' (--layer raw).",
        )


def _about_response(target: Target, settings: Settings) -> str | None:
    """Return a warning if a numeric response's slices may miss what it says; else None."""
    options = settings.slice
    response = target.response
    slicing = target.slicing
    if slicing.response_type != "continuous" or response.levels is not None or options.cuts:
        return None
    values, counts = np.unique(response.values[slicing.used], return_counts=True)
    if options.response_type == "auto" and are_codes(values, counts):
        return (
            f"The response holds the whole numbers {values[0]:g} to {values[-1]:g}, and was sliced "
            "as continuous. If they stand for classes, set response_type to 'categorical' "
            "(--response-type categorical); if not, to 'continuous'."
        )
    takes_cuts = settings.score.method == "fkf" and target.marks is None
    if takes_cuts and (cuts := _cuts_beside_mode(values, counts, slicing)):
        return (
            f"{counts.max() / counts.sum():.0%} of the response is {values[counts.argmax()]:g}, so "
            "no scheme tells its other values apart, and a feature that sets only those scores as "
            f"noise. To slice them too, pass cuts=[{', '.join(cuts)}] (--cuts {','.join(cuts)})."
        )
    return None


def _cuts_beside_mode(values: np.ndarray, counts: np.ndarray, slicing: Slicing) -> list[str]:
    """Suggest cuts for a response that is mostly one value, if no scheme cuts through the rest.

    They lie around that value, and at the thirds of the larger side. They are returned as text.
    """
    mode = int(counts.argmax())
    below = np.r_[0, counts.cumsum()]  # The rows below each distinct value.
    sides = [(below[0], below[mode]), (below[mode + 1], below[-1])]
    low, high = max(sides, key=lambda side: side[1] - side[0])
    borders = np.concatenate([np.cumsum(sizes) for sizes in slicing.sizes])
    is_cut = ((borders > low) & (borders < high)).any()
    if 2 * counts[mode] < below[-1] or high - low < 3 * SMALL_SLICE or is_cut:
        return []
    thirds = np.searchsorted(below, low + (high - low) * np.array([1, 2]) / 3)
    room = np.minimum(below[thirds] - low, high - below[thirds])
    inner = thirds[room >= 2 * SMALL_SLICE].tolist() or thirds[:1][room[:1] >= SMALL_SLICE].tolist()
    if not inner:
        return []
    starts = sorted({mode, mode + 1, *inner} - {0, len(values)})
    return [_short_number(values[start - 1].item(), values[start].item()) for start in starts]


def _short_number(above: float, most: float) -> str:
    """Return the shortest spelling of a number that is over `above` and at most `most`."""
    spellings = (
        f"{value:.{digits}g}" for digits in range(1, 17) for value in (most, above / 2 + most / 2)
    )
    return next((text for text in spellings if above < float(text) <= most), repr(most))


def _same_values(first: pd.Series, second: pd.Series) -> bool:
    if first.dtype.kind not in "biuf" or second.dtype.kind not in "biuf":
        return first.tolist() == second.tolist()
    x, y = (column.to_numpy(np.float64, na_value=np.nan) for column in (first, second))
    return np.allclose(x, y, rtol=1e-6, atol=0)  # The matrix may hold them as float32.


def _about_large_tie(sizes: Sizes, selection: Selection) -> str | None:
    """Return a warning if many columns that tie at the cut-off were not kept; else None."""
    d = len(selection.positions)
    tied = selection.tied
    cutoff = selection.scores[-1]
    is_saturated = cutoff == len(sizes)
    if not (is_saturated or tied > max(_LARGE_TIE, 2 * d)):
        return None
    n_kept = np.count_nonzero(selection.scores == cutoff)
    if tied - n_kept < SMALL_SLICE:
        return None
    cause = (
        f"{tied:,} columns tie at the cut-off, with a score of {cutoff:.4g}, so their order in the "
        f"data decides which {n_kept:,} are kept."
    )
    remedy = f"d={d - n_kept + tied} (-d) keeps them all"
    if not is_saturated:
        return f"{cause} {remedy}."
    return (
        f"{cause} No score can be higher: slices this small or this many often lie wholly apart. "
        f"Method 'smooth' (--method smooth) weighs every slice. Method 'dcs' (--method dcs) also "
        f"weighs how far, and {remedy}."
    )
