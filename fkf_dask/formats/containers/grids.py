"""Find the grid of a container's array, and keep a grid in a converted store or a saved result."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.data.grid import Coordinate, Grid
from fkf_dask.data.names import Names, as_names, bands_of, load_names
from fkf_dask.formats.containers.conventions import decode_times
from fkf_dask.formats.containers.sealed import Sealed, write_array
from fkf_dask.formats.containers.variables import Variable

_KEPT_ATTRIBUTES = ("standard_name", "long_name", "units", "axis", "positive")


def find_grid(
    array: Variable,
    sample_axis: int,
    neighbours: Mapping[str, Variable],
    declared: Collection[str],
    feature_names: Names | None,
) -> Grid | None:
    """Return the grid of an array's features, or None unless each dimension has its own name.

    The coordinates are among `neighbours`: those that are named as a dimension, in the array's
    attribute "coordinates", or in `declared`.
    """
    if not array.dims or len(set(array.dims)) < len(array.dims):
        return None
    sizes = dict(zip(array.dims, array.shape, strict=True))
    del sizes[array.dims[sample_axis]]
    listed = as_names([array.attributes.get("coordinates", "")])[0].split()
    coordinates = {}
    stacked = {}
    for name in dict.fromkeys([*sizes, *listed, *declared]):
        variable = neighbours.get(name)
        if variable is None or not variable.dims:
            continue
        dims = variable.dims[:1] if variable.length is not None else variable.dims
        if any(sizes.get(dim) != size for dim, size in zip(dims, variable.shape, strict=False)):
            continue
        if variable.levels:
            stacked[name] = list(variable.levels)
        elif isinstance(feature_names, np.ndarray) and _holds_names(variable, feature_names):
            coordinates[name] = Coordinate(dims, feature_names, {})
        else:
            coordinates[name] = _coordinate(variable, dims)
    return Grid(sizes, coordinates, stacked)


def _holds_names(variable: Variable, names: np.ndarray) -> bool:
    """Return whether a vector of text is the features' names, which need not be in memory twice."""
    is_text = variable.dtype.kind in "SUT" or variable.dtype.metadata is not None
    if not is_text or variable.length != len(names):
        return False
    bands = bands_of(variable.names())
    return all(np.array_equal(band, names[start : start + len(band)]) for start, band in bands)


def _coordinate(variable: Variable, dims: tuple[str, ...]) -> Coordinate:
    """Load a coordinate as numbers, NumPy's times or text, which are all that a store can hold."""
    if variable.length is not None and variable.dtype.kind in "SUT":
        values = load_names(variable.names())
    else:
        values = variable.load()
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    values = np.asarray(values)
    if values.dtype.kind in "iuf" and values.ndim == 1:
        dates = decode_times(values, variable.attributes)
        values = values if dates is None else np.asarray(dates)
    if values.dtype == object:
        values = np.asarray(pd.Series(values.ravel()).infer_objects()).reshape(values.shape)
    if values.dtype.kind in "biufmM":
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    else:
        values = as_names(values.ravel()).reshape(values.shape)
    attributes = {
        name: as_names([variable.attributes[name]])[0]
        for name in _KEPT_ATTRIBUTES
        if name in variable.attributes and (name != "units" or values.dtype.kind in "iuf")
    }
    return Coordinate(dims, values, attributes)


def write_grid(path: str, grid: Grid | None) -> dict[str, Any]:
    """Write any grid's arrays in the folder `path`, and return what the header must hold of it."""
    if grid is None:
        return {}
    stored_dims = {dim: f"grid_dim_{axis}" for axis, dim in enumerate(grid.sizes)}
    coordinates = []
    for index, (name, (dims, values, attributes)) in enumerate(grid.coordinates.items()):
        # Times go as the integers that they are, which any reader of Zarr can open.
        is_time = values.dtype.kind in "mM"
        stored = values.view(np.int64) if is_time else values
        write_array(path, f"grid_{index}", stored, [stored_dims[dim] for dim in dims])
        time_type = values.dtype.name if is_time else None
        coordinates.append(
            {"name": name, "dims": dims, "attributes": attributes, "time_type": time_type}
        )
    if len(grid.dropped):
        write_array(path, "grid_dropped", grid.dropped, ("grid_point",))
    sizes = list(grid.sizes.items())
    return {"grid": {"sizes": sizes, "coordinates": coordinates, "stacked": grid.stacked}}


def read_grid(store: Sealed) -> Grid | None:
    """Read the grid that `write_grid` put in a store, or return None if there is none."""
    header = store.header.get("grid")
    if header is None:
        return None
    coordinates = {}
    for index, entry in enumerate(header["coordinates"]):
        values = store.read(f"grid_{index}")
        if entry["time_type"]:
            values = values.astype(entry["time_type"])
        coordinates[entry["name"]] = Coordinate(tuple(entry["dims"]), values, entry["attributes"])
    grid = Grid(dict(header["sizes"]), coordinates, header["stacked"])
    dropped = store.read("grid_dropped")
    return grid if dropped is None else grid.without(dropped)
