"""Warnings about a run whose scores are exact, but may not mean what its user thinks.

Each names its cause and an option that helps. Each must stay rare, or nobody will read them.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from fkf_dask.base.errors import counted, listed
from fkf_dask.base.messages import note, warn
from fkf_dask.base.options import Settings
from fkf_dask.data.dataset import Dataset
from fkf_dask.data.names import names_at
from fkf_dask.execution.collectors import Collector, Selection
from fkf_dask.inputs.loading import Paired
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.screening import target_encoding
from fkf_dask.slicing.response import Response
from fkf_dask.slicing.schemes import SMALL_SLICE, Slicing, are_codes

_LARGE_TIE = 20
_RARE_SLICE = 30
_MOST_LOOKED_AT = 16
_MOST_TEXT_FEATURES = 200


def about_response(response: Response, slicing: Slicing, settings: Settings) -> None:
    """Before any scoring: what the slices may not capture."""
    options = settings.slice
    if slicing.response_type != "continuous" or response.levels is not None or options.cuts:
        return
    values, counts = np.unique(response.values[slicing.used], return_counts=True)
    plain = settings.score.method == "fkf" and not settings.adjust.changed()
    if options.response_type == "auto" and are_codes(values, counts):
        warn(
            f"The response holds the whole numbers {values[0]:g} to {values[-1]:g}, and was sliced "
            "as continuous. If they stand for classes, set response_type to 'categorical' "
            "(--response-type categorical); if not, to 'continuous'."
        )
    elif plain and (cuts := _cuts_beside_mode(values, counts, slicing)):
        warn(
            f"{counts.max() / counts.sum():.0%} of the response is {values[counts.argmax()]:g}, so "
            "no scheme tells its other values apart, and a feature that sets only those scores as "
            f"noise. To slice them too, pass cuts=[{', '.join(cuts)}] (--cuts {','.join(cuts)})."
        )


def _cuts_beside_mode(values: np.ndarray, counts: np.ndarray, slicing: Slicing) -> list[str]:
    """Cuts around the commonest value and through the rest, if no scheme cuts through the rest."""
    mode, ends = int(counts.argmax()), np.r_[0, counts.cumsum()]
    sides = [(0, mode), (mode + 1, len(values))]
    low, high = max(sides, key=lambda side: ends[side[1]] - ends[side[0]])
    borders = np.concatenate([np.cumsum(sizes) for sizes in slicing.sizes])
    rest = ends[high] - ends[low]
    if (
        2 * counts[mode] < ends[-1]
        or rest < 3 * SMALL_SLICE
        or ((borders > ends[low]) & (borders < ends[high])).any()
    ):
        return []
    inner = np.searchsorted(ends, ends[low] + rest * np.array([1, 2]) / 3)
    inner = [
        at for at in inner if min(ends[at] - ends[low], ends[high] - ends[at]) >= 2 * SMALL_SLICE
    ] or [at for at in inner[:1] if min(ends[at] - ends[low], ends[high] - ends[at]) >= SMALL_SLICE]
    starts = sorted({mode, mode + 1, *inner} - {0, len(values)}) if inner else []
    return [_short_number(values[at - 1].item(), values[at].item()) for at in starts]


def _short_number(above: float, most: float) -> str:
    """The shortest spelling of a number in this range."""
    spellings = (
        f"{value:.{digits}g}" for digits in range(1, 17) for value in (most, above / 2 + most / 2)
    )
    return next((text for text in spellings if above < float(text) <= most), repr(most))


def about_ranking(
    paired: Paired,
    slicing: Slicing,
    found: Collector,
    kept: Selection,
    settings: Settings,
) -> None:
    about_missing(found.missing_values, found.missing_columns, settings)
    fused = settings.score.method == "fkf"
    for message in _response_among_features(
        paired, slicing, kept if len(kept.scores) else found.best(1), fused
    ):
        warn(message)
    if fused and settings.select.fdr is None:
        messages = _rare_slice(slicing, found.p, kept)
        if not messages and settings.select.rounds == 1:  # Later rounds move the cut-off.
            messages = _large_tie(slicing, kept)
        for message in messages:
            warn(message)
    if settings.score.label_order == "sorted":
        for message in _labels_out_of_order(paired.dataset, slicing, found.scorer, settings):
            warn(message)


def about_missing(values: int, columns: int, settings: Settings) -> None:
    if values:
        missing = settings.score.missing
        warn(
            f"{counted(values, 'missing value')} in {counted(columns, 'column')} "
            f"{'count as lowest' if missing == 'lowest' else 'are left out'} (missing={missing!r})."
        )


def _response_among_features(
    paired: Paired, slicing: Slicing, kept: Selection, fused: bool
) -> Iterator[str]:
    # The response's own score is the highest possible, so most runs read nothing here.
    best = kept.scores[0]
    if best < len(slicing.sizes) if fused else not paired.dataset.matrix.is_in_memory:
        return
    positions = kept.positions[kept.scores == best][:_MOST_LOOKED_AT]
    wanted = paired.response[slicing.used]
    for at, column in zip(positions, paired.dataset.features(positions), strict=True):
        if _same_values(column[slicing.used], wanted):
            (name,) = names_at(paired.dataset.feature_names, np.array([at]))
            yield (
                f"Feature {name!r} holds the response's own values, so it ranks first. Remove it "
                "from X, or name it in exclude (--exclude)."
            )
            return


def _same_values(first: pd.Series, second: pd.Series) -> bool:
    if first.dtype.kind not in "biuf" or second.dtype.kind not in "biuf":
        return first.tolist() == second.tolist()
    ours, theirs = (column.to_numpy(np.float64, na_value=np.nan) for column in (first, second))
    return np.allclose(ours, theirs, rtol=1e-6, atol=0)  # The matrix may hold them as float32.


def _rare_slice(slicing: Slicing, p: int, kept: Selection) -> list[str]:
    """A small slice's distribution function strays far by chance, in some of many columns."""
    sizes = min((sorted(sizes) for sizes in slicing.sizes), key=min)
    rare = [size for size in sizes if size < min(_RARE_SLICE, sizes[-2] / 10)]
    if not rare or rare[0] < SMALL_SLICE:  # Slicing has warned of a smaller one.
        return []
    by_chance = len(slicing.sizes) * math.sqrt(math.log(20 * p) / (2 * rare[0]))
    if kept.scores[-1] > by_chance:
        return []
    what, fate = ("class", "leave out") if slicing.classes else ("slice", "merge")
    return [
        f"The smallest {what} has {rare[0]} of {slicing.n_rows:,} rows, so chance alone can give "
        f"scores as high as those selected. To {fate} any so rare, set min_slice_size to "
        f"{rare[-1] + 1} (--min-slice-size {rare[-1] + 1})."
    ]


def _large_tie(slicing: Slicing, best: Selection) -> list[str]:
    selected, cutoff = best.positions, best.scores[-1]
    tied, kept = best.tied, np.count_nonzero(best.scores == cutoff)
    saturated = cutoff == len(slicing.sizes)
    if tied - kept < SMALL_SLICE or not (saturated or tied > max(_LARGE_TIE, 2 * len(selected))):
        return []
    start = (
        f"{tied:,} columns tie at the cut-off, with a score of {cutoff:.4g}, so their order in the "
        f"data decides which {kept:,} are kept. "
    )
    whole = f"d={len(selected) - kept + tied} (-d) keeps them all"
    if not saturated:
        return [f"{start}{whole}."]
    return [
        f"{start}No score can be higher: slices this small or this many often lie wholly apart. "
        f"Method 'dcs' (--method dcs) also weighs how far, and {whole}."
    ]


def _labels_out_of_order(
    dataset: Dataset, slicing: Slicing, scorer: BlockScorer, settings: Settings
) -> Iterator[str]:
    if not len(positions := target_encoding.text_features(dataset)):
        return
    note(
        "Labels count in their sorted order, in "
        f"{listed(names_at(dataset.feature_names, positions[:9]))}."
    )
    if settings.score.method != "fkf":
        return
    # More than chance gives: the spread of a statistic is about a third of this.
    margin = sum(max(0.1, math.sqrt(2 / min(sizes))) for sizes in slicing.sizes)
    positions = positions[:_MOST_TEXT_FEATURES]
    tried = target_encoding.rescored(dataset, positions, slicing, scorer, settings.select.seed)
    scores = dict(
        zip(positions.tolist(), target_encoding.as_sorted(dataset, positions, scorer), strict=True)
    )
    gains = {
        at: float(record["score"][0])
        for at, record in tried
        if record["score"][0] > scores[at] + margin
    }
    if gains:
        best = max(gains, key=lambda at: gains[at])
        yield (
            f"The labels of {listed(names_at(dataset.feature_names, np.array(list(gains))))} count "
            f"in their sorted order, which hides their effect: one scores {scores[best]:.3f}, and "
            f"would score {gains[best]:.3f}. Set label_order to 'response' (--label-order "
            "response)."
        )
