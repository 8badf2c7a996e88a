"""Joint selection: held-out error beside other selectors, the paper's models, and its cost."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import zarr
from joblib import Parallel, delayed
from sklearn.ensemble import (
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.feature_selection import f_classif, f_regression
from sklearn.linear_model import LogisticRegression, RidgeCV, lasso_path
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.svm import l1_min_c

import fkf_dask as fkf
from benchmarks.measure import command, side_by_side, table
from fkf_dask.operations.models import MODELS

SIZES = (10, 20, 50)
FOLDS = 5
REPLICATES = 200
ERROR_FLOOR = 0.01  # Added to each error, so that one near 0 does not decide a geometric mean.

#: Takes X, y and whether y is classes, and returns the columns that it selects for each of `SIZES`.
Selector = Callable[[np.ndarray, np.ndarray, bool], list[np.ndarray]]


def _heads(ranking: Iterable[int]) -> list[np.ndarray]:
    return [np.array(list(ranking)[:d]) for d in SIZES]


def _ours(X: np.ndarray, y: np.ndarray, classes: bool, **options: Any) -> list[np.ndarray]:
    kind = "categorical" if classes else "continuous"
    return [fkf.screen(X, y, d, response_type=kind, **options).selected for d in SIZES]


def _f_test(X: np.ndarray, y: np.ndarray, classes: bool) -> list[np.ndarray]:
    scores, _ = (f_classif if classes else f_regression)(X, y)
    return _heads(np.argsort(-np.nan_to_num(scores)))


def _mrmr(X: np.ndarray, y: np.ndarray, classes: bool) -> list[np.ndarray]:
    from mrmr import mrmr_classif, mrmr_regression

    select = mrmr_classif if classes else mrmr_regression
    return _heads(select(pd.DataFrame(X), pd.Series(y), max(SIZES), n_jobs=1, show_progress=False))


def _forest(X: np.ndarray, y: np.ndarray, classes: bool) -> list[np.ndarray]:
    kind = RandomForestClassifier if classes else partial(RandomForestRegressor, max_features=1 / 3)
    return _heads(np.argsort(-kind(200, random_state=0).fit(X, y).feature_importances_))


def _lasso_slopes(X: np.ndarray, y: np.ndarray, classes: bool) -> Iterator[np.ndarray]:
    """Yield each column's largest absolute slope, under ever weaker penalties."""
    if not classes:
        yield from np.abs(lasso_path(X, y - y.mean(), eps=1e-4)[1].T)
        return
    for inverse in l1_min_c(X, y, loss="log") * 1.3 ** np.arange(1, 36):
        model = LogisticRegression(l1_ratio=1, C=inverse, solver="liblinear", random_state=0)
        fits = OneVsRestClassifier(model).fit(X, y).estimators_
        yield np.abs([fit.coef_[0] for fit in fits]).max(axis=0)


def _lasso(X: np.ndarray, y: np.ndarray, classes: bool) -> list[np.ndarray]:
    """For each d, take the d largest slopes under the strongest penalty that leaves so many."""
    selections: list[np.ndarray] = []
    for slopes in _lasso_slopes(scale(X), y, classes):
        heads = _heads(np.argsort(-slopes)[: np.count_nonzero(slopes)])
        while len(selections) < len(SIZES) and np.count_nonzero(slopes) >= SIZES[len(selections)]:
            selections.append(heads[len(selections)])
        if len(selections) == len(SIZES):
            break
    return selections + heads[len(selections) :]


SELECTORS: dict[str, Selector] = {
    "Filter": _ours,
    "Smooth": partial(_ours, method="smooth"),
    "F test": _f_test,
    "mRMR": _mrmr,
    "Forest": _forest,
    "Lasso": _lasso,
    "Filter, joint": partial(_ours, select="joint"),
    "Smooth, joint": partial(_ours, method="smooth", select="joint"),
}


def _errors(X: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Return one fold's errors, by selector, size and learner."""
    warnings.simplefilter("ignore")
    classes = _has_classes(y)
    trees = (ExtraTreesClassifier if classes else ExtraTreesRegressor)(100, random_state=0)
    linear = LogisticRegression(max_iter=1000) if classes else RidgeCV(np.logspace(-3, 3, 13))

    def error(learner: Any, columns: np.ndarray) -> float:
        predicted = learner.fit(X[train][:, columns], y[train]).predict(X[test][:, columns])
        return np.mean(predicted != y[test] if classes else (predicted - y[test]) ** 2 / y.var())

    learners = (trees, make_pipeline(StandardScaler(), linear))
    with dask.config.set(scheduler="sync"):
        selections = [select(X[train], y[train], classes) for select in SELECTORS.values()]
    return np.array(
        [[[error(one, kept) for one in learners] for kept in own] for own in selections]
    )


def _has_classes(y: np.ndarray) -> bool:
    return y.dtype.kind != "f" or bool((y % 1 == 0).all())


def quality(sets: str | None) -> None:
    """Each .npz in the folder `sets` holds `X` and `y`. Whole numbers are classes."""
    if sets is None:
        print("Skipped: it needs --sets, a folder of .npz files that each hold X and y.")
        return
    logs = {}

    def rows() -> Iterator[list[Any]]:
        for path in sorted(Path(sets).glob("*.npz"), key=lambda p: p.name.lower()):
            with np.load(path) as arrays:
                X, y = arrays["X"].astype(float), arrays["y"].ravel()
            folds = (StratifiedKFold if _has_classes(y) else KFold)(
                FOLDS, shuffle=True, random_state=0
            )
            errors = Parallel(-1)(delayed(_errors)(X, y, *fold) for fold in folds.split(X, y))
            logs[path.stem] = np.log(np.mean(errors, axis=0) + ERROR_FLOOR).mean(axis=(1, 2))
            yield [path.stem, *(f"{error:.3f}" for error in np.exp(logs[path.stem]))]
        by_set = np.array(list(logs.values()))
        yield ["All", *(f"{error:.3f}" for error in np.exp(by_set.mean(axis=0)))]
        changes = by_set - by_set[:, :1]
        yield ["Change from the filter", *(f"{x:+.0%}" for x in np.expm1(changes.mean(axis=0)))]
        errors = changes.std(axis=0, ddof=1) / len(changes) ** 0.5 * np.exp(changes.mean(axis=0))
        yield ["Its standard error", *(f"{x:.0%}" for x in errors)]

    table(["Data", *SELECTORS], rows())


def _holds_all(name: str, seed: int) -> list[bool]:
    warnings.simplefilter("ignore")
    X, y, true = fkf.simulate(name, seed=seed)
    last = X.shape[1] - 1 - np.array(true)  # Reversed, the true columns lose their ties.
    screen = partial(fkf.screen, X[:, ::-1], y, 38, response_type=MODELS[name].kind, keep_top=0)
    with dask.config.set(scheduler="sync"):
        return [
            np.isin(last, screen(method=method, select=select, kernel="numba").selected).all()
            for method in ("fkf", "smooth")
            for select in ("top", "joint")
        ]


def losses(folder: Path) -> None:
    """The variants b and c of the paper's models 1 and 2 are transforms, so they change nothing."""

    def shares(name: str) -> list[str]:
        found = Parallel(-1)(delayed(_holds_all)(name, seed) for seed in range(REPLICATES))
        return [f"{share:.3f}" for share in np.mean(found, axis=0)]

    rows = ([name, *shares(name)] for name in MODELS if name[-1] not in "bc")
    table(["Model", "Filter", "Filter, joint", "Smooth", "Smooth, joint"], rows)


def cost(folder: Path) -> None:
    """Nearly all of the pool is noise, and so lies all over the store."""
    store = folder / "store.zarr"
    command("simulate", "4", store, "-n", 1000, "-p", 1_000_000)
    y = zarr.open_group(store, mode="r")["column_0"][:]
    screen = partial(fkf.screen, store, y, 50)
    runs = {
        "`screen`": screen,
        "`screen`, `top_only`": partial(screen, top_only=True),
        "`screen`, smooth": partial(screen, method="smooth"),
        "The command": lambda select: command("screen", store, "-d", 50, "--select", select),
    }

    def rows() -> Iterator[list[Any]]:
        for name, run in runs.items():
            calls = {select: partial(run, select=select) for select in ("top", "joint")}
            plain, joint = side_by_side(calls, 3).values()
            yield [name, plain, joint, joint / plain]

    table(["1,000 x 1,000,000, d = 50", "Plain, s", "Joint, s", "Ratio"], rows())
