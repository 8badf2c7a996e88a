"""Groups' markers as scanpy keeps them in `uns`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed, suggestion
from fkf_dask.base.exclusions import excluded_among
from fkf_dask.base.messages import note, warn
from fkf_dask.data.dataset import names_from
from fkf_dask.data.names import as_names, names_at
from fkf_dask.result.single import (
    ScreeningResult,
    every_score,
    extra_column,
    extra_columns_of,
    table_at,
)


def markers(
    results: Mapping[Any, ScreeningResult], adata: Any, groupby: str, pts: bool | None
) -> dict[str, Any]:
    """Return the groups' results as the dictionary that scanpy's `rank_genes_groups` makes.

    Scores carry their direction as a sign, and are in falling order, as scanpy's are. Its tables
    have one length for all groups. So they hold the selection if `d` or `top_only` was given, and
    otherwise every feature. `pts` is as for `add_to_anndata`.
    """
    if groupby not in adata.obs:
        hint = suggestion(groupby, adata.obs.columns)
        raise InputError(f"adata.obs has no column {groupby!r}. Name one with groupby. {hint}")
    first = next(iter(results.values()))
    options = first.options
    labels = _labels_in(adata.obs[groupby])
    if strangers := [key for key in results if _spelling(key) not in labels]:
        raise InputError(
            f"adata.obs[{groupby!r}] lacks the groups {listed(strangers)}. Name the column that "
            "was screened, with groupby."
        )
    groups = {labels[_spelling(key)]: result for key, result in results.items()}
    if len(groups) > 1 and groups.pop("", None) is not None:
        warn(
            "The group with an empty label is left out of adata.uns, which cannot store it. If "
            f"those cells are a group, give them a label in adata.obs[{groupby!r}]."
        )
    layer = options["layer"]
    uses_raw = layer == "raw" and "raw" not in adata.layers and adata.raw is not None
    genes = _Genes((adata.raw if uses_raw else adata).var, first)
    base = adata.uns.get("log1p", {}).get("base") or np.e
    tables = [_table(result, genes, base) for result in groups.values()]
    length = min(len(table["names"]) for table in tables)
    slots: dict[str, Any] = {
        name: np.rec.fromarrays(
            [table[name][:length] for table in tables], [(g, tables[0][name].dtype) for g in groups]
        )
        for name in tables[0]
    }
    reference = options["reference"]
    slots["params"] = {
        "groupby": groupby,
        "reference": "rest" if reference is None else labels.get(_spelling(reference), reference),
        "method": "kolmogorov-smirnov" if options["method"] == "fkf" else options["method"],
        "use_raw": uses_raw,
        "layer": layer if layer in adata.layers else None,
        "corr_method": "benjamini-hochberg",
    }
    if pts is None and first.scores is not None:
        pts = not any("/" in label for label in groups)
        if not pts:
            note(
                "A label has a slash, so pts is left out: Zarr could not store it. Or set pts=True."
            )
    if pts:
        every_score(first, "pts")
        slots |= _shares_of_cells(groups, genes)
    return slots


def _spelling(label: Any) -> str:
    """Return a label as text that is the same whichever type holds it, such as 1, 1.0 or "1"."""
    if isinstance(label, float | np.floating):
        return str(int(label)) if float(label).is_integer() else repr(float(label))
    return str(label)


def _labels_in(column: pd.Series) -> dict[str, str]:
    """Return the name that scanpy gives each value of a column of `obs`, by its `_spelling`."""
    categories = pd.Categorical(column).categories
    return dict(zip(map(_spelling, categories), categories.astype(str), strict=True))


class _Genes:
    """Finds a result's features in an AnnData's table `var`, which may be in another order."""

    def __init__(self, var: pd.DataFrame, result: ScreeningResult) -> None:
        self._var_names = var.index
        name_column = result.options["name_column"]
        names = as_names(var.index)
        if name_column in var:
            names = names_from(var, names, name_column)
        self._names = pd.Index(names.tolist(), object)
        numbered = pd.Index(names_at(None, np.arange(len(var))), object)
        n_excluded = numbered.isin(excluded_among(result.options["exclude"], numbered)).sum()
        if result.n_features + n_excluded == len(var) and not self._names.isin(numbered).any():
            self._numbered = numbered  # For a bare matrix, whose features have no names.
        else:
            self._numbered = numbered[:0]
        #: The rows of `var` that were screened, if it is in the order that it had then.
        self._screened = np.flatnonzero(
            ~self._names.isin(excluded_among(result.options["exclude"], self._names))
        )

    def var_names(self, result: ScreeningResult, positions: np.ndarray) -> np.ndarray:
        """Return the `var_names` of the features at these positions of a result."""
        names = pd.Index(table_at(result, positions, 1)["name"], object)
        rows = self._rows_in_same_order(names, positions, result.n_features)
        if rows is None:
            rows = self._rows_by_name(names)
        return self._var_names[rows].to_numpy(object)

    def _rows_in_same_order(self, names: pd.Index, positions: np.ndarray, p: int) -> Any:
        """Return the features' rows if they still lie where they did, so names may repeat."""
        if len(self._screened) == p and self._names[self._screened[positions]].equals(names):
            return self._screened[positions]
        return None

    def _rows_by_name(self, names: pd.Index) -> np.ndarray:
        if len(names) and names.isin(self._numbered).all():
            return self._numbered.get_indexer(names)
        if not (is_known := names.isin(self._names)).all():
            raise InputError(
                f"adata has no features {listed(names[~is_known], 3)}. Pass the data that was "
                "screened."
            )
        is_first = ~self._names.duplicated()
        repeated = names[names.isin(self._names[~is_first])]
        if len(repeated) and not self._names.equals(self._var_names):
            raise InputError(
                f"Several of adata's genes are named {listed(repeated.unique(), 3)}, and its genes "
                "are not in the order that was screened. Pass the data that was screened, or "
                "screen without name_column."
            )
        return np.flatnonzero(is_first)[self._names[is_first].get_indexer(names)]


def _table(result: ScreeningResult, genes: _Genes, base: float) -> dict[str, np.ndarray]:
    """Return one group's names, scores, fold changes and p-values, in scanpy's order.

    `base` is that of the logarithms that the values are taken for.
    """
    limited = result.options["d"] or result.scores is None
    positions = result.selected if limited else np.arange(result.n_features)
    rows = table_at(result, positions)
    side = -1 if result.options["direction"] == "down" else 1
    scores = (rows["score"] * rows["direction"]).to_numpy()
    with np.errstate(all="ignore"):  # As scanpy does, this takes the values for logarithms.
        inside, outside = (
            np.expm1(extra_column(result, name, positions) * np.log(base)) + 1e-9
            for name in ("mean", "mean_other")
        )
        table = {"names": genes.var_names(result, positions), "scores": scores}
        table["logfoldchanges"] = np.log2(inside / outside)
    for slot, name in (("pvals", "pvalue"), ("pvals_adj", "qvalue")):
        table[slot] = rows[name].to_numpy() if name in rows else np.full(len(rows), np.nan)
    order = np.argsort(-side * scores, kind="stable")
    return {name: values[order] for name, values in table.items()}


def _shares_of_cells(groups: dict[str, ScreeningResult], genes: _Genes) -> dict[str, pd.DataFrame]:
    """Return scanpy's `pts` and `pts_rest`: the share of cells that express each gene, by group."""
    first = next(iter(groups.values()))
    index = pd.Index(genes.var_names(first, np.arange(first.n_features)), object)
    tables = {}
    for slot, name in (("pts", "nonzero"), ("pts_rest", "nonzero_other")):
        shares = [extra_columns_of(result).by_feature[name] for result in groups.values()]
        tables[slot] = pd.DataFrame(np.transpose(shares), index, pd.Index(list(groups), object))
    return tables
