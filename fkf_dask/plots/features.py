"""Plot one feature's distribution in each slice.

A *slice* is a group of rows with like responses, and a *scheme* is one way to slice all the rows.
"""

from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, clipped, require, suggestion
from fkf_dask.base.messages import printable
from fkf_dask.kernels.arrays import as_numbers
from fkf_dask.kernels.ranking import top
from fkf_dask.plots.style import POINTS, RED, axes_for
from fkf_dask.plots.survival import draw_survival
from fkf_dask.result.single import ScreeningResult, every_score, table_at
from fkf_dask.result.widest_gap import WidestGap, widest_gap, widest_marked_gap
from fkf_dask.slicing.schemes import Slicing, slice_name
from fkf_dask.slicing.shares import share_marks

_MOST_CURVES = 12


def plot_feature(
    result: ScreeningResult,
    feature: int | str | None = None,
    values: Any = None,
    *,
    scheme: int | None = None,
    ax: Any = None,
) -> Any:
    """Plot one feature's distribution function in each slice, with the largest gap marked.

    Of more than 12 slices, only the two between which the gap lies are drawn. For survival times,
    it draws the Kaplan-Meier curves of the rows in which the feature is low and high instead.

    Parameters
    ----------
    result : ScreeningResult
        The result of a screening with method "fkf".
    feature : int or str, optional
        The feature's position or name; by default the best one.
    values : array-like of shape (n,), optional
        The feature's value in every row of the data. Needed unless it is among the best few, whose
        values the result keeps (see `keep_top`).
    scheme : int, optional
        Which slicing scheme to draw, counted from 0; by default the one with the largest gap.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the result's method does not slice the response; if it has no such feature or scheme; if
        the feature's values are lacking or of the wrong length; or if Matplotlib is not installed.
    """
    position = _feature_position(result, feature)
    slicing = result.slicing
    if len(slicing.sizes[0]) < 2:
        raise InputError("This result's method does not slice the response. Use method 'fkf'.")
    if scheme is not None and scheme not in range(len(slicing.sizes)):
        raise InputError(f"scheme must be from 0 to {len(slicing.sizes) - 1}, not {scheme!r}.")
    values = _feature_values(result, position, values)
    omit = result.options.get("missing") == "omit"
    ax = axes_for(ax)
    if slicing.events is None:
        _draw_slices(ax, values, slicing, scheme, omit)
    else:
        draw_survival(ax, values, slicing, omit)
    name, score = table_at(result, np.array([position])).loc[0, ["name", "score"]]
    ax.set_title(f"{printable(name)[:60]} (score {score:.3f})", parse_math=False)
    for text in ax.legend(frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)
    return ax


def _widest_gap(values: np.ndarray, slicing: Slicing, schemes: list[int], omit: bool) -> WidestGap:
    """Find a feature's widest gap in some schemes, with the rows counted by any weights."""
    marks = share_marks(slicing, schemes)
    if marks is None:
        return widest_gap(values, {index: slicing.labels(index) for index in schemes}, omit)
    assert slicing.weights is not None
    widest = widest_marked_gap(values[slicing.used], marks)
    scheme = schemes[widest.scheme]
    rows = slicing.labels(scheme) == widest.highest
    is_below = np.isnan(values[rows]) | (values[rows] <= widest.threshold)
    return widest._replace(scheme=scheme, floor=np.average(is_below, weights=slicing.weights[rows]))


def _draw_slices(
    ax: Any, values: np.ndarray, slicing: Slicing, scheme: int | None, omit: bool
) -> None:
    """Draw the distribution functions of one scheme's slices; by default, the widest gap's."""
    schemes = list(range(len(slicing.sizes))) if scheme is None else [scheme]
    gap, scheme, threshold, lower_share, *gap_slices = _widest_gap(values, slicing, schemes, omit)
    weights = np.ones(len(values)) if slicing.weights is None else slicing.weights
    labels = slicing.labels(scheme)
    n_slices = len(slicing.sizes[scheme])

    # The x axis spans the middle 98% of the values, and the gap, with a margin.
    finite = np.sort(values[np.isfinite(values) & slicing.used])
    span = np.quantile(finite, [0.01, 0.99]) if len(finite) else np.array([0.0, 1.0])
    if not np.isfinite(threshold):
        threshold = span[1] if threshold > 0 else span[0]
    span = np.array([min(span[0], threshold), max(span[1], threshold)])
    span += np.array([-0.04, 0.04]) * (np.ptp(span) or 1)
    grid = np.unique(np.r_[span, threshold, finite[:: max(1, len(finite) // POINTS)]])

    colours = require("matplotlib", "plots", "Plotting").colormaps["viridis"]
    drawn_slices = range(n_slices) if n_slices <= _MOST_CURVES else sorted(set(gap_slices))
    prefix = "y = " if slicing.cuts is None else ""
    for label in drawn_slices:
        style = {
            "color": colours(0.9 * label / (n_slices - 1)),
            "linewidth": 1.8 if label in gap_slices else 1,
        }
        curve = _distribution_function(
            values[labels == label], weights[labels == label], grid, omit
        )
        name = prefix + slice_name(slicing, scheme, label)
        ax.step(grid, curve, where="post", label=clipped(printable(name), 60), **style)
    ax.plot(
        [threshold, threshold],
        [lower_share, lower_share + gap],
        color=RED,
        linewidth=2.5,
        label=f"largest gap: {gap:.3f}",
    )
    ax.set(xlim=span, ylim=(-0.02, 1.02), xlabel="Value", ylabel="Share of the slice at or below")


def _feature_position(result: ScreeningResult, feature: int | str | None) -> int:
    """Return the column position of `feature`: a name, a position, or None for the best one.

    Raises `InputError` unless the result has a score for exactly one such feature.
    """
    if result.scores is None:  # Only the selected features are known.
        known = result.selected_names if isinstance(feature, str) else result.selected.tolist()
        if feature is not None and feature not in known:
            every_score(result, "A feature that was not selected")  # Raises.
        rank = 0 if feature is None else known.index(feature)  # type: ignore[arg-type]
        return int(result.selected[rank])
    if feature is None:
        return int(top(result.scores, 1)[0])
    if not isinstance(feature, str):
        if feature not in range(len(result.scores)):
            raise InputError(f"feature must be a name, or a position below {len(result.scores):,}.")
        return int(feature)
    if result.feature_names is None and feature[1:].isdecimal():  # A default name, such as "x7".
        return _feature_position(result, int(feature[1:]))
    names = np.array([], str) if result.feature_names is None else result.feature_names
    matches = np.flatnonzero(names == feature)
    if len(matches) != 1:
        hint = "Give its position." if len(matches) else suggestion(feature, names)
        raise InputError(f"{len(matches)} features are named {feature!r}. {hint}")
    return int(matches[0])


def _feature_values(result: ScreeningResult, position: int, given: Any) -> np.ndarray:
    """Return a feature's value in each row: those `given`, or else those that the result stores.

    Raises `InputError` if those given have the wrong length, or if there are neither.
    """
    if given is not None:
        values = as_numbers(np.asarray(given).reshape(-1)).astype(float)
        if len(values) != len(result.slicing.used):
            raise InputError(
                f"values must have one entry for each of {len(result.slicing.used):,} rows."
            )
        return values
    if result.top_values is not None:
        stored_positions = result.selected[: result.top_values.shape[1]].tolist()
        if position in stored_positions:
            return result.top_values[:, stored_positions.index(position)]
    raise InputError(
        "The result lacks this feature's values. Pass values, or screen with keep_top."
    )


def _distribution_function(
    values: np.ndarray, weights: np.ndarray, points: np.ndarray, omit: bool
) -> np.ndarray:
    """Return the share of `values` at or below each of `points`; all NaN if no value counts.

    Missing values are left out if `omit`, and otherwise count as lower than all others.
    """
    is_missing = np.isnan(values)
    order = np.argsort(values)[: np.count_nonzero(~is_missing)]
    below = np.r_[0 if omit else weights[is_missing].sum(), weights[order]].cumsum()
    counts = below[np.searchsorted(values[order], points, "right")]
    return counts / below[-1] if below[-1] else np.full(len(points), np.nan)
