"""What the null knows of a target's rows: how much their marks vary, and how lopsidedly."""

from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.marks import Marks
from fkf_dask.significance.adjusted.range_law import RangeLaw, law_of
from fkf_dask.slicing.basis import Basis
from fkf_dask.slicing.schemes import Slicing
from fkf_dask.slicing.shares import by_point, censored_times
from fkf_dask.slicing.survival import KaplanMeier


class RowModel(NamedTuple):
    """The distribution of each row's marks, given its covariates.

    It is kept for a few *probes*. With two slices, the one probe is the marks themselves. With
    classes, each class's marks are a probe. For an ordered response, a probe adds up the marks of
    the slices that one value of the response is in.
    """

    variances: np.ndarray  # (probes, n), float32, as a share of the `unit`'s square.
    third_moments: np.ndarray  # Likewise.
    steps: np.ndarray  # (probes,): the most that one row can change a probe's sum by, in units.
    unit: float
    #: The variance of the widest gap's leading direction, over that of the two largest probes.
    variance_ratio: float
    law: RangeLaw
    #: Whether a sum is taken to vary at least as much as it would if all rows varied alike.
    has_floor: bool = False


def row_model(slicing: Slicing, marks: Marks, basis: Basis, seed: int) -> RowModel:
    """Fit the model of a target's rows. `seed` is for any draws that its law needs."""
    if (times := censored_times(slicing)) is not None:
        return _censored_row_model(slicing, marks, times, seed)
    by_cell = _probe_weights(slicing, list(map(np.array, slicing.sizes)))
    unit = float(np.abs(by_cell).max())
    variances = np.empty((len(by_cell), basis.n), np.float32)
    third_moments = np.empty_like(variances)
    totals = np.empty(len(by_cell))
    for probe, of_cells in enumerate(by_cell / unit):
        weights = of_cells[slicing.layout.cells]
        residuals = basis.residuals(weights[None])
        totals[probe] = (residuals**2).sum()
        variances[probe] = basis.row_variances(residuals)
        # This is exact for weights of two values, as a class has.
        low, high = of_cells.min(), of_cells.max()
        means = np.clip(weights - residuals[0], low, high)
        third_moments[probe] = variances[probe] * (high + low - 2 * means)
    law, leading_variance = law_of(slicing, marks, seed)
    ratio = leading_variance / (unit**2 * np.sort(totals)[-2:].sum())
    return RowModel(variances, third_moments, np.ptp(by_cell, axis=1) / unit, unit, ratio, law)


def _censored_row_model(slicing: Slicing, marks: Marks, times: KaplanMeier, seed: int) -> RowModel:
    """Return the model of censored rows, each of which varies by how long it was watched.

    Those variances matter where a column goes with the censoring. But they are small for rows whose
    events came early, which would flatter a column that marks a few of those. Hence the floor.
    """
    cells = by_point(times, slicing.layout.cells)
    masses = [np.bincount(slices[cells], times.masses) for slices in slicing.layout.slices_of_cells]
    by_cell = _probe_weights(slicing, masses)
    unit = float(np.abs(by_cell).max())
    probes = by_cell[:, cells] / unit
    residuals = times.expected(probes)
    residuals -= residuals.mean(axis=1, keepdims=True)
    totals = (residuals**2).sum(axis=1)
    variances = times.row_variances(probes)
    n = len(times.points)
    variances *= (totals * n / (n - 1) / variances.sum(axis=1))[:, None]
    third_moments = np.broadcast_to((residuals**3).mean(axis=1, keepdims=True), variances.shape)
    law, leading_variance = law_of(slicing, marks, seed)
    return RowModel(
        variances.astype(np.float32),
        third_moments.astype(np.float32),
        steps=np.ptp(probes, axis=1),
        unit=unit,
        variance_ratio=leading_variance / (unit**2 * np.sort(totals)[-2:].sum()),
        law=law,
        has_floor=True,
    )


def _probe_weights(slicing: Slicing, sizes: list[np.ndarray]) -> np.ndarray:
    """Return what a row of each cell adds to each probe before any fit, as (probes, cells).

    `sizes` has the size of each slice, for each scheme.
    """
    layout = slicing.layout
    cells = np.arange(layout.n_cells)
    if layout.n_cells == 2:
        return len(sizes) * np.array([[-1, 1]]) / sizes[0]
    # The smallest slice's noise counts most, so its scheme lends the probes.
    scheme = min(range(len(sizes)), key=lambda index: (sizes[index].min(), -len(sizes[index])))
    edges = np.array(layout.edges[scheme])
    chosen = (edges[:-1] + edges[1:] - 1) // 2
    chosen[[0, -1]] = cells[[0, -1]]
    weights = np.zeros((len(chosen), len(cells)))
    for slice_of, size_of in zip(layout.slices_of_cells, sizes, strict=True):
        weights += (slice_of == slice_of[chosen, None]) / size_of[slice_of]
    return weights
