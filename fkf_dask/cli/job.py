"""A job: the data, the response, the options, the cluster and the outputs of one screening."""

from dataclasses import dataclass
from typing import Any

from fkf_dask.base.option_types import FLAG, location, text, whole
from fkf_dask.base.options import Options, Settings, option
from fkf_dask.base.refusals import check_combinations

COMMANDS = ("screen", "screen-groups", "screen-many")


@dataclass(frozen=True)
class ClusterOptions(Options):
    """Which cluster a command runs on. With none of these, it uses Dask's threads."""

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
        check_combinations(vars(self))


@dataclass(frozen=True)
class OutputOptions(Options):
    """Which files a command writes."""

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
        """Whether any output needs the scores of all features, and not only of the best."""
        return bool(self.all or self.save or self.report)


@dataclass(frozen=True)
class Job:
    """One screening that a command or a job file asks for, with all its options checked."""

    data: str
    command: str
    response: str | tuple[str, ...] | None  # Several for screen-many.
    settings: Settings
    cluster: ClusterOptions
    outputs: OutputOptions

    def __post_init__(self) -> None:
        check_combinations(self.settings.for_refusals(all=self.outputs.all))

    @classmethod
    def of(cls, data: str, response: Any, command: str = "screen", **keywords: Any) -> "Job":
        """Make a job from its options, given as the keywords that Python would use."""
        cluster = ClusterOptions.take_from(keywords)
        outputs = OutputOptions.take_from(keywords)
        settings = Settings.of(command.replace("-", "_"), **keywords)
        return cls(data, command, response, settings, cluster, outputs)
