"""The results of several groups or responses: their long table, and their stored form."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, counted, suggestion
from fkf_dask.base.messages import printable
from fkf_dask.data.names import TEXT
from fkf_dask.formats.containers.grids import read_grid, write_grid
from fkf_dask.formats.containers.sealed import Sealed, seal, write_array
from fkf_dask.result import anndata
from fkf_dask.result.display import as_html, cut_short, means_all, table_lines
from fkf_dask.result.group_table import GroupTable
from fkf_dask.result.labelled import unused_name
from fkf_dask.result.single import (
    ROWS_AT_ONCE,
    Rows,
    ScreeningResult,
    how_selected,
    join_rows,
    read_result,
    row_values,
    table_rows,
    write_arrays,
)
from fkf_dask.result.stored import DETAILS, least_version
from fkf_dask.storage.atomic import staged
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location, StorageOptions

_SHOWN_RESULTS = 10
_SHOWN_ROWS_OF_EACH = 2


@dataclass(frozen=True, eq=False, repr=False)
class ScreeningResults(Mapping[Any, ScreeningResult]):
    """A mapping from each class or response to its `ScreeningResult`.

    `screen_groups` and `screen_many` return one.

    Attributes
    ----------
    kind : "group" or "response"
    options, versions, run : dict
        As in a `ScreeningResult`, for the whole run.
    warnings, notes : list of str
        What the run said, each thing once.
    """

    __module__ = "fkf_dask"

    _keys: tuple[Any, ...]
    _results: GroupTable | list[ScreeningResult]
    options: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    run: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def kind(self) -> str:
        """What the keys are: "group" or "response"."""
        return "group" if isinstance(self._results, GroupTable) else "response"

    @cached_property
    def _places(self) -> dict[Any, int]:
        return {key: index for index, key in enumerate(self._keys)}

    def __getitem__(self, key: Any) -> ScreeningResult:
        if key not in self._places:
            raise KeyError(f"There is no {self.kind} {key!r}. {suggestion(str(key), self._keys)}")
        return self._results[self._places[key]]

    def __contains__(self, key: object) -> bool:
        return key in self._places

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def to_frame(self, all: bool = False) -> pd.DataFrame:
        """Return every result's table, one below the other.

        Parameters
        ----------
        all : bool
            List every feature for each result, and not only the selected ones.

        Returns
        -------
        pandas.DataFrame
            Its first column, `group` or `response`, holds the keys.

        Raises
        ------
        InputError
            If `all` is asked of ``top_only`` results.
        """
        return join_rows([rows for part in long_table(self, means_all(all)) for rows in part])

    def to_xarray(self) -> Any:
        """Return every result's `ScreeningResult.to_xarray`, along one more dimension.

        Returns
        -------
        xarray.Dataset
            Its first dimension, `group` or `response`, holds the keys.

        Raises
        ------
        InputError
            If the results were made with ``top_only``.
        """
        import xarray

        datasets = [result.to_xarray() for result in self.values()]
        dim = unused_name(self.kind, {*datasets[0].dims, *datasets[0].variables})
        keys = pd.Index(self._keys, name=dim, tupleize_cols=False)
        if keys.dtype.kind == "O":  # pandas' own type for text cannot be saved as NetCDF.
            keys = keys.astype(object)
        return xarray.concat(
            datasets, keys, data_vars="all", coords="minimal", compat="override", join="override"
        )

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        force: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write all the results as one Zarr store, which `load_result` reads.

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
            write_results(self, draft)

    def add_to_anndata(
        self,
        adata: Any,
        *,
        key: str = "rank_genes_groups",
        groupby: str | None = None,
        pts: bool | None = None,
    ) -> None:
        """Put the groups' markers in ``adata.uns[key]``, as scanpy's `rank_genes_groups` does.

        Parameters
        ----------
        adata : anndata.AnnData
            The data that was screened.
        key : str
        groupby : str, optional
            The column of ``adata.obs`` that holds the groups; by default the response's name.
        pts : bool, optional
            Whether to add the tables of the share of cells that express each gene. By default they
            are added, unless the result is ``top_only`` or a label has a slash, which AnnData
            cannot write to Zarr in such a table.

        Raises
        ------
        InputError
            If these are not groups, or `adata` lacks the groups or the features.
        """
        if self.kind != "group":
            raise InputError("Only the results of screen_groups have a place in AnnData.")
        adata.uns[key] = anndata.markers(self, adata, groupby or self.run["response"], pts)

    def __repr__(self) -> str:
        rows = best_of_each(self, _SHOWN_ROWS_OF_EACH, _SHOWN_RESULTS)
        return "\n".join(
            [*overview(self), *table_lines(rows), *cut_short(len(rows), sum(selected_counts(self)))]
        )

    def _repr_html_(self) -> str:
        rows = best_of_each(self, _SHOWN_ROWS_OF_EACH, _SHOWN_RESULTS)
        return as_html(overview(self), rows, cut_short(len(rows), sum(selected_counts(self))))


Either = ScreeningResult | ScreeningResults


def long_table(results: ScreeningResults, every: bool) -> Iterator[list[Rows]]:
    """Yield the results' tables, of their selections or of `every` feature, in bounded parts."""
    part = []
    n_rows = 0
    for key, result in results.items():
        for rows in table_rows(result, every):
            part.append(_with_key(results, key, rows))
            n_rows += len(rows["rank"])
            if n_rows >= ROWS_AT_ONCE:
                yield part
                part = []
                n_rows = 0
    if part:
        yield part


def best_of_each(results: ScreeningResults, n_rows: int, n_results: int) -> pd.DataFrame:
    """Return the first `n_rows` of the table of each of the first `n_results`."""
    return join_rows(
        [
            _with_key(results, key, row_values(result, result.selected[:n_rows]))
            for key, result in islice(results.items(), n_results)
        ]
    )


def _with_key(results: ScreeningResults, key: Any, rows: Rows) -> Rows:
    """Return one result's rows with its key in front, and with the same columns as the others'."""
    n_rows = len(rows["rank"])
    each = results._results
    has_one_type = isinstance(each, GroupTable) or len(set(map(type, results._keys))) == 1
    if has_one_type and not isinstance(key, str):
        keys = np.full(n_rows, key)
    else:
        keys = np.full(n_rows, str(key), TEXT)
    if "scheme_0" not in rows or isinstance(each, GroupTable):
        return {results.kind: keys} | rows
    most_schemes = max(len(result.slicing.sizes) for result in each)
    names = list(rows)
    before = {name: rows[name] for name in names[: names.index("scheme_0")]}
    schemes = {f"scheme_{scheme}": np.full(n_rows, np.nan) for scheme in range(most_schemes)}
    return {results.kind: keys} | before | schemes | rows


def overview(results: ScreeningResults) -> list[str]:
    """Return two sentences about several results: what was screened, and what was selected."""
    options = results.options
    screened = counted(len(results), results.kind)
    if results.kind == "group":
        against = "the rest" if options["reference"] is None else repr(options["reference"])
        side = {"both": "", "up": ", for higher values", "down": ", for lower values"}
        screened += f", each against {against}{side[options['direction']]}"
    counts = selected_counts(results)
    least, most = min(counts), max(counts)
    selected = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    features = counted(next(iter(results.values())).n_features, "feature")
    how = how_selected(options, results.run)
    return [printable(f"Screened {screened}."), f"Selected {selected} of {features} for each{how}."]


def selected_counts(results: ScreeningResults) -> list[int]:
    """Return how many features each group or response selected."""
    each = results._results
    known = each.selected_counts() if isinstance(each, GroupTable) else None
    return known or [len(result.selected) for result in results.values()]


def write_results(results: ScreeningResults, path: str) -> None:
    """Write several results as one whole store, in the local folder `path`."""
    header = {"version": 3, "kind": results.kind, "keys": results._keys}
    header |= {key: getattr(results, key) for key in DETAILS}
    each = results._results
    if isinstance(each, GroupTable):
        header |= each.write(path)
    else:
        header["version"] = max(3, least_version(each[0].slicing))
        if each[0].feature_names is not None:
            write_array(path, "feature_names", each[0].feature_names, ("feature",))
        header["results"] = [
            write_arrays(replace(result, feature_names=None), path, f"{index}_")
            for index, result in enumerate(each)
        ]
    seal(path, "result", header | write_grid(path, each[0]._grid))


def load_result(path: str | os.PathLike[str], *, storage_options: StorageOptions = None) -> Any:
    """Read a result that `save` or ``--save`` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : path or URL
    storage_options : mapping, optional
        fsspec's settings for a URL.

    Returns
    -------
    ScreeningResult or ScreeningResults
        Whichever was saved.

    Raises
    ------
    InputError
        If the path holds no result, or one that is damaged or comes from a later release.
    TransientError
        If the storage fails.
    """
    location = Location.of(path, storage_options)
    with translate_errors(location):
        store = Sealed(location, "result")
        header = store.header
        grid = read_grid(store)
        if "keys" not in header:
            return replace(read_result(store, header), _grid=grid)
        each: GroupTable | list[ScreeningResult]
        if header.get("results"):
            names = store.read("feature_names")
            each = [
                replace(
                    read_result(store, its_header, f"{index}_"), feature_names=names, _grid=grid
                )
                for index, its_header in enumerate(header["results"])
            ]
        else:
            each = GroupTable.read(store, grid)
        return ScreeningResults(tuple(header["keys"]), each, *(header[key] for key in DETAILS))
