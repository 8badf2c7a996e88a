"""Pictures of a result. Each function draws on `ax`, or on a new figure, and returns the axes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.errors import InputError, require, suggestion
from fkf_dask.kernels.ranking import top
from fkf_dask.kernels.values import as_numbers
from fkf_dask.messages import printable
from fkf_dask.result import ScreeningResult, every_score, more_of, rows_of

__all__ = ["plot_feature", "plot_manhattan", "plot_positions", "plot_qq", "plot_ranks"]

_POINTS = 2000
_MOST_CURVES = 12
_GREY, _BLUE, _RED = "#9aa5b1", "#1f5fa8", "#c2410c"


def _axes(ax: Any) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plots", "Plotting").subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_ranks(result: ScreeningResult, ax: Any = None) -> Any:
    """Score against rank, with the cut-off."""
    ax, d = _axes(ax), len(result.selected)
    known = result.to_frame()["score"].to_numpy() if result.scores is None else result.scores
    ranks = np.unique(np.r_[np.geomspace(1, len(known), _POINTS).round(), max(d, 1)].astype(int))
    scores = np.sort(known)[len(known) - ranks]
    ax.plot(ranks, scores, color=_GREY)
    if d:
        ax.plot(ranks[ranks <= d], scores[ranks <= d], ".-", color=_BLUE, label="selected")
        ax.axvline(d, color=_RED, linestyle="--", linewidth=1, label=f"cut-off: {d:,} kept")
        ax.legend(frameon=False)
    ax.set(xscale="log", xlabel="Rank", ylabel="Score", title="Score by rank")
    return ax


def plot_positions(result: ScreeningResult, ax: Any = None) -> Any:
    """Score along column position. With many columns, each stroke spans a bin's scores."""
    scores, ax = every_score(result, "The plot by position"), _axes(ax)
    if len(scores) <= _POINTS:
        ax.plot(scores, ".", color=_GREY, markersize=3)
    else:
        starts = np.linspace(0, len(scores), _POINTS, endpoint=False).astype(int)
        lows, highs = (ufunc.reduceat(scores, starts) for ufunc in (np.minimum, np.maximum))
        ax.vlines(starts, lows, highs, color=_GREY, linewidth=0.6)
    if len(shown := result.selected[:_POINTS]):
        ax.plot(shown, scores[shown], ".", color=_BLUE)
        ax.axhline(scores[result.selected[-1]], color=_RED, linestyle="--", linewidth=1)
    ax.set(xlabel="Column position", ylabel="Score", title="Score by position")
    return ax


def plot_qq(result: ScreeningResult, ax: Any = None) -> Any:
    """The p-values against those that chance would give. Null columns lie on or under the line."""
    if result.pvalues is None:
        raise InputError("This result has no p-values. Screen again with fdr or pvalues.")
    ax, p = _axes(ax), len(result.pvalues)
    ranks = np.unique(np.geomspace(1, p, _POINTS).round().astype(int))
    expected = -np.log10(ranks / (p + 1))
    ax.plot([0, expected[0]], [0, expected[0]], color=_RED, linestyle="--", linewidth=1)
    ax.plot(expected, -np.log10(np.sort(result.pvalues)[ranks - 1]), ".", color=_BLUE, markersize=4)
    ax.set(xlabel="Expected -log10 p", ylabel="Observed -log10 p", title="QQ plot")
    return ax


def plot_manhattan(result: ScreeningResult, ax: Any = None) -> Any:
    """Each variant's p-value, or else its score, by chromosome and position."""
    scores = every_score(result, "A Manhattan plot")
    if "chromosome" not in (loci := more_of(result).by_feature):
        raise InputError("A Manhattan plot needs PLINK or VCF Zarr input. Use plot_positions.")
    ax, heights = _axes(ax), scores if result.pvalues is None else -np.log10(result.pvalues)
    x, numbers, names, borders = _along_genome(loci["chromosome"], loci["position"])
    # One point stands for all that would be drawn on the same spot.
    rows = (heights * (_POINTS / 4 / (heights.max() or 1))).astype(np.int64)
    spots = (x * (_POINTS / 2 / borders[-1])).astype(np.int64) * _POINTS + rows
    shown = np.unique(2 * spots + numbers % 2, return_index=True)[1]
    for turn, colour in enumerate((_GREY, "#52606d")):
        own = shown[numbers[shown] % 2 == turn]
        ax.plot(x[own], heights[own], ".", color=colour, markersize=3)
    ax.plot(x[best := result.selected[:_POINTS]], heights[best], ".", color=_BLUE)
    if len(best) and (result.pvalues is None or result.options.get("fdr")):
        ax.axhline(heights[result.selected].min(), color=_RED, linestyle="--", linewidth=1)
    wide = np.flatnonzero(np.diff(borders) > borders[-1] / 80)
    labels = [printable(names[at])[:12] for at in wide]
    style = {"fontsize": "x-small", "parse_math": False, "rotation": 90 * (len(wide) > 8)}
    ax.set_xticks((borders[wide] + borders[wide + 1]) / 2, labels, **style)
    measure = "Score" if result.pvalues is None else "-log10 p"
    ax.set(xlabel="Chromosome", ylabel=measure, title="Manhattan plot")
    return ax


def _along_genome(
    chromosomes: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str], np.ndarray]:
    """Each variant's place on the axis and its chromosome's number; their names and borders."""
    starts = np.flatnonzero(np.r_[True, chromosomes[1:] != chromosomes[:-1]])
    runs = chromosomes[starts].tolist()
    names = sorted(set(runs), key=lambda name: re.sub(r"\d+", lambda m: m[0].zfill(20), name))
    numbers = np.repeat(pd.Index(names).get_indexer(runs), np.diff(starts, append=len(positions)))
    spans = pd.Series(positions, dtype=float).groupby(numbers).agg(["min", "max"]).to_numpy()
    widths = spans[:, 1] - spans[:, 0] + 1
    borders = np.r_[0, np.cumsum(widths + (gap := widths.sum() / (100 + 5 * len(names))))]
    return positions + (borders[:-1] + gap / 2 - spans[:, 0])[numbers], numbers, names, borders


def plot_feature(
    result: ScreeningResult,
    feature: int | str | None = None,
    values: Any = None,
    *,
    scheme: int | None = None,
    ax: Any = None,
) -> Any:
    """One feature's distribution function in each slice, with the largest gap marked.

    Parameters
    ----------
    feature : position or name; by default the best one
    values : array-like, optional
        The feature's value in every row of the data. The result has those of its best few.
    scheme : int, optional
        By default the scheme with the largest gap.
    """
    position, slicing = _position(result, feature), result.slicing
    if len(slicing.sizes[0]) < 2:
        raise InputError("This result's method does not slice the response. Use method 'fkf'.")
    if scheme is not None and scheme not in range(len(slicing.sizes)):
        raise InputError(f"scheme must be from 0 to {len(slicing.sizes) - 1}, not {scheme!r}.")
    values, omit = _values(result, position, values), result.options.get("missing") == "omit"
    schemes = range(len(slicing.sizes)) if scheme is None else [scheme]
    gaps = {k: _largest_gap(values, slicing.labels(k), omit) for k in schemes}
    scheme = max(gaps, key=lambda k: gaps[k][0])
    gap, where, low, pair = gaps[scheme]
    ax, labels, count = _axes(ax), slicing.labels(scheme), len(slicing.sizes[scheme])
    finite = np.sort(values[np.isfinite(values) & slicing.used])
    span = np.quantile(finite, [0.01, 0.99]) if len(finite) else np.array([0.0, 1.0])
    where = where if np.isfinite(where) else span[int(where > 0)]
    span = np.array([min(span[0], where), max(span[1], where)])
    span += np.array([-0.04, 0.04]) * (np.ptp(span) or 1)
    grid = np.unique(np.r_[span, where, finite[:: max(1, len(finite) // _POINTS)]])
    colours = require("matplotlib", "plots", "Plotting").colormaps["viridis"]
    for label in range(count) if count <= _MOST_CURVES else sorted(set(pair)):
        style = {
            "color": colours(0.9 * label / (count - 1)),
            "linewidth": 1.8 if label in pair else 1,
        }
        curve = _function(values[labels == label], grid, omit)
        ax.step(grid, curve, where="post", label=_slice_name(result, scheme, label), **style)
    ax.plot(
        [where, where], [low, low + gap], color=_RED, linewidth=2.5, label=f"largest gap: {gap:.3f}"
    )
    ax.set(xlim=span, ylim=(-0.02, 1.02), xlabel="Value", ylabel="Share of the slice at or below")
    name, score = rows_of(result, np.array([position])).loc[0, ["name", "score"]]
    ax.set_title(f"{printable(name)[:60]} (score {score:.3f})", parse_math=False)
    for text in ax.legend(frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)
    return ax


def _position(result: ScreeningResult, feature: int | str | None) -> int:
    if result.scores is None:
        known = result.selected_names if isinstance(feature, str) else result.selected.tolist()
        if feature is not None and feature not in known:
            every_score(result, "A feature that was not selected")
        return int(result.selected[0 if feature is None else known.index(feature)])  # type: ignore[arg-type]
    if feature is None:
        return int(top(result.scores, 1)[0])
    if not isinstance(feature, str):
        if feature not in range(len(result.scores)):
            raise InputError(f"feature must be a name, or a position below {len(result.scores):,}.")
        return int(feature)
    if result.feature_names is None and feature[1:].isdecimal():
        return _position(result, int(feature[1:]))
    names = np.array([], str) if result.feature_names is None else result.feature_names
    if len(found := np.flatnonzero(names == feature)) != 1:
        hint = "Give its position." if len(found) else suggestion(feature, names)
        raise InputError(f"{len(found)} features are named {feature!r}. {hint}")
    return int(found[0])


def _values(result: ScreeningResult, position: int, given: Any) -> np.ndarray:
    if given is not None:
        values = as_numbers(np.asarray(given).reshape(-1)).astype(float)
        if len(values) != len(result.slicing.used):
            raise InputError(
                f"values must have one entry for each of {len(result.slicing.used):,} rows."
            )
        return values
    kept = (
        [] if result.top_values is None else result.selected[: result.top_values.shape[1]].tolist()
    )
    if result.top_values is None or position not in kept:
        raise InputError(
            "The result lacks this feature's values. Pass values, or screen with keep_top."
        )
    return result.top_values[:, kept.index(position)]


def _function(values: np.ndarray, points: np.ndarray, omit: bool) -> np.ndarray:
    """The distribution function at `points`, where NaN stands for the point below all others."""
    seen = np.sort(values[~np.isnan(values)])
    below = 0 if omit else len(values) - len(seen)
    counts = below + np.where(np.isnan(points), 0, np.searchsorted(seen, points, "right"))
    return counts / (below + len(seen)) if below + len(seen) else np.full(len(points), np.nan)


def _largest_gap(
    values: np.ndarray, labels: np.ndarray, omit: bool
) -> tuple[float, float, float, list[int]]:
    """Its size, its place, the lower function's height there, and the two slices."""
    points = np.unique(values[labels >= 0])
    slices = [values[labels == label] for label in range(labels.max() + 1)]
    high, low = np.zeros(len(points)), np.ones(len(points))
    for own in slices:
        function = _function(own, points, omit)
        high, low = np.fmax(high, function), np.fmin(low, function)
    at = int(np.argmax(high - low))
    there = np.array([_function(own, points[at : at + 1], omit)[0] for own in slices])
    pair = [int(np.argmax(there == height)) for height in (high[at], low[at])]
    return max(0.0, high[at] - low[at]), points[at], low[at], pair


def _slice_name(result: ScreeningResult, scheme: int, label: int) -> str:
    slicing = result.slicing
    if slicing.classes is not None or slicing.cuts is None:
        return f"y = {printable(str((slicing.classes or ())[label]))[:30]}"
    cuts = [
        f"{c:.4g}" if isinstance(c, float) else printable(str(c))[:30] for c in slicing.cuts[scheme]
    ]
    if label == 0:
        return f"y < {cuts[0]}"
    return f"y ≥ {cuts[-1]}" if label == len(cuts) else f"{cuts[label - 1]} ≤ y < {cuts[label]}"
