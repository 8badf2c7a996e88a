"""Show a result's table in a terminal or a notebook, with the users' names as mere text."""

import html

import pandas as pd

from fkf_dask.base.errors import clipped
from fkf_dask.base.messages import printable

_WIDEST_CELL = 80


def _cell(text: str) -> str:
    """Return text that is safe to print, and short enough not to pad every other row."""
    return clipped(printable(clipped(text, _WIDEST_CELL)), _WIDEST_CELL)


def as_html(lines: list[str], rows: pd.DataFrame) -> str:
    """Return a notebook's HTML for some lines of text above a table."""
    paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in lines)
    texts = {name: rows[name].map(str).map(_cell) for name in rows if rows[name].dtype.kind == "O"}
    table = rows.assign(**texts).to_html(index=False, border=0)
    return f'<div class="tex2jax_ignore mathjax_ignore">{paragraphs}{table}</div>'


def _number_format(name: str, values: pd.Series) -> str:
    if name in ("pvalue", "qvalue"):
        return "{:.3g}"
    if values.dtype.kind != "f":
        return "{}"
    return "{:.6f}" if name.startswith(("score", "scheme", "round_")) else "{:.4g}"


def table_lines(frame: pd.DataFrame, header: bool = True) -> list[str]:
    """Return a table as lines of aligned text; no lines at all if it has no rows."""
    if frame.empty:
        return []
    columns = []
    for name, values in frame.items():
        form = _number_format(str(name), values)
        cells = [str(name), *(_cell(form.format(value)) for value in values.tolist())]
        width = max(map(len, cells))
        columns.append(
            [cell.ljust(width) if name == "name" else cell.rjust(width) for cell in cells]
        )
    lines = ["  ".join(row) for row in zip(*columns, strict=True)]
    return lines if header else lines[1:]
