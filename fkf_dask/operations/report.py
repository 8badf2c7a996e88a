"""One self-contained HTML page about a result."""

import base64
import html
import io
import os
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from fkf_dask import plots
from fkf_dask.errors import brief, clipped, require
from fkf_dask.messages import printable
from fkf_dask.operations.wording import set_up
from fkf_dask.result import ScreeningResult, headline, more_of, rows_of
from fkf_dask.storage.atomic import staged
from fkf_dask.storage.locations import Location, StorageOptions

_MOST_ROWS = 200
_MOST_FEATURES = 12
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Screening report</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: white;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem }}
h2 {{ margin-top: 2rem; font-size: 1.2rem; border-bottom: 1px solid #d9dee4 }}
.plots {{ display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)) }}
img {{ width: 100% }}
.table {{ overflow-x: auto }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ padding: .15rem .9rem; text-align: left; vertical-align: top; overflow-wrap: anywhere }}
th {{ position: sticky; top: 0; background: #e9edf2; white-space: nowrap }}
tr:nth-child(odd) td {{ background: #f6f8fa }}
.warnings li {{ color: #9a3412 }}
</style>
<h1>Screening report</h1>
{body}
</html>
"""


def write_report(
    result: ScreeningResult,
    path: str | os.PathLike[str],
    *,
    force: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write a page with plots, the top table, the slicing, the warnings and how it was run."""
    with staged(Location.of(path, storage_options), force) as draft:
        write_page(result, draft)


def write_page(result: ScreeningResult, path: str) -> None:
    with open(path, "w", encoding="utf-8") as file:
        file.write(_PAGE.format(body="\n".join(_sections(result))))


def _sections(result: ScreeningResult) -> Iterable[str]:
    yield "<p>" + "<br>".join(map(_shown, headline(result)[::-1])) + "</p>"
    yield "<h2>Warnings</h2>"
    yield _list(result.warnings, "warnings") if result.warnings else "<p>None.</p>"
    yield "<h2>Scores</h2>"
    drawings: dict[str, Callable[..., Any]] = {"Score by rank": partial(plots.plot_ranks, result)}
    if result.scores is not None:
        drawings["Score by position"] = partial(plots.plot_positions, result)
    if result.pvalues is not None:
        drawings["QQ plot of the p-values"] = partial(plots.plot_qq, result)
    if "chromosome" in more_of(result).by_feature:
        drawings["Manhattan plot"] = partial(plots.plot_manhattan, result)
    yield _pictures(drawings)
    frame = rows_of(result, result.selected[:_MOST_ROWS])
    shown = f" (the first {_MOST_ROWS})" if len(result.selected) > _MOST_ROWS else ""
    yield f"<h2>Selected features{shown}</h2>"
    yield _table(frame.columns, frame.itertuples(index=False))
    if len(result.slicing.sizes[0]) > 1:
        yield from _slice_sections(result)
    yield "<h2>How it was run</h2>"
    yield from (f"<p>{_shown(paragraph)}</p>" for paragraph in set_up(result))
    if result.notes:
        yield _list(result.notes, "notes")


def _slice_sections(result: ScreeningResult) -> Iterable[str]:
    yield "<h2>Why the best features scored high</h2>"
    if result.top_values is None:
        yield "<p>The result keeps no feature's values. Screen with keep_top to see them here.</p>"
    else:
        yield "<p>Each curve is a feature's distribution within one slice of the response.</p>"
        best = result.selected[: min(_MOST_FEATURES, result.top_values.shape[1])].tolist()
        yield _pictures(
            {
                f"Distribution of feature {at} by slice": partial(plots.plot_feature, result, at)
                for at in best
            }
        )
    yield "<h2>Slicing</h2>"
    slicing = result.slicing
    if slicing.cuts is None:
        yield _table(("class", "rows"), zip(slicing.classes or (), slicing.sizes[0], strict=True))
    else:
        schemes = zip(map(len, slicing.sizes), slicing.cuts, slicing.sizes, strict=True)
        yield _table(("slices", "each slice after the first begins at", "rows"), schemes)


def _shown(text: str) -> str:
    """As text and nothing else: no markup, and no character that turns or hides what follows."""
    return html.escape(printable(brief(text)))


def _list(items: Iterable[str], kind: str) -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{_shown(item)}</li>" for item in items) + "</ul>"


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    return f"{value:.6g}" if isinstance(value, float) else clipped(str(value))


def _table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    def line(tag: str, cells: Iterable[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_shown(_text(c))}</{tag}>" for c in cells) + "</tr>\n"

    body = line("th", header) + "".join(line("td", row) for row in rows)
    return f'<div class="table"><table>\n{body}</table></div>'


def _pictures(drawings: dict[str, Callable[..., Any]]) -> str:
    figures = require("matplotlib.figure", "plots", "A report")
    images = []
    for description, draw in drawings.items():
        figure, png = figures.Figure((5.6, 3.6), layout="constrained"), io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # The table has the full name.
            draw(ax=figure.subplots())
            figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
        source = base64.b64encode(png.getvalue()).decode()
        images.append(f'<img alt="{_shown(description)}" src="data:image/png;base64,{source}">')
    return '<div class="plots">' + "".join(images) + "</div>"
