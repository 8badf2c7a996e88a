"""Compile every path of the numba kernel into its cache, by running a small job down each."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np

from fkf_dask.base.errors import InputError, ScreeningWarning, require
from fkf_dask.base.messages import progress
from fkf_dask.kernels.backend import MOST_SORTED, can_cache, kernel_module
from fkf_dask.kernels.genotypes import Packed
from fkf_dask.kernels.layout import Layout
from fkf_dask.screening.api import screen, screen_groups, screen_many

#: The kernel is compiled apart for counters of 16 and 32 bits. These slices need one each.
_CLASS_SIZES = ((30, 30, 30), (37, 41, 47))
_WIDTH = 64


def warm_cache(show_progress: bool = True) -> None:
    """Compile what numba's cache lacks. Raise `InputError` without numba, or a folder for it."""
    require("numba", "fast", "Warming the cache")
    if not can_cache():
        raise InputError(
            "numba has no folder in which it can keep its cache. Set NUMBA_CACHE_DIR to one that "
            "can be written, here and wherever fkf-dask runs."
        )
    jobs = list(_jobs())
    with (
        warnings.catch_warnings(),
        progress("Compiling", len(jobs), "jobs", show_progress) as advance,
    ):
        warnings.simplefilter("ignore", ScreeningWarning)
        for job in jobs:
            job(d=1, kernel="numba", progress=False)
            advance(1)


def _count_genotypes(**options: object) -> None:
    """Compile the count of packed genotypes, which only a PLINK file would lead to."""
    cells = np.arange(_WIDTH) % 2
    genotypes = Packed(np.zeros((1, _WIDTH), np.uint8), np.arange(_WIDTH))
    kernel_module("numba", "numba").count_packed(genotypes, Layout(cells, [np.arange(3)]))


def _jobs() -> Iterator[Callable[..., object]]:
    rng = np.random.default_rng(0)
    for sizes in _CLASS_SIZES:
        y = np.repeat(np.arange(len(sizes)), sizes)
        X = rng.random((len(y), _WIDTH), np.float32)
        yield partial(screen, X, y)
        yield partial(screen_many, X, np.c_[y, y[::-1]])
    yield partial(screen, X, y, adjust_for=X[:, 0], top_only=True)
    yield _count_genotypes
    yield partial(screen, X, y, method="smooth")
    yield partial(screen_groups, X, y)
    response = rng.random(MOST_SORTED + 1)
    tall = rng.random((len(response), _WIDTH))
    for dtype in (np.float32, np.float64):
        yield partial(screen, tall.astype(dtype), response)
        yield partial(screen, tall.astype(dtype), response, top_only=True)
    yield partial(screen, tall, response, method="smooth")
    yield partial(screen, tall, response, adjust_for=tall[:, 0])
    if find_spec("scipy"):
        sparse = require("scipy.sparse", "sparse", "Sparse data")
        yield partial(screen, sparse.csc_array(tall), response)
