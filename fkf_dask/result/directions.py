"""Which way a selected feature goes: the value at its widest gap, and the slices on either side."""

from collections.abc import Iterable

import numpy as np

from fkf_dask.data.names import as_names
from fkf_dask.kernels.marks import Marks
from fkf_dask.result.widest_gap import widest_gap, widest_marked_gap
from fkf_dask.slicing.schemes import Slicing, slice_name

DIRECTIONS = ("threshold", "highest_slice", "lowest_slice")


def directions_of(
    columns: Iterable[np.ndarray], slicing: Slicing, omit: bool, marks: Marks | None = None
) -> dict[str, np.ndarray]:
    """Return the table's columns `DIRECTIONS` for features with these values in every row.

    A feature that scores 0 goes no way, and gets NaN and empty names.
    """
    if marks is None:
        schemes = {scheme: slicing.labels(scheme) for scheme in range(len(slicing.sizes))}
        gaps = [widest_gap(column, schemes, omit) for column in columns]
    else:
        used = slicing.used
        gaps = [widest_marked_gap(column[used], marks) for column in columns]
    highest = as_names(slice_name(slicing, g.scheme, g.highest) if g.gap else "" for g in gaps)
    lowest = as_names(slice_name(slicing, g.scheme, g.lowest) if g.gap else "" for g in gaps)
    thresholds = np.array([gap.threshold for gap in gaps])
    return dict(zip(DIRECTIONS, [thresholds, highest, lowest], strict=True))
