"""A job: the data, the response, the options, the cluster and the outputs of one screening."""

from dataclasses import dataclass
from typing import Any

from fkf_dask.base.errors import InputError
from fkf_dask.base.option_types import FLAG, location, text, whole
from fkf_dask.base.options import GroupOptions, Options, Settings, option, specs

COMMANDS = ("screen", "screen-groups", "screen-many")


@dataclass(frozen=True)
class ClusterOptions(Options):
    workers: int | None = option(None, whole(1), "Start a local cluster of this many processes.")
    scheduler: str | None = option(None, text("ADDRESS"), "Join the cluster at this address.")
    scheduler_file: str | None = option(
        None, location("FILE"), "Join the cluster that this file describes."
    )
    cluster: str | None = option(
        None, location("CONFIG.yaml"), "Start this cluster, and shut it down afterwards."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.changed()) > 1:
            raise InputError(
                f"{' and '.join(self.changed())} each name a cluster. Give one of them."
            )


@dataclass(frozen=True)
class OutputOptions(Options):
    output: str | None = option(
        None, location("FILE"), "Write the table: .csv, .tsv, .parquet or .json."
    )
    all: bool = option(False, FLAG, "List every feature, best first.")
    save: str | None = option(None, location("STORE"), "Save the whole result as a Zarr store.")
    subset: str | None = option(
        None, location("PATH"), "Write the selected columns: .csv, .tsv, .parquet or .zarr."
    )
    report: str | None = option(None, location("FILE"), "Write an HTML report.")
    force: bool = option(False, FLAG, "Replace existing outputs, once the new ones are complete.")

    @property
    def keep_every_score(self) -> bool:
        return bool(self.all or self.save or self.report)


@dataclass(frozen=True)
class Job:
    data: str
    command: str
    response: str | tuple[str, ...] | None  # Several for screen-many.
    settings: Settings
    groups: GroupOptions
    cluster: ClusterOptions
    outputs: OutputOptions

    def __post_init__(self) -> None:
        if self.outputs.all and self.settings.select.top_only:
            raise InputError("all needs every score, which top_only drops. Give one of them.")
        if self.command == "screen-many":
            self.settings.check_for_many()
        if self.command == "screen-groups":
            self.groups.check_beside(self.settings)
        elif changed := self.groups.changed():
            raise InputError(f"{changed[0]} belongs to the command screen-groups. Drop it.")

    @classmethod
    def of(cls, data: str, response: Any, command: str = "screen", **keywords: Any) -> "Job":
        def take(group: type[Options]) -> Any:
            return group(**{name: keywords.pop(name) for name in specs(group) if name in keywords})

        groups, cluster, outputs = take(GroupOptions), take(ClusterOptions), take(OutputOptions)
        return cls(data, command, response, Settings.of(**keywords), groups, cluster, outputs)
