"""The fused Kolmogorov filter (Mai and Zou 2015, section 2.2), from input to ranking."""

import time
from typing import Any

import dask.array as da
import numpy as np

from fkf_dask import record, rivals
from fkf_dask.data.dataset import Reading
from fkf_dask.data.matrix import Matrix
from fkf_dask.errors import InputError, counted
from fkf_dask.execution.engine import gather_scores, lazy_scores
from fkf_dask.execution.runtime import Runtime, local_budget, reading_for
from fkf_dask.kernels.kolmogorov import KolmogorovScorer
from fkf_dask.kernels.ranking import default_d, top
from fkf_dask.kernels.scorer import BlockScorer
from fkf_dask.messages import recorded, warn
from fkf_dask.options import ReadOptions, Settings, check_names, specs
from fkf_dask.pairing import Paired, open_features, open_paired
from fkf_dask.response import Response, as_response
from fkf_dask.result import ScreeningResult
from fkf_dask.significance import permutations as significance
from fkf_dask.slicing import Slicing, make_slicing
from fkf_dask.storage.scratch import Scratch


def screen(
    X: Any,
    y: Any = None,
    d: int | None = None,
    *,
    response_type: str = "auto",
    slices: Any = None,
    cuts: Any = None,
    min_slice_size: int = 2,
    missing: str = "lowest",
    kernel: str = "auto",
    per_scheme: bool = False,
    method: str = "fkf",
    fdr: float | None = None,
    pvalues: bool = False,
    client: Any = None,
    memory: int | str | None = None,
    progress: bool = False,
    checkpoint: Any = None,
    **options: Any,
) -> ScreeningResult:
    """Rank the columns of `X` by how much their distribution depends on `y`, and keep the best.

    Parameters
    ----------
    X : array, table, path or URL, of shape (n, p)
    y : array-like of shape (n,), or the name of a column
        May be left out for a converted store that has a response.
    d : int, optional
        How many columns to keep; by default ``ceil(n / ln n)``.
    response_type, slices, cuts, min_slice_size
        As for `slice_response`.
    missing : "lowest", "omit" or "raise"
        A missing value in `X` is below all others, is left out of its column, or is an error.
    kernel : "auto", "numpy" or "numba"
    per_scheme : bool
        Also keep each scheme's statistic.
    method : "fkf", or one of its rivals: "sis", "rcs", "dcs", "nis", "qa", "els"
    fdr : float, optional
        Select at this false discovery rate, in place of `d`.
    pvalues : bool
        Report p-values and q-values beside `d`.
    client : distributed.Client, optional
        By default the active client, or else Dask's threads.
    memory : int or str, optional
        The budget for this job's blocks in each process, such as "2GiB".
    progress : bool
    checkpoint : path or URL, optional
        Keep finished blocks here, so that a rerun does only the rest.
    **options
        Any other option of ``fkf-dask screen --help`` that concerns reading, scoring or running,
        such as `exclude`, `features_in_rows`, `response_file`, `layer` or `timeout`.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(200, 1000))
    >>> screen(X, np.abs(X[:, 7]), d=1).selected
    array([7])
    """
    named = dict(locals())
    settings = Settings.of(
        **{k: v for k, v in named.items() if k not in ("X", "y", "client", "options")}, **options
    )
    with recorded(), reading_for(settings) as reading:
        return screen_paired(open_paired(X, y, reading), settings, client, reading.scratch)


def screen_paired(
    paired: Paired, settings: Settings, client: Any, scratch: Scratch
) -> ScreeningResult:
    started, matrix, names = time.monotonic(), paired.dataset.matrix, paired.dataset.feature_names
    with recorded() as messages:
        # Slice the response once, here on the driver.
        response, fused = as_response(paired.response), settings.score.method == "fkf"
        slicing = make_slicing(response, settings.slice, paired.unmatched, fused)
        scorer = _scorer(response, slicing, matrix, settings)
        select, n, p = settings.select, slicing.n_rows, matrix.shape[1]
        draws = significance.permutations_for(n, p, settings) if select.tests else 0

        # Score each block of columns against that slicing, and gather the scores.
        runtime = Runtime.of(client, settings.run)
        found = gather_scores(matrix, scorer, runtime, scratch, names)
        if found.missing_values:
            meaning = "count as lowest" if settings.score.missing == "lowest" else "are left out"
            warn(
                f"{counted(found.missing_values, 'missing value')} in "
                f"{counted(found.missing_columns, 'column')} {meaning} "
                f"(missing={settings.score.missing!r})."
            )

        # Keep the d best, or as many as the false discovery rate allows.
        d, pvalues, qvalues = select.d or default_d(n), None, None
        if draws:
            null = significance.null_scores(slicing._layout, draws, settings, runtime, scratch)
            pvalues = significance.pvalues_of(found.scores, null)
            qvalues = significance.qvalues_of(pvalues)
            d = d if select.fdr is None else int(np.count_nonzero(qvalues <= select.fdr))
        selected = top(found.scores, d)

    run = {
        "response": paired.response.name,
        "kernel": getattr(scorer, "kernel", "numpy"),
        "workers": runtime.processes if runtime.client else 0,
        "threads": runtime.threads,
        "memory": runtime.memory,
        "blocks_scored": found.blocks_scored,
        "blocks_reused": found.blocks_reused,
        "permutations": draws,
        "seconds": round(time.monotonic() - started, 3),
    }
    return ScreeningResult(
        found.scores,
        selected,
        slicing,
        names,
        found.parts,
        pvalues,
        qvalues,
        record.top_values(matrix, selected, select.keep_top),
        record.recordable(settings),
        record.versions(),
        run,
        list(messages.warnings),
        list(messages.notes),
    )


def _scorer(
    response: Response, slicing: Slicing, matrix: Matrix, settings: Settings
) -> BlockScorer:
    if settings.score.method != "fkf":
        return rivals.scorer_for(settings.score, response, slicing)
    values = matrix.stored_rows * matrix.shape[1]
    return KolmogorovScorer(slicing._layout, slicing.used, settings.score, values)


def fused_scores(
    X: Any,
    slicing: Slicing,
    *,
    missing: str = "lowest",
    kernel: str = "auto",
    memory: int | str | None = None,
    client: Any = None,
    **options: Any,
) -> da.Array:
    """Each column's fused score, as a lazy Dask array of shape (p,).

    Rows pair with the slicing by position. Nothing is computed, except that a table is read into
    columns and a Dask array's unknown chunk sizes are found. Parameters are as for `screen`;
    `options` are those for reading `X`.

    Examples
    --------
    >>> from fkf_dask import slice_response
    >>> y = np.arange(60)
    >>> fused_scores(np.c_[y, 0 * y], slice_response(y)).compute()
    array([3., 0.])
    """
    if not isinstance(slicing, Slicing):
        raise InputError("fused_scores takes a slicing. Make one with slice_response(y).")
    check_names(options, [*specs(ReadOptions).keys() - {"response_file"}, "temp_dir"])
    settings = Settings.of(missing=missing, kernel=kernel, memory=memory, **options)
    reading = Reading(settings.read, local_budget(settings.run), Scratch(settings.run.temp_dir))
    matrix = open_features(X, reading).matrix
    if matrix.shape[0] != len(slicing.used):
        raise InputError(
            f"The slicing is of {counted(len(slicing.used), 'row')} but X has {matrix.shape[0]:,}. "
            "Slice a response with one value for each row of X."
        )
    values = matrix.stored_rows * matrix.shape[1]
    scorer = KolmogorovScorer(slicing._layout, slicing.used, settings.score, values)
    return lazy_scores(matrix, scorer, Runtime.of(client, settings.run, wait=False))
