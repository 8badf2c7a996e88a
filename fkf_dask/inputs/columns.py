"""Open the data once, and pair it with several responses as `open_paired` would with each."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.base.options import Settings
from fkf_dask.data.dataset import Reading
from fkf_dask.inputs import loading
from fkf_dask.inputs.loading import Paired
from fkf_dask.inputs.side_tables import Wanted
from fkf_dask.inputs.side_values import check_distinct, tables_of_columns
from fkf_dask.slicing.response import RESPONSE
from fkf_dask.storage.locations import is_path


@dataclass(frozen=True)
class Responses:
    """Several responses, each paired with the rows of one shared dataset."""

    pairs: dict[Any, Paired]  # By name.
    #: The names of the data's columns that are no features, as they are responses.
    response_columns: list[str]

    def settings_for_one(self, paired: Paired, settings: Settings) -> Settings:
        """Return the settings with which `screen` gives this one response the same result.

        They exclude the data's columns that hold the other responses.
        """
        others = [name for name in self.response_columns if name != paired.response.name]
        exclude = tuple(dict.fromkeys((*settings.read.exclude, *others)))
        return replace(settings, read=replace(settings.read, exclude=exclude))


def open_responses(source: Any, Y: Any, reading: Reading) -> Responses:
    """Open the data and several responses, and pair each response with the data's rows.

    `Y` is a table of values, names of columns in the data or in the response file, or None for
    every column of the response file but its ids and the covariates.
    """
    names = _as_response_names(Y)
    as_values = Y is not None and not names
    loading.check_response_options(reading.options, as_values)
    if Y is None and reading.options.response_file is None:
        raise InputError(
            "No responses were given. Name their columns (--response, once for each), or pass "
            "their values or their file (--response-file)."
        )
    tables = tables_of_columns(Y, reading, "y") if as_values else None
    return Responses(*loading.open_with_responses(source, Wanted(names), tables, reading))


def _as_response_names(Y: Any) -> tuple[str, ...]:
    """Return the column names that `Y` gives: none if it holds values or is None."""
    if isinstance(Y, str):
        return (Y,)
    if is_path(Y):
        raise InputError("Y is a path. Pass a file of responses as response_file.")
    is_flat = isinstance(Y, list | tuple | pd.Index) or (isinstance(Y, np.ndarray) and Y.ndim == 1)
    if is_flat and not len(Y):
        raise InputError("The list of responses is empty. Name at least one.")
    if is_flat and all(isinstance(name, str) for name in Y):
        names = list(map(str, Y))
        check_distinct(names, RESPONSE)
        return tuple(names)
    return ()
