"""Carry out the command `compare`."""

from typing import Any

from fkf_dask.base.messages import logger
from fkf_dask.cli.process import TOO_DIFFERENT
from fkf_dask.operations.comparison import CHANGES, compare
from fkf_dask.result.display import table_lines
from fkf_dask.result.multiple import load_result
from fkf_dask.storage.locations import StorageOptions


def run_comparison(
    old: str, new: str, min_overlap: float, storage_options: StorageOptions, as_json: bool
) -> dict[str, Any]:
    """Compare two saved results, and return the summary. Print a table too, unless `as_json`."""
    found = compare(*(load_result(path, storage_options=storage_options) for path in (old, new)))
    counts = {change: found.count(change) for change in CHANGES}
    changes = found.table[found.table["change"] != "stayed"]
    cells = changes.astype(object).where(changes.notna(), None)
    if not as_json:
        listed = ", ".join(f"{count:,} {change}" for change, count in counts.items())
        print(f"{found.overlap:.1%} of the old selection remains: {listed}.")
        for line in table_lines(changes):
            print(line)
    summary = {"status": "done", "overlap": found.overlap, **counts}
    if found.overlap < min_overlap:
        logger.error(
            f"The overlap of {found.overlap:.4g} is under --min-overlap {min_overlap:g}. Check "
            "the new data, or lower that."
        )
        summary |= {"status": "too different", "exit_status": TOO_DIFFERENT}
    return summary | {"changes": cells.to_dict("records")}
