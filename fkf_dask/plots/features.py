"""A picture of one feature: its distribution in each slice."""

from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, clipped, require, suggestion
from fkf_dask.base.messages import printable
from fkf_dask.kernels.arrays import as_numbers
from fkf_dask.kernels.ranking import top
from fkf_dask.plots.style import POINTS, RED, axes_for
from fkf_dask.result.single import ScreeningResult, every_score, rows_of
from fkf_dask.result.widest_gap import widest_gap
from fkf_dask.slicing.schemes import slice_name

_MOST_CURVES = 12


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
    gap, scheme, where, low, *pair = widest_gap(
        values, {k: slicing.labels(k) for k in schemes}, omit
    )
    ax, labels, count = axes_for(ax), slicing.labels(scheme), len(slicing.sizes[scheme])
    finite = np.sort(values[np.isfinite(values) & slicing.used])
    span = np.quantile(finite, [0.01, 0.99]) if len(finite) else np.array([0.0, 1.0])
    where = where if np.isfinite(where) else span[int(where > 0)]
    span = np.array([min(span[0], where), max(span[1], where)])
    span += np.array([-0.04, 0.04]) * (np.ptp(span) or 1)
    grid = np.unique(np.r_[span, where, finite[:: max(1, len(finite) // POINTS)]])
    colours = require("matplotlib", "plots", "Plotting").colormaps["viridis"]
    for label in range(count) if count <= _MOST_CURVES else sorted(set(pair)):
        style = {
            "color": colours(0.9 * label / (count - 1)),
            "linewidth": 1.8 if label in pair else 1,
        }
        curve = _function(values[labels == label], grid, omit)
        name = ("y = " if slicing.cuts is None else "") + slice_name(slicing, scheme, label)
        ax.step(grid, curve, where="post", label=clipped(printable(name), 60), **style)
    ax.plot(
        [where, where], [low, low + gap], color=RED, linewidth=2.5, label=f"largest gap: {gap:.3f}"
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
    seen = np.sort(values[~np.isnan(values)])
    below = 0 if omit else len(values) - len(seen)
    counts = below + np.searchsorted(seen, points, "right")
    return counts / (below + len(seen)) if below + len(seen) else np.full(len(points), np.nan)
