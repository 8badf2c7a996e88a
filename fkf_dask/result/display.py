"""Show a result's table in a terminal or a notebook, with the users' names as mere text."""

import html
import numbers

import pandas as pd

from fkf_dask.base.errors import clipped, counted
from fkf_dask.base.messages import printable, warn

_WIDEST_CELL = 80


def _cell(text: str) -> str:
    """Return text that is safe to print, and short enough not to pad every other row."""
    return clipped(printable(clipped(text, _WIDEST_CELL)), _WIDEST_CELL)


def cut_short(n_shown: int, n_rows: int) -> list[str]:
    """Return a line that says how many of a table's rows are not shown; none if all are."""
    if n_shown == n_rows:
        return []
    return [f"... and {counted(n_rows - n_shown, 'more row')}. to_frame() gives the whole table."]


def means_all(argument: object) -> bool:
    """Return the argument `all` of `to_frame`, and warn if it seems to be a number of rows."""
    if isinstance(argument, numbers.Integral) and not isinstance(argument, bool) and argument:
        warn(
            f"to_frame({argument}) means all=True, and lists every feature. For the first rows, "
            f"use to_frame().head({argument})."
        )
    return bool(argument)


def as_html(above: list[str], rows: pd.DataFrame, below: list[str]) -> str:
    """Return a notebook's HTML for a table, with some lines of text above and below it."""
    before, after = (
        "".join(f"<p>{html.escape(line)}</p>" for line in lines) for lines in (above, below)
    )
    texts = {name: rows[name].map(str).map(_cell) for name in rows if rows[name].dtype.kind == "O"}
    table = rows.assign(**texts).to_html(index=False, border=0)
    return f'<div class="tex2jax_ignore mathjax_ignore">{before}{table}{after}</div>'


def _number_format(name: str, values: pd.Series) -> str:
    if name in ("pvalue", "qvalue"):
        return "{:.3g}"
    if values.dtype.kind != "f":
        return "{}"
    return "{:.6f}" if name.endswith("score") or name.startswith("scheme") else "{:.4g}"


def table_lines(frame: pd.DataFrame, header: bool = True) -> list[str]:
    """Return a table as lines of aligned text; no lines at all if it has no rows."""
    if frame.empty:
        return []
    columns = []
    for name, values in frame.items():
        form = _number_format(str(name), values)
        cells = [
            str(name),
            *("" if pd.isna(value) else _cell(form.format(value)) for value in values.tolist()),
        ]
        width = max(map(len, cells))
        columns.append(
            [cell.ljust(width) if name == "name" else cell.rjust(width) for cell in cells]
        )
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    return lines if header else lines[1:]
