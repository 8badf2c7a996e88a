"""Tell events from censored rows, in the codings that survival data comes in."""

from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed
from fkf_dask.base.messages import note
from fkf_dask.slicing.numerals import parse_numeral
from fkf_dask.slicing.response import plain_column

_TRUTHS = {"false": 0, "true": 1}
_NAME_IT = "Name the value that marks an event in event_value (--event-value)."


def split_survival(y: Any, event: Any) -> tuple[Any, Any]:
    """Return the times and the events in scikit-survival's structured array, if `y` is one.

    Otherwise return `y` and `event` as they are.
    """
    fields = y.dtype.names if isinstance(y, np.ndarray) else None
    if not fields or sorted(y.dtype[name].kind == "b" for name in fields) != [False, True]:
        return y, event
    if event is not None:
        raise InputError("The events are given twice, in y and as event. Drop event.")
    time_field, event_field = sorted(fields, key=lambda name: y.dtype[name].kind == "b")
    return y[[time_field]], y[[event_field]]


def events_in(column: pd.Series, event_value: Any) -> np.ndarray:
    """Return 1 for each row that had its event, 0 for a censored one, and NaN for the unknown.

    `event_value` marks an event. If it is None, the coding must be one of those known.
    """
    try:
        codes, distinct = pd.factorize(plain_column(column))
    except TypeError:
        raise InputError("The event must be one value for each row.") from None
    values = distinct.tolist()
    keys = list(map(_comparable, values))
    if event_value is None:
        is_event = _by_known_coding(keys, values, column.name)
    else:
        is_event = [key == _comparable(event_value) for key in keys]
    if not any(is_event):
        asked = "" if event_value is None else f", and never {event_value!r}"
        raise InputError(
            f"There are no events: {column.name!r} holds {listed(values) or 'nothing'}{asked}. "
            f"{_NAME_IT}"
        )
    seen = [value for value, flag in zip(values, is_event, strict=True) if flag]
    others = [value for value, flag in zip(values, is_event, strict=True) if not flag]
    censored = f"and {listed(others)} for a censored time" if others else "so no time is censored"
    note(f"In {column.name!r}, {listed(seen)} was taken for the event, {censored}.")
    return np.array([*is_event, np.nan])[codes]


def _comparable(value: Any) -> Any:
    """Return a value in a form in which 1, 1.0, "1" and "TRUE" are all equal."""
    if not isinstance(value, str):
        return value
    text = value.strip()
    if text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    try:
        return parse_numeral(text)
    except ValueError:
        return text


def _by_known_coding(keys: list[Any], values: list[Any], name: Any) -> list[bool]:
    """Return which values mark an event: 1 beside 0, R's 2 beside 1, or cBioPortal's "1:"."""
    if all(isinstance(key, str) and key[:2] in ("0:", "1:") for key in keys):
        return [key.startswith("1") for key in keys]
    for coding in ((0, 1), (1, 2)):
        if set(keys) <= set(coding):
            return [key == coding[1] for key in keys]
    raise InputError(
        f"The event {name!r} holds {listed(values)}, which is no coding that is known. {_NAME_IT} "
        "Every other value then counts as censored."
    )
