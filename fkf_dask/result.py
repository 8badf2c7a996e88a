"""The result of a screening, and its stored form."""

import html
import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.data.names import names_at
from fkf_dask.errors import InputError, clipped, counted
from fkf_dask.formats.containers.sealed import Sealed, seal, write_array
from fkf_dask.kernels.ranking import ranks_of, top
from fkf_dask.messages import printable
from fkf_dask.slicing import Slicing
from fkf_dask.storage.atomic import staged
from fkf_dask.storage.failures import explained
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
_DETAILS = ("options", "versions", "run", "warnings", "notes")
_WIDEST_CELL = 80


class Top(NamedTuple):
    """What a `top_only` result has in place of the arrays of every feature. Its own are by rank."""

    n_features: int
    tied: int
    names: np.ndarray
    scores: np.ndarray
    scheme_scores: np.ndarray | None


class More(NamedTuple):
    """Further columns: some of every feature, and some of the selected ones only."""

    by_feature: dict[str, np.ndarray]
    by_rank: dict[str, np.ndarray]
    listed: tuple[str, ...]  # Those that the table has. The others serve the report.


@dataclass(frozen=True, eq=False, repr=False)
class ScreeningResult:
    """What `screen` found.

    Attributes
    ----------
    scores : float64 array of shape (p,), in column order; None with ``top_only``, as are the
        other arrays of every feature
    selected : positions of the features kept, best first
    slicing : how the response was sliced, and which rows were used
    feature_names : array of shape (p,), or None if the input had no names
    scheme_scores : array of shape (p, schemes), with ``per_scheme=True``
    pvalues, qvalues : arrays of shape (p,), with ``fdr`` or ``pvalues=True``
    top_values : array of shape (rows, k): the best features' values, kept for plots
    options, versions, run : the options, the packages, and how the run went
    warnings, notes : what the run said
    """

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
    _top: Top | None = None
    _more: More | None = None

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
        if self._top is not None:
            return self._top.tied
        if not len(self.selected):
            return 0
        return int(np.count_nonzero(self.scores == self.scores[self.selected[-1]]))

    def to_frame(self, all: bool = False) -> pd.DataFrame:
        """Rank (from 1), index, name and score of the selected columns, or of `all`, best first."""
        if all:
            return rows_of(self, top(every_score(self, "to_frame(all=True)"), self.n_features), 1)
        return rows_of(self, self.selected)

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
        lines = "".join(f"<p>{html.escape(line)}</p>" for line in headline(self))
        rows = rows_of(self, self.selected[:10])
        table = rows.assign(name=rows["name"].map(_cell)).to_html(index=False, border=0)
        return f'<div class="tex2jax_ignore mathjax_ignore">{lines}{table}</div>'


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
    """Of a `top_only` result, the positions must be among those selected.

    Give `first_rank` if they are a stretch of the whole ranking, to save looking up their ranks.
    """
    best = result._top
    at = positions if best is None else _places(result, positions)
    scored = result if best is None else best
    if first_rank is not None:
        ranks = np.arange(len(positions)) + first_rank
    else:
        ranks = ranks_of(result.scores, positions) if best is None else at + 1
    columns = {
        "rank": ranks,
        "index": positions,
        "name": pd.array(
            names_at(result.feature_names if best is None else best.names, at), dtype=str
        ),
        "score": scored.scores[at],
    }
    if result.pvalues is not None and result.qvalues is not None:
        columns |= {"pvalue": result.pvalues[positions], "qvalue": result.qvalues[positions]}
    if scored.scheme_scores is not None:
        columns |= {f"scheme_{k}": part for k, part in enumerate(scored.scheme_scores[at].T)}
    for name in more_of(result).listed:
        columns[name] = further_column(result, name, positions)
    return pd.DataFrame(columns)


def more_of(result: ScreeningResult) -> More:
    return result._more or More({}, {}, ())


def _places(result: ScreeningResult, positions: np.ndarray) -> np.ndarray:
    """In the selection; -1 for a feature that is not in it."""
    return pd.Index(result.selected).get_indexer(positions)


def further_column(result: ScreeningResult, name: str, positions: np.ndarray) -> Any:
    """One of `More`, with a missing value where a feature has none."""
    if name in (more := more_of(result)).by_feature:
        values = more.by_feature[name][positions]
        return pd.array(values.tolist(), dtype=str) if values.dtype.kind == "T" else values
    values, at = more.by_rank[name], _places(result, positions)
    if values.dtype.kind == "T":
        return pd.array(np.append(values, "")[at].tolist(), dtype=str)
    return values[at] if (at >= 0).all() else np.append(values, np.nan)[at]


def headline(result: ScreeningResult) -> list[str]:
    method, fdr = result.options.get("method", "fkf"), result.options.get("fdr")
    kept = f"Selected {len(result.selected):,} of {counted(result.n_features, 'feature')}"
    kept += "" if method == "fkf" else f" by method {method}"
    kept += "" if fdr is None else f" at a false discovery rate of {fdr:g}"
    if fdr is None and (tied := result.tied_at_cutoff) > 1:
        kept += f"; {tied:,} tie at the cut-off, where the lower position wins"
    return [printable(f"Slicing: {result.slicing}."), f"{kept}."]


def _cell(text: str) -> str:
    """One long name would pad every row. The files that we write keep it whole."""
    return clipped(printable(clipped(text, _WIDEST_CELL)), _WIDEST_CELL)


def table_lines(frame: pd.DataFrame, header: bool = True) -> list[str]:
    if frame.empty:
        return []
    columns = []
    for name, values in frame.items():
        form = (
            "{:.3g}"
            if name in ("pvalue", "qvalue")
            else "{:.6f}"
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
    for name, dims in _ARRAYS.items():
        if (values := getattr(result, name)) is not None:
            write_array(path, name, values, dims)
    slicing = result.slicing
    write_array(path, "cells", slicing.cells, ("sample",))
    described = {
        key: getattr(slicing, key) for key in ("response_type", "sizes", "cuts", "classes")
    }
    header = {"slicing": described} | {key: getattr(result, key) for key in _DETAILS}
    if (best := result._top) is not None:
        header |= {"version": 2, "features": best.n_features, "tied_at_cutoff": best.tied}
        for name, dims in _TOP_ARRAYS.items():
            if (values := getattr(best, name)) is not None:
                write_array(path, f"selected_{name}", values, dims)
    if (more := result._more) is not None:
        header["more"] = [list(names) for names in more]
        for dim, columns in (("feature", more.by_feature), ("rank", more.by_rank)):
            for name, values in columns.items():
                write_array(path, f"more_{name}", values, (dim,))
    seal(path, "result", header)


def load_result(
    path: str | os.PathLike[str], *, storage_options: StorageOptions = None
) -> ScreeningResult:
    """Read a result that `ScreeningResult.save` or ``--save`` wrote, in any release so far."""
    with explained(place := Location.of(path, storage_options)):
        return _loaded(Sealed(place, "result"))


def _loaded(store: Sealed) -> ScreeningResult:
    described = store.header["slicing"]
    slicing = Slicing(
        response_type=described["response_type"],
        sizes=tuple(map(tuple, described["sizes"])),
        cuts=described["cuts"] and tuple(map(tuple, described["cuts"])),
        classes=described["classes"] and tuple(described["classes"]),
        cells=store.read("cells"),
    )
    arrays = {name: store.read(name) for name in _ARRAYS}
    if store.header["version"] == 2:
        kept = (store.read(f"selected_{name}") for name in _TOP_ARRAYS)
        arrays["_top"] = Top(store.header["features"], store.header["tied_at_cutoff"], *kept)
    if more := store.header.get("more"):
        by_feature, by_rank = ({n: store.read(f"more_{n}") for n in names} for names in more[:2])
        arrays["_more"] = More(by_feature, by_rank, tuple(more[2]))
    if len(slicing.cells) and not _fits_its_rows(slicing):
        raise ValueError("its slices do not fit its rows")
    return ScreeningResult(
        slicing=slicing, **arrays, **{key: store.header[key] for key in _DETAILS}
    )


def _fits_its_rows(slicing: Slicing) -> bool:
    """The kernels trust a slicing, and a loaded one may be given to them."""
    borders = np.unique(np.concatenate([np.cumsum((0, *sizes)) for sizes in slicing.sizes]))
    counts = np.unique(slicing.cells[slicing.used], return_counts=True)
    alike = min(map(min, slicing.sizes)) > 0 and len(set(map(sum, slicing.sizes))) == 1
    return alike and np.array_equal(counts, (np.arange(len(borders) - 1), np.diff(borders)))
