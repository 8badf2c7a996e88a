"""The results of several groups or responses, and their stored form."""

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
from fkf_dask.formats.containers.sealed import Sealed, seal, write_array
from fkf_dask.result import anndata
from fkf_dask.result.group_table import GroupTable
from fkf_dask.result.single import (
    DETAILS,
    ROWS_AT_ONCE,
    Rows,
    ScreeningResult,
    adjustment_of,
    as_html,
    joined_rows,
    read_result,
    row_values,
    table_lines,
    table_rows,
    write_arrays,
)
from fkf_dask.storage.atomic import staged
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location, StorageOptions


@dataclass(frozen=True, eq=False, repr=False)
class ScreeningResults(Mapping[Any, ScreeningResult]):
    """What `screen_groups` or `screen_many` found: a `ScreeningResult` for each class or response.

    Attributes
    ----------
    kind : "group" or "response"
    options, versions, run, warnings, notes : as in a `ScreeningResult`, for the whole run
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
        return "group" if isinstance(self._results, GroupTable) else "response"

    @cached_property
    def _places(self) -> dict[Any, int]:
        return {key: at for at, key in enumerate(self._keys)}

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
        """Each result's table in turn, with a first column `group` or `response`."""
        return joined_rows([rows for part in long_table(self, all) for rows in part])

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        force: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write a Zarr store that `load_result` reads. It replaces an earlier one with `force`."""
        with staged(Location.of(path, storage_options), force, folder=True) as draft:
            write_results(self, draft)

    def add_to_anndata(
        self, adata: Any, *, key: str = "rank_genes_groups", groupby: str | None = None
    ) -> None:
        """Put the groups' markers in ``adata.uns[key]``, as scanpy's `rank_genes_groups` does.

        `groupby` is the column of ``adata.obs`` that holds the groups; by default the response.
        """
        if self.kind != "group":
            raise InputError("Only the results of screen_groups have a place in AnnData.")
        adata.uns[key] = anndata.markers(self, adata, groupby or self.run["response"])

    def __repr__(self) -> str:
        return "\n".join([*overview(self), *table_lines(best_of_each(self, 2, 10))])

    def _repr_html_(self) -> str:
        return as_html(overview(self), best_of_each(self, 2, 10))


Either = ScreeningResult | ScreeningResults


def long_table(results: ScreeningResults, every: bool) -> Iterator[list[Rows]]:
    """In parts of a bounded size."""
    part, count = [], 0
    for key, result in results.items():
        for rows in table_rows(result, every):
            part.append(_keyed(results, key, rows))
            if (count := count + len(rows["rank"])) >= ROWS_AT_ONCE:
                yield part
                part, count = [], 0
    if part:
        yield part


def best_of_each(results: ScreeningResults, rows: int, most: int) -> pd.DataFrame:
    """The first `rows` of the tables of the first `most` results."""
    return joined_rows(
        [
            _keyed(results, key, row_values(result, result.selected[:rows]))
            for key, result in islice(results.items(), most)
        ]
    )


def _keyed(results: ScreeningResults, key: Any, rows: Rows) -> Rows:
    """With the key in front, and the same columns as any other result's rows."""
    count, first = len(rows["rank"]), results._keys[0]
    alike = isinstance(results._results, GroupTable) or all(
        type(other) is type(first) for other in results._keys
    )
    keys = (
        np.full(count, key)
        if alike and not isinstance(key, str)
        else np.full(count, str(key), TEXT)
    )
    if "scheme_0" not in rows or isinstance(results._results, GroupTable):
        return {results.kind: keys} | rows
    most = max(len(result.slicing.sizes) for result in results._results)
    names = list(rows)
    before = {name: rows[name] for name in names[: names.index("scheme_0")]}
    schemes = {f"scheme_{at}": np.full(count, np.nan) for at in range(most)}
    return {results.kind: keys} | before | schemes | rows


def overview(results: ScreeningResults) -> list[str]:
    options, first = results.options, next(iter(results.values()))
    what = counted(len(results), results.kind)
    if results.kind == "group":
        against = "the rest" if options["reference"] is None else repr(options["reference"])
        way = {"both": "", "up": ", for higher values", "down": ", for lower values"}
        what += f", each against {against}{way[options['direction']]}"
    by = "" if options["method"] == "fkf" else f" by method {options['method']}"
    by += "" if options["fdr"] is None else f" at a false discovery rate of {options['fdr']:g}"
    by += adjustment_of(results.run)
    least, most = min(counts := selected_counts(results)), max(counts)
    kept = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    features = counted(first.n_features, "feature")
    return [printable(f"Screened {what}."), f"Selected {kept} of {features} for each{by}."]


def selected_counts(results: ScreeningResults) -> list[int]:
    if isinstance(results._results, GroupTable) and results.options["fdr"] is None:
        return results._results.arrays["d"].tolist()
    return [len(result.selected) for result in results.values()]


def write_results(results: ScreeningResults, path: str) -> None:
    header = {"version": 3, "kind": results.kind, "keys": results._keys}
    header |= {key: getattr(results, key) for key in DETAILS}
    if isinstance(each := results._results, GroupTable):
        header |= each.write(path)
    else:
        if each[0].feature_names is not None:
            write_array(path, "feature_names", each[0].feature_names, ("feature",))
        header["results"] = [
            write_arrays(replace(result, feature_names=None), path, f"{at}_")
            for at, result in enumerate(each)
        ]
    seal(path, "result", header)


def load_result(path: str | os.PathLike[str], *, storage_options: StorageOptions = None) -> Any:
    """Read the `ScreeningResult` or `ScreeningResults` that `save` or ``--save`` wrote.

    That may have been in any release so far.
    """
    with translate_errors(place := Location.of(path, storage_options)):
        header = (store := Sealed(place, "result")).header
        if header["version"] < 3:
            return read_result(store, header)
        names = store.read("feature_names")
        each: GroupTable | list[ScreeningResult] = [
            replace(read_result(store, own, f"{at}_"), feature_names=names)
            for at, own in enumerate(header.get("results", ()))
        ] or GroupTable.read(store)
        return ScreeningResults(tuple(header["keys"]), each, *(header[key] for key in DETAILS))
