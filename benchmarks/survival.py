"""Survival times and weights: what is found beside Cox screening, calibration, and the cost."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import dask
import numpy as np
from joblib import Parallel, delayed
from scipy.stats import sem
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import fkf_dask as fkf
from benchmarks.measure import side_by_side, table

METHODS = ("fkf", "smooth")
LEVELS = (0.05, 1e-3, 1e-5)


def cox_scores(X: np.ndarray, times: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Return each column's score test in a Cox model of its own, with Breslow's rule for ties."""
    at_risk = times >= times[events, None]
    at_risk = at_risk / at_risk.sum(axis=1, keepdims=True)
    means = at_risk @ X
    return (X[events] - means).sum(axis=0) ** 2 / (at_risk @ X**2 - means**2).sum(axis=0)


def _every_score(X: np.ndarray, times: np.ndarray, events: np.ndarray) -> list[np.ndarray]:
    ours = (fkf.screen(X, times, event=events, method=method).scores for method in METHODS)
    return [cox_scores(X, times, events), *ours]


def _censor(true: np.ndarray, limits: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Scale the `limits` to censor this share of the `true` times. Return the times and events."""
    limits = limits * np.quantile(true / limits, 1 - share)
    return np.minimum(true, limits), true <= limits


def recovery(folder: Path) -> None:
    models: dict[str, Callable[..., np.ndarray]] = {
        "T = E exp(-0.6 s)": lambda x, s, E, rng: np.log(E) - 0.6 * s,
        "log T = asinh(s + Cauchy)": lambda x, s, E, rng: np.arcsinh(
            s + rng.standard_cauchy(len(s))
        ),
        "log T = 2 abs(x1) + 2 abs(x2) + x3 + 0.5 e - 3": lambda x, s, E, rng: (
            2 * abs(x[0]) + 2 * abs(x[1]) + x[2] + 0.5 * rng.normal(size=len(s)) - 3
        ),
        "log T = exp(0.8 s) log(E / ln 2) / 4": lambda x, s, E, rng: (
            np.exp(0.8 * s) * np.log(E / np.log(2)) / 4
        ),
    }

    def sizes(log_time: Callable[..., np.ndarray], seed: int) -> list[int]:
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(250, 2000))
        logs = log_time(X.T, X[:, :3].sum(axis=1), rng.exponential(size=250), rng)
        seen = _censor(np.exp(logs.clip(-300, 300)), rng.exponential(size=250), 0.5)
        return [np.count_nonzero(scores >= scores[:3].min()) for scores in _every_score(X, *seen)]

    medians = {
        name: np.median([sizes(m, seed) for seed in range(30)], axis=0)
        for name, m in models.items()
    }
    table(
        ["Time", "Cox score test", "Filter", "Smooth"],
        ([name, *(f"{x:,g}" for x in own)] for name, own in medians.items()),
    )


def breast_cancer(folder: Path) -> None:
    from sksurv.datasets import load_breast_cancer
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    frame, y = load_breast_cancer()
    real = frame.select_dtypes("number").to_numpy()

    def concordances(d: int, seed: int) -> Iterator[float]:
        X = np.c_[np.random.default_rng(seed).normal(size=(len(y), 2000)), real]
        X, X_test, train, test = train_test_split(
            X, y, test_size=0.3, random_state=seed, stratify=y["e.tdm"]
        )
        selections = [np.argsort(-cox_scores(X, train["t.tdm"], train["e.tdm"]))[:d]]
        selections += [
            fkf.screen(X, train, d, method=method, select=select).selected
            for select, method in product(("top", "joint"), METHODS)
        ]
        for kept in selections:
            model = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis(alpha=10))
            yield model.fit(X[:, kept], train).score(X_test[:, kept], test)

    def rows() -> Iterator[list[Any]]:
        for d in (5, 20):
            found = np.array([list(concordances(d, seed)) for seed in range(50)])
            pairs = zip(found.mean(axis=0), sem(found), strict=True)
            yield [d, *(f"{mean:.3f} ({error:.3f})" for mean, error in pairs)]

    table(["d", "Cox score test", "Filter", "Smooth", "Filter, joint", "Smooth, joint"], rows())


def _null_counts(censored: float, is_linked: bool, seed: int) -> np.ndarray:
    """Count one replicate's p-values at or under each level, by method and kind of column."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, int(100 * censored), is_linked])
    common = rng.normal(size=200)
    limits = rng.exponential(size=200) * np.exp(1.5 * common * is_linked)
    times, events = _censor(rng.exponential(size=200), limits, censored)
    X = rng.standard_normal((200, 10_000), np.float32)
    if is_linked:
        X = (0.5 * common[:, None] + 0.75**0.5 * X).astype(np.float32)
    counts = []
    for method, values in product(METHODS, (X, np.digitize(X, [0.9, 2.3]).astype(np.int8))):
        with dask.config.set(scheduler="sync"):
            options = {"event": events, "method": method, "kernel": "numba", "keep_top": 0}
            pvalues = fkf.screen(values, times, pvalues=True, **options).pvalues
        counts.append([np.count_nonzero(pvalues <= level) for level in LEVELS])
    return np.array(counts)


def calibration(folder: Path) -> None:
    """Linked columns correlate by 0.5 with a factor that multiplies the censoring time by e^1.5."""
    replicates = 100

    settings = list(product((False, True), (0.2, 0.5, 0.8)))
    counts = [
        Parallel(-1)(delayed(_null_counts)(censored, is_linked, seed) for seed in range(replicates))
        for is_linked, censored in settings
    ]
    ratios = np.mean(counts, axis=1) / 10_000 / LEVELS  # By setting, kind and level.
    kinds = ["Filter, untied", "Filter, genotypes", "Smooth, untied", "Smooth, genotypes"]
    rows = (
        [kind, "linked" if is_linked else "independent", f"{censored:.0%}", *by_kind[index]]
        for index, kind in enumerate(kinds)
        for (is_linked, censored), by_kind in zip(settings, ratios, strict=True)
    )
    table(["Method, columns", "Censoring", "Censored", *(f"p <= {x:g}" for x in LEVELS)], rows)


def cost(folder: Path) -> None:
    """Each run's time on one thread, over that of the same run with three covariates."""
    rng = np.random.default_rng(0)

    def rows() -> Iterator[list[Any]]:
        for n, method, kernel in product((200, 2000, 20_000), METHODS, ("numba", "numpy")):
            X = rng.standard_normal((n, 6_000_000 // n), np.float32)
            Z = rng.normal(size=(n, 3))
            times, events = _censor(
                np.exp(Z @ [0.3, 0.2, 0]) * rng.exponential(size=n), rng.exponential(size=n), 0.5
            )
            screen = partial(fkf.screen, X, times, 10, method=method, kernel=kernel)
            calls = {
                "covariates": partial(screen, adjust_for=Z),
                "event": partial(screen, event=events),
                "weights": partial(screen, sample_weight=rng.uniform(0.5, 1.5, n)),
            }
            with dask.config.set(scheduler="sync"), threadpool_limits(1):
                adjusted, *others = side_by_side(calls, 3).values()
            yield [n, method, kernel, *(seconds / adjusted for seconds in others)]

    table(["Rows", "Method", "Kernel", "With an event", "With weights"], rows())
