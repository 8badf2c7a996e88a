"""The kinds of value that an option may take, each with its check and its command-line form.

A check returns the value in its standard form, or raises `TypeError` or `ValueError`. Such an error
needs no text, as `Kind.complaint` words the message. Like `options`, this imports nothing heavy.
"""

import json
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from fkf_dask.base.errors import redacted

_SECONDS_LIMIT = 1e9


@dataclass(frozen=True)
class Kind:
    """A type of option value: how to describe it, check it, and parse it from a command line."""

    expected: str  # The words that follow "must be" in an error.
    check: Callable[[Any], Any]  # Returns the value to keep, or raises TypeError or ValueError.
    metavar: str = ""  # The value's placeholder in the command's help.
    from_text: Callable[[str], Any] = str  # Parses one argument of the command line.
    repeated: bool = False  # Whether the flag may be given several times.
    secret: bool = False  # Whether no message may quote the value.

    def complaint(self, value: Any) -> str:
        """Return the end of the error message for an invalid value: "must be ..., not ..."."""
        if self.secret:
            return f"must be {self.expected}."
        return f"must be {self.expected}, not {redacted(repr(value))}."


def _accept(value: Any, valid: object) -> Any:
    """Return `value` if `valid` is true, and otherwise raise `ValueError`."""
    if not valid:
        raise ValueError
    return value


def _is_number(value: Any, kind: type = numbers.Real) -> bool:
    """Return whether a value is an instance of the numeric type `kind`, and not a bool."""
    return isinstance(value, kind) and not isinstance(value, bool)


def whole(least: int, most: float = math.inf) -> Kind:
    """Return the `Kind` for an option that takes an integer from `least` to `most`, inclusive."""

    def check(value: Any) -> int:
        return int(_accept(value, _is_number(value, numbers.Integral) and least <= value <= most))

    span = f"{least} or more" if most == math.inf else f"from {least} to {most}"
    return Kind(f"a whole number, {span}", check, "N", int)


def choice(*words: str) -> Kind:
    """Return the `Kind` for an option that takes one of these words."""
    expected = "one of " + ", ".join(map(repr, words))
    return Kind(expected, lambda value: words[words.index(value)], "|".join(words))


def text(metavar: str) -> Kind:
    """Return the `Kind` for an option that takes any string, shown as `metavar` in the help."""
    return Kind("text", lambda value: _accept(value, isinstance(value, str)), metavar)


def location(metavar: str) -> Kind:
    """Return the `Kind` for an option that takes a path or URL, shown as `metavar` in the help."""

    def check(value: Any) -> str:
        path = os.fspath(value)
        return _accept(path, isinstance(path, str) and path and "\0" not in path)

    return Kind(LOCATION, check, metavar)


def _as_list(value: Any) -> list[Any]:
    """Return an iterable's items as a list, or wrap a string or other single value in a list."""
    single = isinstance(value, str) or not isinstance(value, Iterable)
    return [value] if single else list(value)


def _check_slices(value: Any) -> tuple[int, ...]:
    """Return one or more numbers of slices as a tuple, after checking that each is 2 or more."""
    counts = tuple(whole(2).check(count) for count in _as_list(value))
    return _accept(counts, bool(counts))


def _check_cuts(value: Any) -> tuple[tuple[Any, ...], ...]:
    """Return cut points as one tuple for each slicing scheme, after checking that they increase.

    A number, or a flat list of numbers, is a single scheme. No scheme may be empty.
    """
    schemes = _as_list(value)
    if not any(isinstance(scheme, Iterable) for scheme in schemes):
        schemes = [schemes]
    checked = tuple(tuple(map(_check_cut_point, scheme)) for scheme in schemes)
    return _accept(checked, all(cuts and list(cuts) == sorted(set(cuts)) for cuts in checked))


def _check_cut_point(value: Any) -> int | float:
    """Return a cut point as a Python int or float. NaN or a non-number raises `ValueError`."""
    _accept(value, _is_number(value) and not math.isnan(value))
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def _parse_cuts(words: str) -> list[int | float]:
    """Parse comma-separated cut points, such as `10,20.5`, keeping whole numbers as ints."""
    return [int(word) if word.lstrip("-").isdigit() else float(word) for word in words.split(",")]


def as_bytes(value: Any) -> int:
    """Convert a size, given as a number or as text like `2GB`, to a positive number of bytes."""
    if isinstance(value, str):
        from dask.utils import parse_bytes

        starts_with_number = value.strip()[:1] in tuple("0123456789.")
        value = parse_bytes(_accept(value, starts_with_number))
    return int(_accept(value, _is_number(value) and 1 <= value < math.inf))


def _check_flag(value: Any) -> bool:
    """Return a value that equals True or False as a bool, and raise `ValueError` for any other."""
    return bool(_accept(value, value in (True, False)))


def _check_names(value: Any) -> tuple[str, ...]:
    """Return one name or several as a tuple of strings. A name may not be a mapping."""
    return tuple(str(_accept(name, not isinstance(name, Mapping))) for name in _as_list(value))


def _check_label(value: Any) -> Any:
    """Return one class label, with a NumPy number as Python's. A collection is a `ValueError`."""
    value = _accept(value, isinstance(value, str) or not isinstance(value, Iterable))
    return value.item() if isinstance(value, numbers.Number) and hasattr(value, "item") else value


def as_delimiter(value: Any) -> str:
    """Return the one character that a delimiter option names, or raise `ValueError`.

    It takes an ASCII character other than a double quote or a line break, or one of the spellings
    `tab`, `space`, and a backslash followed by `t`.
    """
    value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value, value)
    return _accept(value, len(value) == 1 and value.isascii() and value not in '"\r\n')


def _parse_setting(words: str) -> dict[str, Any]:
    """Parse a command-line setting, either a JSON object or `KEY=VALUE`, into a dict.

    Dots in the key nest it, so `a.b=1` gives `{"a": {"b": 1}}`. The value is JSON, or else text.
    """
    if words.lstrip().startswith("{"):
        return json.loads(words)
    keys, value_text = words.split("=", 1)
    value: Any = {"True": True, "False": False}.get(value_text, value_text)
    with suppress(ValueError):
        value = json.loads(value_text)
    for key in reversed(keys.split(".")):
        value = {_accept(key, key and "/" not in key): value}
    return value


def _deep_merge(first: Any, second: Any) -> Any:
    """Merge two nested mappings key by key. Wherever either value is no mapping, `second` wins."""
    if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
        return second
    return {**first, **{key: _deep_merge(first.get(key), value) for key, value in second.items()}}


def _check_settings(value: Any) -> dict[str, Any]:
    """Merge one or more mappings with string keys into one dict, in which later values win."""
    parts = value if isinstance(value, list | tuple) else [value]
    valid = all(
        isinstance(part, Mapping) and all(isinstance(key, str) for key in part) for part in parts
    )
    return reduce(_deep_merge, _accept(parts, valid), {})


@dataclass(frozen=True, eq=False)
class Values:
    """A wrapper for an array or table that was given to an option in place of column names."""

    values: Any = field(repr=False)


def _check_covariates(value: Any) -> tuple[str, ...] | Values:
    """Return covariates as a tuple of distinct column names, or as `Values` if they are data."""
    is_sequence = isinstance(value, list | tuple) or type(value).__name__ == "Index"
    if isinstance(value, str) or (is_sequence and all(isinstance(name, str) for name in value)):
        return tuple(dict.fromkeys(_check_names(value)))
    if isinstance(value, Values):
        return value
    return Values(_accept(value, hasattr(value, "__len__")))


def _check_column(value: Any) -> str | Values:
    """Return one column's name, or `Values` if it is data."""
    if isinstance(value, str | Values):
        return value
    if _is_number(value, numbers.Integral):  # A frame's label.
        return str(value)
    return Values(_accept(value, hasattr(value, "__len__") or hasattr(value, "__array__")))


LOCATION = "a path or URL"
FLAG = Kind("true or false", _check_flag)
LABEL = Kind("a class of the response", _check_label, "CLASS")
COVARIATES = Kind("a name, a list of names, or values", _check_covariates, "NAME", repeated=True)
COLUMN = Kind("a column's name, or a value for each row", _check_column, "NAME")
VALUE = Kind("one value", _check_label, "VALUE")
NAMES = Kind("a name or a list of names", _check_names, "NAME", repeated=True)
SHARE = Kind(
    "a number between 0 and 1",
    lambda value: float(_accept(value, 0 < value < 1)),
    "LEVEL",
    float,
)
SECONDS = Kind(
    "a positive number of seconds",
    lambda value: float(_accept(value, _is_number(value) and 0 < value < _SECONDS_LIMIT)),
    "SECONDS",
    float,
)
SETTINGS = Kind(
    "keys and values: a mapping, or as text a JSON object or KEY=VALUE",
    _check_settings,
    "KEY=VALUE",
    _parse_setting,
    repeated=True,
    secret=True,
)
SLICES = Kind(
    "whole numbers of slices, 2 or more each, such as 3,4,5",
    _check_slices,
    "G,G,...",
    lambda words: [int(word) for word in words.split(",")],
)
CUTS = Kind(
    "a list of increasing cut points for each scheme, such as [[10, 20], [5, 15, 25]]",
    _check_cuts,
    "A,B,...",
    _parse_cuts,
    repeated=True,
)
