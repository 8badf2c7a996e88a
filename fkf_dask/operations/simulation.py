"""Simulate data from the models of Mai and Zou (2015), in memory or as a store of any size."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import progress as show_progress
from fkf_dask.base.options import SimulationOptions
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.dataset import Dataset
from fkf_dask.formats.store import chunk_width, create_dense, finish_store
from fkf_dask.operations import models
from fkf_dask.slicing.schemes import MOST_ROWS
from fkf_dask.storage.atomic import staged
from fkf_dask.storage.locations import Location


class Simulation(NamedTuple):
    """Simulated features and response, with the features that truly matter."""

    X: np.ndarray
    y: np.ndarray
    active: list[int]  # The positions of the columns on which y depends.


def _checked_model(name: object, options: SimulationOptions) -> models.Model:
    """Return the model called `name`; raise `InputError` if none is, or if n or p is unfit."""
    name = {"1": "1a", "2": "2a"}.get(str(name), str(name).lower())
    if name not in models.MODELS:
        raise InputError(f"There is no model {name!r}. Choose from {', '.join(models.MODELS)}.")
    model = models.MODELS[name]
    if options.p <= max(model.active):
        raise InputError(f"Model {name} needs p of {max(model.active) + 1} or more. Raise p.")
    if options.n > MOST_ROWS:
        raise InputError(f"n is limited to {MOST_ROWS:,}. Lower it.")
    return model


def simulate(model: str | int, n: int = 200, p: int = 5000, *, seed: int = 0) -> Simulation:
    """Draw ``(X, y, active)``, in memory, from a model of Mai and Zou (2015, section 4.1).

    For data larger than memory, ``fkf-dask simulate`` writes the same draws to a store.

    Parameters
    ----------
    model : str or int
        One of 1a, 1b, 1c, 2a, 2b, 2c, 3, 4, 5, 6 and 7; 1 and 2 stand for 1a and 2a. The response
        is a count in model 6, one of four classes in model 7, and otherwise continuous.
    n : int
        The number of rows.
    p : int
        The number of columns.
    seed : int
        The seed of the random numbers.

    Returns
    -------
    X : ndarray of shape (n, p)
        The features.
    y : ndarray of shape (n,)
        The response.
    active : list of int
        The positions of the columns on which `y` depends. The three form a named tuple.

    Raises
    ------
    InputError
        If there is no such model, `p` is too small to hold its active columns, or `n` or `seed` is
        out of range.

    Examples
    --------
    >>> X, y, active = simulate("3", n=50, p=10)
    >>> X.shape, active
    ((50, 10), [0, 1])
    """
    chosen = _checked_model(model, SimulationOptions(n, p, seed))
    X = chosen.observed(next(models.latent_blocks(chosen, n, p, seed, p))).T
    return Simulation(X=X, y=models.draw_response(chosen, n, seed), active=chosen.active)


def simulate_store(
    model: str,
    store: Location,
    options: SimulationOptions,
    force: bool,
    progress: bool,
) -> list[int]:
    """Simulate `model` into a Zarr store, and return the positions of the columns that affect y.

    Only one chunk is in memory at a time. `force` replaces an earlier store.
    """
    chosen = _checked_model(model, options)
    n, p, seed = options.n, options.p, options.seed
    dtype = np.dtype(options.dtype)
    width = chunk_width((n, p), dtype.itemsize)
    with (
        staged(store, force, True, n * p * dtype.itemsize) as draft,
        show_progress("Simulating", p, "columns", progress) as advance,
    ):
        array = create_dense(draft, (n, p), dtype, width)
        for index, block in enumerate(models.latent_blocks(chosen, n, p, seed, width)):
            array[:, index * width : (index + 1) * width] = chosen.observed(block).astype(dtype).T
            advance(len(block))
        stand_in = ArrayMatrix(np.broadcast_to(dtype.type(0), (n, p)))  # Only its shape is used.
        y = pd.Series(models.draw_response(chosen, n, seed))
        dataset = Dataset(stand_in, sample_columns={"y": y}, default_response="y")
        finish_store(
            draft, dataset, simulation={"model": model, "seed": seed, "active": chosen.active}
        )
    return chosen.active
