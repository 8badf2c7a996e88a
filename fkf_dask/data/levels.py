"""Encode columns that a float cannot hold (labels, dates, huge integers) as ordered codes.

A column's *levels* are its distinct values, in order. Each value's *code* is its position among
them, so the codes sort as the values do.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.slicing.numerals import must_stay_text
from fkf_dask.slicing.response import numbers_in, plain_column

_LARGEST_EXACT_INTEGER = 2**53  # float64 holds every integer up to this one.


@dataclass(frozen=True, eq=False)
class Levels:
    """The original values that the codes 0, 1, 2, ... of one encoded column stand for.

    The values are of types that JSON can store, and `kind` says how to restore their real type.
    """

    #: "text", "ordered", "number", "date" or "duration"; or "numerals", for text that spells
    #: numbers and has yet to be judged as labels or as measurements.
    kind: str
    values: list[Any]

    def decode(self, codes: np.ndarray) -> pd.Series:
        """Return the original values that these codes stand for. A NaN code is a missing value."""
        positions = np.nan_to_num(codes.astype(float), nan=-1).astype(np.intp)
        if self.kind == "ordered":
            return pd.Series(pd.Categorical.from_codes(positions, self.values, ordered=True))
        values = pd.Series(self.values, dtype=object)
        if self.kind == "date":
            has_time_zone = bool(self.values) and pd.Timestamp(self.values[0]).tzinfo is not None
            stamps = [pd.Timestamp(value) for value in self.values]
            # Nanoseconds reach from 1678 to 2261 only.
            unit = "ns" if all(1678 <= stamp.year <= 2261 for stamp in stamps) else "us"
            values = pd.Series(
                np.array([stamp.as_unit(unit).asm8 for stamp in stamps], f"M8[{unit}]")
            )
            if has_time_zone:
                values = values.dt.tz_localize("UTC")
        elif self.kind == "duration":
            values = pd.to_timedelta(values)
        elif self.kind == "number" and all(isinstance(value, int) for value in self.values):
            low = min(self.values, default=0)
            high = max(self.values, default=0)
            limits = np.iinfo(np.int64)
            if limits.min <= low and high <= limits.max:
                values = pd.Series(pd.array(self.values, "Int64"))
            elif low >= 0 and high <= np.iinfo(np.uint64).max:
                values = pd.Series(pd.array(self.values, "UInt64"))
        decoded = pd.Series(values.array.take(positions, allow_fill=True), dtype=values.dtype)
        if self.kind != "text":
            return decoded
        # Labels that look like numbers were declared to be labels, and must stay so.
        are_words = pd.api.types.infer_dtype(decoded) == "string" and numbers_in(decoded) is None
        return decoded if are_words else decoded.astype("category")


class CategoryLevels(Levels):
    """The levels of a column that its file declares to be discrete. It decodes as a category."""

    def decode(self, codes: np.ndarray) -> pd.Series:
        return super().decode(codes).astype("category")


def fits_float(values: np.ndarray) -> bool:
    """Return whether an array is numeric, and float64 is sure to hold all its values exactly."""
    if values.dtype.kind in "iu" and values.itemsize == 8:
        return (
            int(values.min(initial=0)) >= -_LARGEST_EXACT_INTEGER
            and int(values.max(initial=0)) <= _LARGEST_EXACT_INTEGER
        )
    return values.dtype.kind in "biuf" and values.itemsize <= 8


def encode(column: pd.Series) -> tuple[np.ndarray, Levels | None]:
    """Convert a pandas column to float64 values that sort in the same order, with NaN for missing.

    Return the floats, and the `Levels` that decode them. Numbers that a float holds exactly stay
    as they are, with None for levels. Labels, dates and other numbers become codes 0, 1, 2, ...
    A column of complex values, of lists or of mixed types raises `InputError`.
    """
    column = plain_column(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered:
            codes = column.cat.codes.to_numpy()
            return _missing_as_nan(codes), Levels("ordered", _json_values(column.cat.categories))
        labels = column.astype(object)
        numbers = numbers_in(labels)
        if numbers is None:
            return _factorize(labels, "text")
        # Labels that look like numbers are ordered as numbers, so that "10" comes after "9".
        in_order = pd.Index(
            labels.iloc[np.argsort(numbers.to_numpy(float, na_value=np.nan))].dropna().unique()
        )
        codes = in_order.get_indexer(labels)
        return _missing_as_nan(codes), Levels("text", _json_values(in_order))
    present = column.dropna()
    kind = pd.api.types.infer_dtype(present)
    if kind == "complex":
        raise InputError(
            f"Column {column.name!r} holds complex values, which have no order. "
            "Screen their real parts, imaginary parts or absolute values."
        )
    if kind in ("boolean", "empty", "floating", "integer", "mixed-integer-float", "decimal"):
        values = present.to_numpy(getattr(present.dtype, "numpy_dtype", None))
        if values.dtype == object:
            exact = all(float(value) == value for value in values.tolist())
        else:
            exact = fits_float(values)
        if not exact and len(present):
            return _factorize(column, "number")
        floats = np.full(len(column), np.nan)
        floats[column.notna().to_numpy()] = values
        return floats, None
    if kind in ("string", "bytes"):
        # As "text", these would come back as a category, as if they had been declared labels.
        are_numerals = must_stay_text(column) and numbers_in(column) is not None
        return _factorize(column, "numerals" if are_numerals else "text")
    if kind in ("time", "period", "interval"):
        return _factorize(column, "ordered")
    if kind.startswith("date"):
        return _factorize(column, "date")
    if kind.startswith("timedelta"):
        return _factorize(column, "duration")
    first = present.iloc[0]
    if isinstance(first, list | tuple | dict | np.ndarray):
        raise InputError(
            f"Column {column.name!r} holds several values in each row. Give each its own column, "
            "or exclude it."
        )
    of_other_type = next((value for value in present if type(value) is not type(first)), first)
    raise InputError(
        f"Column {column.name!r} must hold only numbers, only labels or only dates, but holds "
        f"{first!r} and {of_other_type!r}. Clean it, or exclude it."
    )


def _factorize(column: pd.Series, kind: str) -> tuple[np.ndarray, Levels]:
    """Return each value's position among the column's sorted distinct values, and those `Levels`.

    The positions are floats, with NaN for a missing value. `kind` becomes the kind of the levels.
    """
    codes, levels = pd.factorize(column, sort=True)
    values = _json_values(levels)
    if kind == "number":
        values = [
            int(value) if abs(value) < np.inf and value == int(value) else float(value)
            for value in levels.tolist()
        ]
    return _missing_as_nan(codes), Levels(kind, values)


def _missing_as_nan(codes: np.ndarray) -> np.ndarray:
    """Return pandas' integer codes as floats, with NaN in place of its -1 for a missing value."""
    return np.where(codes < 0, np.nan, codes)


def _json_values(levels: pd.Index) -> list[Any]:
    """Return an index's values as a list that JSON can store: booleans, numbers, or else text."""

    def convert(value: Any) -> Any:
        if isinstance(value, bytes):
            return value.decode(errors="backslashreplace")
        return value if isinstance(value, bool | int | float | str) else str(value)

    return [convert(value) for value in levels.tolist()]
