"""Write a table as CSV, TSV, JSON or Parquet, a part at a time."""

import csv
import json
import re
from collections.abc import Iterable
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed, require
from fkf_dask.base.messages import note
from fkf_dask.storage.locations import Location

TABLE_FORMATS = (".csv", ".tsv", ".json", ".parquet")
_FORMULA = re.compile(r"[\t\r]|\s*[-+=@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def output_format(target: Location, allowed: tuple[str, ...] = TABLE_FORMATS) -> str:
    found = next((ending for ending in allowed if target.name.lower().endswith(ending)), None)
    if found is None:
        raise InputError(f"The name of {target} must end in one of {', '.join(allowed)}.")
    if found == ".parquet":
        require("pyarrow.parquet", "parquet", "Writing Parquet")
    return found


def write_table(parts: Iterable[pd.DataFrame], path: str, ending: str) -> None:
    if ending == ".parquet":
        _write_parquet(parts, path)
        return
    with open(path, "w", encoding="utf-8", newline="") as file:
        if ending == ".json":
            rows = (row for part in parts for row in json_rows(part))
            file.write("[")
            file.writelines(
                f"{',' if at else ''}\n{json.dumps(row)}" for at, row in enumerate(rows)
            )
            file.write("\n]\n")
            return
        # Quoting all text keeps it in one cell, whichever delimiter a spreadsheet assumes.
        delimiter = "," if ending == ".csv" else "\t"
        writer = csv.writer(
            file, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
        )
        for at, part in enumerate(parts):
            if at == 0:
                writer.writerow(map(_cell, part.columns))
            writer.writerows(zip(*(_cells(column) for _, column in part.items()), strict=True))


def json_rows(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    """JSON has no NaN, which becomes null, and no infinity, which becomes text."""
    odd = {
        name: column.astype(object)
        .mask(np.isinf(column), column.astype(str))
        .mask(column.isna(), None)
        for name, column in frame.items()
        if column.dtype.kind == "f" and not np.isfinite(column).all()
    }
    return frame.assign(**odd).to_dict("records")


def _cells(column: pd.Series) -> list[Any]:
    if column.dtype.kind in "iuf" and not column.hasnans:
        return column.tolist()
    return [_cell(value) for value in column.astype(object).tolist()]


def _cell(value: Any) -> Any:
    """A spreadsheet runs a cell that begins like a formula; an apostrophe keeps it as text."""
    if pd.isna(value):
        return ""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def _distinct(frame: pd.DataFrame) -> list[str]:
    """Readers of Parquet refuse a repeated name, so it gets a number, as pandas gives in a CSV."""
    taken, names = set(frame.columns), []
    for name, again in zip(frame.columns, frame.columns.duplicated(), strict=True):
        free = (f"{name}.{at}" for at in count(1) if f"{name}.{at}" not in taken)
        names.append(next(free) if again else name)
        taken.add(names[-1])
    if renamed := [name for name in names if name not in frame.columns]:
        note(f"Parquet needs distinct names, so repeated ones became {listed(renamed)}.")
    return names


def _write_parquet(parts: Iterable[pd.DataFrame], path: str) -> None:
    import pyarrow
    import pyarrow.parquet

    tables = (
        pyarrow.table([pyarrow.Array.from_pandas(c) for _, c in part.items()], _distinct(part))
        for part in parts
    )
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
