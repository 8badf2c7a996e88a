"""The result of a screening, and its stored form."""

import html
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, clipped, counted, listed
from fkf_dask.base.messages import printable
from fkf_dask.data.names import as_names, names_at
from fkf_dask.formats.containers.sealed import Sealed, seal, write_array
from fkf_dask.kernels.ranking import ranks_of, top
from fkf_dask.slicing.schemes import Slicing
from fkf_dask.storage.atomic import staged
from fkf_dask.storage.locations import Location, StorageOptions

_ARRAYS = {
    "scores": ("feature",),
    "selected": ("rank",),
    "feature_names": ("feature",),
    "scheme_scores": ("feature", "scheme"),
    "pvalues": ("feature",),
    "qvalues": ("feature",),
    "top_values": ("sample", "top"),
}
_TOP_ARRAYS = {"names": ("rank",), "scores": ("rank",), "scheme_scores": ("rank", "scheme")}
DETAILS = ("options", "versions", "run", "warnings", "notes")
OF_ROUNDS = ("round", "round_score")
_WIDEST_CELL = 80
ROWS_AT_ONCE = 100_000
REPORTED_FEATURES = 200

Rows = dict[str, np.ndarray]  # A part of the table.


class TopOnly(NamedTuple):
    """What a `top_only` result has in place of the arrays of every feature. Its own are by rank."""

    n_features: int
    tied: int
    names: np.ndarray
    scores: np.ndarray
    scheme_scores: np.ndarray | None


class ExtraColumns(NamedTuple):
    """Further columns: some of every feature, and some of the first selected ones only."""

    by_feature: dict[str, np.ndarray]
    by_rank: dict[str, np.ndarray]
    listed: tuple[str, ...]  # Those that the table has. The others serve the report.


TopOnly.__module__ = ExtraColumns.__module__ = "fkf_dask._pickles"


@dataclass(frozen=True, eq=False, repr=False)
class ScreeningResult:
    """What `screen` found.

    Attributes
    ----------
    scores : float64 array of shape (p,), in column order; None with ``top_only``, as are the
        other arrays of every feature
    selected : positions of the features kept, best first; with ``rounds``, in the order taken
    slicing : how the response was sliced, and which rows were used
    feature_names : array of shape (p,), or None if the input had no names
    scheme_scores : array of shape (p, schemes), with ``per_scheme=True``
    pvalues, qvalues : arrays of shape (p,), with ``fdr`` or ``pvalues=True``
    top_values : array of shape (rows, k): the best features' values, kept for plots
    options, versions, run : the options, the packages, and how the run went
    warnings, notes : what the run said
    """

    __module__ = "fkf_dask"

    scores: Any  # An array, or None.
    selected: np.ndarray
    slicing: Slicing
    feature_names: np.ndarray | None = None
    scheme_scores: np.ndarray | None = None
    pvalues: np.ndarray | None = None
    qvalues: np.ndarray | None = None
    top_values: np.ndarray | None = None
    options: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    run: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _top: TopOnly | None = None
    _more: ExtraColumns | None = None

    @property
    def n_features(self) -> int:
        """How many features were screened."""
        return len(self.scores) if self._top is None else self._top.n_features

    @property
    def selected_names(self) -> list[str]:
        """The names of `selected`. Features without names are called x0, x1, ..."""
        return (
            names_at(self.feature_names, self.selected)
            if self._top is None
            else self._top.names.tolist()
        )

    @property
    def tied_at_cutoff(self) -> int:
        """How many columns, kept or not, have the last selected one's score: 1 means no tie."""
        if "rounds" in self.run:  # It is the score in that column's own round.
            return self.run["tied_at_cutoff"]
        if self._top is not None:
            return self._top.tied
        if not len(self.selected):
            return 0
        return int(np.count_nonzero(self.scores == self.scores[self.selected[-1]]))

    def to_frame(self, all: bool = False) -> pd.DataFrame:
        """Rank (from 1), index, name and score of the selected columns, or of `all`, best first."""
        return joined_rows(list(table_rows(self, all)))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        force: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write a Zarr store that `load_result` reads. It replaces an earlier one with `force`."""
        with staged(Location.of(path, storage_options), force, folder=True) as draft:
            write_result(self, draft)

    def __repr__(self) -> str:
        return "\n".join([*headline(self), *table_lines(rows_of(self, self.selected[:10]))])

    def _repr_html_(self) -> str:
        return as_html(headline(self), rows_of(self, self.selected[:10]))


def every_score(result: ScreeningResult, purpose: str) -> np.ndarray:
    if result.scores is None:
        raise InputError(
            f"{purpose} needs every score, and this result has the top only. Screen again without "
            "top_only."
        )
    return result.scores


def rows_of(
    result: ScreeningResult, positions: np.ndarray, first_rank: int | None = None
) -> pd.DataFrame:
    return joined_rows([row_values(result, positions, first_rank)])


def joined_rows(parts: Sequence[Rows]) -> pd.DataFrame:
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return pd.DataFrame(
        {
            name: pd.array(values.tolist(), dtype=str) if values.dtype.kind == "T" else values
            for name, values in columns.items()
        }
    )


def table_rows(result: ScreeningResult, every: bool) -> Iterator[Rows]:
    """The table of the selection, or of `every` feature, a bounded part at a time."""
    scores = every_score(result, "to_frame(all=True)") if every else None
    order = result.selected if scores is None else top(scores, len(scores))
    is_prefix = every or result.options.get("fdr") is None
    for start in range(0, max(1, len(order)), ROWS_AT_ONCE):
        part = order[start : start + ROWS_AT_ONCE]
        rows = row_values(result, part, start + 1 if is_prefix else None)
        yield {name: own for name, own in rows.items() if not (every and name in OF_ROUNDS)}


def row_values(
    result: ScreeningResult, positions: np.ndarray, first_rank: int | None = None
) -> Rows:
    """Of a `top_only` result, the positions must be among those selected.

    Give `first_rank` if they are a stretch of the whole ranking, to save looking up their ranks.
    """
    best = result._top
    at = positions if best is None else _places(result, positions)
    scored = result if best is None else best
    if first_rank is not None:
        ranks = np.arange(len(positions)) + first_rank
    elif best is None and "rounds" not in result.run:
        ranks = ranks_of(result.scores, positions)
    else:
        ranks = _places(result, positions) + 1
    columns = {
        "rank": ranks,
        "index": positions,
        "name": as_names(names_at(result.feature_names, at)) if best is None else best.names[at],
        "score": scored.scores[at],
    }
    if result.pvalues is not None and result.qvalues is not None:
        columns |= {"pvalue": result.pvalues[positions], "qvalue": result.qvalues[positions]}
    if scored.scheme_scores is not None:
        columns |= {f"scheme_{k}": part for k, part in enumerate(scored.scheme_scores[at].T)}
    for name in more_of(result).listed:
        columns[name] = further_column(result, name, positions)
    return columns


def more_of(result: ScreeningResult) -> ExtraColumns:
    return result._more or ExtraColumns({}, {}, ())


def _places(result: ScreeningResult, positions: np.ndarray) -> np.ndarray:
    """In the selection; -1 for a feature that is not in it."""
    return pd.Index(result.selected).get_indexer(positions)


def further_column(result: ScreeningResult, name: str, positions: np.ndarray) -> np.ndarray:
    """One of `ExtraColumns`, with a missing value where a feature has none."""
    if name in (more := more_of(result)).by_feature:
        return more.by_feature[name][positions]
    values, at = more.by_rank[name], _places(result, positions)
    if not (lacking := (at < 0) | (at >= len(values))).any():
        return values[at]
    return np.append(values, "" if values.dtype.kind == "T" else np.nan)[np.where(lacking, -1, at)]


def headline(result: ScreeningResult) -> list[str]:
    method, fdr = result.options.get("method", "fkf"), result.options.get("fdr")
    kept = f"Selected {len(result.selected):,} of {counted(result.n_features, 'feature')}"
    kept += "" if method == "fkf" else f" by method {method}"
    kept += "" if fdr is None else f" at a false discovery rate of {fdr:g}"
    kept += f" in {counted(result.run['rounds'], 'round')}" if "rounds" in result.run else ""
    kept += adjustment_of(result.run)
    if fdr is None and (tied := result.tied_at_cutoff) > 1:
        kept += f"; {tied:,} tie at the cut-off, where the lower position wins"
    return [printable(f"Slicing: {result.slicing}."), f"{kept}."]


def adjustment_of(run: dict[str, Any]) -> str:
    """The end of a headline."""
    names = run.get("adjusted_for")
    return printable(f", adjusted for {listed(names)}") if names else ""


def _cell(text: str) -> str:
    """One long name would pad every row. The files that we write keep it whole."""
    return clipped(printable(clipped(text, _WIDEST_CELL)), _WIDEST_CELL)


def as_html(lines: list[str], rows: pd.DataFrame) -> str:
    paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in lines)
    texts = {name: rows[name].map(str).map(_cell) for name in rows if rows[name].dtype.kind == "O"}
    table = rows.assign(**texts).to_html(index=False, border=0)
    return f'<div class="tex2jax_ignore mathjax_ignore">{paragraphs}{table}</div>'


def table_lines(frame: pd.DataFrame, header: bool = True) -> list[str]:
    if frame.empty:
        return []
    columns = []
    for name, values in frame.items():
        form = (
            "{:.3g}"
            if name in ("pvalue", "qvalue")
            else ("{:.6f}" if str(name).startswith(("score", "scheme", "round_")) else "{:.4g}")
            if values.dtype.kind == "f"
            else "{}"
        )
        cells = [str(name), *(_cell(form.format(value)) for value in values.tolist())]
        width = max(map(len, cells))
        columns.append(
            [cell.ljust(width) if name == "name" else cell.rjust(width) for cell in cells]
        )
    return ["  ".join(row) for row in zip(*columns, strict=True)][0 if header else 1 :]


def write_result(result: ScreeningResult, path: str) -> None:
    seal(path, "result", write_arrays(result, path))


def write_arrays(result: ScreeningResult, path: str, prefix: str = "") -> dict[str, Any]:
    """Return what the header must hold."""
    arrays: dict[str, tuple[Any, Any]] = {"cells": (result.slicing.cells, ("sample",))}
    arrays |= {name: (getattr(result, name), dims) for name, dims in _ARRAYS.items()}
    header = {"slicing": described(result.slicing)} | {key: getattr(result, key) for key in DETAILS}
    if (best := result._top) is not None:
        header |= {"version": 2, "features": best.n_features, "tied_at_cutoff": best.tied}
        arrays |= {f"selected_{n}": (getattr(best, n), dims) for n, dims in _TOP_ARRAYS.items()}
    if (more := result._more) is not None:
        header["more"] = [list(names) for names in more]
        for dim, columns in (("feature", more.by_feature), ("rank", more.by_rank)):
            arrays |= {f"more_{name}": (values, (dim,)) for name, values in columns.items()}
    for name, (values, dims) in arrays.items():
        if values is not None:
            write_array(path, prefix + name, values, dims)
    return header


def described(slicing: Slicing) -> dict[str, Any]:
    return {key: getattr(slicing, key) for key in ("response_type", "sizes", "cuts", "classes")}


def read_result(store: Sealed, header: dict[str, Any], prefix: str = "") -> ScreeningResult:
    def read(name: str) -> Any:
        return store.read(prefix + name)

    arrays = {name: read(name) for name in _ARRAYS}
    if header.get("version") == 2:
        kept = (read(f"selected_{name}") for name in _TOP_ARRAYS)
        arrays["_top"] = TopOnly(header["features"], header["tied_at_cutoff"], *kept)
    if more := header.get("more"):
        by_feature, by_rank = ({n: read(f"more_{n}") for n in names} for names in more[:2])
        arrays["_more"] = ExtraColumns(by_feature, by_rank, tuple(more[2]))
    slicing = read_slicing(header["slicing"], read("cells"))
    return ScreeningResult(slicing=slicing, **arrays, **{key: header[key] for key in DETAILS})


def read_slicing(header: dict[str, Any], cells: np.ndarray) -> Slicing:
    slicing = Slicing(
        response_type=header["response_type"],
        sizes=tuple(map(tuple, header["sizes"])),
        cuts=header["cuts"] and tuple(map(tuple, header["cuts"])),
        classes=header["classes"] and tuple(header["classes"]),
        cells=cells,
    )
    if len(slicing.cells) and not _fits_its_rows(slicing):
        raise ValueError("its slices do not fit its rows")
    return slicing


def _fits_its_rows(slicing: Slicing) -> bool:
    """The kernels trust a slicing, and a loaded one may be given to them."""
    borders = np.unique(np.concatenate([np.cumsum((0, *sizes)) for sizes in slicing.sizes]))
    counts = np.unique(slicing.cells[slicing.used], return_counts=True)
    alike = min(map(min, slicing.sizes)) > 0 and len(set(map(sum, slicing.sizes))) == 1
    return alike and np.array_equal(counts, (np.arange(len(borders) - 1), np.diff(borders)))
