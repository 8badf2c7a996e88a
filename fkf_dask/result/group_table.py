"""All that `screen_groups` found, in a few arrays. A group's own result is made when asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fkf_dask.data.grid import Grid
from fkf_dask.data.loci import LOCI
from fkf_dask.formats.containers.sealed import Sealed, write_array
from fkf_dask.kernels.qvalues import discoveries, qvalues_of
from fkf_dask.kernels.ranking import top
from fkf_dask.result.single import ExtraColumns, ScreeningResult, TopOnly
from fkf_dask.result.stored import (
    DETAILS,
    least_version,
    read_slicing,
    read_terms,
    slicing_arrays,
    slicing_header,
)
from fkf_dask.scorers.groups import DESCRIPTIONS
from fkf_dask.scorers.smooth.shapes import SHAPES
from fkf_dask.slicing.extra_terms import Term
from fkf_dask.slicing.groups import Grouping
from fkf_dask.slicing.schemes import Slicing


def value_keys(group: int, positions: np.ndarray, n_features: int) -> np.ndarray:
    """Return the entries of `valued` for features whose values were encoded for one group."""
    return group * n_features + positions


@dataclass(frozen=True, eq=False)
class GroupTable:
    """The results of all groups, as the arrays that docs/reference/formats.md describes.

    Attributes
    ----------
    slicing : Slicing
        It has a slice for every class.
    reference : int or None
        The reference's slice.
    n_features : int
    arrays : dict of str to array
        `classes` and `d` have a value for each group. `score` and the other fields of a record are
        by feature and group, and `name`, the loci and `allele` by feature; with `top_only`, all
        these are by row of the table. Where the scores do not give the selections, `index` lists
        them, with each group's `starts` and `tied`. Steps add `more_NAME` by row and `run_NAME` by
        group. `values` are those of the features `valued`, for plots.
    details : dict
        The record of the run, which every group's result shares.
    extra_terms : tuple
        With covariates, the `extra_terms` of each group's slicing.
    grid : Grid or None
        Where the features lie, if the input had named dimensions.
    """

    __module__ = "fkf_dask._pickles"

    slicing: Slicing
    reference: int | None
    n_features: int
    arrays: dict[str, np.ndarray]
    details: dict[str, Any]
    extra_terms: tuple[tuple[Term, ...], ...] = ()
    grid: Grid | None = None

    def __len__(self) -> int:
        return len(self.arrays["classes"])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_grouping"}

    @cached_property
    def _grouping(self) -> Grouping:
        return Grouping(
            self.slicing, self.arrays["classes"], self.reference, extra_terms=self.extra_terms
        )

    @property
    def _is_top_only(self) -> bool:
        return self.arrays["score"].ndim == 1

    @property
    def _is_encoded(self) -> bool:
        """Whether each group has its own values of a text feature."""
        return self.details["options"]["label_order"] == "response"

    def _named(self, prefix: str) -> dict[str, np.ndarray]:
        """Return the arrays whose names begin with `prefix`, by the rest of their names."""
        names = (name for name in self.arrays if name.startswith(prefix))
        return {name.removeprefix(prefix): self.arrays[name] for name in names}

    def selected_counts(self) -> list[int] | None:
        """Return how many features each group selected, if that is known without their results."""
        if "starts" in self.arrays:
            return np.diff(self.arrays["starts"]).tolist()
        return self.arrays["d"].tolist() if self.details["options"]["fdr"] is None else None

    def __getitem__(self, group: int) -> ScreeningResult:
        arrays = self.arrays
        options = self.details["options"]
        table_rows = slice(*arrays["starts"][group : group + 2]) if "starts" in arrays else None
        records: Any = table_rows if self._is_top_only else np.s_[:, group]
        features: Any = table_rows if self._is_top_only else np.s_[:]
        scores = arrays["score"][records].copy()
        pvalues = arrays["pvalue"][records].copy() if "pvalue" in arrays else None
        qvalues = None if pvalues is None else qvalues_of(pvalues)
        if table_rows is not None:
            selected = arrays["index"][table_rows]
        elif qvalues is not None and options["fdr"] is not None:
            selected = discoveries(scores, qvalues, options["fdr"])
        else:
            selected = top(scores, int(arrays["d"][group]))

        descriptions = [name for name in (*DESCRIPTIONS, *SHAPES) if name in arrays]
        described = {name: arrays[name][records] for name in descriptions}
        described |= {name: arrays[name][features] for name in (*LOCI, "allele") if name in arrays}
        from_steps = {name: values[table_rows] for name, values in self._named("more_").items()}
        listed = (*descriptions, *(LOCI if options["positions"] else ()), *from_steps)
        if "allele" in arrays:
            listed += ("allele",)
        parts: dict[str, Any]
        if self._is_top_only:
            tied = int(arrays["tied"][group])
            parts = {
                "scores": None,
                "_top": TopOnly(self.n_features, tied, arrays["name"][features], scores, None),
                "_more": ExtraColumns({}, described | from_steps, listed),
            }
        else:
            parts = {
                "scores": scores,
                "feature_names": arrays.get("name"),
                "_more": ExtraColumns(described, from_steps, listed),
            }
        facts = {name: values[group].item() for name, values in self._named("run_").items()}
        return ScreeningResult(
            selected=selected,
            slicing=self._grouping.slicing_of(group),
            pvalues=pvalues,
            qvalues=qvalues,
            top_values=self._top_values(group, selected),
            _grid=self.grid,
            **parts,
            **self.details | {"run": self.details["run"] | facts},
        )

    def _top_values(self, group: int, selected: np.ndarray) -> np.ndarray | None:
        keys = selected[: self.details["options"]["keep_top"]]
        if "values" not in self.arrays or not len(keys):
            return None
        if self._is_encoded:
            keys = value_keys(group, keys, self.n_features)
        columns = np.searchsorted(self.arrays["valued"], keys)
        return self.arrays["values"][:, columns].astype(np.float64)

    def write(self, path: str) -> dict[str, Any]:
        """Write the arrays into the store at `path`, and return what its header must hold."""
        for name, values in (slicing_arrays(self.slicing) | self.arrays).items():
            write_array(path, name, values, None)
        has_more = self._named("more_") or self._named("run_") or SHAPES.keys() & self.arrays.keys()
        needs_version_4 = has_more or self._is_encoded
        optional = {"extra_terms": self.extra_terms} if any(self.extra_terms) else {}
        more = {"more": list(self._named("more_"))} if self._named("more_") else {}
        return (
            optional
            | more
            | {
                "version": max(4 if needs_version_4 else 3, least_version(self.slicing)),
                "slicing": slicing_header(self.slicing),
                "reference": self.reference,
                "features": self.n_features,
            }
        )

    @classmethod
    def read(cls, store: Sealed, grid: Grid | None) -> "GroupTable":
        """Read the table that `write` put in a store."""
        header = store.header
        in_order = [f"more_{name}" for name in header.get("more", ())]
        names = [name for name in store.arrays if not name.startswith("grid_")]
        arrays = {name: store.read(name) for name in dict.fromkeys([*in_order, *names])}
        slicing = read_slicing(header["slicing"], lambda name: arrays.pop(name, None))
        details = {key: header[key] for key in DETAILS}
        terms = tuple(map(read_terms, header.get("extra_terms", ())))
        return cls(slicing, header["reference"], header["features"], arrays, details, terms, grid)
