"""P-values: their power, their calibration, their far tails and their cost."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from timeit import timeit
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
from scipy.stats import sem

import fkf_dask as fkf
from benchmarks.measure import command, side_by_side, table

N, P, TRUE, REPLICATES = 200, 1000, 50, 200
KINDS: dict[str, Callable[[Any], Any]] = {
    "independent": lambda x: x,
    "correlated (0.7, in blocks of 25)": lambda x: x,
    "rounded to whole numbers": np.round,
    "genotypes: cut at 0.36 and 1.75": lambda x: (x > 0.36).astype(np.int8) + (x > 1.75),
    "sparse: max(x - 1, 0)": lambda x: np.maximum(x - 1, 0),
}
_, _, _, GENOTYPES, SPARSE = KINDS.values()


def _replicate(kind: str, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    y, X = rng.normal(size=N), rng.normal(size=(N, P))
    if kind.startswith("correlated"):
        X = 0.7**0.5 * np.repeat(rng.normal(size=(N, P // 25)), 25, axis=1) + 0.3**0.5 * X
    X[:, :TRUE] += 0.35 * y[:, None]
    with dask.config.set(scheduler="sync"), warnings.catch_warnings(action="ignore"):
        found = fkf.screen(KINDS[kind](X), y, fdr=0.05, seed=seed, kernel="numba").selected
    return [np.sum(found >= TRUE) / max(1, len(found)), np.sum(found < TRUE) / TRUE]


def power(folder: Path) -> None:
    def rows() -> Iterator[list[Any]]:
        with ProcessPoolExecutor(mp_context=get_context("fork")) as pool:
            for kind in KINDS:
                figures = list(pool.map(partial(_replicate, kind), range(REPLICATES)))
                pairs = zip(np.mean(figures, axis=0), sem(figures), strict=True)
                yield [kind, *(f"{mean:.3f} ({error:.3f})" for mean, error in pairs)]

    table(["Columns", "False discovery rate", "Power"], rows())


def calibration(folder: Path) -> None:
    levels, shape = (0.05, 1e-3, 1e-5), (N, 10_000_000)
    X = da.random.default_rng(0).standard_normal(shape, chunks=(N, 20_000), dtype=np.float32)

    def rows() -> Iterator[list[Any]]:
        for name, y in (("continuous", np.arange(N)), ("60 against 140", np.arange(N) < 60)):
            for kind in (kind for kind in KINDS if not kind.startswith("correlated")):
                pvalues = fkf.screen(KINDS[kind](X), y, pvalues=True).pvalues
                yield [name, kind, *(float(np.mean(pvalues <= at) / at) for at in levels)]

    table(["Response", "Columns", *(f"α = {level:g}" for level in levels)], rows())  # noqa: RUF001


def fixed_cost(folder: Path) -> None:
    """Time the jobs that are small beside their nulls."""
    rng = np.random.default_rng(0)
    tecator = ("screen", Path(__file__).parents[1] / "examples/data/tecator/tecator.csv")
    tecator += ("--response", "fat", "--exclude", "water", "--exclude", "protein")
    calls = {"plain": partial(command, *tecator), "fdr": partial(command, *tecator, "--fdr", 0.05)}
    rows = [["The command on Tecator", *side_by_side(calls, 7).values()]]
    for n in (50_000, 500_000):
        X, y = rng.standard_normal((n, 8), np.float32), rng.normal(size=n)
        X[:, 0] += 8 / n**0.5 * y
        for kernel in ("numba", "numpy"):
            screen = partial(fkf.screen, X, y, kernel=kernel)
            times = side_by_side({"plain": screen, "fdr": partial(screen, fdr=0.05)}, 1)
            rows.append([f"{n:,} x 8, {kernel}", *times.values()])
    table(["Job", "Plain, s", "With fdr, s"], rows)

    rows = []
    for n in (200, 500):
        X, Y = rng.standard_normal((n, 2000), np.float32), rng.normal(size=(n, 30))
        X[:, :30] += 0.5 * Y
        lacking = np.where(rng.random(Y.shape).argsort(axis=0) <= np.arange(30), np.nan, Y)
        screen = partial(fkf.screen_many, X, fdr=0.05)
        times = side_by_side({"none": partial(screen, Y), "each": partial(screen, lacking)}, 1)
        rows.append([f"{n} x 2,000", *times.values(), times["each"] / times["none"]])
    table(["30 responses with fdr", "None lacks a row, s", "They lack 1 to 30, s", "Ratio"], rows)


def cost(folder: Path) -> None:
    rng, cases = np.random.default_rng(0), []
    for shape in ((400, 1_000_000), (50_000, 4000), (5000, 100_000)):
        kinds = ["genotypes"] if shape[0] == 5000 else ["normal", "genotypes", "sparse"]
        cases += [(shape, kind, two) for kind in kinds for two in (False, True)]

    def rows() -> Iterator[list[Any]]:
        for shape, kind, two in cases:
            X, y = rng.standard_normal(shape, np.float32), rng.normal(size=shape[0])
            X[:, :10] += 12 / shape[0] ** 0.5 * y[:, None]
            if kind == "genotypes":  # Of all frequencies.
                X += rng.uniform(-2, 1, shape[1]).astype(np.float32)
            X = {"genotypes": GENOTYPES, "sparse": SPARSE}.get(kind, np.asarray)(X)
            y = y > 0.3 if two else y
            fkf.screen(X[:, :16], y, kernel="numba")  # So that neither time includes compiling.
            seconds = [timeit(partial(fkf.screen, X, y, fdr=fdr), number=1) for fdr in (None, 0.05)]
            response = "two groups" if two else "continuous"
            yield [f"{shape[0]:,} x {shape[1]:,}", kind, response, *seconds]

    table(["Shape", "Columns", "Response", "Plain, s", "With fdr, s"], rows())
    store, found = folder / "4.zarr", folder / "found.csv"
    print(command("simulate", 4, store, "-n", 1000, "-p", 1_000_000).output)
    plain, tested = (
        command("screen", store),
        command("screen", store, "--fdr", 0.05, "--output", found),
    )
    print(f"Plain {plain.seconds:.1f} s, with --fdr {tested.seconds:.1f} s:\n{pd.read_csv(found)}")
