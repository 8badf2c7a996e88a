"""A picture of each group's best markers."""

from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, clipped
from fkf_dask.base.messages import printable
from fkf_dask.plots.style import axes_for
from fkf_dask.result.multiple import ScreeningResults
from fkf_dask.result.single import every_score, further_column, rows_of

MOST_GROUPS = 40
_LARGEST_DOT = 90


def plot_markers(results: ScreeningResults, n: int = 3, ax: Any = None) -> Any:
    """A dot for each of the first 40 groups, and each of their best `n` markers.

    Its size is the group's share of values other than zero. Its shade is the group's mean, from the
    marker's lowest to its highest. Markers that are higher in their group come first.
    """
    if getattr(results, "kind", None) != "group":
        raise InputError("A dot plot needs the results of screen_groups.")
    groups = [results[key] for key in list(results)[:MOST_GROUPS]]
    every_score(groups[0], "A dot plot")
    labels, best = list(results)[:MOST_GROUPS], []
    for own in groups:
        lower = further_column(own, "direction", own.selected) < 0
        best += own.selected[np.argsort(lower, kind="stable")[:n]].tolist()
    markers = np.array(list(dict.fromkeys(best)), np.intp)
    rows = [(own, "") for own in groups]
    if (reference := results.options["reference"]) is not None:
        labels, rows = [*labels, reference], [*rows, (groups[0], "_other")]
    means, shares = (
        np.nan_to_num([further_column(own, name + ending, markers) for own, ending in rows])
        for name in ("mean", "nonzero")
    )
    shades = (means - means.min(axis=0)) / np.where(np.ptp(means, axis=0), np.ptp(means, axis=0), 1)
    ax, (down, across) = axes_for(ax), np.indices(means.shape)
    style = {"cmap": "Blues", "vmin": 0, "vmax": 1, "edgecolors": "grey", "linewidths": 0.3}
    dots = ax.scatter(across, down, _LARGEST_DOT * shares, shades.reshape(-1), **style)
    text = {"fontsize": "x-small", "parse_math": False}
    ax.set_xticks(
        range(len(markers)), _shown(rows_of(groups[0], markers)["name"]), rotation=90, **text
    )
    ax.set_yticks(range(len(labels)), _shown(labels), **text)
    ax.set(xlim=(-0.7, len(markers) - 0.3), ylim=(len(labels) - 0.3, -0.7))
    ax.figure.colorbar(dots, ax=ax, label="Mean, scaled", fraction=0.03, pad=0.01, ticks=[0, 1])
    keys = [ax.scatter([], [], _LARGEST_DOT * share, "grey") for share in (0.25, 0.5, 1)]
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3, "fontsize": "x-small"}
    ax.legend(keys, ["25% not zero", "50%", "100%"], frameon=False, **place)
    return ax


def _shown(labels: Any) -> list[str]:
    return [clipped(printable(str(label)), 30) for label in labels]
