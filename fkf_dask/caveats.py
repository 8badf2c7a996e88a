"""Warnings about a run whose scores are exact, but may not mean what its user thinks."""

from fkf_dask.errors import counted
from fkf_dask.execution.collecting import Collector
from fkf_dask.messages import warn
from fkf_dask.options import ScoreOptions


def about_missing_values(found: Collector, options: ScoreOptions) -> None:
    if found.missing_values:
        meaning = "count as lowest" if options.missing == "lowest" else "are left out"
        warn(
            f"{counted(found.missing_values, 'missing value')} in "
            f"{counted(found.missing_columns, 'column')} {meaning} (missing={options.missing!r})."
        )
