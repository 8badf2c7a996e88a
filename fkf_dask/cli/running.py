"""Carry out a job, from its checks to its outputs; or a conversion."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from fkf_dask.cli import clusters
from fkf_dask.cli.job import ClusterOptions, Job
from fkf_dask.cli.outputs import Outputs, table_parts
from fkf_dask.errors import counted, redacted
from fkf_dask.execution.runtime import reading_for
from fkf_dask.formats.opening import files_of
from fkf_dask.inputs import open_paired
from fkf_dask.messages import logger, recorded
from fkf_dask.operations.conversion import convert
from fkf_dask.options import RunOptions
from fkf_dask.record import PLOTTED_FEATURES
from fkf_dask.result import ScreeningResult, headline, rows_of, table_lines
from fkf_dask.screening import screen_paired

_SHOWN_BESIDE_A_FILE = 10


def run_job(job: Job, quiet: bool, repeatable: bool = False, again: bool = False) -> dict[str, Any]:
    """Return the summary. A `repeatable` job that has finished is skipped, unless `again`."""
    config, settings = clusters.planned(job.cluster), job.settings
    if settings.select.keep_top is None and (job.outputs.save or job.outputs.report):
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
        paired = open_paired(data, job.response, reading)
        outputs.check_sizes(paired, reading)
        n, p = paired.dataset.matrix.shape
        logger.info(
            f"Screening {counted(p, 'feature')} of {counted(n, 'row')} in {redacted(job.data)}."
        )
        with clusters.connected(job.cluster, config, settings.run.timeout) as client:
            result = screen_paired(paired, settings, client, reading)
        result.run["data"] = redacted(job.data)
        summary = _summary(result) | {"outputs": {k: str(v) for k, v in outputs.targets.items()}}
        outputs.publish(result, paired, reading, summary, again)
    for target in outputs.targets.values():
        logger.info(f"Wrote {target}.")
    if not quiet:
        _print(result, job)
    return summary


def run_conversion(
    source: str, store: str, response: str | None, cluster: ClusterOptions, options: dict[str, Any]
) -> None:
    """On a cluster only if a flag names one, whatever Dask's own settings do."""
    config = clusters.planned(cluster)
    timeout = RunOptions(timeout=options.get("timeout", RunOptions.timeout)).timeout
    joined = clusters.connected(cluster, config, timeout) if cluster.changed() else nullcontext()
    with joined as client:
        convert(source, store, response, client=client, **options)


def _summary(result: ScreeningResult) -> dict[str, Any]:
    return {
        "status": "done",
        "method": result.options["method"],
        "top_only": result.scores is None,
        "rows": result.slicing.n_rows,
        "features": result.n_features,
        "selected": len(result.selected),
        "tied_at_cutoff": result.tied_at_cutoff,
        "response_type": result.slicing.response_type,
        "slicing": str(result.slicing),
        "top": rows_of(result, result.selected[:_SHOWN_BESIDE_A_FILE]).to_dict("records"),
        **result.run,
        "warnings": result.warnings,
    }


def _print(result: ScreeningResult, job: Job) -> None:
    print(*headline(result), sep="\n")
    parts = table_parts(result, job.outputs.all)
    if job.outputs.output:
        parts = iter([rows_of(result, result.selected[:_SHOWN_BESIDE_A_FILE])])
    for at, part in enumerate(parts):
        print(*table_lines(part, header=at == 0), sep="\n")
