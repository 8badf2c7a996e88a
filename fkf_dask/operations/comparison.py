"""Say how the selection changed between two results, for the command ``fkf-dask compare``."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.result.multiple import Either, ScreeningResults
from fkf_dask.result.single import ScreeningResult

CHANGES = ("entered", "left", "moved", "stayed")


@dataclass(frozen=True)
class Comparison:
    """Every feature that either of two results selected, and what became of it."""

    #: `name`, `change`, `old_rank`, `new_rank`, `old_score` and `new_score`, after any key.
    table: pd.DataFrame

    def count(self, *changes: str) -> int:
        """Return how many features had any of these `CHANGES`."""
        return int(self.table["change"].isin(changes).sum())

    @property
    def overlap(self) -> float:
        """The share of the old selection that remains. An empty one remains whole."""
        n_old = self.count("left", "moved", "stayed")
        return self.count("moved", "stayed") / n_old if n_old else 1.0


def compare(old: Either, new: Either) -> Comparison:
    """Match two results' selected features by name, and several results by their keys too."""
    kinds = [result.kind if isinstance(result, ScreeningResults) else None for result in (old, new)]
    if kinds[0] != kinds[1]:
        held = [f"several {kind}s" if kind else "one response" for kind in kinds]
        raise InputError(
            f"The old result is of {held[0]}, and the new one of {held[1]}. Compare two of a kind."
        )
    keys = ["key", "name", "repeat"]
    table = pd.merge(_selected(old, "old"), _selected(new, "new"), "outer", keys)
    table = table.sort_values(["key", "new_rank", "old_rank"], ignore_index=True)
    table["change"] = "moved"
    table.loc[table["old_rank"] == table["new_rank"], "change"] = "stayed"
    table.loc[table["old_rank"].isna(), "change"] = "entered"
    table.loc[table["new_rank"].isna(), "change"] = "left"
    table = table[["key", "name", "change", "old_rank", "new_rank", "old_score", "new_score"]]
    table = table.astype({"old_rank": "Int64", "new_rank": "Int64"})
    return Comparison(table.rename(columns={"key": kinds[0]}) if kinds[0] else table.iloc[:, 1:])


def _selected(result: Either, age: str) -> pd.DataFrame:
    """Return a result's selected features. Those of one name are numbered in column order."""
    each: Any = {"": result} if isinstance(result, ScreeningResult) else result
    table = pd.concat([one.to_frame().assign(key=str(key)) for key, one in each.items()])
    table = table.astype({"name": object, "key": object}).sort_values("index", kind="stable")
    table["repeat"] = table.groupby(["key", "name"]).cumcount().to_numpy()
    table = table[["key", "name", "repeat", "rank", "score"]]
    return table.rename(columns={"rank": f"{age}_rank", "score": f"{age}_score"})
