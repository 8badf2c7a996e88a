"""The CF (Climate and Forecast) conventions, by which attributes say what stored numbers mean.

They cover missing values, packing by a scale and an offset, unsigned bytes and times. xarray
decodes them. Only what it leaves to its users is done here: valid ranges, netCDF's default fill
value, and keeping integers exact.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

#: What netCDF stores where no value was written, by NumPy's code for the type.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def _attribute_values(attributes: Mapping[str, Any], name: str) -> list[Any]:
    """Return an attribute's values as a flat list, with bytes decoded; empty if it is absent."""
    values = np.ravel(attributes[name]).tolist() if attributes.get(name) is not None else []
    return [value.decode() if isinstance(value, bytes) else value for value in values]


def _attribute_numbers(attributes: Mapping[str, Any], *names: str) -> list[Any]:
    """Return the values of all these attributes in one list, with text parsed as floats."""
    values = (value for name in names for value in _attribute_values(attributes, name))
    return [float(value) if isinstance(value, str) else value for value in values]


def _decode_with_xarray(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Return `values` as xarray decodes a variable that has these CF attributes."""
    import xarray

    dims = [f"dim_{axis}" for axis in range(values.ndim)]
    stored = xarray.Dataset({"values": (dims, values, dict(attributes))})
    return xarray.decode_cf(stored, decode_timedelta=False)["values"].values


def _packing_attributes(attributes: Mapping[str, Any]) -> dict[str, np.float64]:
    """Return the attributes `scale_factor` and `add_offset`, unless absent or without effect.

    They are float64, so that unpacking merges no two stored values.
    """
    packing = {}
    for name, neutral in (("scale_factor", 1), ("add_offset", 0)):
        numbers = _attribute_numbers(attributes, name)
        if numbers and numbers[0] != neutral:
            packing[name] = np.float64(numbers[0])
    return packing


def _valid_limits(attributes: Mapping[str, Any]) -> list[Any]:
    """Return the lowest and the highest valid value, with None for one that is not declared."""
    if valid_range := _attribute_numbers(attributes, "valid_range"):
        return [*valid_range, None][:2]
    limits = (_attribute_numbers(attributes, name) for name in ("valid_min", "valid_max"))
    return [numbers[0] if numbers else None for numbers in limits]


class Conventions:
    """The decoder of one array's stored numbers, as its CF (Climate and Forecast) attributes ask.

    It restores unsigned integers, applies a scale and an offset, and marks as missing the fill
    values and whatever lies outside the valid range.
    """

    def __init__(self, attributes: Mapping[str, Any], dtype: np.dtype, netcdf: bool) -> None:
        """Work out how to decode values of `dtype`; with `netcdf`, its default fill applies too."""
        if dtype.kind not in "iuf":
            attributes = {}
        declared_fills = _attribute_numbers(attributes, "_FillValue", "missing_value")
        default_fill = None
        if netcdf and "_FillValue" not in attributes:
            default_fill = _DEFAULT_FILLS.get(dtype.str[1:])
        # A fill of NaN, which differs from itself, is missing already.
        fills = [
            fill for fill in (*declared_fills, default_fill) if fill is not None and fill == fill
        ]

        unsigned = _attribute_values(attributes, "_Unsigned") if dtype.kind != "f" else []
        self._signedness = {"_Unsigned": str(unsigned[0]).lower()} if unsigned else {}
        self._packing = _packing_attributes(attributes)
        limits = _valid_limits(attributes)
        packed_dtype = dtype
        if self._signedness:
            packed_dtype = _decode_with_xarray(np.zeros(1, dtype), self._signedness).dtype

        # A range of fractions beside packed integers is in the unpacked units.
        has_float_limit = any(isinstance(limit, float) for limit in limits)
        self._range_is_unpacked = dtype.kind != "f" and has_float_limit
        self._valid_range = [self._match_signedness(limit, packed_dtype) for limit in limits]
        self._fills = [self._match_signedness(fill, packed_dtype) for fill in fills]
        has_range = self._valid_range != [None, None]

        # Without a fill value to serve as their sentinel, integers can only go missing as NaN.
        lacks_sentinel = has_range and not self._fills and packed_dtype.kind != "f"
        #: The type of the decoded values.
        self.dtype = np.dtype(np.float64) if self._packing or lacks_sentinel else packed_dtype
        #: What stands for a missing value, where blocks are integers with a mask.
        self.sentinel = int(self._fills[0]) if self._fills and self.dtype.kind != "f" else None
        #: Whether decoding leaves every value as it is stored.
        self.is_identity = not (self._fills or self._packing or self._signedness or has_range)
        #: Whether the first release read these values otherwise, so its checkpoints do not hold.
        self.differs_from_first_release = bool(
            self._signedness or has_range or default_fill is not None
        )

    def _match_signedness(self, number: Any, dtype: np.dtype) -> Any:
        """Return a fill value or limit as unsigned, if the array's values are read as unsigned.

        An attribute of an `_Unsigned` variable is stored signed, as its values are.
        """
        wraps = self._signedness and dtype.kind == "u" and isinstance(number, int) and number < 0
        return number + 2 ** (8 * dtype.itemsize) if wraps else number

    def apply(self, stored: np.ndarray) -> np.ndarray:
        """Return the stored values decoded, with missing integers masked and missing floats NaN."""
        if self.is_identity:
            return stored
        packed = _decode_with_xarray(stored, self._signedness) if self._signedness else stored
        values = _decode_with_xarray(packed, self._packing) if self._packing else packed
        missing = np.zeros(stored.shape, bool)
        for fill in self._fills:
            missing |= packed == fill
        for limit, beyond in zip(self._valid_range, (np.less, np.greater), strict=True):
            if limit is not None:
                missing |= beyond(values if self._range_is_unpacked else packed, limit)
        if self.sentinel is not None:
            return np.ma.array(values, mask=missing)
        return np.where(missing, np.nan, values.astype(self.dtype, copy=False))


def decode_times(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray | None:
    """Convert numbers in units such as "days since 1850-01-01" to dates.

    Returns None if the attributes give no such units, or if the dates cannot be decoded.
    """
    time_attributes = {
        name: text for name in ("units", "calendar") for text in _attribute_values(attributes, name)
    }
    if " since " not in str(time_attributes.get("units")):
        return None
    try:
        return _decode_with_xarray(values, time_attributes)
    except (ValueError, OverflowError, ImportError):  # Unusual calendars need cftime.
        return None
