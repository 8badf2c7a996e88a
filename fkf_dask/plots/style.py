"""The colours, limits and axes that all the plots share."""

from typing import Any

from fkf_dask.base.errors import require

#: About the most points that a plot draws in one series. Longer ones are thinned or binned.
POINTS = 2000
GREY = "#9aa5b1"
DARK_GREY = "#52606d"
BLUE = "#1f5fa8"
RED = "#c2410c"


def axes_for(ax: Any) -> Any:
    """Return `ax`, or a new figure's axes if it is None, with the top and right borders hidden."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plots", "Plotting")
        _, ax = pyplot.subplots(layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax
