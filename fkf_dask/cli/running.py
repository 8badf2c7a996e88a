"""Carry out a job, from its checks to its outputs; or a conversion."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import dask
import pandas as pd

from fkf_dask.base.errors import counted, listed, redacted
from fkf_dask.base.messages import logger, recorded, warn
from fkf_dask.base.options import RunOptions, Settings
from fkf_dask.cli import clusters
from fkf_dask.cli.job import ClusterOptions, Job
from fkf_dask.cli.outputs import Outputs, table_parts
from fkf_dask.execution.plan import describe_plan, plan_blocks, scoring_workspace
from fkf_dask.execution.runtime import reading_for
from fkf_dask.formats.opening import files_of
from fkf_dask.operations.conversion import convert
from fkf_dask.operations.tables import json_rows
from fkf_dask.result.display import table_lines
from fkf_dask.result.multiple import Either, best_of_each, overview, selected_counts
from fkf_dask.result.single import ScreeningResult, headline, table_at
from fkf_dask.screening.pipeline import open_inputs, prepare, screen_inputs
from fkf_dask.screening.run import as_scored

_SHOWN_BESIDE_A_FILE = 10


def run_job(job: Job, quiet: bool, repeatable: bool = False, again: bool = False) -> dict[str, Any]:
    """Carry out a job, publish its outputs, and return its summary. Print it too, unless `quiet`.

    A `repeatable` job that has finished before is skipped, unless it is to run `again`.
    """
    config = clusters.cluster_config_for(job.cluster)
    settings = _settings_of(job)
    with recorded(), reading_for(settings) as reading:
        data = reading.located(job.data)
        outputs = Outputs(job, files_of(data, reading), repeatable)
        if not again and (earlier := outputs.finished()):
            logger.info("This job has finished already, and its inputs and outputs are unchanged.")
            return earlier | {"status": "unchanged", "blocks_scored": 0, "seconds": 0}
        outputs.check()
        if job.outputs.all and settings.select.rounds > 1:
            warn("With all, the table is the first round's. Drop it to list what the rounds found.")
        inputs = open_inputs(data, job.response, settings, reading)
        pairs = list(inputs.pairs.values())
        outputs.check_sizes(pairs[0], reading)
        n, p = pairs[0].dataset.matrix.shape
        logger.info(
            f"Screening {counted(p, 'feature')} of {counted(n, 'row')} in {redacted(job.data)}."
        )
        with clusters.cluster_client(job.cluster, config, settings.run.timeout) as client:
            will_plot = bool(job.outputs.save or job.outputs.report)
            result = screen_inputs(inputs, settings, client, reading, will_plot)
        result.run["data"] = redacted(job.data)
        summary = _summary(result) | {"outputs": {k: str(v) for k, v in outputs.targets.items()}}
        outputs.publish(result, pairs, reading, summary, again)
    for target in outputs.targets.values():
        logger.info(f"Wrote {target}.")
    if not quiet:
        _print(result, job)
    return summary


def _settings_of(job: Job) -> Settings:
    """Return a job's settings, with `top_only` if nothing needs the other scores."""
    settings = job.settings
    if settings.select.needs_pvalues or settings.run.checkpoint or job.outputs.keep_every_score:
        return settings
    return replace(settings, select=replace(settings.select, top_only=True))


def plan_job(job: Job, again: bool) -> dict[str, Any]:
    """Check a repeatable job and open its inputs, and return what a run would do, by labels.

    It starts no cluster, so the blocks are those of this machine's threads.
    """
    clusters.cluster_config_for(job.cluster)
    settings = _settings_of(job)
    with recorded() as messages, reading_for(settings) as reading:
        data = reading.located(job.data)
        outputs = Outputs(job, files_of(data, reading), repeatable=True)
        is_finished = not again and outputs.finished()
        outputs.check(by_writing=False)
        inputs = open_inputs(data, job.response, settings, reading)
        outputs.check_sizes(next(iter(inputs.pairs.values())), reading)
        with dask.config.set(scheduler="threads"):
            run, _ = prepare(inputs, settings, None, reading, messages)
        matrix = as_scored(run.dataset.matrix, run.scores.scorer)
        plan = plan_blocks(matrix, scoring_workspace(matrix, run.scores.scorer), run.runtime)
        targets = run.targets
        fdr = settings.select.fdr
        cluster = [f"{name} {getattr(job.cluster, name)}" for name in job.cluster.changed()]
        return {
            "data": redacted(job.data),
            "rows": matrix.shape[0],
            "features": matrix.shape[1],
            "against": listed(targets.keys),
            "pairing": targets.paired(0).pairing.words,
            "slicing": str(targets.by_response()[0][1].slicing),
            "method": settings.score.method,
            "selection": f"at a false discovery rate of {fdr:g}"
            if fdr
            else f"{settings.select.select} {run.d.max():,}",
            "cluster": redacted(", ".join(cluster)) or "none: Dask's threads",
            "block plan": describe_plan(plan, run.runtime.memory),
            "would write": "nothing: this job has finished already"
            if is_finished
            else ", ".join(map(str, outputs.targets.values())) or "no file",
        }


def run_conversion(
    source: str, store: str, response: str | None, cluster: ClusterOptions, options: dict[str, Any]
) -> None:
    """Run `convert`, on a cluster only if a flag names one, whatever Dask's own settings say."""
    config = clusters.cluster_config_for(cluster)
    timeout = RunOptions(timeout=options.get("timeout", RunOptions.timeout)).timeout
    joined = (
        clusters.cluster_client(cluster, config, timeout) if cluster.changed() else nullcontext()
    )
    with joined as client:
        convert(source, store, response, client=client, **options)


def _summary(result: Either) -> dict[str, Any]:
    """Return what `--json` prints about a result, and what a receipt keeps."""
    if isinstance(result, ScreeningResult):
        first = result
        selection = {
            "rows": result.slicing.n_rows,
            "selected": len(result.selected),
            "tied_at_cutoff": result.tied_at_cutoff,
            "response_type": result.slicing.response_type,
            "slicing": str(result.slicing),
        }
    else:
        first = next(iter(result.values()))
        counts = selected_counts(result)
        selection = {
            "rows": len(first.slicing.used),
            "selected": sum(counts),
            f"{result.kind}s": dict(zip(map(str, result), counts, strict=True)),
        }
    return {
        "status": "done",
        "method": result.options["method"],
        "top_only": first.scores is None,
        "features": first.n_features,
        **selection,
        "top": json_rows(_first_rows(result)),
        **result.run,
        "warnings": result.warnings,
    }


def _first_rows(result: Either) -> pd.DataFrame:
    """Return the few rows of the table that are shown when the whole of it goes to a file."""
    if isinstance(result, ScreeningResult):
        return table_at(result, result.selected[:_SHOWN_BESIDE_A_FILE])
    return best_of_each(result, 1, _SHOWN_BESIDE_A_FILE)


def _print(result: Either, job: Job) -> None:
    """Print a result's headline and its table, or the table's first rows if a file has it all."""
    lines = headline(result) if isinstance(result, ScreeningResult) else overview(result)
    print(*lines, sep="\n")
    parts = [_first_rows(result)] if job.outputs.output else table_parts(result, job.outputs.all)
    for index, part in enumerate(parts):
        print(*table_lines(part, header=index == 0), sep="\n")
