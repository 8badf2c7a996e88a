"""Every group's markers, from one pass over the data."""

from functools import partial
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from fkf_dask.base.messages import recorded
from fkf_dask.base.options import GroupOptions, Settings
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import check_fits_in_memory
from fkf_dask.data.names import as_names, load_names, names_at
from fkf_dask.execution.engine import gather_scores
from fkf_dask.execution.outcomes import EveryOutcome, TopOfEach
from fkf_dask.execution.runtime import Runtime, reading_for
from fkf_dask.inputs.covariates import drop_incomplete_rows, open_adjusted
from fkf_dask.inputs.loading import Paired
from fkf_dask.kernels.arrays import as_numbers
from fkf_dask.kernels.backend import choose_for_groups
from fkf_dask.kernels.ranking import default_d
from fkf_dask.result.group_table import GroupTable
from fkf_dask.result.multiple import ScreeningResults
from fkf_dask.scorers.marked import AdjustedGroupScorer
from fkf_dask.screening import diagnostics
from fkf_dask.screening.result_builder import loci_of, recording
from fkf_dask.significance.discoveries import GroupTests
from fkf_dask.slicing.covariates import marks_of_groups
from fkf_dask.slicing.groups import make_grouping
from fkf_dask.slicing.response import as_response


def screen_groups(
    X: Any,
    y: Any = None,
    d: int | None = None,
    *,
    reference: Any = None,
    direction: str = "both",
    client: Any = None,
    **options: Any,
) -> ScreeningResults:
    """For each class of `y`, rank the columns of `X` by how far that class stands apart.

    The score is the two-sample Kolmogorov-Smirnov statistic.

    Parameters
    ----------
    X, y, d, client
        As for `screen`. `d` is for each group, and `y` is always taken as classes.
    reference : a class of `y`, optional
        Compare each other class with this one. By default, with all other rows that have a label.
    direction : "both", "up" or "down"
        "up" scores only how far a group's values lie higher, and "down" how far lower.
    **options
        Those of `screen`, but for slicing and the method: `top_only`, `fdr`, `layer` and so on.

    Examples
    --------
    >>> X, y = np.eye(3).repeat(10, axis=0), np.repeat(["a", "b", "c"], 10)
    >>> screen_groups(X, y, d=1)["b"].selected
    array([1])
    """
    settings, groups = Settings.of(d=d, **options), GroupOptions(reference, direction)
    groups.check_beside(settings)
    with recorded(), reading_for(settings, client) as reading:
        return groups_of_paired(open_adjusted(X, y, reading), settings, groups, client, reading)


def groups_of_paired(
    paired: Paired, settings: Settings, groups: GroupOptions, client: Any, reading: Reading
) -> ScreeningResults:
    dataset, select = paired.dataset, settings.select
    matrix, (n, p), names = dataset.matrix, dataset.matrix.shape, dataset.feature_names
    with recording(paired, settings) as record:
        response = as_response(paired.response, classes=True)
        response, covariates, already_reported = drop_incomplete_rows(
            paired, response, settings.read
        )
        grouping = make_grouping(response, settings.slice, groups.reference, already_reported)
        tests, kind = GroupTests(grouping, p, settings), None
        if covariates:
            check_fits_in_memory(8 * n * len(grouping.classes), "Adjusting this many groups")
            kind = partial(AdjustedGroupScorer, marks_of_groups(grouping, covariates))
        scorer = (kind or tests.scorer)(
            grouping.groups,
            len(grouping.classes),
            grouping.reference is None,
            groups.direction,
            settings.score,
            choose_for_groups(settings.score.kernel, matrix.stored_rows * p / CPU_COUNT),
        )
        d = np.array([min(p, select.d or default_d(sum(pair))) for pair in grouping.sizes])

        found = (
            TopOfEach(scorer, p, names, d, np.empty(0, int))
            if select.top_only
            else EveryOutcome(scorer, p, names, copies=1)
        )
        runtime = Runtime.of(client, settings.run, in_memory=matrix.is_in_memory)
        work = gather_scores(matrix, found, runtime, reading.scratch, reading.inputs)
        arrays, missing = _arrays(found, dataset, settings)
        method = tests.run(arrays, scorer, runtime)

        table = GroupTable(grouping.slicing, grouping.reference, p, arrays, {})
        arrays |= {"classes": grouping.classes, "d": d}
        diagnostics.about_missing(int(missing[0, 0]), int(missing[1, 0]), settings)
        record.note_run(scorer, runtime, work)
        table.details.update(record.details(method, select.permutations or 0))
        table.details["options"] |= {"reference": grouping.label, "direction": groups.direction}
        if select.keep_top:
            best = [table[at].selected[: select.keep_top] for at in range(len(table))]
            arrays["valued"] = valued = np.unique(np.concatenate(best))
            arrays["values"] = as_numbers(matrix.columns(valued)).astype(np.float64)
    reading.inputs.check()
    return ScreeningResults(grouping.keys, table, **table.details)


def _arrays(
    found: EveryOutcome | TopOfEach, dataset: Dataset, settings: Settings
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """As a `GroupTable` has them; and the tally of missing values."""
    names = dataset.feature_names
    if isinstance(found, EveryOutcome):
        records, missing, selected = found.records, found.missing, np.empty(0, int)
        arrays = {} if names is None else {"name": load_names(names)}
    else:
        best = found.best
        records, missing, selected = best.records, best.missing, best.columns
        starts = np.searchsorted(best.outcomes, np.arange(len(best.ties) + 1))
        last = records["score"] == records["score"][starts[1:] - 1][best.outcomes]
        tied = best.ties + np.bincount(best.outcomes, last).astype(int)
        distinct, places = np.unique(selected, return_inverse=True)
        arrays = {"index": selected, "starts": starts, "tied": tied}
        arrays["name"] = as_names(names_at(names, distinct))[places]
    arrays |= {name: records[name] for name in records.dtype.names or () if name != "missing"}
    return arrays | loci_of(dataset, selected, settings), missing
