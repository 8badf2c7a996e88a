"""Scores as a lazy Dask array, for those who build their own graph."""

from typing import Any

import dask.array as da
import pandas as pd

from fkf_dask.base.errors import InputError, counted, listed
from fkf_dask.base.options import (
    PAIRING,
    PLACES,
    AdjustOptions,
    ReadOptions,
    Settings,
    check_names,
    specs,
)
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.execution.graph import lazy_scores
from fkf_dask.execution.runtime import Runtime, new_reading
from fkf_dask.execution.staging import readable_by_workers
from fkf_dask.inputs.covariates import drop_incomplete_rows, with_covariates
from fkf_dask.inputs.events_and_weights import with_events_and_weights
from fkf_dask.inputs.loading import BY_COLUMN, Paired, open_features
from fkf_dask.scorers.methods import scorer_for
from fkf_dask.screening.run import as_scored
from fkf_dask.screening.targets import kernel_for
from fkf_dask.slicing.schemes import Slicing
from fkf_dask.slicing.target import Target, rebuild_target


def fused_scores(
    X: Any,
    slicing: Slicing,
    *,
    adjust_for: Any = None,
    missing: str = "lowest",
    kernel: str = "auto",
    memory: int | str | None = None,
    client: Any = None,
    **options: Any,
) -> da.Array:
    """Return each column's fused Kolmogorov score, as a lazy Dask array.

    Nothing is computed, except that a table may be read into columns and a Dask array's unknown
    chunk sizes are found.

    Parameters
    ----------
    X : array, table, path or URL, of shape (n, p)
        Its rows pair with the slicing's by position.
    slicing : Slicing
        From `slice_response`, or a result's `slicing`. The scores are then that result's, with its
        events and weights. If `X` holds those, name them again, so that they are no features.
    adjust_for : name, list of names, array or frame, optional
        For the slicing of a result that was adjusted: the same covariates again.
    missing, kernel, memory, client
        As for `screen`.
    **options
        The options of `screen` for reading `X`, and `covariate_file`, `temp_dir`,
        `storage_options` and `timeout`.

    Returns
    -------
    scores : Dask array of shape (p,)

    Raises
    ------
    InputError
        If `X` cannot be read or has other rows than the slicing; or if the slicing was made with
        covariates and they are not given, or the reverse.

    Examples
    --------
    >>> import numpy as np
    >>> from fkf_dask import slice_response
    >>> y = np.arange(60)
    >>> fused_scores(np.c_[y, 0 * y], slice_response(y)).compute()
    array([3., 0.])
    """
    if not isinstance(slicing, Slicing):
        raise InputError("fused_scores takes a slicing. Make one with slice_response(y).")
    if len(slicing.sizes[0]) < 2:
        raise InputError(
            "This slicing is a rival method's, and has one slice. Make one with slice_response(y)."
        )
    for_reading = specs(ReadOptions, AdjustOptions).keys() - set(PAIRING)
    check_names(options, [*for_reading, *PLACES, "timeout"])
    settings = Settings.of(
        adjust_for=adjust_for, missing=missing, kernel=kernel, memory=memory, **options
    )
    reading = new_reading(settings, client)
    dataset = open_features(X, reading)
    n = dataset.matrix.shape[0]
    if n != len(slicing.used):
        raise InputError(
            f"The slicing is of {counted(len(slicing.used), 'row')} but X has {n:,}. "
            "Slice a response with one value for each row of X."
        )
    dataset, target = _with_its_covariates(dataset, slicing, reading)
    matrix = dataset.matrix
    scorer = scorer_for(target, settings.score, kernel_for(target, matrix, settings))
    runtime = Runtime.of(client, settings.run, wait=False)
    if matrix.parser is not None:
        matrix = readable_by_workers(matrix, runtime, reading.scratch)
    return lazy_scores(as_scored(matrix, scorer), scorer, runtime)


def _with_its_covariates(
    dataset: Dataset, slicing: Slicing, reading: Reading
) -> tuple[Dataset, Target]:
    """Return the data less any covariates among its columns, and the target that a slicing had."""
    plain = rebuild_target(slicing)
    placeholder = Paired(dataset, pd.Series(slicing.cells, name=""), BY_COLUMN)
    (paired,) = with_events_and_weights(with_covariates([placeholder], reading), reading)
    for given, held in ((paired.events, slicing.events), (paired.weights, slicing.weights)):
        if given is not None and (held is None or (given != held)[slicing.used].any()):
            raise InputError(
                "This slicing was not made with that event or those weights. Take the slicing of a "
                "result that screen made with them."
            )
    if not slicing.adjusted_for:
        if paired.covariates:
            raise InputError(
                "This slicing was made without covariates. Drop them, or take the slicing of a "
                "result that screen adjusted for them."
            )
        return paired.dataset, plain
    if len(paired.covariates) == len(slicing.adjusted_for):
        rows = drop_incomplete_rows(paired, plain.response, reading.options)
        if not (rows.response.missing & slicing.used).any():
            return paired.dataset, rebuild_target(slicing, covariates=rows.covariates)
    raise InputError(
        f"This slicing comes from a result that was adjusted for {listed(slicing.adjusted_for)}. "
        "Pass the same covariates again, as adjust_for or covariate_file. For plain scores, use "
        "slice_response(y)."
    )
