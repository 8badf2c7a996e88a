"""Notes on the samples, as GEO and GCT files carry them beside a table: typed by their text."""

import re
from collections.abc import Iterable, Sequence

import pandas as pd

from fkf_dask.data.dates import as_dates
from fkf_dask.formats.text.fields import MISSING, MISSING_NUMBER

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*((?:[^\W\d]|[%°])[^\d]*)?")
_SPELLINGS = {
    "y": "year",
    "yr": "year",
    "yo": "year",
    "mo": "month",
    "wk": "week",
    "d": "day",
    "h": "hour",
    "hr": "hour",
}


def typed(fields: Sequence[str | None], missing: Iterable[str]) -> pd.Series:
    """Numbers, if all are numbers with one unit or none; dates, if all are; else the labels."""
    absent = {None, *MISSING, *missing}
    texts = [field and field.strip() for field in fields]
    words = [None if text in absent else text for text in texts]
    seen = [word for word in words if word is not None and word.lower() not in MISSING_NUMBER]
    quantities = {word: _QUANTITY.fullmatch(word) for word in seen}
    if seen and None not in quantities.values():
        units = {_unit(found[2]) for found in quantities.values() if found and found[2]}
        if len(units) <= 1:
            numbers = {word: float(found[1]) for word, found in quantities.items() if found}
            return pd.Series([numbers.get(word or "") for word in words], dtype=float)
    if seen and (dates := as_dates(seen)) is not None:
        return pd.Series(words, dtype=object).map(pd.Series(dates, seen).groupby(level=0).first())
    return pd.Series(words, dtype=object)


def _unit(text: str) -> str:
    word = re.sub(r"[ -]old$", "", text.strip(" .").lower())
    word = word.removesuffix("s") if len(word) > 2 else word
    return _SPELLINGS.get(word, word)
