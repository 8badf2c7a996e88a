"""Columns that a float cannot hold (labels, dates, huge integers) as codes in the same order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.slicing.response import numbers_in, plain_column

_EXACT = 2**53


@dataclass(frozen=True, eq=False)
class Levels:
    """What the codes 0, 1, 2, ... stand for, as values that JSON holds."""

    kind: str  # "text", "ordered", "number", "date" or "duration"
    values: list[Any]

    def decode(self, codes: np.ndarray) -> pd.Series:
        positions = np.nan_to_num(codes.astype(float), nan=-1).astype(np.intp)
        if self.kind == "ordered":
            return pd.Series(pd.Categorical.from_codes(positions, self.values, ordered=True))
        values = pd.Series(self.values, dtype=object)
        if self.kind == "date":
            aware = bool(self.values) and pd.Timestamp(self.values[0]).tzinfo is not None
            stamps = [pd.Timestamp(value) for value in self.values]
            unit = "ns" if all(1678 <= stamp.year <= 2261 for stamp in stamps) else "us"
            values = pd.Series(
                np.array([stamp.as_unit(unit).asm8 for stamp in stamps], f"M8[{unit}]")
            )
            values = values.dt.tz_localize("UTC") if aware else values
        elif self.kind == "duration":
            values = pd.to_timedelta(values)
        elif self.kind == "number" and all(isinstance(value, int) for value in self.values):
            low, high = min(self.values, default=0), max(self.values, default=0)
            if high < 2**64 and low >= (0 if high >= 2**63 else -(2**63)):
                values = pd.Series(pd.array(self.values, "UInt64" if high >= 2**63 else "Int64"))
        decoded = pd.Series(values.array.take(positions, allow_fill=True), dtype=values.dtype)
        if self.kind != "text":
            return decoded
        # Labels that look like numbers were declared to be labels, and must stay so.
        words = pd.api.types.infer_dtype(decoded) == "string" and numbers_in(decoded) is None
        return decoded if words else decoded.astype("category")


def fits_float(values: np.ndarray) -> bool:
    if values.dtype.kind in "iu" and values.itemsize == 8:
        return int(values.min(initial=0)) >= -_EXACT and int(values.max(initial=0)) <= _EXACT
    return values.dtype.kind in "biuf" and values.itemsize <= 8


def encode(column: pd.Series) -> tuple[np.ndarray, Levels | None]:
    """A column as float64 in the same order, with NaN for missing; and its levels, if coded."""
    column = plain_column(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered:
            codes, levels = column.cat.codes.to_numpy(), column.cat.categories
            return np.where(codes < 0, np.nan, codes), Levels("ordered", _plain(levels))
        labels = column.astype(object)
        if (numbers := numbers_in(labels)) is None:
            return _factorized(labels, "text")
        in_order = pd.Index(
            labels.iloc[np.argsort(numbers.to_numpy(float, na_value=np.nan))].dropna().unique()
        )
        codes = in_order.get_indexer(labels)  # So that "10" comes after "9".
        return np.where(codes < 0, np.nan, codes), Levels("text", _plain(in_order))
    seen = column.dropna()
    kind = pd.api.types.infer_dtype(seen)
    if kind == "complex":
        raise InputError(
            f"Column {column.name!r} holds complex values, which have no order. "
            "Screen their real parts, imaginary parts or absolute values."
        )
    if kind in ("boolean", "empty", "floating", "integer", "mixed-integer-float", "decimal"):
        values = seen.to_numpy(getattr(seen.dtype, "numpy_dtype", None))
        if values.dtype == object:
            exact = all(float(value) == value for value in values.tolist())
        else:
            exact = fits_float(values)
        if not exact and len(seen):
            return _factorized(column, "number")
        floats = np.full(len(column), np.nan)
        floats[column.notna().to_numpy()] = values
        return floats, None
    if kind in ("string", "bytes", "time", "period", "interval"):
        return _factorized(column, "text" if kind in ("string", "bytes") else "ordered")
    if kind.startswith(("date", "timedelta")):
        return _factorized(column, "date" if kind.startswith("date") else "duration")
    if isinstance(seen.iloc[0], list | tuple | dict | np.ndarray):
        raise InputError(
            f"Column {column.name!r} holds several values in each row. Give each its own column, "
            "or exclude it."
        )
    odd = next((v for v in seen if type(v) is not type(seen.iloc[0])), seen.iloc[0])
    raise InputError(
        f"Column {column.name!r} must hold only numbers, only labels or only dates, but holds "
        f"{seen.iloc[0]!r} and {odd!r}. Clean it, or exclude it."
    )


def _factorized(column: pd.Series, kind: str) -> tuple[np.ndarray, Levels]:
    codes, levels = pd.factorize(column, sort=True)
    values = _plain(levels)
    if kind == "number":
        values = [int(v) if abs(v) < np.inf and v == int(v) else float(v) for v in levels.tolist()]
    return np.where(codes < 0, np.nan, codes), Levels(kind, values)


def _plain(levels: pd.Index) -> list[Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, bytes):
            return value.decode(errors="backslashreplace")
        return value if isinstance(value, bool | int | float | str) else str(value)

    return [plain(value) for value in levels.tolist()]
