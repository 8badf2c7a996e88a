"""The kinds of value that an option may take. Like `options`, this imports nothing heavy."""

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


@dataclass(frozen=True)
class Kind:
    """A type of value: how to describe it, how to check it, and how a command line spells it."""

    expected: str
    check: Callable[[Any], Any]  # Returns the value to keep, or raises TypeError or ValueError.
    metavar: str = ""
    from_text: Callable[[str], Any] = str
    repeated: bool = False
    secret: bool = False  # Then no message may quote the value.

    def complaint(self, value: Any) -> str:
        return f"must be {self.expected}{'' if self.secret else f', not {redacted(repr(value))}'}."


def _accept(value: Any, valid: object) -> Any:
    if not valid:
        raise ValueError
    return value


def _is_number(value: Any, kind: type = numbers.Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def whole(least: int, most: float = math.inf) -> Kind:
    def check(value: Any) -> int:
        return int(_accept(value, _is_number(value, numbers.Integral) and least <= value <= most))

    span = f"{least} or more" if most == math.inf else f"from {least} to {most}"
    return Kind(f"a whole number, {span}", check, "N", int)


def choice(*words: str) -> Kind:
    expected = "one of " + ", ".join(map(repr, words))
    return Kind(expected, lambda value: _accept(value, value in words), "|".join(words))


def text(metavar: str) -> Kind:
    return Kind("text", lambda value: _accept(value, isinstance(value, str)), metavar)


def location(metavar: str) -> Kind:
    def check(value: Any) -> str:
        return _accept(
            path := os.fspath(value), isinstance(path, str) and path and "\0" not in path
        )

    return Kind(LOCATION, check, metavar)


def _several(value: Any) -> list[Any]:
    single = isinstance(value, str) or not isinstance(value, Iterable)
    return [value] if single else list(value)


def _slices(value: Any) -> tuple[int, ...]:
    counts = tuple(whole(2).check(count) for count in _several(value))
    return _accept(counts, bool(counts))


def _cuts(value: Any) -> tuple[tuple[Any, ...], ...]:
    schemes = _several(value)
    if not any(isinstance(scheme, Iterable) for scheme in schemes):
        schemes = [schemes]
    checked = tuple(tuple(map(_cut, scheme)) for scheme in schemes)
    return _accept(checked, all(s and list(s) == sorted(set(s)) for s in checked))


def _cut(value: Any) -> int | float:
    _accept(value, _is_number(value) and not math.isnan(value))
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def as_bytes(value: Any) -> int:
    if isinstance(value, str):
        from dask.utils import parse_bytes

        value = parse_bytes(_accept(value, value.strip()[:1] in tuple("0123456789.")))
    return int(_accept(value, _is_number(value) and 1 <= value < math.inf))


def _flag(value: Any) -> bool:
    return bool(_accept(value, value in (True, False)))


def _names(value: Any) -> tuple[str, ...]:
    return tuple(str(_accept(name, not isinstance(name, Mapping))) for name in _several(value))


def _label(value: Any) -> Any:
    value = _accept(value, isinstance(value, str) or not isinstance(value, Iterable))
    return value.item() if isinstance(value, numbers.Number) and hasattr(value, "item") else value


def as_delimiter(value: Any) -> str:
    value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value, value)
    return _accept(value, len(value) == 1 and value.isascii() and value not in '"\r\n')


def _setting(words: str) -> dict[str, Any]:
    """A JSON object, or `KEY=VALUE`, where dots nest the keys and the value is JSON or text."""
    if words.lstrip().startswith("{"):
        return json.loads(words)
    keys, text = words.split("=", 1)
    value: Any = {"True": True, "False": False}.get(text, text)
    with suppress(ValueError):
        value = json.loads(text)
    for key in reversed(keys.split(".")):
        value = {_accept(key, key and "/" not in key): value}
    return value


def _merged(first: Any, second: Any) -> Any:
    if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
        return second
    return {**first, **{key: _merged(first.get(key), value) for key, value in second.items()}}


def _settings(value: Any) -> dict[str, Any]:
    parts = value if isinstance(value, list | tuple) else [value]
    valid = all(isinstance(p, Mapping) and all(isinstance(key, str) for key in p) for p in parts)
    return reduce(_merged, _accept(parts, valid), {})


@dataclass(frozen=True, eq=False)
class Values:
    """An array or a table, where an option could have had names."""

    values: Any = field(repr=False)


def _covariates(value: Any) -> tuple[str, ...] | Values:
    listed = isinstance(value, list | tuple) or type(value).__name__ == "Index"
    if isinstance(value, str) or (listed and all(isinstance(name, str) for name in value)):
        return tuple(dict.fromkeys(_names(value)))
    return value if isinstance(value, Values) else Values(_accept(value, hasattr(value, "__len__")))


LOCATION = "a path or URL"
FLAG = Kind("true or false", _flag)
LABEL = Kind("a class of the response", _label, "CLASS")
COVARIATES = Kind("a name, a list of names, or values", _covariates, "NAME", repeated=True)
NAMES = Kind("a name or a list of names", _names, "NAME", repeated=True)
SHARE = Kind("a number between 0 and 1", lambda v: float(_accept(v, 0 < v < 1)), "LEVEL", float)
SECONDS = Kind(
    "a positive number of seconds",
    lambda value: float(_accept(value, _is_number(value) and 0 < value < 1e9)),
    "SECONDS",
    float,
)
SETTINGS = Kind(
    "keys and values: a mapping, or as text a JSON object or KEY=VALUE",
    _settings,
    "KEY=VALUE",
    _setting,
    repeated=True,
    secret=True,
)
SLICES = Kind(
    "whole numbers of slices, 2 or more each, such as 3,4,5",
    _slices,
    "G,G,...",
    lambda words: [int(word) for word in words.split(",")],
)
CUTS = Kind(
    "a list of increasing cut points for each scheme, such as [[10, 20], [5, 15, 25]]",
    _cuts,
    "A,B,...",
    lambda words: [int(w) if w.lstrip("-").isdigit() else float(w) for w in words.split(",")],
    repeated=True,
)
