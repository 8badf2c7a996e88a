"""The commands."""

import logging
import sys
from dataclasses import replace
from typing import Any

import click

from fkf_dask.base.errors import redacted
from fkf_dask.base.messages import logger, printable
from fkf_dask.base.options import (
    PAIRING,
    PLACES,
    GroupOptions,
    ReadOptions,
    Settings,
    SimulationOptions,
    specs,
)
from fkf_dask.base.version import __version__
from fkf_dask.cli.flags import EVERY, ByTopic, given, with_flags
from fkf_dask.cli.job import ClusterOptions, Job
from fkf_dask.cli.process import heavy_imports, run_process

_READING = [*specs(ReadOptions), "memory", *PLACES]
_PLAIN = [name for name in EVERY if name not in specs(GroupOptions)]
_NOT_FOR_GROUPS = ("response_type", "slices", "cuts", "per_scheme")
_EXAMPLES = """
    # The ten columns of a table that say most about its column "fat".
    fkf-dask screen meat.csv --response fat -d 10

    # Genes in rows, and the response in a sample sheet; write a table and a report.
    fkf-dask screen counts.tsv --features-in-rows --response-file samples.csv --response group \\
      --output top.csv --report report.html

    # A store larger than memory, on two worker processes. A rerun resumes where it stopped.
    fkf-dask screen big.zarr --workers 2 --memory 2GiB --checkpoint kept
"""
_response = click.option(
    "--response", metavar="NAME", help="The response's column, in DATA or in --response-file."
)
_json = click.option("--json", "as_json", is_flag=True, help="Print one line of JSON, last.")
_PATH = click.Path(readable=False)  # It may be a URL. The type only lets a shell complete it.


def _keep_quiet(context: click.Context, flag: click.Parameter, is_given: bool) -> bool:
    if is_given:
        logger.setLevel(logging.WARNING)
    return is_given


_quiet = click.option(
    "--quiet",
    is_flag=True,
    callback=_keep_quiet,
    help="Print only warnings and errors; and the table, if no file gets it.",
)


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    invoke_without_command=True,
)
@click.version_option(__version__, prog_name="fkf-dask")
@click.pass_context
def cli(context: click.Context) -> None:
    """Find the few columns that matter among millions, with the fused Kolmogorov filter.

    Exit status: 0 done; 2 bad usage or input; 3 compare found too little overlap; 75 cluster or
    storage trouble, so a retry may help; 128 + signal when stopped; 1 anything else.
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


def _run_screening(job: Job, as_json: bool, quiet: bool, **options: bool) -> dict[str, Any]:
    """Run a command's job, and return its summary for `--json`. `options` are `run_job`'s."""
    with heavy_imports():
        from fkf_dask.cli.running import run_job

    if quiet:
        run = replace(job.settings.run, progress=False)
        job = replace(job, settings=replace(job.settings, run=run))
    has_table_in_file = bool(
        job.outputs.output or job.outputs.save or job.outputs.subset or job.outputs.report
    )
    return run_job(job, quiet=as_json or (quiet and has_table_in_file), **options)


@cli.command(cls=ByTopic, epilog=_EXAMPLES)
@click.argument("data", type=_PATH)
@_response
@with_flags(_PLAIN)
@_json
@_quiet
def screen(
    data: str, response: str | None, as_json: bool, quiet: bool, **flags: Any
) -> dict[str, Any]:
    """Rank the features of DATA, a path or URL, against a response."""
    return _run_screening(Job.of(data, response, **given(flags)), as_json, quiet)


@cli.command("screen-groups", cls=ByTopic)
@click.argument("data", type=_PATH)
@_response
@with_flags([name for name in EVERY if name not in _NOT_FOR_GROUPS])
@_json
@_quiet
def screen_groups(
    data: str, response: str | None, as_json: bool, quiet: bool, **flags: Any
) -> dict[str, Any]:
    """Find the markers of each class of a response, in one pass over DATA."""
    return _run_screening(Job.of(data, response, "screen-groups", **given(flags)), as_json, quiet)


@cli.command("screen-many", cls=ByTopic)
@click.argument("data", type=_PATH)
@click.option(
    "--response",
    metavar="NAME",
    multiple=True,
    help="A response's column. Repeatable. Default: all of --response-file but its ids.",
)
@with_flags(_PLAIN)
@_json
@_quiet
def screen_many(
    data: str, response: Any, as_json: bool, quiet: bool, **flags: Any
) -> dict[str, Any]:
    """Rank the features of DATA against each of several responses, in one pass."""
    return _run_screening(
        Job.of(data, response or None, "screen-many", **given(flags)), as_json, quiet
    )


@cli.command()
@click.argument("job_file", metavar="JOB.yaml", type=_PATH)
@click.option("--force", is_flag=True, help="Run even a finished job, and replace its outputs.")
@click.option(
    "--dry-run",
    is_flag=True,
    help="Check the job and its inputs, print the plan, and write nothing.",
)
@_json
@_quiet
def run(job_file: str, force: bool, dry_run: bool, as_json: bool, quiet: bool) -> dict[str, Any]:
    """Run the screening that a job file describes. Safe to repeat."""
    from fkf_dask.cli.job_file import load_job

    job = load_job(job_file)
    job = replace(job, outputs=replace(job.outputs, force=force or job.outputs.force))
    if not dry_run:
        return _run_screening(job, as_json, quiet, repeatable=True, again=force)
    with heavy_imports():
        from fkf_dask.cli.running import plan_job

    return _show_facts({"status": "planned", **plan_job(job, again=force)}, not (as_json or quiet))


def _show_facts(facts: dict[str, Any], is_printed: bool) -> dict[str, Any]:
    """Print each fact after its label, if that is wanted; and return them with keys for JSON."""
    if is_printed:
        for name, value in facts.items():
            shown = f"{value:,}" if isinstance(value, int) else printable(value)
            print(f"{name + ':':21}{shown}")
    return {name.replace(" ", "_"): value for name, value in facts.items()}


@cli.command()
@click.argument("old", type=_PATH)
@click.argument("new", type=_PATH)
@click.option(
    "--min-overlap",
    type=click.FloatRange(0, 1),
    default=0,
    metavar="SHARE",
    help="Exit with status 3 if less of the old selection remains.",
)
@with_flags(["storage_options"])
@_json
def compare(
    old: str, new: str, min_overlap: float, storage_options: Any, as_json: bool
) -> dict[str, Any]:
    """Say which features entered, left and moved between two results that --save stored."""
    with heavy_imports():
        from fkf_dask.cli.comparing import run_comparison

    return run_comparison(old, new, min_overlap, storage_options, as_json)


@cli.command(cls=ByTopic)
@click.argument("source", type=_PATH)
@click.argument("store", type=_PATH)
@_response
@with_flags([*_READING, *specs(ClusterOptions), "timeout", "progress", "force"])
@_quiet
def convert(source: str, store: str, response: str | None, quiet: bool, **flags: Any) -> None:
    """Write SOURCE to a column-chunked Zarr STORE, which screens at full speed.

    An interrupted conversion resumes when it is run again.
    """
    cluster = ClusterOptions.take_from(flags)
    flags["progress"] &= not quiet
    with heavy_imports():
        from fkf_dask.cli.running import run_conversion

    run_conversion(source, store, response, cluster, given(flags))
    logger.info(f"Wrote {redacted(store)}.")


@cli.command(cls=ByTopic)
@click.argument("path", type=_PATH)
@with_flags([name for name in _READING if name not in PAIRING])
@_json
def inspect(path: str, as_json: bool, **flags: Any) -> dict[str, Any]:
    """Describe PATH: data, with its block plan and whether converting pays; or a saved result."""
    with heavy_imports():
        from fkf_dask.operations import inspection

    facts = inspection.inspect(path, Settings.of(progress=True, **given(flags)))
    return _show_facts(facts, not as_json)


@cli.command()
@click.argument("model")
@click.argument("store", type=_PATH)
@with_flags(specs(SimulationOptions), specs(SimulationOptions))
@with_flags(["storage_options", "progress", "force"])
def simulate(
    model: str, store: str, storage_options: Any, progress: bool, force: bool, **flags: Any
) -> None:
    """Write data from one of the paper's models to STORE.

    MODEL is 1a, 1b, 1c, 2a, 2b, 2c, 3, 4, 5, 6 or 7.
    """
    options = SimulationOptions(**given(flags))
    with heavy_imports():
        from fkf_dask.operations.simulation import simulate_store
        from fkf_dask.storage.locations import Location

    active = simulate_store(model, Location.of(store, storage_options), options, force, progress)
    print(
        f"Wrote {redacted(store)}. The response y depends on {', '.join(f'x{j}' for j in active)}."
    )


@cli.command()
@click.argument("result", type=_PATH)
@click.option(
    "--output",
    metavar="FILE",
    type=_PATH,
    help="The page to write. Default: RESULT, ending in .html.",
)
@with_flags(["storage_options", "force"])
def report(result: str, output: str | None, storage_options: Any, force: bool) -> None:
    """Write an HTML page about a RESULT that --save stored."""
    with heavy_imports():
        from fkf_dask.plots.report import write_report
        from fkf_dask.result.multiple import load_result
        from fkf_dask.storage.atomic import check_no_overlap
        from fkf_dask.storage.locations import Location

    saved = Location.of(result, storage_options)
    beside = saved.beside(saved.name.removesuffix(".zarr") + ".html")
    page: Any = Location.of(output, storage_options) if output else beside
    check_no_overlap([page], [saved])
    write_report(load_result(result, storage_options=storage_options), page, force=force)
    logger.info(f"Wrote {page}.")


@cli.command()
@with_flags(["progress"])
def warm(progress: bool) -> None:
    """Compile the numba kernel into its cache, so that no later run has to."""
    with heavy_imports():
        from fkf_dask.cli.warming import warm_cache

    warm_cache(progress)
    logger.info("The numba kernel is compiled and cached.")


def main() -> None:
    """Run the command that the arguments name, and exit with its status."""
    run_process(lambda: cli.main(prog_name="fkf-dask", standalone_mode=False), "--json" in sys.argv)
