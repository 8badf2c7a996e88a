"""`screen` on one thread, in memory, in units of one sort of the same values."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse

import fkf_dask as fkf
from benchmarks.measure import side_by_side, table

VALUES = 20_000_000
HEIGHTS = (200, 2000, 50_000)
KERNELS = ("numba", "numpy")
rng = np.random.default_rng(0)


def screen(X: Any, y: Any, kernel: str, **options: Any) -> None:
    with dask.config.set(scheduler="synchronous"):
        fkf.screen(X, y, kernel=kernel, **options)


def data(n: int) -> tuple[np.ndarray, np.ndarray]:
    return rng.standard_normal((n, VALUES // n)), rng.normal(size=n)


def one_sort(X: np.ndarray) -> Callable[[], object]:
    return partial(np.sort, np.ascontiguousarray(X.T, np.float64))


def targets(folder: Path) -> None:
    def rows() -> Iterator[list[Any]]:
        for n in HEIGHTS:
            X, y = data(n)
            forms = {"float32": X.astype(np.float32), "float64": X}
            if n == 2000:
                forms["int8 genotypes"] = rng.integers(0, 3, X.shape, np.int8)
            calls = {f"{f} {k}": partial(screen, forms[f], y, k) for f in forms for k in KERNELS}
            times = side_by_side({"sort": one_sort(X), **calls}, 3)
            for form in forms:
                own = [times[f"{form} {kernel}"] for kernel in KERNELS]
                sorts = [seconds / times["sort"] for seconds in own]
                yield [
                    form,
                    n,
                    *sorts,
                    *(1e9 * seconds / VALUES for seconds in (*own, times["sort"])),
                ]

    table(
        ["Data", "n", "numba, sorts", "NumPy, sorts", "numba, ns", "NumPy, ns", "sort, ns"], rows()
    )


def variants(folder: Path) -> None:
    """Each case's time over the plain float32 case's."""
    ratios: dict[str, dict[tuple[int, str], float]] = {}
    for n in HEIGHTS:
        X, y = data(n)
        X, rare = X.astype(np.float32), rng.random(X.shape) < 0.05
        classes = pd.Categorical(rng.permutation(n) % 100 if n < 1000 else rng.integers(0, 100, n))
        cases = {
            "plain": (X, y, {}),
            "5% missing": (np.where(rare, np.float32("nan"), X), y, {}),
            "rounded to 0.1": (X.round(1), y, {}),
            "Fortran order": (np.asfortranarray(X), y, {}),
            "100 classes": (X, classes, {}),
        }
        cases["5% missing, omitted"] = (cases["5% missing"][0], y, {"missing": "omit"})
        if n == 50_000:
            sparse = scipy.sparse.csc_array(np.where(rare, X, 0))
            lazy = da.from_array(sparse, (n, 100), asarray=False, fancy=False).persist()
            forms = {"CSC": sparse, "CSR": sparse.tocsr(), "Dask blocks": lazy}
            cases |= {f"5% dense, {name}": (form, y, {}) for name, form in forms.items()}
        for kernel in KERNELS:
            calls = {
                name: partial(screen, *case[:2], kernel, **case[2]) for name, case in cases.items()
            }
            times = side_by_side(calls, 5 if kernel == "numba" else 1)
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
    from sklearn.feature_selection import f_regression, mutual_info_regression
    from threadpoolctl import threadpool_limits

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
        X = X.astype(np.float32)
        quick = {f"fkf-dask, {kernel}": partial(screen, X, y, kernel) for kernel in KERNELS}
        with threadpool_limits(1):
            times = side_by_side(
                {"sort": one_sort(X), **quick, "f_regression": partial(f_regression, X, y)}, 3
            )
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
