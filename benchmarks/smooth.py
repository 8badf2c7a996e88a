"""The smooth statistic: what it finds, how its p-values hold, and what it costs."""

import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
from scipy import sparse, stats
from sklearn.feature_selection import f_classif, f_regression
from threadpoolctl import threadpool_limits

import fkf_dask as fkf
from benchmarks import adjusting
from benchmarks.measure import command, side_by_side, table

Rng = np.random.Generator
smooth = partial(fkf.screen, method="smooth")
_VALUES_AT_ONCE = 2**25


def _genotypes(rng: Rng, n: int, p: int, low: float = 0.05, high: float = 0.5) -> np.ndarray:
    frequencies = rng.uniform(low, high, p).astype(np.float32)
    first, second = (rng.random((n, p), np.float32) < frequencies for _ in range(2))
    return first.view(np.int8) + second


def _additive(rng: Rng, n: int, p: int, n_true: int) -> tuple[np.ndarray, np.ndarray]:
    X = _genotypes(rng, n, p)
    y = 0.085 * (X[:, :n_true] / X[:, :n_true].std(axis=0)).sum(axis=1)
    return X, y + (1 - n_true * 0.085**2) ** 0.5 * rng.normal(size=n)


def _models(rng: Rng) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield data in which the first 10 columns are the true ones."""
    X = rng.standard_normal((400, 1500), np.float32)
    yield "400 x 1,500; y = 0.2 Σ x + e", X, 0.2 * X[:, :10].sum(axis=1) + rng.normal(size=400)
    classes = rng.choice(4, 2000, p=[0.6, 0.25, 0.12, 0.03])
    shifted = rng.normal(size=(2000, 300)) + 0.25 * np.outer(classes == 1, np.arange(300) < 10)
    yield (
        "2,000 x 300; classes of 60, 25, 12 and 3%; x rises by 0.25 in the second",
        shifted,
        classes,
    )
    yield "1,500 x 400 genotypes; 0.085 standard deviations each", *_additive(rng, 1500, 400, 10)
    y = 0.6 * np.abs(X[:, :10]).sum(axis=1) + rng.normal(size=400)
    yield "400 x 1,500; y = 0.6 Σ abs(x) + e", X, y
    halves = np.arange(400) % 2
    spread = X * (1 + 0.4 * np.outer(halves, np.arange(1500) < 10))
    yield "400 x 1,500; two classes, with 1.4 times the spread in one", spread, halves


def _true_in_top(X: np.ndarray, y: np.ndarray) -> list[int]:
    linear = (f_regression if y.dtype.kind == "f" else f_classif)(X, y)[0]
    scores = (linear, fkf.screen(X, y).scores, smooth(X, y).scores)
    # The true columns lose their ties.
    return [int(np.sum(np.argsort(each, kind="stable")[-10:] < 10)) for each in scores]


def _linear_discoveries(X: np.ndarray, y: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    basis = np.linalg.qr(np.c_[np.ones(len(y)), covariates])[0]
    X, y = (values - basis @ (basis.T @ values) for values in (X, y))
    correlations = X.T @ y / np.linalg.norm(X, axis=0) / np.linalg.norm(y)
    freedom = len(y) - basis.shape[1] - 1
    pvalues = stats.f.sf(freedom * correlations**2 / (1 - correlations**2), 1, freedom)
    return np.flatnonzero(stats.false_discovery_control(pvalues) <= 0.05)


def _variants_found(seed: int) -> list[list[int]]:
    rng = np.random.default_rng(seed)
    X, y = _additive(rng, 3000, 3000, 40)
    counts = []
    for Z in (np.empty((3000, 0)), rng.normal(size=(3000, 3))):
        options = {"fdr": 0.05, "adjust_for": Z if Z.size else None}
        ours = (screen(X, y, **options).selected for screen in (fkf.screen, smooth))
        counts.append([np.sum(each < 40) for each in (_linear_discoveries(X, y, Z), *ours)])
    return counts


def power(folder: Path, replicates: int = 100) -> None:
    """Print the true columns that the F test, the filter and the smooth statistic find."""
    counts: dict[str, list[list[int]]] = {}
    for seed in range(replicates):
        for name, X, y in _models(np.random.default_rng(seed)):
            counts.setdefault(name, []).append(_true_in_top(X, y))
    methods = ["F test", "Filter", "Smooth"]
    table(["True in the top 10", *methods], ([name, *np.mean(counts[name], 0)] for name in counts))
    means = np.mean([_variants_found(seed) for seed in range(replicates // 5)], axis=0)
    rows = zip(("Not adjusted", "Three covariates"), means, strict=True)
    table(["Of 40 variants", *methods, "Smooth over F"], ([k, *m, m[2] / m[0]] for k, m in rows))


COLUMNS: dict[str, Callable[[Rng, int, int], np.ndarray]] = {
    "untied": lambda rng, n, p: rng.random((n, p), np.float32),
    "genotypes": _genotypes,
    "rare": lambda rng, n, p: _genotypes(rng, n, p, 0.5 / n, 5 / n),
    "sparse": lambda rng, n, p: np.maximum(rng.random((n, p), np.float32) - 0.95, 0),
}
RESPONSES: dict[str, Callable[[int], np.ndarray]] = {
    "continuous": lambda n: np.arange(1.0 * n),
    "zero-inflated": lambda n: np.maximum(np.arange(n) - 0.7 * n, 0),
    "two classes": lambda n: np.arange(n) < 0.4 * n,
    "a rare class": lambda n: np.arange(n) < max(3, 0.02 * n),
    "20 classes": lambda n: (np.arange(n) % 20).astype(str),
}


def _stored_sparsely(rng: Rng, n: int, p: int) -> Any:
    """Draw what the columns called "sparse" are, without visiting their zeros."""
    places = rng.geometric(0.05, int(0.051 * n * p)).cumsum() - 1
    places = places[places < n * p]
    starts = np.searchsorted(places, np.arange(p + 1) * n)
    return sparse.csc_array((1 + rng.random(len(places), np.float32), places % n, starts), (n, p))


def null_pvalues(columns: str, responses: list[str], n: int, p: int) -> dict[str, np.ndarray]:
    """Return the p-values of `p` null columns against each of the responses."""
    rng = np.random.default_rng(n)
    Y = {name: RESPONSES[name](n) for name in responses}
    draw = COLUMNS.get(columns, _stored_sparsely)
    n_parts = -(-p * n // _VALUES_AT_ONCE)
    parts = [
        fkf.screen_many(draw(rng, n, -(-p // n_parts)), Y, method="smooth", pvalues=True)
        for _ in range(n_parts)
    ]
    return {name: np.concatenate([part[name].pvalues for part in parts]) for name in Y}


def _shares(pvalues: np.ndarray, *levels: float) -> list[float]:
    return [float(np.mean(pvalues <= level) / level) for level in levels]


def calibration(folder: Path, p: int = 200_000) -> None:
    """Print the share of null columns with p at most 0.05 and 0.001, over that level."""

    def rows() -> Iterator[list[Any]]:
        for n in (40, 200, 2000):
            for columns in COLUMNS:
                pvalues = null_pvalues(columns, list(RESPONSES), n, p).values()
                yield [n, columns, *(x for each in pvalues for x in _shares(each, 0.05, 1e-3))]

    header = (title for name in RESPONSES for title in (f"{name}, 0.05", "0.001"))
    table(["Rows", "Columns", *header], rows())


def deep_calibration(folder: Path, p: int = 5_000_000) -> None:
    """Print the like at 1e-5, for the hardest settings."""
    settings = {
        ("untied", 40): ["continuous", "a rare class"],
        ("untied", 200): ["continuous"],
        ("genotypes", 200): ["a rare class"],
        ("rare", 200): ["continuous", "a rare class"],
        ("sparse", 200): ["zero-inflated", "a rare class"],
        ("sparse, as CSC", 2000): ["zero-inflated", "20 classes"],
    }
    rows = (
        [n, columns, name, *_shares(pvalues, 1e-3, 1e-5)]
        for (columns, n), responses in settings.items()
        for name, pvalues in null_pvalues(columns, responses, n, p).items()
    )
    table(["Rows", "Columns", "Response", "0.001", "1e-5"], rows)


def adjusted_calibration(folder: Path) -> None:
    """Print the shares for the filter's cases with covariates."""
    adjusting.calibration(folder, method="smooth")


def adjusted_tall_calibration(folder: Path) -> None:
    """Print the like for tall data, and far in the tail."""
    adjusting.tall_calibration(folder, method="smooth")


def speed(folder: Path, values: int = 30_000_000) -> None:
    """Print the time on one thread, as a multiple of `f_regression`'s."""
    rng = np.random.default_rng(0)

    def rows() -> Iterator[list[Any]]:
        for n in (200, 2000, 50_000):
            X, Y = rng.standard_normal((n, values // n), np.float32), rng.normal(size=(n, 32))
            for kernel in ("numba", "numpy"):
                one = partial(smooth, X, Y[:, 0], 10, kernel=kernel)
                linear = partial(f_regression, X, Y[:, 0].astype(np.float32))
                calls = {
                    "pages": linear,  # The first call pays for fresh pages of memory.
                    "linear": linear,
                    "one": one,
                    "tested": partial(one, pvalues=True),
                    "many": partial(fkf.screen_many, X, Y, 10, method="smooth", kernel=kernel),
                }
                times = side_by_side(calls, 3)
                ratios = [
                    times["one"] / times["linear"],
                    *(times[k] / times["one"] for k in ("tested", "many")),
                ]
                yield [n, kernel, times["one"] / values * 1e9, *ratios]

    header = [
        "ns a value",
        "Over f_regression",
        "With p-values, over without",
        "32 responses, over one",
    ]
    with dask.config.set(scheduler="sync"), threadpool_limits(1):
        table(["Rows", "Kernel", *header], rows())


def beside_plink(folder: Path, n: int = 5000, p: int = 200_000) -> None:
    """Print the time and the discoveries of the command and of `plink2 --glm`, on one `.bed`."""
    if shutil.which("plink2") is None:
        print("Skipped: plink2 is not installed.")
        return
    from bed_reader import open_bed

    prefix = folder / "g"
    plink = partial(subprocess.run, check=True, capture_output=True)
    plink(
        ["plink2", "--dummy", str(n), str(p), "0.01", "--seed", "1", "--make-bed", "--out", prefix]
    )
    rng = np.random.default_rng(0)
    with open_bed(prefix.with_suffix(".bed")) as bed:
        ids = pd.DataFrame({"FID": bed.fid, "IID": bed.iid})
        spaced = np.arange(0, p, p // 400)
        candidates = bed.read(np.s_[:, spaced])
        common = np.flatnonzero(np.nanvar(candidates, axis=0) > 0.095)[:40]
        true = set(bed.sid[spaced[common]])
    dosages = np.nan_to_num(stats.zscore(candidates[:, common], nan_policy="omit"))
    Z = rng.normal(size=(n, 10))
    y = 0.075 * dosages.sum(axis=1) + 0.3 * Z[:, 0] + 0.83 * rng.normal(size=n)
    ids.assign(y=y).to_csv(folder / "y.txt", sep="\t", index=False)
    ids.join(pd.DataFrame(Z).add_prefix("PC")).to_csv(folder / "z.txt", sep="\t", index=False)

    started = time.perf_counter()
    inputs = ["--bfile", prefix, "--pheno", folder / "y.txt", "--covar", folder / "z.txt"]
    plink(["plink2", *inputs, "--glm", "hide-covar", "--out", prefix])
    seconds = time.perf_counter() - started
    linear = pd.read_csv(folder / "g.y.glm.linear", sep="\t")
    selected = linear["ID"][stats.false_discovery_control(linear["P"].fillna(1)) <= 0.05]
    rows = [["plink2 --glm", seconds, 1.0, len(true.intersection(selected)), len(selected)]]
    files = [prefix.with_suffix(".bed"), "--response-file", folder / "y.txt"]
    files += ["--covariate-file", folder / "z.txt", "--output", folder / "top.csv", "--force"]
    for options in ("--method smooth", "--method fkf"):
        run = command("screen", *files, "--fdr", 0.05, *options.split())
        selected = pd.read_csv(folder / "top.csv")["name"]
        found = len(true.intersection(selected))
        rows.append([options, run.seconds, run.seconds / seconds, found, len(selected)])
    table([f"{n:,} x {p:,}", "Seconds", "Over plink2's", "True, of 40", "Selected"], rows)
