"""Parse dates written as text, where there is no doubt which number is the day."""

import re
from collections.abc import Sequence

import numpy as np

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_TIME = (
    r"(?:[T ,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<seconds>\d\d(?:\.\d+)?))?"
    r" ?(?P<am_pm>[ap]m)?(?:Z|\+00:00)?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE)
    for form in (
        # 2024-01-03
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        # 03/01/2024, where either number may be the day
        r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4})",
        # 3 Jan 2024
        rf"(?P<day>\d\d?)\.?[-/ ]?{_MONTH}[-/ ,]*(?P<year>\d{{4}})",
        # Jan 3, 2024
        rf"{_MONTH}[-/ ](?P<day>\d\d?)[-/ ,]+(?P<year>\d{{4}})",
    )
]
_SHORTEST_DATE = 8  # In characters.
_LONGEST_DATE = 40


def _parse_fields(text: str) -> dict[str, str] | None:
    """Return the named parts of a written date, such as its year, or None if `text` is no date.

    A part of the time that is left out is "".
    """
    for form in _FORMS:
        if match := form.fullmatch(text):
            return match.groupdict("")
    return None


def is_date(text: str) -> bool:
    """Return whether `text` has the form of a date, whichever of its numbers is the day."""
    return _SHORTEST_DATE <= len(text) <= _LONGEST_DATE and _parse_fields(text) is not None


def as_iso(texts: Sequence[str]) -> list[str] | None:
    """Convert written dates to ISO 8601 text, such as `2024-01-03T00:00:00`.

    Return None unless all are dates that can be read in one way only. For dates like `03/01/2024`,
    a number over 12 in any of them shows which place is the day's.
    """
    parsed = []
    for text in texts:
        fields = _parse_fields(text)
        if fields is None:
            return None
        parsed.append(fields)
    pairs = [
        (int(fields["first"]), int(fields["second"])) for fields in parsed if "first" in fields
    ]
    day_first = any(first > len(_MONTHS) for first, _ in pairs)
    month_first = any(second > len(_MONTHS) for _, second in pairs)
    if day_first == month_first and any(first != second for first, second in pairs):
        return None
    return [_format_iso(fields, day_first) for fields in parsed]


def _format_iso(fields: dict[str, str], day_first: bool) -> str:
    """Join the parsed parts of one date into ISO 8601 text.

    `day_first` says whether the day comes before the month in a date like `03/01/2024`.
    """
    if "first" not in fields:
        day, month = fields["day"], fields["month"]
    elif day_first:
        day, month = fields["first"], fields["second"]
    else:
        month, day = fields["first"], fields["second"]
    month_number = int(month) if month.isdecimal() else _MONTHS.index(month.lower()) + 1
    hour = int(fields["hour"] or 0)
    am_pm = fields["am_pm"].lower()
    if am_pm:
        hour = hour % 12 + (12 if am_pm == "pm" else 0)
    seconds = fields["seconds"]
    if "." in seconds:
        seconds = seconds.rstrip("0").rstrip(".")
    time = f"{hour:02}:{fields['minute'] or '00'}:{seconds or '00'}"
    return f"{fields['year']}-{month_number:02}-{int(day):02}T{time}"


def as_dates(texts: Sequence[str]) -> np.ndarray | None:
    """Convert written dates to a datetime64 array.

    Return None unless all are real days of the calendar, and can be read in one way only.
    """
    stamps = as_iso(texts)
    if stamps is None:
        return None
    # Nanoseconds reach from 1678 to 2261 only, and NumPy wraps round beyond them.
    fits_nanoseconds = all("1678" <= stamp[:4] <= "2261" for stamp in stamps)
    try:
        return np.array(stamps, "M8[ns]" if fits_nanoseconds else "M8[us]")
    except ValueError:
        return None
