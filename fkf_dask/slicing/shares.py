"""Marks for rows that have weights or censored times: each row's share of each slice."""

from collections.abc import Iterable

import numpy as np

from fkf_dask.kernels.marks import Marks
from fkf_dask.slicing.schemes import Slicing
from fkf_dask.slicing.survival import KaplanMeier


def used_weights(slicing: Slicing) -> np.ndarray | None:
    """Return the weights of the rows that a slicing uses; None if they have none."""
    return None if slicing.weights is None else slicing.weights[slicing.used]


def censored_times(slicing: Slicing) -> KaplanMeier | None:
    """Return the distribution of the used rows' times, if any of them is censored; else None."""
    used = slicing.used
    if slicing.events is None or slicing.times is None or slicing.events[used].all():
        return None
    return KaplanMeier.of(slicing.times[used], slicing.events[used], used_weights(slicing))


def by_point(times: KaplanMeier, by_row: np.ndarray) -> np.ndarray:
    """Return the slice or the cell of each point of a distribution, given those of its rows."""
    labels = np.empty(len(times.masses), by_row.dtype)
    labels[times.points] = by_row
    return labels


def share_marks(slicing: Slicing, schemes: Iterable[int] | None = None) -> Marks | None:
    """Return the marks of some schemes, by default all; None if no row is weighted or censored.

    A row adds its weight to its slice, over the slice's total. A censored row divides its weight
    among the slices that it may lie in.
    """
    weights = used_weights(slicing)
    times = censored_times(slicing)
    if weights is None and times is None:
        return None
    used = slicing.used
    tables = []
    for scheme in range(len(slicing.sizes)) if schemes is None else schemes:
        labels = slicing.labels(scheme)[used]
        slices = np.arange(len(slicing.sizes[scheme]))[:, None]
        if times is None:
            shares = 1.0 * (labels == slices)
        else:
            shares = times.expected(1.0 * (by_point(times, labels) == slices))
        if weights is not None:
            shares *= weights
        shares /= shares.sum(axis=1, keepdims=True)
        tables.append(shares[1:] - shares[0])
    return Marks.of(tables)
