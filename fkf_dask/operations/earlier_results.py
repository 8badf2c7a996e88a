"""Find an earlier release's selection in a file that this release reads differently.

Since that release, a column may have become a feature or stopped being one, and features may have
got their right names. So the result's positions need not hold any more.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.dataset import Dataset
from fkf_dask.data.names import as_names, names_at
from fkf_dask.kernels.arrays import as_numbers
from fkf_dask.result.single import ScreeningResult, table_at


def selection_as_dataset(dataset: Dataset, result: ScreeningResult) -> Dataset | None:
    """Return a dataset of only the result's selected columns, in order; None if one is not there.

    A column is sought by name, among the features and then among the sample columns. If the data
    has as many features as it had, one whose name has gone is taken by position.
    """
    positions = []
    others = {}  # By place in the selection, the columns that are no features now.
    scores = table_at(result, result.selected)["score"]
    is_as_wide = dataset.matrix.shape[1] == result.n_features
    for place, name in enumerate(result.selected_names):
        old_position = int(result.selected[place])
        matches = dataset.find(name)
        position = 0  # It holds the place of a column that is no feature.
        if len(matches):  # Of repeated names, the nearest to where it was.
            position = matches[np.abs(matches - old_position).argmin()]
        elif name in dataset.sample_columns:
            column = pd.to_numeric(dataset.sample_columns[name].astype(object), errors="coerce")
            others[place] = column.to_numpy(float, na_value=np.nan)
        elif is_as_wide:
            position = old_position
        elif scores[place] == 0:  # An empty column, such as a trailing tab made.
            others[place] = np.full(dataset.matrix.shape[0], np.nan)
        else:
            return None
        positions.append(position)
    picked = dataset.picked(np.array(positions, np.intp))
    values = as_numbers(dataset.matrix.columns(np.array(positions, np.intp)))
    names = names_at(picked.feature_names, np.arange(len(positions)))
    if others:
        values = values.astype(np.float64)
    for place, column in others.items():
        values[:, place] = column
        names[place] = result.selected_names[place]
    return replace(
        picked,
        matrix=ArrayMatrix(values),
        feature_names=as_names(names),
        levels={place: levels for place, levels in picked.levels.items() if place not in others},
        sample_columns={
            name: column for name, column in dataset.sample_columns.items() if name not in names
        },
    )
