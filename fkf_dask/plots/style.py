"""What the pictures share."""

from typing import Any

from fkf_dask.base.errors import require

POINTS = 2000
GREY, BLUE, RED = "#9aa5b1", "#1f5fa8", "#c2410c"


def axes_for(ax: Any) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plots", "Plotting").subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax
