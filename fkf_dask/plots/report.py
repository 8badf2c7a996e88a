"""One self-contained HTML page about a result."""

import os
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import pandas as pd

from fkf_dask import plots
from fkf_dask.plots.chance import best_by_chance
from fkf_dask.plots.maps import map_dims
from fkf_dask.plots.markers import MOST_GROUPS
from fkf_dask.plots.markup import (
    Drawing,
    Heading,
    bullets,
    page,
    paragraph,
    picture,
    pictures,
    table,
)
from fkf_dask.plots.report_text import (
    about_chance,
    about_empty_selection,
    about_near_copies,
    describe_run,
)
from fkf_dask.plots.style import DARK_GREY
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

_ROWS_OF_EACH = 50
_MOST_FEATURES = 12

Parts = Iterator[str | Heading]  # Of a page, as HTML.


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
        Heading("Warnings"),
        bullets(result.warnings, "warnings") if result.warnings else paragraph("None."),
        *sections,
        Heading("How it was run"),
        *map(paragraph, describe_run(result)),
        *([bullets(result.notes, "notes")] if result.notes else []),
    ]
    with open(path, "w", encoding="utf-8") as file:
        file.write(page("Screening report", paragraph(*lines), parts))


def _sections(result: ScreeningResult) -> Parts:
    """Yield one result's plots, table and slicing."""
    yield Heading("Scores")
    chance = best_by_chance(result)
    if chance is not None:
        yield paragraph(about_chance(result, chance))
    yield pictures(_drawings(result, chance))
    yield Heading("Selected features")
    yield from _selection(result, REPORTED_FEATURES)
    if len(result.slicing.sizes[0]) > 1:
        yield from _best_features(result)
        yield from _slicing(result)


def _drawings(result: ScreeningResult, chance: float | None) -> dict[str, Drawing]:
    """Return each plot of the scores that a result allows, by its title."""
    drawings: dict[str, Drawing] = {}
    # Later rounds' scores are on another scale.
    by_rank = None if "rounds" in result.run else chance
    drawings["Score by rank"] = partial(_with_chance, plots.plot_ranks, result, by_rank)
    if result.scores is not None:
        drawings["Score by position"] = partial(_with_chance, plots.plot_positions, result, chance)
    if result.pvalues is not None:
        drawings["QQ plot of the p-values"] = partial(plots.plot_qq, result)
    if "chromosome" in extra_columns_of(result).by_feature:
        drawings["Manhattan plot"] = partial(plots.plot_manhattan, result)
    if len(map_dims(result)) == 2:
        drawings["Map of scores"] = partial(plots.plot_map, result)
    return drawings


def _with_chance(plot: Drawing, result: ScreeningResult, chance: float | None, ax: Any) -> None:
    """Draw a plot of scores, with a line at the best that `chance` would give."""
    plot(result, ax=ax)
    if chance is not None:
        ax.axhline(chance, color=DARK_GREY, linestyle=":", label="best by chance")
        ax.legend(fontsize="small", edgecolor="none")


def _selection(result: ScreeningResult, most: int) -> Parts:
    """Yield the table of the first `most` selected features, with any directions known."""
    if not len(result.selected):
        yield paragraph(about_empty_selection(result))
        return
    if advice := about_near_copies(result):
        yield paragraph(advice)
    if len(result.selected) > most:
        yield paragraph(f"The table shows the first {most} of the {len(result.selected):,}.")
    frame = table_at(result, result.selected[:most])
    directions = _directions(result)
    for name, values in directions.items():
        column = pd.Series(values.tolist()).reindex(frame.index)
        frame[name] = column.fillna("") if values.dtype.kind == "T" else column
    yield table(frame)
    if "most_like" in frame:
        yield paragraph(
            "The reason says whether a feature was included on request, kept for its score, or "
            "added for what it adds to those above. Of those, it is most like the one named, and "
            "the correlation is that of their ranks."
        )
    is_partial = any(len(values) < len(frame) for values in directions.values())
    advice = " Screen with directions for all." if is_partial else ""
    if "trend_sign" in frame:
        yield paragraph(
            "The trend's sign is 1 where the feature rises with the response, or is higher in "
            "the later classes or in the group. The shares say how much of its statistic is that "
            f"trend, how much is curvature or spread, and how much is the rest.{advice}"
        )
    elif directions:
        yield paragraph(
            "A feature's widest gap lies at its threshold. The highest slice has the largest "
            f"share above that, and the lowest slice the least.{advice}"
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


def _sections_of_several(results: ScreeningResults) -> Parts:
    """Yield a section for each of the first groups or responses."""
    shown = dict(islice(results.items(), MOST_GROUPS))
    if results.kind == "group" and not results.options["top_only"]:
        yield Heading("Each group's best markers")
        each = 3 if len(shown) <= 20 else 2
        size = (max(7, 2.5 + 0.17 * each * len(shown)), 3 + 0.2 * len(shown))
        yield picture("Dot plot of markers", partial(plots.plot_markers, results, each), size)
    if len(results) > len(shown):
        yield paragraph(f"This page shows the first {len(shown)} {results.kind}s only.")
    for index, (key, result) in enumerate(shown.items()):
        yield Heading(str(key))
        yield paragraph(*headline(result)[::-1])
        chance = best_by_chance(result)
        if chance is not None:
            yield paragraph(about_chance(result, chance))
        if results.kind == "response" and index < _MOST_FEATURES:
            yield pictures(dict(list(_drawings(result, chance).items())[-2:]))
        elif index < _MOST_FEATURES and len(map_dims(result)) == 2:
            yield pictures({"Map of scores": partial(plots.plot_map, result)})
        yield from _selection(result, _ROWS_OF_EACH)


def _best_features(result: ScreeningResult) -> Parts:
    """Yield the best features' distributions by slice, or their survival curves."""
    if not len(result.selected):
        return
    yield Heading("Why the best features scored high")
    if result.top_values is None:
        yield paragraph(
            "The result keeps no feature's values. Screen with keep_top to see them here."
        )
        return
    if result.slicing.events is None:
        note = ", before any adjustment" if result.slicing.adjusted_for else ""
        yield paragraph(
            f"Each curve is a feature's distribution in one slice of the response{note}."
        )
        title = "Distribution of feature {} by slice"
    else:
        yield paragraph(
            "Each pair of Kaplan-Meier curves is of the rows in which a feature is low, and of "
            "those in which it is high. The same rows chose the feature, so the curves lie further "
            "apart than they would in new data."
        )
        title = "Survival by feature {}"
    best = result.selected[: min(_MOST_FEATURES, result.top_values.shape[1])].tolist()
    yield pictures({title.format(j): partial(plots.plot_feature, result, j) for j in best})


def _slicing(result: ScreeningResult) -> Parts:
    """Yield the table of the classes, or of the schemes."""
    yield Heading("Slicing")
    slicing = result.slicing
    if slicing.events is not None:
        yield paragraph("A censored row is counted in the first slice that it may lie in.")
    columns: dict[str, Any]
    if slicing.cuts is None:
        columns = {"class": list(map(str, slicing.classes or ())), "rows": slicing.sizes[0]}
    else:
        columns = {
            "slices": list(map(len, slicing.sizes)),
            "each slice after the first begins at": slicing.cuts,
            "rows": slicing.sizes,
        }
    yield table(pd.DataFrame(columns))
