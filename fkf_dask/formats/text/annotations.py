"""Infer the types of the sample annotations that GEO and GCT files carry as text."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from fkf_dask.data.dates import as_dates
from fkf_dask.formats.text.fields import MISSING, MISSING_NUMBER, missing_numbers
from fkf_dask.formats.text.spellings import as_labels

# A number, and perhaps its unit.
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*((?:[^\W\d]|[%°])[^\d]*)?")
_UNIT_ABBREVIATIONS = {
    "y": "year",
    "yr": "year",
    "yo": "year",
    "mo": "month",
    "wk": "week",
    "d": "day",
    "h": "hour",
    "hr": "hour",
}


def infer_column(
    fields: Sequence[str | None], missing: Collection[str], response_name: str | None = None
) -> pd.Series:
    """Convert a column of text fields to numbers or dates where possible, or else to labels.

    It becomes numbers if all fields are numbers with one unit or none, as "54 years" and "61 yr"
    are, and dates if all are dates. Numbers that may be labels, such as 1.1 and 1.10, stay text.
    `missing` adds to the usual spellings of a missing value. Notes speak of the column only
    if it has a `response_name`.
    """
    absent = {None, *MISSING, *missing}
    texts = [field and field.strip() for field in fields]
    words = [None if text in absent else text for text in texts]
    present = [word for word in words if word is not None and word.lower() not in MISSING_NUMBER]
    if not present:
        return pd.Series(words, dtype=object)
    quantities = {word: _QUANTITY.fullmatch(word) for word in present}
    if None not in quantities.values():
        units = {_standard_unit(match[2]) for match in quantities.values() if match and match[2]}
        if len(units) <= 1:
            numbers = {word: float(match[1]) for word, match in quantities.items() if match}
            values = np.array([numbers.get(word or "") for word in words], float)
            values[np.isin(values, missing_numbers(missing))] = np.nan
            labels = None if units else as_labels(words, values, response_name)
            return pd.Series(values) if labels is None else labels
    dates = as_dates(present)
    if dates is not None:
        date_by_word = pd.Series(dates, present).groupby(level=0).first()
        return pd.Series(words, dtype=object).map(date_by_word)
    return pd.Series(words, dtype=object)


def _standard_unit(text: str) -> str:
    """Return one spelling for a unit of measure, so that "yrs" and "Years old" both give "year"."""
    word = re.sub(r"[ -]old$", "", text.strip(" .").lower())
    word = word.removesuffix("s") if len(word) > 2 else word
    return _UNIT_ABBREVIATIONS.get(word, word)
