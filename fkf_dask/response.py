"""A response of any kind as ordered numbers, with its missing rows marked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.errors import InputError

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


@dataclass(frozen=True)
class Response:
    values: np.ndarray  # Numbers in the response's order, one a row; arbitrary where missing.
    missing: np.ndarray
    levels: list[Any] | None = None  # What the values stand for, if they are codes.
    ordered: bool = True

    def label(self, value: Any) -> Any:
        """A value as the user knows it, in a type that JSON holds."""
        if self.levels is not None:
            level = self.levels[int(value)]
            return level if isinstance(level, bool | int | float | str) else str(level)
        number = float(value) if value.dtype.kind == "f" else int(value)
        return int(number) if abs(number) < 2**53 and number == int(number) else number


def as_series(y: Any) -> pd.Series:
    """One column of values, from a list, an array, a one-column table or a Dask collection."""
    if hasattr(y, "compute"):
        y = y.compute()
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if hasattr(y, "to_pandas") and len(getattr(y, "shape", [0])) == 1:
        y = y.to_pandas()
    if isinstance(y, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(y)
    values = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
    if values.ndim != 1 and values.shape[1:] != (1,):
        raise InputError(
            f"The response must be one column of values, but its shape is {values.shape}. "
            "Pass one value for each row, or a column's name."
        )
    if values.dtype.kind in "SUT":
        values = (
            values.astype(str).astype(object) if values.dtype.kind == "S" else values.astype(object)
        )
    native = np.float32 if values.dtype == np.float16 else values.dtype.newbyteorder("=")
    series = pd.Series(values.reshape(-1).astype(native, copy=False))
    if np.ma.is_masked(y):
        series = series.astype(object).mask(np.ma.getmaskarray(y).reshape(-1))
    return series


def as_response(y: Any) -> Response:
    if isinstance(y, Response):
        return y
    series = as_series(y)
    missing = series.isna().to_numpy()
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.categories.tolist()
        return Response(series.cat.codes.to_numpy(), missing, levels, bool(series.cat.ordered))
    seen = series[~missing] if missing.any() else series
    kind = pd.api.types.infer_dtype(seen)
    if kind == "complex":
        raise InputError("The response is complex, so it has no order. Pass its real part or size.")
    if kind in _NUMBERS:
        numbers = pd.to_numeric(seen).to_numpy(getattr(seen.dtype, "numpy_dtype", None))
        exact = seen.dtype != object or numbers.tolist() == seen.tolist()
        if numbers.dtype.kind in "iuf" and exact:
            return Response(_spread(numbers, missing), missing)
    if kind.startswith("mixed") and len(types := {type(v).__name__ for v in seen}) > 1:
        raise InputError(
            f"The response mixes types ({', '.join(sorted(types))}). "
            "Make it all numbers or all text."
        )
    try:
        codes, levels = pd.factorize(seen, sort=True)
    except TypeError:
        raise InputError("The response must hold one number or label for each row.") from None
    ordered = kind in _NUMBERS or kind.startswith(("date", "time", "period", "interval"))
    return Response(_spread(codes, missing), missing, levels.tolist(), ordered)


def _spread(seen: np.ndarray, missing: np.ndarray) -> np.ndarray:
    values = np.zeros(len(missing), seen.dtype)
    values[~missing] = seen
    return values
