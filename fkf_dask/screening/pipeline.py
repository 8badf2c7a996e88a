"""The fused Kolmogorov filter (Mai and Zou 2015, section 2.2), from input to ranking."""

from typing import Any, NamedTuple

import dask.array as da
from dask.system import CPU_COUNT

from fkf_dask.base.errors import InputError, counted
from fkf_dask.base.messages import recorded
from fkf_dask.base.options import PAIRING, PLACES, ReadOptions, Settings, check_names, specs
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.matrix import Matrix
from fkf_dask.execution.collectors import Collector, EveryScore, TopScores
from fkf_dask.execution.engine import gather_scores
from fkf_dask.execution.graph import lazy_scores
from fkf_dask.execution.runtime import Runtime, new_reading, reading_for
from fkf_dask.execution.staging import within_reach
from fkf_dask.inputs.covariates import drop_incomplete_rows, open_adjusted
from fkf_dask.inputs.loading import Paired, open_features
from fkf_dask.kernels.backend import choose_kernel
from fkf_dask.kernels.ranking import default_d
from fkf_dask.result.single import ScreeningResult
from fkf_dask.scorers import rivals
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.scorers.kolmogorov import KolmogorovScorer
from fkf_dask.scorers.marked import MarksScorer
from fkf_dask.screening import diagnostics, target_encoding
from fkf_dask.screening.result_builder import recording
from fkf_dask.screening.rounds import Rounds
from fkf_dask.significance.discoveries import Tests
from fkf_dask.slicing.covariates import adjusted_slicing
from fkf_dask.slicing.response import as_response
from fkf_dask.slicing.schemes import Slicing, make_slicing


def screen(
    X: Any,
    y: Any = None,
    d: int | None = None,
    *,
    top_only: bool = False,
    adjust_for: Any = None,
    rounds: int = 1,
    match: str = "auto",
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
    top_only : bool
        Keep the best `d` scores and no others. The selection is the same, but comes sooner, and the
        driver holds nothing for each column. `scores` and `feature_names` are then None.
    adjust_for : name, list of names, array or frame, optional
        Covariates, such as a batch, whose effect is not to count.
    rounds : int
        Each round after the first adjusts for the best columns so far, and so can find one that
        matters only beside them. `scores` are the first round's.
    match : "auto", "id" or "position"
        How rows pair with `y`. By default by their ids where both sides have some.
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
        such as `exclude`, `features_in_rows`, `response_file`, `storage_options` or `timeout`.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(200, 1000))
    >>> screen(X, np.abs(X[:, 7]), d=1).selected
    array([7])
    """
    settings = Settings.of(
        d=d,
        top_only=top_only,
        adjust_for=adjust_for,
        rounds=rounds,
        match=match,
        response_type=response_type,
        slices=slices,
        cuts=cuts,
        min_slice_size=min_slice_size,
        missing=missing,
        kernel=kernel,
        per_scheme=per_scheme,
        method=method,
        fdr=fdr,
        pvalues=pvalues,
        memory=memory,
        progress=progress,
        checkpoint=checkpoint,
        **options,
    )
    with recorded(), reading_for(settings, client) as reading:
        return screen_paired(open_adjusted(X, y, reading), settings, client, reading)


def screen_paired(
    paired: Paired, settings: Settings, client: Any, reading: Reading
) -> ScreeningResult:
    """The method itself, on features whose rows have their response."""
    dataset, matrix = paired.dataset, paired.dataset.matrix
    with recording(paired, settings) as record:
        # Slice the response in several ways, once, here on the driver. A column's score is the
        # sum, over those schemes, of the widest gap between two slices' distribution functions.
        slicing, scorer, tests, d = prepare(paired, settings)

        # Score each block of columns, and gather the scores.
        found = collector_for(dataset, scorer, d, settings)
        runtime = Runtime.of(client, settings.run, in_memory=matrix.is_in_memory)
        rounds = Rounds(paired, scorer, settings, runtime)
        work = gather_scores(
            as_scored(matrix, scorer), found, runtime, reading.scratch, reading.inputs
        )
        target_encoding.apply(dataset, slicing, scorer, found, settings)

        # Keep the d highest, or those that the false discovery rate allows.
        significance = tests.run(found, runtime)
        kept = significance.discoveries or found.best(d)
        diagnostics.about_ranking(paired, slicing, found, kept, settings)

        # Beyond the paper, and only on request: go round again.
        kept, work = rounds.run(kept, work, reading)

        record.note_run(scorer, runtime, work)
        result = record.result(slicing, found, kept, significance)
    reading.inputs.check()
    return result


class Prepared(NamedTuple):
    slicing: Slicing
    scorer: BlockScorer
    tests: Tests
    d: int


def prepare(paired: Paired, settings: Settings, peers: int = 1) -> Prepared:
    """All that is done with a response before scoring. So many `peers` share the run."""
    matrix, fused = paired.dataset.matrix, settings.score.method == "fkf"
    response = as_response(paired.response, settings.slice.response_type == "categorical")
    if paired.covariates:
        response, covariates, already_reported = drop_incomplete_rows(
            paired, response, settings.read
        )
        slicing, marks = adjusted_slicing(response, covariates, settings.slice, already_reported)
    else:
        slicing = make_slicing(response, settings.slice, paired.unmatched, fused)
    diagnostics.about_response(response, slicing, settings)
    tests = Tests(slicing.layout, matrix.shape[1], settings)
    scorer: BlockScorer
    marked, later = 2 * len(slicing.sizes), settings.select.rounds - 1
    if paired.covariates:
        kernel = _kernel_for(slicing, matrix, settings, marked * (peers + later))
        scorer = MarksScorer(slicing.layout, marks, slicing.used, settings.score, kernel)
    elif fused:
        kernel = _kernel_for(slicing, matrix, settings, (1 + peers) / 2 + marked * later)
        scorer = tests.scorer(slicing.layout, slicing.used, settings.score, kernel)
    else:
        scorer = rivals.scorer_for(settings.score, response, slicing)
    return Prepared(slicing, scorer, tests, settings.select.d or default_d(slicing.n_rows))


def collector_for(dataset: Dataset, scorer: BlockScorer, d: int, settings: Settings) -> Collector:
    p, names = dataset.matrix.shape[1], dataset.feature_names
    if settings.select.top_only:
        return TopScores(
            scorer, p, names, min(d, p), target_encoding.reordered_features(dataset, settings)
        )
    return EveryScore(scorer, p, names)


def as_scored(matrix: Matrix, scorer: BlockScorer) -> Matrix:
    return matrix.packed() if scorer.takes_packed else matrix


def _kernel_for(slicing: Slicing, matrix: Matrix, settings: Settings, passes: float = 1) -> str:
    """The work is that of so many plain `passes`."""
    values = matrix.stored_rows * matrix.shape[1] * passes / CPU_COUNT
    sparse, bounded = matrix.density is not None, settings.select.top_only and passes == 1
    return choose_kernel(settings.score.kernel, slicing.n_rows, values, sparse, bounded)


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

    Rows pair with the slicing by position. Nothing is computed, except that a table may be read
    into columns and a Dask array's unknown chunk sizes are found. Parameters are as for `screen`;
    `options` are those for reading `X`.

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
    check_names(options, [*specs(ReadOptions).keys() - set(PAIRING), *PLACES, "timeout"])
    settings = Settings.of(missing=missing, kernel=kernel, memory=memory, **options)
    reading = new_reading(settings, client)
    matrix = open_features(X, reading).matrix
    if matrix.shape[0] != len(slicing.used):
        raise InputError(
            f"The slicing is of {counted(len(slicing.used), 'row')} but X has {matrix.shape[0]:,}. "
            "Slice a response with one value for each row of X."
        )
    kernel = _kernel_for(slicing, matrix, settings)
    scorer = KolmogorovScorer(slicing.layout, slicing.used, settings.score, kernel)
    runtime = Runtime.of(client, settings.run, wait=False)
    matrix = matrix if matrix.parser is None else within_reach(matrix, runtime, reading.scratch)
    return lazy_scores(as_scored(matrix, scorer), scorer, runtime)
