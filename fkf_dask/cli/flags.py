"""Options as flags, and the help that lists them."""

from collections.abc import Callable, Iterable
from dataclasses import Field
from textwrap import dedent, indent
from typing import Any

import click

from fkf_dask.base.option_types import FLAG, LOCATION, Kind
from fkf_dask.base.options import (
    GROUPS,
    PAIRING,
    AdjustOptions,
    GroupOptions,
    ReadOptions,
    RunOptions,
    ScoreOptions,
    SelectOptions,
    SliceOptions,
    specs,
)
from fkf_dask.cli.job import ClusterOptions, OutputOptions

EVERY = specs(*GROUPS, GroupOptions, ClusterOptions, OutputOptions)
_OF_OUTPUTS = ("keep_top", "positions", "directions")
#: The headings of `--help`, and the flags under each.
_TOPICS = {
    "Response": [
        "response",
        "event",
        "event_value",
        "sample_weight",
        *specs(GroupOptions),
        *PAIRING,
    ],
    "Reading": list(specs(ReadOptions)),
    "Slicing": list(specs(SliceOptions)),
    "Adjusting": list(specs(AdjustOptions)),
    "Scoring": list(specs(ScoreOptions)),
    "Selecting": [name for name in specs(SelectOptions) if name not in _OF_OUTPUTS],
    "Resources": [name for name in specs(RunOptions) if name != "timeout"],
    "Cluster": [*specs(ClusterOptions), "timeout"],
    "Outputs": [*specs(OutputOptions), *_OF_OUTPUTS, "as_json", "quiet"],
}


class ByTopic(click.Command):
    """A command whose help lists its flags under headings, and ends with examples."""

    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [flag for flag in self.get_params(context) if isinstance(flag, click.Option)]
        unlisted = {flag.name: flag.get_help_record(context) for flag in flags}
        for heading, names in (_TOPICS | {"Other": list(unlisted)}).items():
            records = list(filter(None, (unlisted.pop(name, None) for name in names)))
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)

    def format_epilog(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        if self.epilog:
            formatter.write(f"\nExamples:\n{indent(dedent(self.epilog).strip(), '  ')}\n")


def _flag(spec: Field[Any]) -> Any:
    """Return the click decorator that gives a command one option as a flag."""
    name = spec.name
    kind = spec.metadata["kind"]
    help = spec.metadata["help"]
    spellings = [f"-{name}", f"--{name}"] if len(name) == 1 else [f"--{name.replace('_', '-')}"]
    if name == "progress":
        return click.option("--progress/--no-progress", default=True, help=help)
    if kind is FLAG:
        return click.option(*spellings, is_flag=True, help=help)

    def convert(words: str) -> Any:
        try:
            return kind.from_text(words)
        except ValueError:
            raise click.BadParameter(f"it {kind.complaint(words)}") from None

    if spec.default not in (None, ()):
        help += f" Default: {spec.default}."
    return click.option(
        *spellings,
        type=convert,
        metavar=kind.metavar,
        multiple=kind.repeated,
        help=help,
        shell_complete=_completer(kind),
    )


def _completer(kind: Kind) -> Any:
    """Return the function with which a shell completes a path or a choice; else None."""
    if kind.expected == LOCATION:
        return click.Path(file_okay=kind.metavar != "DIR").shell_complete
    return click.Choice(kind.metavar.split("|")).shell_complete if "|" in kind.metavar else None


def with_flags(names: Iterable[str], known: dict[str, Field[Any]] = EVERY) -> Callable[[Any], Any]:
    """Return a decorator that gives a command a flag for each of these options."""

    def decorate(function: Any) -> Any:
        for name in reversed(list(names)):
            function = _flag(known[name])(function)
        return function

    return decorate


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags that have a value, so that the others take their options' defaults."""
    return {name: value for name, value in flags.items() if value not in (None, ())}
