"""Carry out a job, from its checks to its outputs; or a conversion."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from fkf_dask.base.errors import counted, redacted
from fkf_dask.base.messages import logger, recorded, warn
from fkf_dask.base.options import RunOptions, Settings
from fkf_dask.cli import clusters
from fkf_dask.cli.job import ClusterOptions, Job
from fkf_dask.cli.outputs import Outputs, table_parts
from fkf_dask.data.dataset import Reading
from fkf_dask.execution.runtime import reading_for
from fkf_dask.formats.opening import files_of
from fkf_dask.inputs.covariates import open_adjusted
from fkf_dask.inputs.loading import Paired
from fkf_dask.operations.conversion import convert
from fkf_dask.operations.tables import json_rows
from fkf_dask.result.multiple import Either, best_of_each, overview, selected_counts
from fkf_dask.result.single import ScreeningResult, headline, rows_of, table_lines
from fkf_dask.screening.groups import groups_of_paired
from fkf_dask.screening.many import many_of_paired, open_many
from fkf_dask.screening.pipeline import screen_paired
from fkf_dask.screening.result_builder import PLOTTED_FEATURES

_SHOWN_BESIDE_A_FILE = 10


def run_job(job: Job, quiet: bool, repeatable: bool = False, again: bool = False) -> dict[str, Any]:
    """Return the summary. A `repeatable` job that has finished is skipped, unless `again`."""
    config, settings = clusters.planned(job.cluster), job.settings
    plotted = job.command == "screen" and (job.outputs.save or job.outputs.report)
    if plotted and settings.select.keep_top is None:
        settings = replace(settings, select=replace(settings.select, keep_top=PLOTTED_FEATURES))
    if not (settings.select.tests or settings.run.checkpoint or job.outputs.keep_every_score):
        settings = replace(settings, select=replace(settings.select, top_only=True))
    with recorded(), reading_for(settings) as reading:
        data = reading.located(job.data)
        outputs = Outputs(job, files_of(data, reading), repeatable)
        if not again and (earlier := outputs.finished()):
            logger.info("This job has finished already, and its inputs and outputs are unchanged.")
            return earlier | {"status": "unchanged", "blocks_scored": 0, "seconds": 0}
        outputs.check()
        if job.outputs.all and settings.select.rounds > 1:
            warn("With all, the table is the first round's. Drop it to list what the rounds found.")
        pairs, pipeline = _opened(job, data, settings, reading)
        outputs.check_sizes(pairs[0], reading)
        n, p = pairs[0].dataset.matrix.shape
        logger.info(
            f"Screening {counted(p, 'feature')} of {counted(n, 'row')} in {redacted(job.data)}."
        )
        with clusters.connected(job.cluster, config, settings.run.timeout) as client:
            result = pipeline(client, reading)
        result.run["data"] = redacted(job.data)
        summary = _summary(result) | {"outputs": {k: str(v) for k, v in outputs.targets.items()}}
        outputs.publish(result, pairs, reading, summary, again)
    for target in outputs.targets.values():
        logger.info(f"Wrote {target}.")
    if not quiet:
        _print(result, job)
    return summary


def _opened(
    job: Job, data: Any, settings: Settings, reading: Reading
) -> tuple[list[Paired], Callable[[Any, Reading], Either]]:
    """The data with each response, and the command's pipeline, which then needs only a client."""
    if job.command == "screen-many":
        responses = open_many(data, job.response, reading)
        return list(responses.pairs.values()), partial(many_of_paired, responses, settings)
    paired = open_adjusted(data, job.response, reading)
    if job.command == "screen-groups":
        return [paired], partial(groups_of_paired, paired, settings, job.groups)
    return [paired], partial(screen_paired, paired, settings)


def run_conversion(
    source: str, store: str, response: str | None, cluster: ClusterOptions, options: dict[str, Any]
) -> None:
    """On a cluster only if a flag names one, whatever Dask's own settings do."""
    config = clusters.planned(cluster)
    timeout = RunOptions(timeout=options.get("timeout", RunOptions.timeout)).timeout
    joined = clusters.connected(cluster, config, timeout) if cluster.changed() else nullcontext()
    with joined as client:
        convert(source, store, response, client=client, **options)


def _summary(result: Either) -> dict[str, Any]:
    if isinstance(result, ScreeningResult):
        one, own = (
            result,
            {
                "rows": result.slicing.n_rows,
                "selected": len(result.selected),
                "tied_at_cutoff": result.tied_at_cutoff,
                "response_type": result.slicing.response_type,
                "slicing": str(result.slicing),
            },
        )
    else:
        one, counts = next(iter(result.values())), selected_counts(result)
        own = {"rows": len(one.slicing.used), "selected": sum(counts)}
        own[f"{result.kind}s"] = dict(zip(map(str, result), counts, strict=True))
    return {
        "status": "done",
        "method": result.options["method"],
        "top_only": one.scores is None,
        "features": one.n_features,
        **own,
        "top": json_rows(_first_rows(result)),
        **result.run,
        "warnings": result.warnings,
    }


def _first_rows(result: Either) -> pd.DataFrame:
    if isinstance(result, ScreeningResult):
        return rows_of(result, result.selected[:_SHOWN_BESIDE_A_FILE])
    return best_of_each(result, 1, _SHOWN_BESIDE_A_FILE)


def _print(result: Either, job: Job) -> None:
    print(
        *(headline(result) if isinstance(result, ScreeningResult) else overview(result)), sep="\n"
    )
    parts = [_first_rows(result)] if job.outputs.output else table_parts(result, job.outputs.all)
    for at, part in enumerate(parts):
        print(*table_lines(part, header=at == 0), sep="\n")
