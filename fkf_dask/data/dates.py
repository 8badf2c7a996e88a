"""Dates written as text, in the forms that leave no doubt of their day and month."""

import re
from collections.abc import Sequence

import numpy as np

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<m>{'|'.join(_MONTHS)})[a-z]*\.?"
_TIME = (
    r"(?:[T ,]+(?P<H>\d\d?):(?P<M>\d\d)(?::(?P<S>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r"(?:Z|\+00:00)?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE)
    for form in (
        r"(?P<y>\d{4})(?P<mark>[-/.])(?P<m>\d\d?)(?P=mark)(?P<d>\d\d?)",
        r"(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<y>\d{4})",
        rf"(?P<d>\d\d?)\.?[-/ ]?{_MONTH}[-/ ,]*(?P<y>\d{{4}})",
        rf"{_MONTH}[-/ ](?P<d>\d\d?)[-/ ,]+(?P<y>\d{{4}})",
    )
]


def _fields(text: str) -> dict[str, str] | None:
    found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    return found.groupdict("") if found else None


def is_date(text: str) -> bool:
    """Whether `text` has a date's shape, whichever number is the day."""
    return 8 <= len(text) <= 40 and _fields(text) is not None


def as_iso(texts: Sequence[str]) -> list[str] | None:
    """Each as `2024-01-03T00:00:00`; None unless all are dates that can be read in one way only."""
    parsed = []
    for text in texts:
        if (fields := _fields(text)) is None:
            return None
        parsed.append(fields)
    pairs = [(int(fields["a"]), int(fields["b"])) for fields in parsed if "a" in fields]
    day_first, month_first = (any(pair[at] > 12 for pair in pairs) for at in (0, 1))
    if day_first == month_first and any(a != b for a, b in pairs):
        return None
    return [_iso(fields, day_first) for fields in parsed]


def _iso(fields: dict[str, str], day_first: bool) -> str:
    if "a" in fields:
        day, month = (fields["a"], fields["b"]) if day_first else (fields["b"], fields["a"])
    else:
        day, month = fields["d"], fields["m"]
    number = int(month) if month.isdecimal() else _MONTHS.index(month.lower()) + 1
    hour, half = int(fields["H"] or 0), fields["half"].lower()
    hour = hour % 12 + 12 * (half == "pm") if half else hour
    seconds = fields["S"].rstrip("0").rstrip(".") if "." in fields["S"] else fields["S"]
    time = f"{hour:02}:{fields['M'] or '00'}:{seconds or '00'}"
    return f"{fields['y']}-{number:02}-{int(day):02}T{time}"


def as_dates(texts: Sequence[str]) -> np.ndarray | None:
    """As `as_iso`, but as datetime64, and None too if one is no day of the calendar."""
    if (stamps := as_iso(texts)) is None:
        return None
    # Nanoseconds reach from 1678 to 2261 only, and NumPy wraps round beyond them.
    near = all("1678" <= stamp[:4] <= "2261" for stamp in stamps)
    try:
        return np.array(stamps, "M8[ns]" if near else "M8[us]")
    except ValueError:
        return None
