"""Which way a selected feature goes: the value at its widest gap, and the slices on either side."""

from collections.abc import Iterable

import numpy as np

from fkf_dask.data.names import as_names
from fkf_dask.result.widest_gap import widest_gap
from fkf_dask.slicing.schemes import Slicing, slice_name

DIRECTIONS = ("threshold", "highest_slice", "lowest_slice")


def directions_of(
    columns: Iterable[np.ndarray], slicing: Slicing, omit: bool
) -> dict[str, np.ndarray]:
    """As columns of the table. A feature that scores 0 goes no way."""
    schemes = {at: slicing.labels(at) for at in range(len(slicing.sizes))}
    gaps = [widest_gap(column, schemes, omit) for column in columns]
    names = [
        as_names(slice_name(slicing, g.scheme, getattr(g, side)) if g.gap else "" for g in gaps)
        for side in ("highest", "lowest")
    ]
    return dict(zip(DIRECTIONS, [np.array([g.threshold for g in gaps]), *names], strict=True))
