"""Give a result as an xarray Dataset, on the coordinates that its features had in the input."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fkf_dask.data.grid import Coordinate, Grid


def grid_of_names(names: np.ndarray | None, n_features: int) -> Grid:
    """Return a grid for features that had none: one dimension, labelled by any names."""
    coordinates = {} if names is None else {"feature": Coordinate(("feature",), names, {})}
    return Grid({"feature": n_features}, coordinates)


def as_dataset(grid: Grid, columns: Mapping[str, np.ndarray]) -> Any:
    """Return an xarray Dataset with a variable for each column, which has a value per feature."""
    import xarray

    taken = {*grid.sizes, *grid.coordinates}
    variables = {
        unused_name(name, taken): (tuple(grid.sizes), _plain(grid.spread(values)))
        for name, values in columns.items()
    }
    coordinates = {
        name: (dims, _plain(values), attributes)
        for name, (dims, values, attributes) in grid.coordinates.items()
    }
    dataset = xarray.Dataset(variables, coordinates)
    return dataset.set_index(grid.stacked) if grid.stacked else dataset


def unused_name(name: str, taken: Collection[Any]) -> str:
    """Return `name`, with as many underscores after it as keep it apart from the input's names."""
    while name in taken:
        name += "_"
    return name


def _plain(values: np.ndarray) -> np.ndarray:
    """Return a copy of an array, with text as Python's strings, which xarray can index and save."""
    return values.astype(object if values.dtype.kind == "T" else values.dtype)
