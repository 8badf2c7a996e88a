"""The parts of a self-contained HTML page, in which users' text is only ever text."""

import base64
import hashlib
import html
import io
import math
import warnings
from collections.abc import Callable, Iterable
from importlib.resources import files
from typing import Any, NamedTuple

import pandas as pd

from fkf_dask.base.errors import brief, clipped, require
from fkf_dask.base.messages import printable

Drawing = Callable[..., Any]  # Draws on the axes that it gets as `ax`.

_SIGNIFICANT_DIGITS = 4
_CUT_DIGITS = 6
_WRITTEN_OUT = (10**_SIGNIFICANT_DIGITS, 1e15)  # Numbers in this range get no exponent.
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src '{digest}'">
<title>{title}</title>
<style>
{style}</style>
<h1>{title}</h1>
{summary}
<nav aria-label="Contents">{contents}</nav>
{body}
<script>{script}</script>
</html>
"""


class Heading(NamedTuple):
    """The start of a section, which the page's contents list."""

    text: str


def page(title: str, summary: str, parts: Iterable[str | Heading]) -> str:
    """Return a whole page. The `summary` and any text among the `parts` are HTML already.

    The browser is told to run no script but ours, and to fetch nothing.
    """
    body = []
    contents: list[str] = []
    for part in parts:
        if isinstance(part, Heading):
            anchor = f"section-{len(contents) + 1}"
            contents.append(f'<a href="#{anchor}">{escape(clipped(part.text, 40))}</a>')
            part = f'<h2 id="{anchor}">{escape(clipped(part.text))}</h2>'
        body.append(part)
    style, script = ((files(__package__) / f"report.{end}").read_text() for end in ("css", "js"))
    return _PAGE.format(
        title=escape(title),
        summary=summary,
        contents="\n".join(contents),
        body="\n".join(body),
        style=style,
        script=script,
        digest="sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def escape(text: str) -> str:
    """Escape text for HTML: no markup, and no character that turns or hides what follows."""
    return html.escape(printable(brief(text)))


def paragraph(*lines: str) -> str:
    """Return a paragraph of these lines of text."""
    return "<p>" + "<br>".join(map(escape, lines)) + "</p>"


def bullets(items: Iterable[str], kind: str) -> str:
    """Return a list of these texts, with the CSS class `kind`."""
    return f'<ul class="{kind}">' + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def table(frame: pd.DataFrame) -> str:
    """Return a frame as a table. A number is rounded for reading, and sorts by its full value."""
    headers = []
    columns = []
    for name, values in frame.items():
        if values.dtype.kind in "iuf":
            headers.append(f'<th class="number">{escape(str(name))}</th>')
            columns.append([_number_cell(str(name), value) for value in values.tolist()])
        else:
            headers.append(f"<th>{escape(str(name))}</th>")
            columns.append([f"<td>{escape(_text_of(value))}</td>" for value in values.tolist()])
    rows = "".join(f"<tr>{''.join(cells)}</tr>\n" for cells in zip(*columns, strict=True))
    head = f"<thead><tr>{''.join(headers)}</tr></thead>"
    return f'<div class="table" tabindex="0"><table>\n{head}\n<tbody>\n{rows}</tbody></table></div>'


def _number_cell(column: str, value: float) -> str:
    if isinstance(value, int):
        text = str(value)
    elif math.isnan(value):
        text = ""
    elif column in ("pvalue", "qvalue"):
        text = f"{value:.2g}"
    elif column.startswith(("score", "scheme", "round_score")) and abs(value) >= 0.01:
        text = f"{value:.3f}"
    elif _WRITTEN_OUT[0] <= abs(value) < _WRITTEN_OUT[1]:
        text = f"{value:.0f}"
    else:
        text = f"{value:.{_SIGNIFICANT_DIGITS}g}"
    in_javascript = repr(value).replace("inf", "Infinity")
    return f'<td class="number" data-value="{in_javascript}">{text}</td>'


def _text_of(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_text_of, value))
    return f"{value:.{_CUT_DIGITS}g}" if isinstance(value, float) else clipped(str(value))


def pictures(drawings: dict[str, Drawing]) -> str:
    """Return a grid of pictures, given a drawing for each description."""
    images = (picture(description, draw, (5.6, 3.6)) for description, draw in drawings.items())
    return '<div class="plots">' + "".join(images) + "</div>"


def picture(description: str, draw: Drawing, size: tuple[float, float]) -> str:
    """Call `draw` on new axes of this `size` in inches, and return an image that holds it."""
    figures = require("matplotlib.figure", "plots", "A report")
    figure = figures.Figure(size, layout="constrained")
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The table has the full name.
        draw(ax=figure.subplots())
        figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
    source = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{source}">'
