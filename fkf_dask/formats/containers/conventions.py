"""The CF conventions for stored numbers: missing values, packing, unsigned bytes and times.

xarray decodes them. Only what it leaves to its users is done here: valid ranges, netCDF's default
fill value, and keeping integers exact.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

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


def _listed(attributes: Mapping[str, Any], name: str) -> list[Any]:
    values = np.ravel(attributes[name]).tolist() if attributes.get(name) is not None else []
    return [value.decode() if isinstance(value, bytes) else value for value in values]


def _numbers(attributes: Mapping[str, Any], *names: str) -> list[Any]:
    values = (value for name in names for value in _listed(attributes, name))
    return [float(value) if isinstance(value, str) else value for value in values]


def _decoded(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    import xarray

    dims = [f"dim_{at}" for at in range(values.ndim)]
    stored = xarray.Dataset({"values": (dims, values, dict(attributes))})
    return xarray.decode_cf(stored, decode_timedelta=False)["values"].values


class Conventions:
    def __init__(self, attributes: Mapping[str, Any], dtype: np.dtype, netcdf: bool) -> None:
        attributes = attributes if dtype.kind in "iuf" else {}
        declared = _numbers(attributes, "_FillValue", "missing_value")
        default = (
            _DEFAULT_FILLS.get(dtype.str[1:]) if netcdf and "_FillValue" not in attributes else None
        )
        self._fills = [fill for fill in (*declared, default) if fill is not None and fill == fill]
        unsigned = _listed(attributes, "_Unsigned") if dtype.kind != "f" else []
        self._signs = {"_Unsigned": str(unsigned[0]).lower()} if unsigned else {}
        # In float64, so that unpacking merges no two stored values.
        self._packing = {
            name: np.float64(number)
            for name, neutral in (("scale_factor", 1), ("add_offset", 0))
            for number in _numbers(attributes, name)[:1]
            if number != neutral
        }
        limits = _numbers(attributes, "valid_range")[:2] or [
            (_numbers(attributes, name) or [None])[0] for name in ("valid_min", "valid_max")
        ]
        whole = _decoded(np.zeros(1, dtype), self._signs).dtype if self._signs else dtype
        # A range of fractions beside packed integers is in the unpacked units.
        self._range_is_unpacked = dtype.kind != "f" and any(isinstance(v, float) for v in limits)
        self._range = [self._as_read(limit, whole) for limit in (*limits, None)[:2]]
        self._fills = [self._as_read(fill, whole) for fill in self._fills]
        ranged = self._range != [None, None]
        floats = bool(self._packing) or (ranged and not self._fills and whole.kind != "f")
        self.dtype = np.dtype(np.float64) if floats else whole
        #: What stands for a missing value, where blocks are integers with a mask.
        self.sentinel = int(self._fills[0]) if self._fills and self.dtype.kind != "f" else None
        self.plain = not (self._fills or self._packing or self._signs or ranged)
        #: Whether the first release read these values otherwise, so its checkpoints do not hold.
        self.revised = bool(self._signs or ranged or default is not None)

    def _as_read(self, number: Any, dtype: np.dtype) -> Any:
        """An attribute of an `_Unsigned` variable is stored signed, as its values are."""
        wraps = self._signs and dtype.kind == "u" and isinstance(number, int) and number < 0
        return number + 2 ** (8 * dtype.itemsize) if wraps else number

    def apply(self, stored: np.ndarray) -> np.ndarray:
        if self.plain:
            return stored
        packed = _decoded(stored, self._signs) if self._signs else stored
        values = _decoded(packed, self._packing) if self._packing else packed
        missing = np.zeros(stored.shape, bool)
        for fill in self._fills:
            missing |= packed == fill
        for limit, beyond in zip(self._range, (np.less, np.greater), strict=True):
            if limit is not None:
                missing |= beyond(values if self._range_is_unpacked else packed, limit)
        if self.sentinel is not None:
            return np.ma.array(values, mask=missing)
        return np.where(missing, np.nan, values.astype(self.dtype, copy=False))


def as_times(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray | None:
    """Numbers such as "days since 1850-01-01" as dates, if they are such and can be decoded."""
    time = {name: text for name in ("units", "calendar") for text in _listed(attributes, name)}
    if " since " not in str(time.get("units")):
        return None
    try:
        return _decoded(values, time)
    except (ValueError, OverflowError, ImportError):  # Unusual calendars need cftime.
        return None
