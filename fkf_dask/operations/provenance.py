"""Check that data is the one that a result came from, by its shape, names and best columns."""

from dataclasses import replace

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import deferred_messages, warn
from fkf_dask.base.options import METHODS, ReadOptions, ScoreOptions, specs
from fkf_dask.base.version import EARLIER_VERSIONS
from fkf_dask.data.dataset import Dataset
from fkf_dask.data.names import names_at
from fkf_dask.inputs.covariates import drop_incomplete_rows
from fkf_dask.inputs.loading import Paired
from fkf_dask.kernels.arrays import as_numbers
from fkf_dask.operations.earlier_results import selection_as_dataset
from fkf_dask.result.fingerprint import fingerprint_of, order_digest
from fkf_dask.result.single import ScreeningResult, table_at
from fkf_dask.scorers.methods import scorer_for
from fkf_dask.slicing.response import as_response
from fkf_dask.slicing.target import Target, rebuild_target

_MOST_RESCORED = 32
_MOST_RESCORED_VALUES = 2**22
#: Fits in floating point may differ by this much on another processor, or in other blocks.
_TOLERANCE = {"rtol": 1e-6, "atol": 1e-9}


def find_selection(
    paired: Paired, result: ScreeningResult, options: ReadOptions
) -> tuple[Paired, np.ndarray]:
    """Return the data, and the positions in it of a result's selected features.

    It raises an `InputError` unless `paired` holds the data that `result` came from.
    """
    dataset: Dataset | None = paired.dataset
    selected = result.selected
    if paired.dataset.matrix.shape[0] != len(result.slicing.used):
        dataset = None
    elif not _has_same_features(paired.dataset, result):
        dataset = selection_as_dataset(paired.dataset, result) if _is_earlier(result) else None
        selected = np.arange(len(selected))
    if dataset is not None:
        paired = replace(paired, dataset=dataset)
        if _has_same_best_columns(paired, selected, result, options):
            return paired, selected
    raise InputError(
        "X is not the data that this result came from, or has changed since. Pass the same X and "
        "y, or screen again."
    )


def _is_earlier(result: ScreeningResult) -> bool:
    """Return whether a result comes from a release that may have read its files differently."""
    return result.versions.get("fkf-dask") in EARLIER_VERSIONS


def _has_same_features(dataset: Dataset, result: ScreeningResult) -> bool:
    if dataset.matrix.shape[1] != result.n_features:
        return False
    return names_at(dataset.feature_names, result.selected) == result.selected_names


def _has_same_best_columns(
    paired: Paired, selected: np.ndarray, result: ScreeningResult, options: ReadOptions
) -> bool:
    """Return whether the first of the `selected` columns are those that the result was made of."""
    dataset = paired.dataset
    count = max(1, min(_MOST_RESCORED, _MOST_RESCORED_VALUES // dataset.matrix.shape[0]))
    # A text feature's codes need not be what was scored.
    places = np.flatnonzero(~np.isin(selected[:count], list(dataset.levels)))
    if not len(places) or result.options.get("method") not in METHODS:
        return True
    adjusted_for = result.slicing.adjusted_for
    if tuple(covariate.name for covariate in paired.covariates) == adjusted_for:
        values = dataset.matrix.columns(selected[places])
        if _has_same_scores(paired, values, result.selected[places], result, options):
            return True
        # An earlier release may have read a covariate, or a spelling of missing, in another way.
        read_covariates = result.options.get("adjust_for") or result.options.get("covariate_file")
        if not (_is_earlier(result) and (read_covariates or options.na_values)):
            return False
    if fingerprint := result.run.get("fingerprint"):
        return fingerprint == fingerprint_of(dataset, np.array(fingerprint["features"], np.intp))
    if result.top_values is None or places[0] >= result.top_values.shape[1]:
        remedy = "Pass the same covariates as adjust_for, or screen" if adjusted_for else "Screen"
        warn(
            "Only the shape and names of X could be checked against the result, whose scores "
            f"cannot be found again. {remedy} again."
        )
        return True
    places = places[places < result.top_values.shape[1]]
    values = as_numbers(dataset.matrix.columns(selected[places])).astype(np.float64)
    plotted = result.top_values[:, places]
    if options.na_values:
        plotted = np.where(np.isnan(values), np.nan, plotted)
    return order_digest(values) == order_digest(plotted)


def _has_same_scores(
    paired: Paired,
    values: np.ndarray,
    positions: np.ndarray,
    result: ScreeningResult,
    options: ReadOptions,
) -> bool:
    """Return whether these columns' `values` give the scores that a result has at `positions`."""
    target = _target_of(paired, result, options)
    if target is None:
        return False
    recorded = {
        name: result.options[name] for name in specs(ScoreOptions) if name in result.options
    }
    score_options = replace(ScoreOptions(**recorded), kernel="numpy", per_scheme=False)
    scores = scorer_for(target, score_options, "numpy")(values)["score"]
    expected = table_at(result, positions)["score"].to_numpy()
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
