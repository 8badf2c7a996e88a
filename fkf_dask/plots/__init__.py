"""Plots of screening results, drawn with Matplotlib (the extra `plots`).

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from fkf_dask.plots.features import plot_feature
from fkf_dask.plots.maps import plot_map
from fkf_dask.plots.markers import plot_markers
from fkf_dask.plots.ranking import plot_manhattan, plot_positions, plot_qq, plot_ranks

__all__ = [
    "plot_feature",
    "plot_manhattan",
    "plot_map",
    "plot_markers",
    "plot_positions",
    "plot_qq",
    "plot_ranks",
]
