"""Table 1: how many features each method must keep to hold all the true ones."""

import numpy as np

import fkf_dask as fkf

RESPONSE_TYPES = {"6": "count", "7": "categorical"}


def needed(scores: np.ndarray, active: list[int]) -> int:
    """Ties count against the method: the true columns come first, and would win them."""
    return int(np.count_nonzero(scores >= scores[active].min()))


def kolmogorov(model: str, seed: int) -> dict[str, float]:
    X, y, active = fkf.simulate(model, seed=seed)
    if model == "6":  # One scheme: 0, 1, and 2 or more.
        return {
            "6 G = 3": needed(fkf.screen(X, y, response_type="count", slices=[3]).scores, active)
        }
    if model == "7":
        return {"7 G = 4": needed(fkf.screen(X, y, response_type="categorical").scores, active)}
    result = fkf.screen(X, y, slices=[3, 4, 5, 6], per_scheme=True)
    columns = {f"G = {G}": result.scheme_scores[:, G - 3] for G in range(3, 7)}
    return {
        f"{model} {k}": needed(v, active) for k, v in (columns | {"Fused": result.scores}).items()
    }


def smooth(model: str, seed: int) -> dict[str, float]:
    X, y, active = fkf.simulate(model, seed=seed)
    kind = RESPONSE_TYPES.get(model, "continuous")
    scores = fkf.screen(X, y, method="smooth", response_type=kind).scores
    return {f"{model} Smooth": needed(scores, active)}


def rivals(model: str, seed: int) -> dict[str, float]:
    X, y, active = fkf.simulate(model, seed=seed)
    methods = {"6": "sis dcs els", "7": "sis dcs"}.get(model, "sis dcs rcs nis els")
    figures = {}
    for method in methods.split():
        rows = y <= 1000 if (model, method) == ("6", "sis") else slice(None)  # As in the paper.
        kind = RESPONSE_TYPES.get(model, "continuous")
        scores = fkf.screen(X[rows], y[rows], method=method, response_type=kind).scores
        figures[f"{model} {method.upper()}"] = needed(scores, active)
    return figures


def linear_nis(model: str, seed: int) -> dict[str, float]:
    if model in RESPONSE_TYPES:
        return {}
    X, y, active = fkf.simulate(model, seed=seed)
    scores = fkf.screen(X, y, method="nis", spline_degree=1).scores
    return {f"{model} NIS, linear": needed(scores, active)}


def quantiles(model: str, seed: int, linear: bool = False) -> dict[str, float]:
    X, y, active = fkf.simulate(model, seed=seed)
    figures = {}
    for level in () if model in RESPONSE_TYPES else (0.5, 0.75):
        result = fkf.screen(X, y, method="qa", quantile=level, spline_degree=1 if linear else 3)
        figures[f"{model} QA {level}{', linear' * linear}"] = needed(result.scores, active)
    return figures
