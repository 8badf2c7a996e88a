"""A job's outputs: checked before any work, and published together once all are written."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import require
from fkf_dask.base.options import FILES
from fkf_dask.base.version import EARLIER_VERSIONS, __version__
from fkf_dask.cli.job import Job
from fkf_dask.data.dataset import Reading
from fkf_dask.inputs.loading import Paired
from fkf_dask.kernels.ranking import default_d
from fkf_dask.operations.subsetting import SUBSET_FORMATS, check_table_fits, write_subset
from fkf_dask.operations.tables import output_format, write_table
from fkf_dask.plots.report import write_page
from fkf_dask.result.multiple import Either, ScreeningResults, long_table, write_results
from fkf_dask.result.single import ScreeningResult, join_rows, table_rows, write_result
from fkf_dask.storage.atomic import check_free, check_no_overlap, check_target, staged
from fkf_dask.storage.digests import Unquoted, digest
from fkf_dask.storage.locations import Location
from fkf_dask.storage.locks import exclusive
from fkf_dask.storage.urls import unsigned

_RECEIPT_VERSION = 1


def table_parts(result: Either, every: bool) -> Iterator[pd.DataFrame]:
    """Return the table of the selection, or of `every` feature, as data frames of bounded size."""
    if isinstance(result, ScreeningResults):
        return map(join_rows, long_table(result, every))
    return (join_rows([rows]) for rows in table_rows(result, every))


def _selected(result: Either) -> np.ndarray:
    """Return the selected features' positions: of several results, those that any selected."""
    if isinstance(result, ScreeningResult):
        return result.selected
    return pd.unique(np.concatenate([each.selected for each in result.values()]))


class Outputs:
    """The files that a job writes from these `inputs`, and the rules for replacing them.

    A `repeatable` job leaves a receipt beside its first output, to know itself again by.
    """

    def __init__(self, job: Job, inputs: list[Location], repeatable: bool) -> None:
        self.job = job
        run = job.settings.run
        places = {
            name: getattr(job.outputs, name) for name in ("output", "save", "subset", "report")
        }
        self.targets = {
            name: Location.of(place, run.storage_options) for name, place in places.items() if place
        }
        self.endings = {"save": ".zarr", "report": ".html"}
        if "output" in self.targets:
            self.endings["output"] = output_format(self.targets["output"])
        if "subset" in self.targets:
            self.endings["subset"] = output_format(self.targets["subset"], SUBSET_FORMATS)
        if "report" in self.targets:
            require("matplotlib", "plots", "A report")
        checkpoint = [Location.of(run.checkpoint, run.storage_options)] if run.checkpoint else []
        check_no_overlap([*self.targets.values(), *checkpoint], inputs)
        self.receipt: Location | None = None
        if repeatable and self.targets:
            for place in inputs:
                place.check_versioned()
            first = next(iter(self.targets.values()))
            self.receipt = first.beside(f".{first.name}.receipt.json")
            request = self._request()
            versions = [place.version() for place in inputs]
            self.fingerprint, *self._earlier = (
                digest(release, request, versions) for release in (__version__, *EARLIER_VERSIONS)
            )

    def _request(self) -> tuple[Any, ...]:
        """Return all that the job asks for, in the form that a receipt's digest takes in."""
        job = self.job
        options = [
            (name, unsigned(value) if name in FILES and value else value)
            for name, value in job.settings.fingerprinted()
        ]
        targets = {name: Unquoted(place) for name, place in self.targets.items()}
        request = (job.response, options, job.outputs.all, targets)
        return request if job.command == "screen" else (*request, job.command, job.settings.groups)

    def _read_receipt(self) -> dict[str, Any]:
        """Return the receipt of an earlier run of this job on these inputs; empty if none."""
        if self.receipt is None or self.receipt.kind() != "file":
            return {}
        try:
            receipt = json.loads(self.receipt.read())
            return receipt if receipt["job"] in (self.fingerprint, *self._earlier) else {}
        except (ValueError, KeyError, TypeError):
            return {}

    def _write_receipt(self, **contents: Any) -> None:
        if self.receipt is not None:
            with staged(self.receipt, force=True) as draft, open(draft, "w") as file:
                json.dump({"version": _RECEIPT_VERSION, "job": self.fingerprint, **contents}, file)

    def _versions(self) -> dict[str, str]:
        """Return a digest of the current version of each output that exists."""
        return {name: place.version() for name, place in self.targets.items() if place.kind()}

    def finished(self) -> dict[str, Any] | None:
        """Return the summary of an earlier run whose outputs are all as it wrote them; else None.

        A run of an earlier release does not count, since this one may correct its results.
        """
        receipt = self._read_receipt()
        is_current = receipt and receipt["job"] == self.fingerprint
        if is_current and receipt.get("outputs") == self._versions():
            return receipt["summary"]
        return None

    def _may_replace(self, name: str) -> bool:
        """Return whether an output may be overwritten: by force, or as this job's own, unedited."""
        if self.job.outputs.force:
            return True
        if not (receipt := self._read_receipt()):
            return False
        if "outputs" not in receipt:  # That run was killed while it published.
            return True
        return receipt["outputs"].get(name) == self._versions().get(name)

    def check(self, by_writing: bool = True) -> None:
        """Raise an `InputError` if any output exists and may not be replaced.

        It also tests `by_writing` something temporary that each place can be written.
        """
        check = check_target if by_writing else check_free
        for name, target in self.targets.items():
            check(target, self._may_replace(name), self.endings[name] == ".zarr")

    def check_sizes(self, paired: Paired, reading: Reading) -> None:
        """Raise an `InputError`, before any scoring, if the subset would not fit the budget."""
        n, p = paired.dataset.matrix.shape
        select = self.job.settings.select
        if self.endings.get("subset", ".zarr") != ".zarr" and select.fdr is None:
            total = n if paired.weights is None else np.nansum(paired.weights)
            check_table_fits(n, min(p, select.d or default_d(max(total, 2))), reading.memory)

    def publish(
        self,
        result: Either,
        pairs: list[Paired],
        reading: Reading,
        summary: dict[str, Any],
        again: bool,
    ) -> None:
        """Write every output aside, then move them all into place and write the receipt."""
        with ExitStack() as locks:
            for target in sorted(self.targets.values(), key=str):
                locks.enter_context(exclusive(target, self.job.settings.run.timeout))
            if not again and self.finished():
                return  # An overlapping run of this job got here first.
            with ExitStack() as drafts:
                for name, target in self.targets.items():
                    ending = self.endings[name]
                    draft = drafts.enter_context(
                        staged(target, self._may_replace(name), ending == ".zarr")
                    )
                    if name == "output":
                        write_table(table_parts(result, self.job.outputs.all), draft, ending)
                    elif name == "subset":
                        write_subset(
                            pairs, _selected(result), draft, ending, reading, self.job.settings.run
                        )
                    elif name == "report":
                        write_page(result, draft)
                    elif isinstance(result, ScreeningResults):
                        write_results(result, draft)
                    else:
                        write_result(result, draft)
                reading.inputs.check()
                # If we are killed between two outputs, this lets the rerun replace the first.
                self._write_receipt()
            self._write_receipt(outputs=self._versions(), summary=summary)
