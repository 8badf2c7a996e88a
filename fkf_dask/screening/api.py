"""The three public ways to screen. Each names every option, and hands them to the one pipeline."""

import os
from typing import Any

from fkf_dask.base.options import Settings, suggesting_options
from fkf_dask.inputs.events import split_survival
from fkf_dask.result.multiple import ScreeningResults
from fkf_dask.result.single import ScreeningResult
from fkf_dask.screening.pipeline import open_and_screen
from fkf_dask.storage.locations import StorageOptions

Where = str | os.PathLike[str] | None  # A path or a URL.


def _run(function: str, arguments: dict[str, Any]) -> Any:
    """Run the pipeline for a public function, given all its arguments by name."""
    options = dict(arguments)
    source = options.pop("X")
    response = options.pop("Y" if function == "screen_many" else "y")
    response, options["event"] = split_survival(response, options["event"])
    client = options.pop("client")
    return open_and_screen(source, response, Settings.of(function, **options), client)


@suggesting_options
def screen(
    X: Any,
    y: Any = None,
    d: int | None = None,
    *,
    select: str = "top",
    include: Any = (),
    top_only: bool = False,
    fdr: float | None = None,
    pvalues: bool = False,
    permutations: int | None = None,
    seed: int = 0,
    rounds: int = 1,
    event: Any = None,
    event_value: Any = None,
    sample_weight: Any = None,
    adjust_for: Any = None,
    covariate_file: Where = None,
    response_type: str = "auto",
    slices: Any = None,
    cuts: Any = None,
    min_slice_size: int = 2,
    method: str = "fkf",
    missing: str = "lowest",
    label_order: str = "sorted",
    kernel: str = "auto",
    quantile: float | None = None,
    spline_degree: int = 3,
    per_scheme: bool = False,
    directions: bool = False,
    positions: bool = False,
    alleles: bool = False,
    keep_top: int | None = None,
    response_file: Where = None,
    match: str = "auto",
    id_column: str | None = None,
    response_id_column: str | None = None,
    response_header: str | None = None,
    features_in_rows: bool = False,
    exclude: Any = (),
    name_column: str | None = None,
    categorical: Any = (),
    na_values: Any = (),
    key: str | None = None,
    layer: str | None = None,
    header: str = "auto",
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    client: Any = None,
    memory: int | str | None = None,
    checkpoint: Where = None,
    temp_dir: Where = None,
    storage_options: StorageOptions = None,
    timeout: float = 300.0,
    progress: bool = False,
) -> ScreeningResult:
    """Rank the columns of `X` by how much their distribution depends on `y`, and keep the best.

    By default this is the fused Kolmogorov filter (Mai and Zou 2015). It cuts `y` into slices in
    several ways. A column's score is the sum, over those schemes, of the widest gap between its
    distribution functions in two slices.

    Parameters
    ----------
    X : array, table, path or URL, of shape (n, p)
    y : array-like of shape (n,), or the name of a column
        It may be left out if `X` or `response_file` has a response of its own.
    d : int, optional
        How many columns to keep; by default ``ceil(n / ln n)``.
    select : "top" or "joint"
        Keep the highest scores, or columns that predict well together.
    include : name or list of names
        Features that are always selected. They count towards `d`.
    top_only : bool
        Keep the best `d` scores and no others. The selection is the same, but comes sooner, and the
        driver holds nothing for each column. `scores` and `feature_names` are then None.
    fdr : float, optional
        Select at this false discovery rate, in place of `d`.
    pvalues : bool
        Report p-values and q-values beside `d`.
    permutations : int, optional
        Take the p-values from this many plain permutations, and nothing else.
    seed : int
        The seed of the p-values' draws, and of the folds of `label_order`.
    rounds : int
        Each round after the first adjusts for the best columns so far, and so can find one that
        matters only beside them. `scores` are the first round's.
    event : name, or array-like of shape (n,), optional
        `y` is then a time, and this says whether the event was seen or the row is censored. `y` may
        also be scikit-survival's structured array, which holds both.
    event_value : optional
        The value that marks an event, unless `event` holds booleans, 0 and 1, R's 1 and 2, or
        cBioPortal's "0:LIVING" and "1:DECEASED".
    sample_weight : name, or array-like of shape (n,), optional
        A row counts as so many rows. Give sampling weights a mean of 1.
    adjust_for : name, list of names, or array or frame of shape (n,) or (n, covariates), optional
        Covariates, such as a batch, whose effect is not to count.
    covariate_file : path or URL, optional
        A table of covariates: all its columns but the ids, unless `adjust_for` names some.
    response_type, slices, cuts, min_slice_size
        How `y` is sliced, as for `slice_response`.
    method : "fkf", "smooth", or one of the paper's rivals: "sis", "rcs", "dcs", "nis", "qa", "els"
        The smooth rank statistic finds more than the filter in most data.
    missing : "lowest", "omit" or "raise"
        A missing value in `X` is below all others, is left out of its column, or is an error.
    label_order : "sorted" or "response"
        Order a text feature's labels by their spelling, or by their mean response in other rows.
    kernel : "auto", "numpy" or "numba"
        Both kernels give the same scores.
    quantile : float, optional
        The quantile that method "qa" fits; by default 0.5.
    spline_degree : int
        The degree of the splines that methods "nis" and "qa" fit.
    per_scheme : bool
        Also keep each scheme's statistic.
    directions : bool
        Add to the table where each feature's widest gap lies, and its highest and lowest slice.
    positions : bool
        Add to the table each variant's chromosome and position.
    alleles : bool
        Add to the table, as its last column, the allele whose copies each variant's values count.
    keep_top : int, optional
        Keep the values of this many best features in the result, for plots. By default 4 if `X` is
        in memory, and otherwise 0.

    Other Parameters
    ----------------
    response_file : path or URL, optional
        A table or .npy file that holds the response. `y` then names its column.
    match : "auto", "id" or "position"
        How rows pair with `y`. By default by their ids, where both sides have some.
    id_column : str, optional
        The column of sample ids, in either file.
    response_id_column : str, optional
        The response file's column of ids, if that is not `id_column`.
    response_header : "yes" or "no", optional
        Whether the response file names its columns.
    features_in_rows : bool
        The rows of `X` are features, and its columns are samples.
    exclude : name or list of names
        Features to leave out. In a name that no column has, `*` stands for any text.
    name_column : str, optional
        Name the features by this annotation, such as a column of AnnData's `var`.
    categorical : name or list of names
        Columns to read as labels, though they look like numbers.
    na_values : str or list of str
        More spellings of a missing value.
    key : str, optional
        The array or variable in a file of several, or the sheet in a workbook.
    layer : str, optional
        The AnnData or loom layer to use in place of X, or "raw".
    header : "auto", "yes" or "no"
        Whether a text file names its columns.
    delimiter, decimal, encoding : str, optional
        A text file's field separator, decimal mark and encoding. By default they are detected.
    client : distributed.Client, optional
        By default the active client, or else Dask's threads.
    memory : int or str, optional
        The budget for this job's blocks in each process, such as "2GiB".
    checkpoint : path or URL, optional
        Keep finished blocks here, so that a rerun does only the rest.
    temp_dir : path, optional
        The folder for temporary copies. A cluster's workers must share it.
    storage_options : mapping, optional
        fsspec's settings for any URL.
    timeout : float
        The seconds to wait for a scheduler, for workers, or for another run's lock.
    progress : bool
        Show progress: on standard error, or in a notebook among the cell's output.

    Returns
    -------
    ScreeningResult
        Its `scores` have the shape (p,), and `selected` holds the positions of the columns kept.

    Raises
    ------
    InputError
        If the data, the response or the options are wrong. The message says what to do.
    TransientError
        If the cluster or the storage fails, so that trying again may help.

    See Also
    --------
    screen_groups : Rank the columns for each class of a response.
    screen_many : Rank the columns against each of several responses.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(200, 1000))
    >>> screen(X, np.abs(X[:, 7]), d=1).selected
    array([7])
    """
    return _run("screen", locals())


@suggesting_options
def screen_groups(
    X: Any,
    y: Any = None,
    d: int | None = None,
    *,
    reference: Any = None,
    direction: str = "both",
    select: str = "top",
    include: Any = (),
    top_only: bool = False,
    fdr: float | None = None,
    pvalues: bool = False,
    permutations: int | None = None,
    seed: int = 0,
    rounds: int = 1,
    event: Any = None,
    event_value: Any = None,
    sample_weight: Any = None,
    adjust_for: Any = None,
    covariate_file: Where = None,
    response_type: str = "auto",
    slices: Any = None,
    cuts: Any = None,
    min_slice_size: int = 2,
    method: str = "fkf",
    missing: str = "lowest",
    label_order: str = "sorted",
    kernel: str = "auto",
    quantile: float | None = None,
    spline_degree: int = 3,
    per_scheme: bool = False,
    directions: bool = False,
    positions: bool = False,
    alleles: bool = False,
    keep_top: int | None = None,
    response_file: Where = None,
    match: str = "auto",
    id_column: str | None = None,
    response_id_column: str | None = None,
    response_header: str | None = None,
    features_in_rows: bool = False,
    exclude: Any = (),
    name_column: str | None = None,
    categorical: Any = (),
    na_values: Any = (),
    key: str | None = None,
    layer: str | None = None,
    header: str = "auto",
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    client: Any = None,
    memory: int | str | None = None,
    checkpoint: Where = None,
    temp_dir: Where = None,
    storage_options: StorageOptions = None,
    timeout: float = 300.0,
    progress: bool = False,
) -> ScreeningResults:
    """For each class of `y`, rank the columns of `X` by how far that class stands apart.

    The data is read once. By default the score is the two-sample Kolmogorov-Smirnov statistic.

    Parameters
    ----------
    X : array, table, path or URL, of shape (n, p)
    y : array-like of shape (n,), or the name of a column
        It is always taken as classes.
    d : int, optional
        How many columns to keep for each group.
    reference : a class of `y`, optional
        Compare each other class with this one. By default, with all other rows that have a label.
    direction : "both", "up" or "down"
        "up" scores only how far a group's values lie higher, and "down" how far lower.

    Other Parameters
    ----------------
    select, include, top_only, fdr, pvalues, permutations, seed, rounds
        How features are selected, as for `screen`. Each group has its own selection.
    sample_weight
        The rows' weights, as for `screen`.
    event, event_value
        These must keep their defaults: only `screen` takes survival times.
    adjust_for, covariate_file
        Covariates, as for `screen`.
    min_slice_size : int
        A smaller class is not scored, but its rows stay among the rest.
    response_type, slices, cuts, per_scheme
        These must keep their defaults, since a group has one scheme of two slices.
    method, missing, label_order, kernel, quantile, spline_degree
        How features are scored, as for `screen`.
    directions, positions, alleles, keep_top
        What the result holds, as for `screen`. Groups give their directions in any case.
    response_file, match, id_column, response_id_column, response_header
        How rows pair with the response, as for `screen`.
    features_in_rows, exclude, name_column, categorical, na_values, key, layer
        What is read from `X`, as for `screen`.
    header, delimiter, decimal, encoding
        How a text file is read, as for `screen`.
    client, memory, checkpoint, temp_dir, storage_options, timeout, progress
        Where the run takes place and what it may use, as for `screen`.

    Returns
    -------
    ScreeningResults
        A `ScreeningResult` for each class, whose `scores` have the shape (p,).

    Raises
    ------
    InputError
        If the data, the response or the options are wrong. The message says what to do.
    TransientError
        If the cluster or the storage fails, so that trying again may help.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(90, 1000))
    >>> y = np.repeat(["a", "b", "c"], 30)
    >>> X[y == "b", 7] += 3
    >>> screen_groups(X, y, d=1)["b"].selected
    array([7])
    """
    return _run("screen_groups", locals())


@suggesting_options
def screen_many(
    X: Any,
    Y: Any = None,
    d: int | None = None,
    *,
    select: str = "top",
    include: Any = (),
    top_only: bool = False,
    fdr: float | None = None,
    pvalues: bool = False,
    permutations: int | None = None,
    seed: int = 0,
    rounds: int = 1,
    event: Any = None,
    event_value: Any = None,
    sample_weight: Any = None,
    adjust_for: Any = None,
    covariate_file: Where = None,
    response_type: str = "auto",
    slices: Any = None,
    cuts: Any = None,
    min_slice_size: int = 2,
    method: str = "fkf",
    missing: str = "lowest",
    label_order: str = "sorted",
    kernel: str = "auto",
    quantile: float | None = None,
    spline_degree: int = 3,
    per_scheme: bool = False,
    directions: bool = False,
    positions: bool = False,
    alleles: bool = False,
    keep_top: int | None = None,
    response_file: Where = None,
    match: str = "auto",
    id_column: str | None = None,
    response_id_column: str | None = None,
    response_header: str | None = None,
    features_in_rows: bool = False,
    exclude: Any = (),
    name_column: str | None = None,
    categorical: Any = (),
    na_values: Any = (),
    key: str | None = None,
    layer: str | None = None,
    header: str = "auto",
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    client: Any = None,
    memory: int | str | None = None,
    checkpoint: Where = None,
    temp_dir: Where = None,
    storage_options: StorageOptions = None,
    timeout: float = 300.0,
    progress: bool = False,
) -> ScreeningResults:
    """Rank the columns of `X` against each of several responses, and read the data only once.

    Each result is that of `screen` with the other responses excluded.

    Parameters
    ----------
    X : array, table, path or URL, of shape (n, p)
    Y : frame or array of shape (n, responses), or a list of columns' names
        With `response_file`, the names of its columns; by default all that are no ids.
    d : int, optional
        How many columns to keep for each response.

    Other Parameters
    ----------------
    select, include, top_only, fdr, pvalues, permutations, seed, rounds
        How features are selected, as for `screen`. Each response has its own selection.
    sample_weight
        The rows' weights, as for `screen`.
    event, event_value
        These must keep their defaults: only `screen` takes survival times.
    adjust_for, covariate_file
        Covariates, as for `screen`.
    response_type, slices, cuts, min_slice_size
        How each response is sliced, as for `slice_response`.
    method, missing, label_order, kernel, quantile, spline_degree
        How features are scored, as for `screen`.
    per_scheme, directions, positions, alleles, keep_top
        What the result holds, as for `screen`.
    response_file, match, id_column, response_id_column, response_header
        How rows pair with the response, as for `screen`.
    features_in_rows, exclude, name_column, categorical, na_values, key, layer
        What is read from `X`, as for `screen`.
    header, delimiter, decimal, encoding
        How a text file is read, as for `screen`.
    client, memory, checkpoint, temp_dir, storage_options, timeout, progress
        Where the run takes place and what it may use, as for `screen`.

    Returns
    -------
    ScreeningResults
        A `ScreeningResult` for each response, whose `scores` have the shape (p,).

    Raises
    ------
    InputError
        If the data, any response or the options are wrong. The message says what to do.
    TransientError
        If the cluster or the storage fails, so that trying again may help.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(200, 1000))
    >>> screen_many(X, X[:, [7, 9]] ** 2, d=1)["y1"].selected
    array([9])
    """
    return _run("screen_many", locals())
