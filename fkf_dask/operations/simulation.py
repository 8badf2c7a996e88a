"""Data from the paper's models, in memory or as a store of any size."""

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
    X: np.ndarray
    y: np.ndarray
    active: list[int]  # The positions of the columns on which y depends.


def _model(name: object, options: SimulationOptions) -> models.Model:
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
    """Draw ``(X, y, active)`` from a model of the paper's section 4.1, in memory.

    `model` is one of 1a, 1b, 1c, 2a, 2b, 2c, 3, 4, 5, 6 and 7. For data larger than memory,
    ``fkf-dask simulate`` writes the same draws to a store.

    Examples
    --------
    >>> X, y, active = simulate("3", n=50, p=10)
    >>> X.shape, active
    ((50, 10), [0, 1])
    """
    chosen = _model(model, SimulationOptions(n, p, seed))
    X = chosen.shown(next(models.latent_blocks(chosen, n, p, seed, p))).T
    return Simulation(X=X, y=models.response(chosen, n, seed), active=chosen.active)


def simulate_store(
    model: str,
    store: Location,
    options: SimulationOptions,
    force: bool,
    progress: bool,
) -> list[int]:
    """Write a store a chunk at a time, and return the active columns."""
    chosen, (n, p, seed) = _model(model, options), (options.n, options.p, options.seed)
    dtype = np.dtype(options.dtype)
    width = chunk_width((n, p), dtype.itemsize)
    with (
        staged(store, force, True, n * p * dtype.itemsize) as draft,
        show_progress("Simulating", p, "columns", progress) as advance,
    ):
        array = create_dense(draft, (n, p), dtype, width)
        for index, block in enumerate(models.latent_blocks(chosen, n, p, seed, width)):
            array[:, index * width : (index + 1) * width] = chosen.shown(block).astype(dtype).T
            advance(len(block))
        written = ArrayMatrix(np.broadcast_to(dtype.type(0), (n, p)))  # Only its shape is used.
        y = pd.Series(models.response(chosen, n, seed))
        dataset = Dataset(written, sample_columns={"y": y}, default_response="y")
        finish_store(
            draft, dataset, simulation={"model": model, "seed": seed, "active": chosen.active}
        )
    return chosen.active
