"""Where the features lie in a labelled array, so that scores can be put back on its coordinates."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np


class Coordinate(NamedTuple):
    """The labels along one or more of a grid's dimensions, such as the latitudes."""

    dims: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, str]  # Such as the units.


@dataclass(frozen=True, eq=False)
class Grid:
    """The dimensions of an array other than that of its samples. Each point of it is a feature.

    Attributes
    ----------
    sizes : dict of str to int
        Each dimension's length, in order. The points are numbered in C order.
    coordinates : dict of str to Coordinate
    stacked : dict of str to list of str
        For a dimension that has a `pandas.MultiIndex`, the coordinates that are its levels.
    dropped : int array
        The points that are no features, having been excluded, in increasing order.
    """

    __module__ = "fkf_dask._pickles"

    sizes: dict[str, int]
    coordinates: dict[str, Coordinate]
    stacked: dict[str, list[str]] = field(default_factory=dict)
    dropped: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def n_features(self) -> int:
        """The number of points that are features."""
        return math.prod(self.sizes.values()) - len(self.dropped)

    def without(self, positions: np.ndarray) -> "Grid":
        """Return the grid less the features at these positions."""
        remaining_before = self.dropped - np.arange(len(self.dropped))
        points = positions + np.searchsorted(remaining_before, positions, "right")
        return replace(self, dropped=np.union1d(self.dropped, points))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each feature in the grid's shape, with NaN, "" or False elsewhere."""
        if len(self.dropped):
            kind = values.dtype.kind
            values = values.astype(np.float64) if kind in "iu" else values
            blank: Any = {"b": False, "T": ""}.get(kind, np.nan)
            values = np.insert(values, self.dropped - np.arange(len(self.dropped)), blank)
        return values.reshape(tuple(self.sizes.values()))


Coordinate.__module__ = "fkf_dask._pickles"
