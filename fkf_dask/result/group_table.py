"""All that `screen_groups` found, in a few arrays. A group's own result is made when asked for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fkf_dask.formats.containers.sealed import Sealed, write_array
from fkf_dask.kernels.qvalues import qvalues_of
from fkf_dask.kernels.ranking import top
from fkf_dask.result.single import (
    DETAILS,
    ExtraColumns,
    ScreeningResult,
    TopOnly,
    described,
    read_slicing,
)
from fkf_dask.scorers.groups import DESCRIPTIONS
from fkf_dask.slicing.groups import sides_of
from fkf_dask.slicing.schemes import Slicing

_LOCI = ("chromosome", "position")


@dataclass(frozen=True, eq=False)
class GroupTable:
    """`arrays` has `classes` and `d`, for each group; and `score` and the rest of a record.

    Records are by feature and group, and `name` and the loci by feature. With `top_only`, all are
    by row of the table instead, beside `index`, the groups' `starts` among those, and `tied`.
    `values` are those of the features `valued`, for plots.
    """

    __module__ = "fkf_dask._pickles"

    slicing: Slicing  # Of every class.
    reference: int | None  # Its place among the classes.
    n_features: int
    arrays: dict[str, np.ndarray]
    details: dict[str, Any]

    def __len__(self) -> int:
        return len(self.arrays["classes"])

    def __getitem__(self, group: int) -> ScreeningResult:
        arrays, options = self.arrays, self.details["options"]
        if "starts" in arrays:
            rows: Any = slice(*arrays["starts"][group : group + 2])
            features = rows
        else:
            rows, features = np.s_[:, group], np.s_[:]
        more = {name: arrays[name][rows] for name in DESCRIPTIONS}
        more |= {name: arrays[name][features] for name in _LOCI if name in arrays}
        listed = (*DESCRIPTIONS, *(_LOCI if options["positions"] else ()))
        scores, pvalues, qvalues = arrays["score"][rows].copy(), None, None
        if "starts" in arrays:
            selected, tied = arrays["index"][rows], int(arrays["tied"][group])
            best = TopOnly(self.n_features, tied, arrays["name"][rows], scores, None)
            own: dict[str, Any] = {
                "scores": None,
                "_top": best,
                "_more": ExtraColumns({}, more, listed),
            }
        else:
            if "pvalue" in arrays:
                qvalues = qvalues_of(pvalues := arrays["pvalue"][rows].copy())
            if qvalues is None or options["fdr"] is None:
                selected = top(scores, int(arrays["d"][group]))
            else:
                passed = np.flatnonzero(qvalues <= options["fdr"])
                selected = passed[top(scores[passed], len(passed))]
            own = {"scores": scores, "feature_names": arrays.get("name")}
            own |= {"pvalues": pvalues, "qvalues": qvalues, "_more": ExtraColumns(more, {}, listed)}
        if "values" in arrays and len(shown := selected[: options["keep_top"]]):
            own["top_values"] = arrays["values"][:, np.searchsorted(arrays["valued"], shown)]
        return ScreeningResult(
            selected=selected, slicing=self._sliced(group), **own, **self.details
        )

    def _sliced(self, group: int) -> Slicing:
        """The others, and then the group."""
        whole, own = self.slicing, int(self.arrays["classes"][group])
        assert whole.classes is not None
        cells = sides_of(whole, own, self.reference)
        other = "rest" if self.reference is None else whole.classes[self.reference]
        sizes = (int(np.count_nonzero(cells == 0)), whole.sizes[0][own])
        return Slicing("categorical", (sizes,), None, (other, whole.classes[own]), cells)

    def write(self, path: str) -> dict[str, Any]:
        """Return what the header must hold."""
        for name, values in {"cells": self.slicing.cells, **self.arrays}.items():
            write_array(path, name, values, None)
        own = {"reference": self.reference, "features": self.n_features}
        return {"slicing": described(self.slicing), **own}

    @classmethod
    def read(cls, store: Sealed) -> "GroupTable":
        header, arrays = store.header, {name: store.read(name) for name in store.arrays}
        slicing = read_slicing(header["slicing"], arrays.pop("cells"))
        details = {key: header[key] for key in DETAILS}
        return cls(slicing, header["reference"], header["features"], arrays, details)
