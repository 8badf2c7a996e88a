"""Check that data is the one that a result came from, by its shape, names and best columns."""

from dataclasses import replace

import numpy as np

from fkf_dask.base.errors import InputError, listed
from fkf_dask.base.messages import deferred_messages, warn
from fkf_dask.base.options import METHODS, ReadOptions, ScoreOptions, specs
from fkf_dask.data.dataset import Dataset
from fkf_dask.data.names import names_at
from fkf_dask.inputs.covariates import drop_incomplete_rows
from fkf_dask.inputs.loading import Paired
from fkf_dask.result.fingerprint import fingerprint_of, order_digest
from fkf_dask.result.single import ScreeningResult, table_at
from fkf_dask.scorers.methods import scorer_for
from fkf_dask.slicing.response import as_response
from fkf_dask.slicing.target import Target, rebuild_target

_MOST_RESCORED = 32
_MOST_RESCORED_VALUES = 2**22
#: Fits in floating point may differ by this much on another processor, or in other blocks.
_TOLERANCE = {"rtol": 1e-6, "atol": 1e-9}


def check_source(paired: Paired, result: ScreeningResult, options: ReadOptions) -> None:
    """Raise an `InputError` unless `paired` holds the data that `result` came from."""
    if not _is_source(paired, result, options):
        raise InputError(
            "X is not the data that this result came from, or has changed since. Pass the same "
            "X and y, or screen again."
        )


def _is_source(paired: Paired, result: ScreeningResult, options: ReadOptions) -> bool:
    """Return whether the data has a result's shape and names, and its best columns' scores."""
    dataset = paired.dataset
    n = len(result.slicing.used)
    if dataset.matrix.shape != (n, result.n_features):
        return False
    if names_at(dataset.feature_names, result.selected) != result.selected_names:
        return False
    best = result.selected[: max(1, min(_MOST_RESCORED, _MOST_RESCORED_VALUES // n))]
    best = best[~np.isin(best, list(dataset.levels))]  # Codes need not be what was scored.
    if not len(best) or result.options.get("method") not in METHODS:
        return True
    if tuple(covariate.name for covariate in paired.covariates) != result.slicing.adjusted_for:
        return _has_same_order(dataset, result)
    target = _target_of(paired, result, options)
    if target is None:
        return False
    recorded = {
        name: result.options[name] for name in specs(ScoreOptions) if name in result.options
    }
    score_options = replace(ScoreOptions(**recorded), kernel="numpy", per_scheme=False)
    scores = scorer_for(target, score_options, "numpy")(dataset.matrix.columns(best))["score"]
    expected = table_at(result, best)["score"].to_numpy()
    if score_options.method == "fkf" and target.marks is None:
        return np.array_equal(scores, expected)
    return np.allclose(scores, expected, **_TOLERANCE)  # type: ignore[arg-type]


def _target_of(paired: Paired, result: ScreeningResult, options: ReadOptions) -> Target | None:
    """Rebuild what a result was scored against; None if a row that it used lacks a value now."""
    slicing = result.slicing
    needs_values = result.options["method"] != "fkf" and slicing.classes is None
    response = as_response(paired.response) if needs_values else rebuild_target(slicing).response
    with deferred_messages():  # The screening has said it all.
        rows = drop_incomplete_rows(paired, response, options)
    if (rows.response.missing & slicing.used).any():
        return None
    return rebuild_target(slicing, rows.response, rows.covariates)


def _has_same_order(dataset: Dataset, result: ScreeningResult) -> bool:
    """Return whether a result's best columns order the rows as they did when it was made.

    This serves where the covariates are not at hand, so that the scores cannot be found again.
    """
    if fingerprint := result.run.get("fingerprint"):
        return fingerprint == fingerprint_of(dataset, np.array(fingerprint["features"], np.intp))
    if result.top_values is None:
        warn(
            "Only the shape and names of X could be checked against the result, since it does not "
            f"hold its covariates {listed(result.slicing.adjusted_for)}. Pass them as adjust_for."
        )
        return True
    plotted = result.selected[: result.top_values.shape[1]]
    is_number = ~np.isin(plotted, list(dataset.levels))
    values = dataset.matrix.columns(plotted[is_number]).astype(np.float64)
    return order_digest(values) == order_digest(result.top_values[:, is_number])
