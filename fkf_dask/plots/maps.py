"""The map of the scores of a two-dimensional field."""

from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, clipped
from fkf_dask.base.messages import printable
from fkf_dask.data.grid import Grid
from fkf_dask.plots.style import POINTS, RED, axes_for
from fkf_dask.result.single import ScreeningResult, every_score, grid_of

_MOST_CELLS_ACROSS = 400
_ACROSS = ("x", "lon", "longitude", "rlon")  # Dimensions that belong on the horizontal axis.


def map_dims(result: ScreeningResult) -> list[str]:
    """Return the dimensions along which a result's features vary. A map needs exactly two."""
    return [dim for dim, size in grid_of(result).sizes.items() if size > 1]


def plot_map(result: ScreeningResult, ax: Any = None) -> Any:
    """Draw the scores of a two-dimensional field as a map, and mark the selected points.

    Points that were excluded or score 0, as land does in a field of the sea, are left blank. Where
    the grid is finer than the picture, each patch shows the highest score within it.

    Parameters
    ----------
    result : ScreeningResult
        A result for an array with named dimensions: one of samples, and two of features.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the features lie on no such grid, the result was made with `top_only`, or Matplotlib is
        not installed.
    """
    scores = every_score(result, "A map")
    grid = grid_of(result)
    dims = map_dims(result)
    if len(dims) != 2:
        raise InputError("A map needs features along two named dimensions. Use plot_positions.")
    ax = axes_for(ax)
    is_selected = np.zeros(len(scores), bool)
    is_selected[result.selected[:POINTS]] = True
    field = grid.spread(np.where(scores > 0, scores, np.nan)).squeeze()
    marked = grid.spread(is_selected).squeeze()
    if dims[0].lower() in _ACROSS:
        dims, field, marked = dims[::-1], field.T, marked.T
    (y, y_label), (x, x_label) = (_axis(grid, dim) for dim in dims)

    centres = []
    for axis, places in enumerate((y, x)):
        starts = np.arange(0, len(places), -(-len(places) // _MOST_CELLS_ACROSS))
        field = np.fmax.reduceat(field, starts, axis)
        centres.append(np.add.reduceat(places, starts) / np.diff(starts, append=len(places)))
    mesh = ax.pcolormesh(centres[1], centres[0], field, cmap="Blues", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="Score")
    rows, columns = np.nonzero(marked)
    ax.plot(x[columns], y[rows], ".", color=RED, markersize=3)
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    ax.set_title("Map of scores, with the selection in red")
    return ax


def _axis(grid: Grid, dim: str) -> tuple[np.ndarray, str]:
    """Return where a dimension's points are drawn, and its label.

    They lie at their coordinate if that is numbers in order, and otherwise at 0, 1, 2, ...
    """
    label = clipped(printable(dim), 30)
    coordinate = grid.coordinates.get(dim)
    if coordinate and coordinate.values.ndim == 1 and coordinate.values.dtype.kind in "iuf":
        places = coordinate.values.astype(np.float64)
        steps = np.diff(places)
        if np.isfinite(places).all() and ((steps > 0).all() or (steps < 0).all()):
            units = clipped(printable(coordinate.attributes.get("units", "")), 30)
            return places, f"{label} ({units})" if units else label
    return np.arange(grid.sizes[dim], dtype=np.float64), f"Position along {label}"
