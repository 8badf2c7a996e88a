"""`screen` on one thread, in memory, against `f_regression` and other peers."""

import importlib
import subprocess
import sys
import time
from collections import defaultdict
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.feature_selection import f_regression, mutual_info_regression
from threadpoolctl import threadpool_limits

import fkf_dask as fkf
from benchmarks.measure import side_by_side, table

VALUES = 20_000_000
_KINDS: dict[str, dict[str, Any]] = {
    "every score": {},
    "top_only": {"top_only": True},
    "three covariates": {},
    "three covariates, top_only": {"top_only": True},
    "two rounds": {"rounds": 2},
}
_SCHEMES = "slices=range(3, 32)"
HEIGHTS = (200, 2000, 50_000)
KERNELS = ("numba", "numpy")
rng = np.random.default_rng(0)


def screen(X: Any, y: Any, kernel: str, package: Any = fkf, **options: Any) -> None:
    with dask.config.set(scheduler="synchronous"):
        package.screen(X, y, 10, kernel=kernel, **options)


def data(n: int, values: int = VALUES) -> tuple[np.ndarray, np.ndarray]:
    return rng.standard_normal((n, values // n), np.float32), rng.normal(size=n)


def release(commit: str, folder: Path) -> Any:
    """Import a commit's package, under another name. It needs the repository's history."""
    archive = subprocess.check_output(["git", "archive", commit, "fkf_dask"])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    name = f"release_{commit}"
    for path in (folder / "fkf_dask").rename(folder / name).rglob("*.py"):
        path.write_text(path.read_text().replace("fkf_dask", name))
    sys.path.append(str(folder))
    return importlib.import_module(name)


def targets(folder: Path) -> None:
    """Print each kind of run's time for a value, and that as a multiple of `f_regression`'s."""
    nanoseconds = defaultdict(list)
    for n in HEIGHTS:
        X, noise = data(n, size := 60_000_000)
        Z = rng.normal(size=(n, 3))
        y = Z @ [0.3, 0.2, 0] + noise
        # The first call takes fresh pages for its copy of X, which a virtual machine makes slow.
        calls = dict.fromkeys(("pages", "f_regression"), partial(f_regression, X, y))
        for kernel, kinds in (("numba", _KINDS), ("numpy", list(_KINDS)[:2])):
            for kind in kinds:
                adjust_for = Z if "covariates" in kind else None
                calls[f"{kernel}, {kind}"] = partial(
                    screen, X, y, kernel, adjust_for=adjust_for, **_KINDS[kind]
                )
        with threadpool_limits(1):
            times = side_by_side(calls, 3)
        for name in list(calls)[1:]:
            nanoseconds[name].append(1e9 * times[name] / size)
    heights = [f"n = {n:,}" for n in HEIGHTS]
    table(["ns a value", *heights], ([name, *row] for name, row in nanoseconds.items()))
    yardstick = np.array(nanoseconds.pop("f_regression"))
    ratios = ([name, *(row / yardstick).tolist()] for name, row in nanoseconds.items())
    table(["Times f_regression's", *heights], ratios)


def variants(folder: Path) -> None:
    """Each case's time over the plain float32 case's."""
    ratios: dict[str, dict[tuple[int, str], float]] = {}
    for n in HEIGHTS:
        X, y = data(n)
        rare = rng.random(X.shape) < 0.05
        classes = pd.Categorical(rng.permutation(n) % 100 if n < 1000 else rng.integers(0, 400, n))
        cases = {
            "plain": (X, y, {}),
            "float64": (rng.normal(size=X.shape), y, {}),
            "uint16, 0 to 999": (rng.integers(0, 1000, X.shape, np.uint16), y, {}),
            "int32, Poisson(5)": (rng.poisson(5, X.shape).astype(np.int32), y, {}),
            "int8 genotypes": (rng.integers(0, 3, X.shape, np.int8), y, {}),
            "400 classes": (X, classes, {}),
            "5% missing": (missing := np.where(rare, np.float32("nan"), X), y, {}),
            "5% missing, omitted": (missing, y, {"missing": "omit"}),
            "rounded to 0.1": (X.round(1), y, {}),
            "Fortran order": (np.asfortranarray(X), y, {}),
            _SCHEMES: (X[:, : X.shape[1] // 5], y, {"slices": range(3, 32)}),
        }
        if n == 50_000:
            sparse = scipy.sparse.csc_array(np.where(rare, X, 0))
            cases |= {"5% dense, CSC": (sparse, y, {}), "5% dense, CSR": (sparse.tocsr(), y, {})}
        for kernel in KERNELS:
            calls = {name: partial(screen, *c[:2], kernel, **c[2]) for name, c in cases.items()}
            times = side_by_side(calls, 5 if kernel == "numba" else 1)
            times[_SCHEMES] *= 5
            for name in list(cases)[1:]:
                ratios.setdefault(name, {})[n, kernel] = times[name] / times["plain"]
    columns = [(n, kernel) for kernel in KERNELS for n in HEIGHTS]
    rows = (
        [name, *(found.get(column, "") for column in columns)] for name, found in ratios.items()
    )
    table(["Case", *(f"{kernel}, {n:,}" for n, kernel in columns)], rows)


def peers(folder: Path) -> None:
    """Slow peers are timed on as many columns as take about a second, and scaled."""
    import dcor
    import ksfeatureselector
    from matplotlib.figure import Figure
    from scipy.stats import ks_2samp

    def pairwise(X: np.ndarray, y: np.ndarray) -> None:
        slicing = fkf.slice_response(y)
        for scheme, sizes in enumerate(slicing.sizes):
            labels = slicing.labels(scheme)
            for a, b in combinations([X[labels == label] for label in range(len(sizes))], 2):
                ks_2samp(a, b, method="asymp")

    def binary(X: np.ndarray, y: np.ndarray) -> None:
        ksfeatureselector.KSFeatureSelector(top_n=1).fit(X, (y > 0).astype(int))

    slow = {
        "mutual_info_regression": mutual_info_regression,
        "dcor": lambda X, y: [dcor.distance_correlation(x.astype(float), y) for x in X.T],
        "ksfeatureselector (binary y)": binary,
        "ks_2samp, every pair of slices": pairwise,
    }
    found: dict[str, list[float]] = {}
    for n in HEIGHTS:
        X, y = data(n)
        quick = {f"fkf-dask, {kernel}": partial(screen, X, y, kernel) for kernel in KERNELS}
        with threadpool_limits(1):
            times = side_by_side({**quick, "f_regression": partial(f_regression, X, y)}, 3)
            for name, peer in slow.items():
                peer(X[:, :2], y)
                width, seconds = 1, 0.0
                while seconds < 0.5 and width < X.shape[1]:
                    width, started = min(4 * width, X.shape[1]), time.perf_counter()
                    peer(X[:, :width], y)
                    seconds = time.perf_counter() - started
                times[name] = seconds * X.shape[1] / width
        for name, seconds in times.items():
            found.setdefault(name, []).append(1e9 * seconds / VALUES)
    table(
        ["ns a value", *(f"n = {n:,}" for n in HEIGHTS)],
        ([name, *row] for name, row in found.items()),
    )
    figure = Figure((7.5, 3.8), layout="constrained")
    ax, frame = figure.subplots(), pd.DataFrame(found, [f"n = {n:,}" for n in HEIGHTS]).T
    frame.sort_values("n = 200").plot.barh(
        ax=ax, logx=True, width=0.8, color=["#1f5fa8", "#6ea3d8", "#b9c4cf"]
    )
    ax.set(xlabel="Nanoseconds a value, on one thread (lower is better)", xlim=(0.5, None))
    ax.invert_yaxis()
    Path("build").mkdir(exist_ok=True)
    figure.savefig("build/performance.png", dpi=110)
