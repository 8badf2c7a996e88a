"""Pictures of every feature's score or p-value."""

import re
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import printable
from fkf_dask.plots.style import BLUE, GREY, POINTS, RED, axes_for
from fkf_dask.result.single import ScreeningResult, every_score, more_of


def plot_ranks(result: ScreeningResult, ax: Any = None) -> Any:
    """Score against rank, with the cut-off."""
    if "rounds" in result.run:
        return _plot_rounds(result, axes_for(ax))
    ax, d = axes_for(ax), len(result.selected)
    known = result.to_frame()["score"].to_numpy() if result.scores is None else result.scores
    ranks = np.unique(np.r_[np.geomspace(1, len(known), POINTS).round(), max(d, 1)].astype(int))
    scores = np.sort(known)[len(known) - ranks]
    ax.plot(ranks, scores, color=GREY)
    if d:
        ax.plot(ranks[ranks <= d], scores[ranks <= d], ".-", color=BLUE, label="selected")
        ax.axvline(d, color=RED, linestyle="--", linewidth=1, label=f"cut-off: {d:,} kept")
        ax.legend(frameon=False)
    ax.set(xscale="log", xlabel="Rank", ylabel="Score", title="Score by rank")
    return ax


def _plot_rounds(result: ScreeningResult, ax: Any) -> Any:
    """The selection has no one cut-off, so each round's features are drawn apart."""
    for round, own in result.to_frame().head(POINTS).groupby("round"):
        ax.plot(own["rank"], own["round_score"], "o", markersize=4, label=f"round {round}")
    ax.legend(frameon=False)
    ax.set(xscale="log", xlabel="Rank", ylabel="Score in its round", title="Score by rank")
    return ax


def plot_positions(result: ScreeningResult, ax: Any = None) -> Any:
    """Score along column position. With many columns, each stroke spans a bin's scores."""
    scores, ax = every_score(result, "The plot by position"), axes_for(ax)
    if len(scores) <= POINTS:
        ax.plot(scores, ".", color=GREY, markersize=3)
    else:
        starts = np.linspace(0, len(scores), POINTS, endpoint=False).astype(int)
        lows, highs = (ufunc.reduceat(scores, starts) for ufunc in (np.minimum, np.maximum))
        ax.vlines(starts, lows, highs, color=GREY, linewidth=0.6)
    if len(shown := result.selected[:POINTS]):
        ax.plot(shown, scores[shown], ".", color=BLUE)
    if len(shown) and "rounds" not in result.run:
        ax.axhline(scores[result.selected[-1]], color=RED, linestyle="--", linewidth=1)
    ax.set(xlabel="Column position", ylabel="Score", title="Score by position")
    return ax


def plot_qq(result: ScreeningResult, ax: Any = None) -> Any:
    """The p-values against those that chance would give. Null columns lie on or under the line."""
    if result.pvalues is None:
        raise InputError("This result has no p-values. Screen again with fdr or pvalues.")
    ax, p = axes_for(ax), len(result.pvalues)
    ranks = np.unique(np.geomspace(1, p, POINTS).round().astype(int))
    expected = -np.log10(ranks / (p + 1))
    ax.plot([0, expected[0]], [0, expected[0]], color=RED, linestyle="--", linewidth=1)
    ax.plot(expected, -np.log10(np.sort(result.pvalues)[ranks - 1]), ".", color=BLUE, markersize=4)
    ax.set(xlabel="Expected -log10 p", ylabel="Observed -log10 p", title="QQ plot")
    return ax


def plot_manhattan(result: ScreeningResult, ax: Any = None) -> Any:
    """Each variant's p-value, or else its score, by chromosome and position."""
    scores = every_score(result, "A Manhattan plot")
    if "chromosome" not in (loci := more_of(result).by_feature):
        raise InputError("A Manhattan plot needs PLINK or VCF Zarr input. Use plot_positions.")
    ax, heights = axes_for(ax), scores if result.pvalues is None else -np.log10(result.pvalues)
    x, numbers, names, borders = _along_genome(loci["chromosome"], loci["position"])
    # One point stands for all that would be drawn on the same spot.
    rows = (heights * (POINTS / 4 / (heights.max() or 1))).astype(np.int64)
    spots = (x * (POINTS / 2 / borders[-1])).astype(np.int64) * POINTS + rows
    shown = np.unique(2 * spots + numbers % 2, return_index=True)[1]
    for turn, colour in enumerate((GREY, "#52606d")):
        own = shown[numbers[shown] % 2 == turn]
        ax.plot(x[own], heights[own], ".", color=colour, markersize=3)
    ax.plot(x[best := result.selected[:POINTS]], heights[best], ".", color=BLUE)
    cut = result.options.get("fdr") or (result.pvalues is None and "rounds" not in result.run)
    if len(best) and cut:
        ax.axhline(heights[result.selected].min(), color=RED, linestyle="--", linewidth=1)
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
