"""The result of screening against one response: its table, and its stored form."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, counted, listed
from fkf_dask.base.messages import printable
from fkf_dask.data.grid import Grid
from fkf_dask.data.names import as_names, names_at
from fkf_dask.formats.containers.grids import write_grid
from fkf_dask.formats.containers.sealed import Sealed, seal, write_array
from fkf_dask.kernels.ranking import ranks_of, top
from fkf_dask.result.display import as_html, cut_short, means_all, table_lines
from fkf_dask.result.labelled import as_dataset, grid_of_names
from fkf_dask.result.stored import (
    DETAILS,
    least_version,
    read_slicing,
    slicing_arrays,
    slicing_header,
)
from fkf_dask.slicing.schemes import Slicing
from fkf_dask.storage.atomic import staged
from fkf_dask.storage.locations import Location, StorageOptions

#: The arrays of a saved result, with their dimensions.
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
_COLUMNS_OF_ROUNDS = ("round", "round_score")
_SHOWN_ROWS = 10
ROWS_AT_ONCE = 100_000
REPORTED_FEATURES = 200

Rows = dict[str, np.ndarray]  # Some rows of the table, column by column.


class TopOnly(NamedTuple):
    """What a `top_only` result holds about its selected features, in place of every feature's.

    Its arrays are by rank.
    """

    n_features: int
    tied: int
    names: np.ndarray
    scores: np.ndarray
    scheme_scores: np.ndarray | None


class ExtraColumns(NamedTuple):
    """A result's further columns: some for every feature, and some for the first selected only."""

    by_feature: dict[str, np.ndarray]
    by_rank: dict[str, np.ndarray]
    listed: tuple[str, ...]  # Those that the table has. The others serve the report.


TopOnly.__module__ = ExtraColumns.__module__ = "fkf_dask._pickles"


@dataclass(frozen=True, eq=False, repr=False)
class ScreeningResult:
    """The scores and the selection that `screen` returns, with a record of the run.

    Attributes
    ----------
    scores : float64 array of shape (p,), or None
        Every feature's score, in column order. With ``top_only`` it is None, as are the other
        arrays of every feature.
    selected : int array of shape (d,)
        The positions of the features kept, best first; or in the order taken, with ``rounds``,
        ``include`` or ``select="joint"``.
    slicing : Slicing
        How the response was sliced, and which rows were used.
    feature_names : array of shape (p,), or None
        None if the input had no names.
    scheme_scores : array of shape (p, schemes), or None
        Each scheme's statistic, with ``per_scheme=True``.
    pvalues, qvalues : arrays of shape (p,), or None
        With ``fdr`` or ``pvalues=True``.
    top_values : array of shape (n, k), or None
        The values of the best ``keep_top`` features, for plots.
    options, versions, run : dict
        The options, the versions of the packages, and how the run went.
    warnings, notes : list of str
        What the run said.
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
    _grid: Grid | None = None

    def __post_init__(self) -> None:
        """Let the slicing say how it was scored against, which a stored one knows from the run."""
        adjusted_for = tuple(self.run.get("adjusted_for", ()))
        alternative = self.options.get("direction", "both")
        if (adjusted_for, alternative) != (self.slicing.adjusted_for, self.slicing.alternative):
            slicing = replace(self.slicing, adjusted_for=adjusted_for, alternative=alternative)
            object.__setattr__(self, "slicing", slicing)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def n_features(self) -> int:
        """How many features were screened."""
        return len(self.scores) if self._top is None else self._top.n_features

    @property
    def selected_names(self) -> list[str]:
        """The names of the selected features. Those without names are called x0, x1, ..."""
        if self._top is not None:
            return self._top.names.tolist()
        return names_at(self.feature_names, self.selected)

    @property
    def tied_at_cutoff(self) -> int:
        """How many features, kept or not, have the last selected one's score: 1 means no tie.

        With ``rounds``, that is its score in its own round.
        """
        if was_reselected(self):
            return self.run["tied_at_cutoff"]
        if self._top is not None:
            return self._top.tied
        if not len(self.selected):
            return 0
        return int(np.count_nonzero(self.scores == self.scores[self.selected[-1]]))

    def to_frame(self, all: bool = False) -> pd.DataFrame:
        """Return the table of the selected features, best first.

        Parameters
        ----------
        all : bool
            List every feature, in order of score.

        Returns
        -------
        pandas.DataFrame
            Its columns are `rank` (from 1), `index`, `name` and `score`, and then any that the
            options add.

        Raises
        ------
        InputError
            If `all` is asked of a ``top_only`` result.
        """
        return join_rows(list(table_rows(self, means_all(all))))

    def to_xarray(self) -> Any:
        """Return every feature's score, and the selection, on the input's own coordinates.

        Returns
        -------
        xarray.Dataset
            It has the dimensions of the input, less that of the samples; or, if the input named
            none, the one dimension `feature`. Its variables are `score`, `selected` (true or
            false), any `pvalue` and `qvalue`, and the table's other columns that every feature
            has. An excluded point's score is NaN.

        Raises
        ------
        InputError
            If the result was made with ``top_only``.
        """
        scores = every_score(self, "to_xarray")
        is_selected = np.zeros(len(scores), bool)
        is_selected[self.selected] = True
        columns = {"score": scores, "selected": is_selected}
        if self.pvalues is not None and self.qvalues is not None:
            columns |= {"pvalue": self.pvalues, "qvalue": self.qvalues}
        extra = extra_columns_of(self)
        columns |= {
            name: extra.by_feature[name] for name in extra.listed if name in extra.by_feature
        }
        return as_dataset(grid_of(self), columns)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        force: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write the whole result as a Zarr store, which `load_result` reads.

        Parameters
        ----------
        path : path or URL
        force : bool
            Replace a store that is there already, once the new one is complete.
        storage_options : mapping, optional
            fsspec's settings for a URL.

        Raises
        ------
        InputError
            If the path exists and may not be replaced.
        TransientError
            If the storage fails.
        """
        with staged(Location.of(path, storage_options), force, folder=True) as draft:
            write_result(self, draft)

    def __repr__(self) -> str:
        rows = table_at(self, self.selected[:_SHOWN_ROWS])
        return "\n".join([*headline(self), *table_lines(rows), *self._cut_short()])

    def _repr_html_(self) -> str:
        return as_html(
            headline(self), table_at(self, self.selected[:_SHOWN_ROWS]), self._cut_short()
        )

    def _cut_short(self) -> list[str]:
        return cut_short(min(_SHOWN_ROWS, len(self.selected)), len(self.selected))


def was_reselected(result: ScreeningResult) -> bool:
    """Return whether a step, such as rounds, made a selection that the scores alone do not give."""
    return "tied_at_cutoff" in result.run


def every_score(result: ScreeningResult, purpose: str) -> np.ndarray:
    """Return every feature's score, or raise an `InputError` that `purpose` needs them."""
    if result.scores is None:
        raise InputError(
            f"{purpose} needs every score, and this result has the top only. Screen again without "
            "top_only."
        )
    return result.scores


def table_at(
    result: ScreeningResult, positions: np.ndarray, first_rank: int | None = None
) -> pd.DataFrame:
    """Return the table's rows for the features at these positions, as a data frame."""
    return join_rows([row_values(result, positions, first_rank)])


def join_rows(parts: Sequence[Rows]) -> pd.DataFrame:
    """Join parts of a table, which have the same columns, into one data frame."""
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return pd.DataFrame(
        {
            name: pd.array(values.tolist(), dtype=str) if values.dtype.kind == "T" else values
            for name, values in columns.items()
        }
    )


def table_rows(result: ScreeningResult, every: bool) -> Iterator[Rows]:
    """Yield the table of the selection, or of `every` feature, a bounded part at a time."""
    scores = every_score(result, "to_frame(all=True)") if every else None
    order = result.selected if scores is None else top(scores, len(scores))
    ranks_are_consecutive = every or result.options.get("fdr") is None
    for start in range(0, max(1, len(order)), ROWS_AT_ONCE):
        first_rank = start + 1 if ranks_are_consecutive else None
        rows = row_values(result, order[start : start + ROWS_AT_ONCE], first_rank)
        if every:  # That table is the first round's.
            rows = {name: rows[name] for name in rows if name not in _COLUMNS_OF_ROUNDS}
        yield rows


def row_values(
    result: ScreeningResult, positions: np.ndarray, first_rank: int | None = None
) -> Rows:
    """Return the table's rows for the features at these positions, as an array for each column.

    Of a `top_only` result, they must be among those selected. Give `first_rank` if they are a
    stretch of the whole ranking, to save looking up their ranks.
    """
    top_only = result._top
    if first_rank is not None:
        ranks = np.arange(len(positions)) + first_rank
    elif top_only is None and not was_reselected(result):
        ranks = ranks_of(result.scores, positions)
    else:
        ranks = _places(result, positions) + 1
    if top_only is None:
        indexes = positions
        names = as_names(names_at(result.feature_names, positions))
    else:
        indexes = _places(result, positions)
        names = top_only.names[indexes]
    scored = top_only or result
    columns = {"rank": ranks, "index": positions, "name": names, "score": scored.scores[indexes]}
    if result.pvalues is not None and result.qvalues is not None:
        columns |= {"pvalue": result.pvalues[positions], "qvalue": result.qvalues[positions]}
    if scored.scheme_scores is not None:
        columns |= {f"scheme_{k}": part for k, part in enumerate(scored.scheme_scores[indexes].T)}
    for name in extra_columns_of(result).listed:
        columns[name] = extra_column(result, name, positions)
    return columns


def extra_columns_of(result: ScreeningResult) -> ExtraColumns:
    """Return a result's further columns, which may be none."""
    return result._more or ExtraColumns({}, {}, ())


def grid_of(result: ScreeningResult) -> Grid:
    """Return the grid that a result's features lie on: the input's, or else a line of them."""
    return result._grid or grid_of_names(result.feature_names, result.n_features)


def _places(result: ScreeningResult, positions: np.ndarray) -> np.ndarray:
    """Return each feature's place in the selection, from 0; -1 if it was not selected."""
    return pd.Index(result.selected).get_indexer(positions)


def extra_column(result: ScreeningResult, name: str, positions: np.ndarray) -> np.ndarray:
    """Return one further column's values for these features, with NaN or "" where one has none."""
    extra = extra_columns_of(result)
    if name in extra.by_feature:
        return extra.by_feature[name][positions]
    values = extra.by_rank[name]
    places = _places(result, positions)
    is_lacking = (places < 0) | (places >= len(values))
    if not is_lacking.any():
        return values[places]
    blank = "" if values.dtype.kind == "T" else np.nan
    return np.append(values, blank)[np.where(is_lacking, -1, places)]


def headline(result: ScreeningResult) -> list[str]:
    """Return two sentences about a result: how the response was sliced, and what was selected."""
    selected = f"Selected {len(result.selected):,} of {counted(result.n_features, 'feature')}"
    selected += how_selected(result.options, result.run)
    if result.options.get("fdr") is None and (tied := result.tied_at_cutoff) > 1:
        selected += f"; {tied:,} tie at the cut-off, where the lower position wins"
    return [printable(f"Slicing: {result.slicing}."), f"{selected}."]


def how_selected(options: dict[str, Any], run: dict[str, Any]) -> str:
    """Return the end of a headline, naming any option that changed the selection."""
    words = " jointly" if options.get("select") == "joint" else ""
    if options.get("method", "fkf") != "fkf":
        words += f" by method {options['method']}"
    if options.get("fdr") is not None:
        words += f" at a false discovery rate of {options['fdr']:g}"
    if "rounds" in run:
        words += f" in {counted(run['rounds'], 'round')}"
    if options.get("include"):
        words += f", including {listed(options['include'])}"
    if run.get("adjusted_for"):
        words += f", adjusted for {listed(run['adjusted_for'])}"
    return printable(words)


def write_result(result: ScreeningResult, path: str) -> None:
    """Write a result as a whole store, in the local folder `path`."""
    seal(path, "result", write_arrays(result, path) | write_grid(path, result._grid))


def write_arrays(result: ScreeningResult, path: str, prefix: str = "") -> dict[str, Any]:
    """Write a result's arrays, under names that begin with `prefix`, and return its header."""
    arrays: dict[str, tuple[Any, Any]] = {
        name: (values, ("sample",)) for name, values in slicing_arrays(result.slicing).items()
    }
    arrays |= {name: (getattr(result, name), dims) for name, dims in _ARRAYS.items()}
    header: dict[str, Any] = {"slicing": slicing_header(result.slicing)}
    header |= {key: getattr(result, key) for key in DETAILS}
    if (top_only := result._top) is not None:
        header |= {"version": 2, "features": top_only.n_features, "tied_at_cutoff": top_only.tied}
        for name, dims in _TOP_ARRAYS.items():
            arrays[f"selected_{name}"] = (getattr(top_only, name), dims)
    if least_version(result.slicing) > 1:
        header["version"] = least_version(result.slicing)
    if (extra := result._more) is not None:
        header["more"] = [list(names) for names in extra]
        for dim, columns in (("feature", extra.by_feature), ("rank", extra.by_rank)):
            arrays |= {f"more_{name}": (values, (dim,)) for name, values in columns.items()}
    for name, (values, dims) in arrays.items():
        if values is not None:
            write_array(path, prefix + name, values, dims)
    return header


def read_result(store: Sealed, header: dict[str, Any], prefix: str = "") -> ScreeningResult:
    """Read the result that `write_arrays` wrote with this `header` and `prefix`."""

    def read(name: str) -> Any:
        return store.read(prefix + name)

    arrays = {name: read(name) for name in _ARRAYS}
    if "features" in header:
        by_rank = (read(f"selected_{name}") for name in _TOP_ARRAYS)
        arrays["_top"] = TopOnly(header["features"], header["tied_at_cutoff"], *by_rank)
    if header.get("more"):
        of_features, of_ranks, in_table = header["more"]
        arrays["_more"] = ExtraColumns(
            {name: read(f"more_{name}") for name in of_features},
            {name: read(f"more_{name}") for name in of_ranks},
            tuple(in_table),
        )
    slicing = read_slicing(header["slicing"], read)
    return ScreeningResult(slicing=slicing, **arrays, **{key: header[key] for key in DETAILS})
