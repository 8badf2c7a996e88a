"""Plots of every feature's score or p-value: by rank, by position, QQ and Manhattan."""

import re
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, clipped
from fkf_dask.base.messages import printable
from fkf_dask.plots.style import BLUE, DARK_GREY, GREY, POINTS, RED, axes_for
from fkf_dask.result.single import (
    ScreeningResult,
    every_score,
    extra_columns_of,
    table_at,
    was_reselected,
)

_MOST_UPRIGHT_LABELS = 8
_GENOME_WIDE = 5e-8  # The usual threshold of a genome-wide association study.
_MOST_HITS = 6
_ROOM_FOR_A_LABEL = 0.12  # Of the x axis.


def plot_ranks(result: ScreeningResult, ax: Any = None) -> Any:
    """Plot each feature's score against its rank, and mark the selection's cut-off.

    A selection that the scores alone do not give has no cut-off. Only the selected features are
    then drawn, by their round or by the reason that they were selected.

    Parameters
    ----------
    result : ScreeningResult
        If it was made with `top_only`, only the selected features are drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If Matplotlib is not installed.
    """
    ax = axes_for(ax)
    if "rounds" in result.run:
        return _plot_selected(result, ax, "round", "round_score", "Score in its round")
    if "reason" in extra_columns_of(result).listed:
        return _plot_selected(result, ax, "reason", "score", "Score")
    d = len(result.selected)
    known = result.to_frame()["score"].to_numpy() if result.scores is None else result.scores
    # Ranks evenly spaced on the log axis, and the cut-off's.
    ranks = np.unique(np.r_[np.geomspace(1, len(known), POINTS).round(), max(d, 1)].astype(int))
    scores = np.sort(known)[len(known) - ranks]
    ax.plot(ranks, scores, color=GREY)
    if d:
        ax.plot(ranks[ranks <= d], scores[ranks <= d], ".-", color=BLUE, label="selected")
        ax.axvline(d, color=RED, linestyle="--", linewidth=1, label=f"cut-off: {d:,} kept")
        ax.legend(frameon=False)
    ax.set(xscale="log", xlabel="Rank", ylabel="Score", title="Score by rank")
    return ax


def _plot_selected(result: ScreeningResult, ax: Any, by: str, score: str, label: str) -> Any:
    """Plot the table's column `score` against rank, with a series for each value of column `by`."""
    for value, rows in result.to_frame().head(POINTS).groupby(by):
        ax.plot(rows["rank"], rows[score], "o", markersize=4, label=f"{by} {value}")
    ax.legend(frameon=False)
    ax.set(xscale="log", xlabel="Rank", ylabel=label, title="Score by rank")
    return ax


def plot_positions(result: ScreeningResult, ax: Any = None) -> Any:
    """Plot each feature's score against its column position, with the selected ones highlighted.

    More than 2,000 columns are binned, and a stroke spans each bin's lowest to highest score.

    Parameters
    ----------
    result : ScreeningResult
        A result that has every score.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the result was made with `top_only`, or Matplotlib is not installed.
    """
    scores = every_score(result, "The plot by position")
    ax = axes_for(ax)
    if len(scores) <= POINTS:
        ax.plot(scores, ".", color=GREY, markersize=3)
    else:
        starts = np.linspace(0, len(scores), POINTS, endpoint=False).astype(int)
        lows = np.minimum.reduceat(scores, starts)
        highs = np.maximum.reduceat(scores, starts)
        ax.vlines(starts, lows, highs, color=GREY, linewidth=0.6)
    best = result.selected[:POINTS]
    if len(best):
        ax.plot(best, scores[best], ".", color=BLUE)
        if not was_reselected(result):
            ax.axhline(scores[result.selected[-1]], color=RED, linestyle="--", linewidth=1)
    ax.set(xlabel="Column position", ylabel="Score", title="Score by position")
    return ax


def plot_qq(result: ScreeningResult, ax: Any = None) -> Any:
    """Draw a QQ plot of the p-values against those that chance would give, both as -log10.

    Columns that are unrelated to the response lie on or under the diagonal. The plot gives λ, the
    genomic inflation factor: it is over 1 if the median p-value is under a half.

    Parameters
    ----------
    result : ScreeningResult
        A result made with `fdr` or `pvalues`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the result has no p-values, or Matplotlib is not installed.
    """
    if result.pvalues is None:
        raise InputError("This result has no p-values. Screen again with fdr or pvalues.")
    ax = axes_for(ax)
    p = len(result.pvalues)
    ranks = np.unique(np.geomspace(1, p, POINTS).round().astype(int))
    expected = -np.log10(ranks / (p + 1))
    observed = -np.log10(np.sort(result.pvalues)[ranks - 1])
    ax.plot([0, expected[0]], [0, expected[0]], color=RED, linestyle="--", linewidth=1)
    ax.plot(expected, observed, ".", color=BLUE, markersize=4)
    quantile = NormalDist().inv_cdf
    inflation = (quantile(np.median(result.pvalues) / 2) / quantile(0.25)) ** 2
    ax.text(0.04, 0.92, f"λ = {inflation:.2f}", transform=ax.transAxes)
    ax.set(xlabel="Expected -log10 p", ylabel="Observed -log10 p", title="QQ plot")
    return ax


def plot_manhattan(result: ScreeningResult, ax: Any = None) -> Any:
    """Draw a Manhattan plot: each variant's -log10 p-value, or else its score, along the genome.

    The best hit of each of the highest peaks is named. With p-values, a line marks 5e-8.

    Parameters
    ----------
    result : ScreeningResult
        A result for PLINK or VCF Zarr input, which gives each variant's chromosome and position.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the result has no chromosomes or was made with `top_only`, or if Matplotlib is not
        installed.
    """
    scores = every_score(result, "A Manhattan plot")
    loci = extra_columns_of(result).by_feature
    if "chromosome" not in loci:
        raise InputError("A Manhattan plot needs PLINK or VCF Zarr input. Use plot_positions.")
    ax = axes_for(ax)
    heights = scores if result.pvalues is None else -np.log10(result.pvalues)
    x, chromosomes, names, borders = _genome_axis(loci["chromosome"], loci["position"])

    # One point of each shade stands for all that would be drawn on the same spot of a fine grid.
    grid_rows = (heights * (POINTS / 4 / (heights.max() or 1))).astype(np.int64)
    spots = (x * (POINTS / 2 / borders[-1])).astype(np.int64) * POINTS + grid_rows
    _, drawn = np.unique(2 * spots + chromosomes % 2, return_index=True)
    for parity, colour in enumerate((GREY, DARK_GREY)):
        variants = drawn[chromosomes[drawn] % 2 == parity]
        ax.plot(x[variants], heights[variants], ".", color=colour, markersize=3)
    best = result.selected[:POINTS]
    ax.plot(x[best], heights[best], ".", color=BLUE)
    # The line is drawn only if the selection was made by the measure on the y axis.
    by_score = result.pvalues is None
    if len(best) and (result.options.get("fdr") or by_score) and not was_reselected(result):
        ax.axhline(heights[result.selected].min(), color=RED, linestyle="--", linewidth=1)
    if result.pvalues is not None:
        ax.axhline(-np.log10(_GENOME_WIDE), color=DARK_GREY, linestyle=":", label="p = 5e-8")
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize="x-small",
            borderaxespad=0,
        )
    _name_hits(ax, result, x, heights, _ROOM_FOR_A_LABEL * borders[-1])

    labelled = np.flatnonzero(np.diff(borders) > borders[-1] / 80)  # Wide enough for a label.
    labels = [printable(names[index])[:12] for index in labelled]
    rotation = 90 if len(labelled) > _MOST_UPRIGHT_LABELS else 0
    style = {"fontsize": "x-small", "parse_math": False, "rotation": rotation}
    ax.set_xticks((borders[labelled] + borders[labelled + 1]) / 2, labels, **style)
    measure = "Score" if result.pvalues is None else "-log10 p"
    ax.set(xlabel="Chromosome", ylabel=measure, title="Manhattan plot")
    return ax


def _name_hits(
    ax: Any, result: ScreeningResult, x: np.ndarray, heights: np.ndarray, room: float
) -> None:
    """Name the highest selected variants, but none that lies within `room` of a higher one."""
    left = result.selected[np.argsort(-heights[result.selected], kind="stable")]
    hits: list[int] = []
    while len(left) and len(hits) < _MOST_HITS:
        hits.append(left[0])
        left = left[np.abs(x[left] - x[left[0]]) > room]
    style = {
        "textcoords": "offset points",
        "ha": "center",
        "fontsize": "x-small",
        "parse_math": False,
    }
    for hit, name in zip(hits, table_at(result, np.array(hits, np.intp))["name"], strict=True):
        ax.annotate(clipped(printable(name), 16), (x[hit], heights[hit]), (0, 4), **style)
    ax.margins(y=0.08)


class _GenomeAxis(NamedTuple):
    """The x axis of a Manhattan plot, on which the chromosomes lie end to end."""

    x: np.ndarray  # Each variant's place on the axis.
    chromosomes: np.ndarray  # Each variant's chromosome, as an index into `names`.
    names: list[str]  # Of the chromosomes, from left to right.
    borders: np.ndarray  # Where each chromosome starts, and then where the last one ends.


def _genome_axis(chromosomes: np.ndarray, positions: np.ndarray) -> _GenomeAxis:
    """Place variants on one axis, given each one's chromosome name and position in it.

    The chromosomes come in natural order, so 2 is before 10, with a small gap between them.
    """
    run_starts = np.flatnonzero(np.r_[True, chromosomes[1:] != chromosomes[:-1]])
    run_names = chromosomes[run_starts].tolist()
    run_lengths = np.diff(run_starts, append=len(positions))
    names = sorted(set(run_names), key=_natural_key)
    indices = np.repeat(pd.Index(names).get_indexer(run_names), run_lengths)
    spans = pd.Series(positions, dtype=float).groupby(indices).agg(["min", "max"]).to_numpy()
    widths = spans[:, 1] - spans[:, 0] + 1
    gap = widths.sum() / (100 + 5 * len(names))
    borders = np.r_[0, np.cumsum(widths + gap)]
    offsets = borders[:-1] + gap / 2 - spans[:, 0]
    return _GenomeAxis(positions + offsets[indices], indices, names, borders)


def _natural_key(name: str) -> str:
    """Return `name` with its numbers padded with zeros, so that "chr2" sorts before "chr10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)
