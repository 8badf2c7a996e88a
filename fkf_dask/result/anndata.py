"""Groups' markers as scanpy keeps them in `uns`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed, suggestion
from fkf_dask.result.single import ScreeningResult, extra_column, extra_columns_of, table_at


def markers(results: Mapping[Any, ScreeningResult], adata: Any, groupby: str) -> dict[str, Any]:
    """Return the groups' results as the dictionary that scanpy's `rank_genes_groups` makes.

    Scores carry their direction as a sign, and are in falling order, as scanpy's are. Its tables
    have one length for all groups. So they hold the selection if `d` or `top_only` was given, and
    otherwise every feature.
    """
    if groupby not in adata.obs:
        hint = suggestion(groupby, adata.obs.columns)
        raise InputError(f"adata.obs has no column {groupby!r}. Name one with groupby. {hint}")
    if strangers := set(map(str, results)) - set(map(_label, adata.obs[groupby].unique())):
        raise InputError(
            f"adata.obs[{groupby!r}] lacks the groups {listed(sorted(strangers))}. Name the column "
            "that was screened, with groupby."
        )
    first = next(iter(results.values()))
    groups = list(map(str, results))
    method = first.options["method"]
    layer = first.options["layer"]
    reference = first.options["reference"]
    genes = (adata.raw if layer == "raw" and adata.raw is not None else adata).var_names
    base = adata.uns.get("log1p", {}).get("base") or np.e
    tables = [_table(result, genes, base) for result in results.values()]
    length = min(len(table["names"]) for table in tables)
    slots: dict[str, Any] = {
        name: np.rec.fromarrays(
            [table[name][:length] for table in tables], [(g, tables[0][name].dtype) for g in groups]
        )
        for name in tables[0]
    }
    slots["params"] = {
        "groupby": groupby,
        "reference": "rest" if reference is None else str(reference),
        "method": "kolmogorov-smirnov" if method == "fkf" else method,
        "use_raw": layer == "raw",
        "layer": None if layer == "raw" else layer,
        "corr_method": "benjamini-hochberg",
    }
    if first.scores is not None:
        names = _names(first, np.arange(first.n_features), genes)
        for slot, name in (("pts", "nonzero"), ("pts_rest", "nonzero_other")):
            shares = np.array(
                [extra_columns_of(result).by_feature[name] for result in results.values()]
            )
            slots[slot] = pd.DataFrame(shares.T, pd.Index(names, object), pd.Index(groups, object))
    return slots


def _label(value: Any) -> str:
    """Return a value of `obs` as text, with a whole number spelled as an integer."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _table(result: ScreeningResult, genes: pd.Index, base: float) -> dict[str, np.ndarray]:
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
        table = {"names": _names(result, positions, genes), "scores": scores}
        table["logfoldchanges"] = np.log2(inside / outside)
    for slot, name in (("pvals", "pvalue"), ("pvals_adj", "qvalue")):
        table[slot] = rows[name].to_numpy() if name in rows else np.full(len(rows), np.nan)
    order = np.argsort(-side * scores, kind="stable")
    return {name: values[order] for name, values in table.items()}


def _names(result: ScreeningResult, positions: np.ndarray, genes: pd.Index) -> np.ndarray:
    """Return these features' names as `genes`, the object's `var_names`, has them.

    Features that were named otherwise, or not at all, go by position.
    """
    names = table_at(result, positions, 1)["name"]
    unnamed = names.tolist() == [f"x{position}" for position in positions.tolist()]
    if (unnamed or result.options["name_column"]) and result.n_features == len(genes):
        return genes[positions].to_numpy(object)
    if not (known := names.isin(genes)).all():
        raise InputError(
            f"adata has no features {listed(names[~known], 3)}. Pass the data that was screened."
        )
    return names.to_numpy(object)
