"""Draw Kaplan-Meier curves for a feature's low rows, and for its high ones."""

from typing import Any

import numpy as np

from fkf_dask.base.errors import counted
from fkf_dask.plots.style import BLUE, POINTS, RED
from fkf_dask.slicing.schemes import Slicing
from fkf_dask.slicing.survival import KaplanMeier


def draw_survival(ax: Any, values: np.ndarray, slicing: Slicing, omit: bool) -> None:
    """Split the used rows as evenly as a feature's ties allow, and draw each side's curve.

    A missing value is the lowest, or with `omit` its row is left out.
    """
    assert slicing.times is not None and slicing.events is not None
    rows = np.flatnonzero(slicing.used & ~(np.isnan(values) & omit))
    weights = np.ones(len(rows)) if slicing.weights is None else slicing.weights[rows]
    for label, side, colour in _sides(values[rows], weights):
        times, events = slicing.times[rows[side]], slicing.events[rows[side]]
        curve = KaplanMeier.of(times, events, weights[side])
        shares = 1 - np.r_[0, curve.masses.cumsum()] / curve.masses.sum()
        seen = np.r_[0, curve.times[np.isfinite(curve.times)]]
        grid = np.r_[seen[:: max(1, len(seen) // POINTS)], seen[-1], times.max()]
        heights = shares[seen.searchsorted(grid, "right") - 1]
        counts = f"{counted(len(times), 'row')}, {counted(int(events.sum()), 'event')}"
        ax.step(
            np.r_[0, grid],
            np.r_[1, heights],
            color=colour,
            where="post",
            label=f"{label} ({counts})",
        )
    ax.set(ylim=(-0.02, 1.02), xlabel="Time", ylabel="Share without the event")


def _sides(values: np.ndarray, weights: np.ndarray) -> list[tuple[str, np.ndarray, str]]:
    """Return the label, the mask and the colour of the low rows and of the high ones."""
    distinct, runs = np.unique(np.where(np.isnan(values), -np.inf, values), return_inverse=True)
    if len(distinct) < 2:
        return [("all", runs == 0, BLUE)] if len(distinct) else []
    below = np.bincount(runs, weights).cumsum()
    last_low = np.abs(below[:-1] - below[-1] / 2).argmin()
    border = distinct[last_low]
    low = "missing" if np.isnan(values[runs <= last_low]).all() else f"up to {border:.4g}"
    return [(f"low: {low}", runs <= last_low, BLUE), ("high", runs > last_low, RED)]
