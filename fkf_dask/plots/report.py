"""One self-contained HTML page about a result."""

import base64
import html
import io
import os
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any

from fkf_dask import plots
from fkf_dask.base.errors import brief, clipped, require
from fkf_dask.base.messages import printable
from fkf_dask.plots.markers import MOST_GROUPS
from fkf_dask.plots.report_text import about_near_copies, describe_run
from fkf_dask.result.directions import DIRECTIONS, directions_of
from fkf_dask.result.multiple import Either, ScreeningResults, overview
from fkf_dask.result.single import (
    REPORTED_FEATURES,
    ScreeningResult,
    extra_columns_of,
    headline,
    table_at,
)
from fkf_dask.scorers.smooth.shapes import SHAPES
from fkf_dask.slicing.shares import share_marks
from fkf_dask.storage.atomic import staged
from fkf_dask.storage.locations import Location, StorageOptions

_ROWS_OF_EACH = 10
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
    result: Either,
    path: str | os.PathLike[str],
    *,
    force: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write one self-contained HTML page about a result.

    It has plots, the table of the selection, the slicing, the warnings and how the run was set up.

    Parameters
    ----------
    result : ScreeningResult or ScreeningResults
    path : path or URL
    force : bool
        Replace a page that is there already.
    storage_options : mapping, optional
        fsspec's settings for a URL.

    Raises
    ------
    InputError
        If the path exists and may not be replaced, or matplotlib is not installed.
    TransientError
        If the storage fails.
    """
    with staged(Location.of(path, storage_options), force) as draft:
        write_page(result, draft)


def write_page(result: Either, path: str) -> None:
    """Write the report of a result to the local file `path`."""
    if isinstance(result, ScreeningResults):
        lines = overview(result)
        sections = _sections_of_several(result)
    else:
        lines = headline(result)[::-1]
        sections = _sections(result)
    parts = [
        "<p>" + "<br>".join(map(_escape, lines)) + "</p>",
        "<h2>Warnings</h2>",
        _list(result.warnings, "warnings") if result.warnings else "<p>None.</p>",
        *sections,
        "<h2>How it was run</h2>",
        *(f"<p>{_escape(paragraph)}</p>" for paragraph in describe_run(result)),
        *([_list(result.notes, "notes")] if result.notes else []),
    ]
    with open(path, "w", encoding="utf-8") as file:
        file.write(_PAGE.format(body="\n".join(parts)))


def _sections(result: ScreeningResult) -> Iterable[str]:
    """Yield the HTML of one result's plots, table and slicing."""
    yield "<h2>Scores</h2>"
    yield _pictures(_drawings(result))
    shown = f" (the first {REPORTED_FEATURES})" if len(result.selected) > REPORTED_FEATURES else ""
    yield f"<h2>Selected features{shown}</h2>"
    yield from _selection(result, REPORTED_FEATURES)
    if len(result.slicing.sizes[0]) > 1:
        yield from _slice_sections(result)


def _drawings(result: ScreeningResult) -> dict[str, Callable[..., Any]]:
    """Return a function that draws each plot of the scores that a result allows, by its title."""
    possible = {
        "Score by rank": (plots.plot_ranks, True),
        "Score by position": (plots.plot_positions, result.scores is not None),
        "QQ plot of the p-values": (plots.plot_qq, result.pvalues is not None),
        "Manhattan plot": (
            plots.plot_manhattan,
            "chromosome" in extra_columns_of(result).by_feature,
        ),
    }
    return {name: partial(plot, result) for name, (plot, able) in possible.items() if able}


def _selection(result: ScreeningResult, most: int) -> Iterable[str]:
    """Yield the HTML table of the first `most` selected features, with any directions known."""
    frame = table_at(result, result.selected[:most])
    directions = _directions(result)
    for name, values in directions.items():
        frame[name] = (values.tolist() + [""] * len(frame))[: len(frame)]
    if advice := about_near_copies(result):
        yield f"<p>{_escape(advice)}</p>"
    yield _table(frame.columns, frame.itertuples(index=False))
    if "most_like" in frame:
        yield (
            "<p>The reason says whether a feature was included on request, kept for its score, or "
            "added for what it adds to those above. Of those, it is most like the one named, and "
            "the correlation is that of their ranks.</p>"
        )
    is_partial = any(len(values) < len(frame) for values in directions.values())
    advice = " Screen with directions for all." if is_partial else ""
    if "trend_sign" in frame:
        yield (
            "<p>The trend's sign is 1 where the feature rises with the response, or is higher in "
            "the later classes or in the group. The shares say how much of its statistic is that "
            f"trend, how much is curvature or spread, and how much is the rest.{advice}</p>"
        )
    elif directions:
        yield (
            "<p>A feature's widest gap lies at its threshold. The highest slice has the largest "
            f"share above that, and the lowest slice the least.{advice}</p>"
        )


def _directions(result: ScreeningResult) -> dict[str, Any]:
    """Return the first selected features' directions, if the result has them or can find them."""
    if "direction" in result.options:  # A group's table has its own.
        return {}
    by_rank = extra_columns_of(result).by_rank
    if known := {name: by_rank[name] for name in (*DIRECTIONS, *SHAPES) if name in by_rank}:
        return known
    is_plain = result.options.get("method") == "fkf" and not result.slicing.adjusted_for
    if not is_plain or "rounds" in result.run or result.top_values is None:
        return {}
    omit = result.options["missing"] == "omit"
    return directions_of(result.top_values.T, result.slicing, omit, share_marks(result.slicing))


def _sections_of_several(results: ScreeningResults) -> Iterable[str]:
    """Yield the HTML of a section for each of the first groups or responses."""
    shown = dict(islice(results.items(), MOST_GROUPS))
    if results.kind == "group" and not results.options["top_only"]:
        yield "<h2>Each group's best markers</h2>"
        each = 3 if len(shown) <= 20 else 2
        size = (max(7, 2.5 + 0.17 * each * len(shown)), 2.2 + 0.2 * len(shown))
        yield _picture("Dot plot of markers", partial(plots.plot_markers, results, each), size)
    if len(results) > len(shown):
        yield f"<p>This page shows the first {len(shown)} {results.kind}s only.</p>"
    for index, (key, result) in enumerate(shown.items()):
        yield f"<h2>{_escape(clipped(str(key)))}</h2>"
        yield "<p>" + "<br>".join(map(_escape, headline(result)[::-1])) + "</p>"
        if results.kind == "response" and index < _MOST_FEATURES:
            yield _pictures(dict(list(_drawings(result).items())[-2:]))
        yield from _selection(result, _ROWS_OF_EACH)


def _slice_sections(result: ScreeningResult) -> Iterable[str]:
    """Yield the HTML of the best features' distributions by slice, and of the slicing."""
    yield "<h2>Why the best features scored high</h2>"
    if result.top_values is None:
        yield "<p>The result keeps no feature's values. Screen with keep_top to see them here.</p>"
    else:
        if result.slicing.events is None:
            note = ", before any adjustment" if result.slicing.adjusted_for else ""
            where = f"in one slice of the response{note}"
            yield f"<p>Each curve is a feature's distribution {where}.</p>"
            title = "Distribution of feature {} by slice"
        else:
            yield (
                "<p>Each pair of Kaplan-Meier curves is of the rows in which a feature is low, and "
                "of those in which it is high. The same rows chose the feature, so the curves lie "
                "further apart than they would in new data.</p>"
            )
            title = "Survival by feature {}"
        best = result.selected[: min(_MOST_FEATURES, result.top_values.shape[1])].tolist()
        yield _pictures({title.format(j): partial(plots.plot_feature, result, j) for j in best})
    yield "<h2>Slicing</h2>"
    slicing = result.slicing
    if slicing.events is not None:
        yield "<p>A censored row is counted in the first slice that it may lie in.</p>"
    if slicing.cuts is None:
        yield _table(("class", "rows"), zip(slicing.classes or (), slicing.sizes[0], strict=True))
    else:
        schemes = zip(map(len, slicing.sizes), slicing.cuts, slicing.sizes, strict=True)
        yield _table(("slices", "each slice after the first begins at", "rows"), schemes)


def _escape(text: str) -> str:
    """Escape text for HTML: no markup, and no character that turns or hides what follows."""
    return html.escape(printable(brief(text)))


def _list(items: Iterable[str], kind: str) -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{_escape(item)}</li>" for item in items) + "</ul>"


def _cell_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell_text, value))
    return f"{value:.6g}" if isinstance(value, float) else clipped(str(value))


def _table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    def line(tag: str, cells: Iterable[Any]) -> str:
        return (
            "<tr>" + "".join(f"<{tag}>{_escape(_cell_text(c))}</{tag}>" for c in cells) + "</tr>\n"
        )

    body = line("th", header) + "".join(line("td", row) for row in rows)
    return f'<div class="table"><table>\n{body}</table></div>'


def _pictures(drawings: dict[str, Callable[..., Any]]) -> str:
    images = (_picture(description, draw, (5.6, 3.6)) for description, draw in drawings.items())
    return '<div class="plots">' + "".join(images) + "</div>"


def _picture(description: str, draw: Callable[..., Any], size: tuple[float, float]) -> str:
    """Call `draw` on new axes of this `size` in inches, and return an HTML image that holds it."""
    figures = require("matplotlib.figure", "plots", "A report")
    figure, png = figures.Figure(size, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The table has the full name.
        draw(ax=figure.subplots())
        figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
    source = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{_escape(description)}" src="data:image/png;base64,{source}">'
