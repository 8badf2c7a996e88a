"""Write a table as CSV, TSV, JSON or Parquet, a part at a time."""

import csv
import json
import re
from collections.abc import Iterable
from itertools import count
from typing import Any, TextIO

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed, require
from fkf_dask.base.messages import note
from fkf_dask.storage.locations import Location

TABLE_FORMATS = (".csv", ".tsv", ".json", ".parquet")
# How text begins that a spreadsheet would run. The last four signs are the full-width forms.
_FORMULA = re.compile(r"[\t\r]|\s*[-+=@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def output_format(target: Location, allowed: tuple[str, ...] = TABLE_FORMATS) -> str:
    """Return which of the `allowed` endings, such as ".csv", the name of `target` has.

    Raises `InputError` if it has none of them, or if it is Parquet and pyarrow is not installed.
    """
    name = target.name.lower()
    ending = next((candidate for candidate in allowed if name.endswith(candidate)), None)
    if ending is None:
        raise InputError(f"The name of {target} must end in one of {', '.join(allowed)}.")
    if ending == ".parquet":
        require("pyarrow.parquet", "parquet", "Writing Parquet")
    return ending


def write_table(parts: Iterable[pd.DataFrame], path: str, ending: str) -> None:
    """Write the rows of all `parts` to `path` as one table, in the format that `ending` names."""
    if ending == ".parquet":
        _write_parquet(parts, path)
        return
    with open(path, "w", encoding="utf-8", newline="") as file:
        if ending == ".json":
            _write_json(parts, file)
        else:
            _write_delimited(parts, file, "," if ending == ".csv" else "\t")


def _write_json(parts: Iterable[pd.DataFrame], file: TextIO) -> None:
    """Write the rows of all `parts` as a JSON list of objects, one to a line."""
    rows = (row for part in parts for row in json_rows(part))
    file.write("[")
    file.writelines(f"{',' if index else ''}\n{json.dumps(row)}" for index, row in enumerate(rows))
    file.write("\n]\n")


def _write_delimited(parts: Iterable[pd.DataFrame], file: TextIO, delimiter: str) -> None:
    """Write a header line and the rows of all `parts`, as CSV with this `delimiter`."""
    # Quoting all text keeps it in one cell, whichever delimiter a spreadsheet assumes.
    writer = csv.writer(
        file, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )
    for index, part in enumerate(parts):
        if index == 0:
            writer.writerow(map(_csv_cell, part.columns))
        writer.writerows(zip(*(_csv_cells(column) for _, column in part.items()), strict=True))


def json_rows(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    """Return the frame's rows as dictionaries that are valid in JSON.

    JSON has no NaN, which becomes None, and no infinity, which becomes text.
    """
    replacements = {
        name: column.astype(object)
        .mask(np.isinf(column), column.astype(str))
        .mask(column.isna(), None)
        for name, column in frame.items()
        if column.dtype.kind == "f" and not np.isfinite(column).all()
    }
    return frame.assign(**replacements).to_dict("records")


def _csv_cells(column: pd.Series) -> list[Any]:
    """Return a column's values for a CSV file: empty if missing, and with formulas escaped."""
    if column.dtype.kind in "iuf" and not column.hasnans:
        return column.tolist()
    return [_csv_cell(value) for value in column.astype(object).tolist()]


def _csv_cell(value: Any) -> Any:
    """Return `value` for a CSV file: empty if missing, and escaped if it looks like a formula.

    A spreadsheet runs a cell that begins like a formula; a leading apostrophe keeps it as text.
    """
    if pd.isna(value):
        return ""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def _distinct_names(frame: pd.DataFrame) -> list[str]:
    """Return the frame's column names, with repeats numbered as "name.1", "name.2" and so on.

    Readers of Parquet refuse a repeated name. pandas numbers them so when it reads a CSV file.
    """
    taken = set(frame.columns)
    names = []
    for name, is_repeat in zip(frame.columns, frame.columns.duplicated(), strict=True):
        free = (f"{name}.{number}" for number in count(1) if f"{name}.{number}" not in taken)
        names.append(next(free) if is_repeat else name)
        taken.add(names[-1])
    if renamed := [name for name in names if name not in frame.columns]:
        note(f"Parquet needs distinct names, so repeated ones became {listed(renamed)}.")
    return names


def _write_parquet(parts: Iterable[pd.DataFrame], path: str) -> None:
    """Write the rows of all `parts` to one Parquet file, whose schema is the first part's."""
    import pyarrow
    import pyarrow.parquet

    def as_arrow(part: pd.DataFrame) -> Any:
        arrays = [pyarrow.Array.from_pandas(column) for _, column in part.items()]
        return pyarrow.table(arrays, _distinct_names(part))

    tables = (as_arrow(part) for part in parts)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
