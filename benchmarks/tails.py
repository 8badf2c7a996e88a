"""How far small p-values lie from the truth."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.signal import convolve2d
from scipy.special import comb

import fkf_dask as fkf
from benchmarks.error_control import GENOTYPES, SPARSE
from benchmarks.measure import table
from fkf_dask.base.options import Settings
from fkf_dask.execution.runtime import Runtime
from fkf_dask.significance import lattice, tails
from fkf_dask.significance.draws import SharedDraws
from fkf_dask.significance.ties import ties_of

SEEDS = 5
_BANDS = ((1e-3, 1), (1e-8, 1e-3), (1e-12, 1e-8))


def _shifted(y: np.ndarray, width: int, most: float = 10) -> np.ndarray:
    """Columns whose dependence on y runs from none to `most` standard errors."""
    signal = (y - y.mean()) / y.std() / len(y) ** 0.5
    noise = np.random.default_rng(0).normal(size=(len(y), width))
    return noise + np.outer(signal, np.linspace(0, most, width))


def _span(ratios: np.ndarray) -> str:
    return f"{ratios.min():.2f} to {ratios.max():.2f}" if ratios.size else ""


def _untied() -> Iterator[list[Any]]:
    """The sampler, which a run would not use for two groups, against their exact p-values."""
    for first, second in ((100, 100), (30, 470), (500, 500), (5, 2995)):
        y = np.arange(first + second) < first
        exact, ratios = fkf.screen(_shifted(y * 1.0, 300), y, pvalues=True), []
        for settings in (Settings.of(seed=seed) for seed in range(SEEDS)):
            draws = SharedDraws(settings, Runtime.local(settings.run))
            untied = np.zeros(300, np.uint64)
            found, _ = tails.estimate_pvalues(
                exact.scores, untied, exact.slicing.layout, draws, 0.05
            )
            ratios.append((found / exact.pvalues)[exact.pvalues >= 1e-12])
        yield [f"{first:,} against {second:,}", _span(np.array(ratios))]


def _enumerated(column: np.ndarray, score: float, sizes: tuple[int, ...]) -> float:
    """Three classes' exact p-value, over all counts of the first two at each of a few ends."""
    first, second = np.ogrid[: sizes[0] + 1, : sizes[1] + 1]
    inside, before, left = np.ones((1, 1)), 0, 0.0

    def ways(rows: int, *counts: np.ndarray) -> np.ndarray:
        return comb(rows, counts[0]) * comb(rows - counts[0], counts[1])

    for end in np.unique(column, return_counts=True)[1].cumsum()[:-1]:
        inside = convolve2d(inside, ways(end - before, first, second))
        inside, before = inside[: sizes[0] + 1, : sizes[1] + 1], end
        shares = [first / sizes[0], second / sizes[1], (end - first - second) / sizes[2]]
        out = np.ptp(np.broadcast_arrays(*shares), axis=0) >= score - 1e-9
        left += (inside * out * ways(sum(sizes) - end, sizes[0] - first, sizes[1] - second)).sum()
        inside *= ~out
    return left / ways(sum(sizes), *sizes[:2])


def _tied() -> Iterator[list[Any]]:
    for sizes in ((60, 60, 60), (40, 60, 100), (10, 40, 400)):
        y, row = np.repeat(range(3), sizes), [", ".join(map(str, sizes))]
        for kind in (lambda x: x > 1, GENOTYPES, np.round):
            X = kind(_shifted(y * 1.0, 100))
            results = [fkf.screen(X, y, pvalues=True, seed=seed) for seed in range(SEEDS)]
            exact = np.array([*map(_enumerated, X.T, results[0].scores, [sizes] * 100)])
            row.append(_span(np.array([(r.pvalues / exact)[exact >= 1e-12] for r in results])))
        yield row


def _between_seeds() -> Iterator[list[Any]]:
    """No exact answer reaches here, so each seed is set against the mean of all."""
    for n in (200, 1000, 5000, 50_000):
        X = _shifted(y := np.linspace(0, 1, n), 200, 12)
        found = np.array([fkf.screen(X, y, pvalues=True, seed=s).pvalues for s in range(SEEDS + 3)])
        mean = found.mean(axis=0)
        yield [n, *(_span((found / mean)[:, (mean >= a) & (mean < b)]) for a, b in _BANDS)]


def _stand_ins() -> Iterator[list[Any]]:
    """The mean p-value over the seeds, against the same with a null of the true size."""
    for n, slices in ((112, None), (180, None), (30_000, [3, 4, 5])):
        X = _shifted(y := np.linspace(0, 1, n), 200, 12)
        screen = partial(fkf.screen, X, y, slices=slices, pvalues=True)
        found = np.mean([screen(seed=seed).pvalues for seed in range(SEEDS)], axis=0)
        with mock.patch.object(tails, "stand_in_for", lambda layout: layout):
            own = np.mean([screen(seed=seed).pvalues for seed in range(SEEDS)], axis=0)
        yield [n, *(_span((found / own)[(own >= a) & (own < b)]) for a, b in _BANDS)]


def _approximations() -> Iterator[list[Any]]:
    """Two groups past the size that is always exact, against the count of lattice paths."""
    for first, second in ((2500, 2500), (2500, 2501), (1000, 9000), (50, 9950)):
        y = np.arange(first + second) < first
        row = [f"{first:,} against {second:,}"]
        for kind in (np.asarray, SPARSE, lambda x: np.round(x, 1)):
            result = fkf.screen(X := kind(_shifted(y * 1.0, 60, 16)), y, pvalues=True)
            ties, gaps = ties_of(X), np.rint(result.scores * first * second).astype(int)
            exact = lattice.by_rows(first, ties, gaps, lattice.rarity(first, ties, gaps), 0)
            row.append(_span(result.pvalues / exact))
        yield row


def accuracy(folder: Path) -> None:
    table(["Groups", "untied"], _untied())
    table(["Classes", "0 or 1", "genotypes", "rounded"], _tied())
    table(["Rows", "Down to 1e-3", "To 1e-8", "To 1e-12"], _between_seeds())
    table(["Stand-in for rows", "Down to 1e-3", "To 1e-8", "To 1e-12"], _stand_ins())
    table(["Groups", "untied", "sparse", "rounded to 0.1"], _approximations())
