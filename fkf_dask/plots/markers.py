"""The dot plot of each group's best markers."""

from itertools import pairwise
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, clipped
from fkf_dask.base.messages import printable
from fkf_dask.plots.style import DARK_GREY, axes_for
from fkf_dask.result.multiple import ScreeningResults
from fkf_dask.result.single import every_score, extra_column, table_at

MOST_GROUPS = 40
_MOST_MARKERS_UNDER_LEVEL_LABELS = 15
_LARGEST_DOT = 90  # Its area, in square points.


def plot_markers(results: ScreeningResults, n: int = 3, ax: Any = None) -> Any:
    """Draw a dot plot of each group's best markers, the features that set it apart.

    There is a row for each of the first 40 groups, and a column for each marker. A dot's size is
    the group's share of values other than zero. Its shade is the group's mean, scaled from the
    marker's lowest mean to its highest. A bracket above each group's markers names it.

    Parameters
    ----------
    results : ScreeningResults
        The results of `screen_groups`. Their reference group, if any, gets a last row.
    n : int
        How many markers to take from each group. Those that are higher in the group come first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the results are not those of `screen_groups`, or were made with `top_only`; or if
        Matplotlib is not installed.
    """
    if getattr(results, "kind", None) != "group":
        raise InputError("A dot plot needs the results of screen_groups.")
    labels = list(results)[:MOST_GROUPS]
    groups = [results[label] for label in labels]
    every_score(groups[0], "A dot plot")
    best: dict[int, None] = {}  # In order, and each under the first group that has it.
    borders = [0]
    for group in groups:
        is_lower = extra_column(group, "direction", group.selected) < 0
        best |= dict.fromkeys(group.selected[np.argsort(is_lower, kind="stable")[:n]].tolist())
        borders.append(len(best))
    markers = np.array(list(best), np.intp)

    # Each row of dots comes from a result, and from those of its columns that have this suffix.
    rows = [(group, "") for group in groups]
    reference = results.options["reference"]
    if reference is not None:
        labels.append(reference)
        rows.append((groups[0], "_other"))
    means, shares = (
        np.nan_to_num([extra_column(group, name + suffix, markers) for group, suffix in rows])
        for name in ("mean", "nonzero")
    )
    ranges = np.ptp(means, axis=0)
    shades = (means - means.min(axis=0)) / np.where(ranges, ranges, 1)

    ax = axes_for(ax)
    y, x = np.indices(means.shape)
    style = {"cmap": "Blues", "vmin": 0, "vmax": 1, "edgecolors": "grey", "linewidths": 0.3}
    dots = ax.scatter(x, y, _LARGEST_DOT * shares, shades.reshape(-1), **style)
    text = {"fontsize": "x-small", "parse_math": False}
    marker_names = table_at(groups[0], markers)["name"]
    ax.set_xticks(range(len(markers)), _tick_labels(marker_names), rotation=90, **text)
    ax.set_yticks(range(len(labels)), _tick_labels(labels), **text)
    ax.set(xlim=(-0.7, len(markers) - 0.3), ylim=(len(labels) - 0.3, -0.7))
    _draw_brackets(ax, _tick_labels(labels[: len(groups)]), borders)
    ax.figure.colorbar(dots, ax=ax, label="Mean, scaled", fraction=0.03, pad=0.01, ticks=[0, 1])
    handles = [ax.scatter([], [], _LARGEST_DOT * share, "grey") for share in (0.25, 0.5, 1)]
    layout = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "x-small"}
    ax.legend(
        handles,
        ["25%", "50%", "100%"],
        title="Not zero",
        title_fontsize="x-small",
        frameon=False,
        **layout,
    )
    return ax


def _draw_brackets(ax: Any, labels: list[str], borders: list[int]) -> None:
    """Draw a labelled bracket above each group's markers, which lie between two of `borders`."""
    place = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
    style = {"ha": "center", "va": "bottom", "fontsize": "x-small", "parse_math": False}
    is_crowded = borders[-1] > _MOST_MARKERS_UNDER_LEVEL_LABELS or max(map(len, labels)) > 12
    for label, (start, stop) in zip(labels, pairwise(borders), strict=True):
        if stop > start:
            x = np.repeat([start - 0.35, stop - 0.65], 2)
            ax.plot(
                x,
                [1, 1.03, 1.03, 1],
                color=DARK_GREY,
                linewidth=1,
                transform=place["xycoords"],
                clip_on=False,
            )
            ax.annotate(label, (x.mean(), 1.03), (0, 2), rotation=90 * is_crowded, **place, **style)


def _tick_labels(labels: Any) -> list[str]:
    """Return each label as printable text, cut to 30 characters."""
    return [clipped(printable(str(label)), 30) for label in labels]
