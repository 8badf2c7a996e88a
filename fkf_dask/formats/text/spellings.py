"""Keep the text of a response whose labels look like numbers, so that 1.1 and 1.10 stay apart.

Keeping every response's text would take far more time and memory than its numbers do. So the
parser gives each field a small *signature* of its spelling. Only if equal numbers turn out to have
different signatures is the table read again, for the text.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fkf_dask.base.messages import note
from fkf_dask.slicing.numerals import MOST_CLASSES, Numerals

_IS_PADDING = np.isin(np.arange(256), list(b' \t"'))


class TextNeeded(Exception):
    """Raised for a table that must be read again, keeping the text of these columns of numbers."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__(columns)
        self.columns = columns


def signatures_in(raw: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return 16 bits for each field `raw[start:stop]`: its length, and its first and last bytes.

    Spaces and quotes around a field do not count. A byte must follow the last field.
    """
    while (padded := (starts < stops) & _IS_PADDING[raw[starts]]).any():
        starts = starts + padded
    while (padded := (starts < stops) & _IS_PADDING[raw[stops - 1]]).any():
        stops = stops - padded
    # The low four bits tell the digits, the signs and the decimal marks apart.
    ends = (raw[starts] << 4) | (raw[stops - 1] & 15)
    return (((stops - starts) << 8) | ends).astype(np.uint16)


def signatures_of(fields: Sequence[str]) -> np.ndarray:
    """Return the signatures that `signatures_in` would give these fields."""
    encoded = [field.encode() for field in fields]
    lengths = np.array(list(map(len, encoded)), np.intp)
    stops = lengths.cumsum()
    return signatures_in(np.frombuffer(b"".join(encoded) + b"\n", np.uint8), stops - lengths, stops)


def may_be_labels(numbers: np.ndarray, signatures: np.ndarray, is_text: bool) -> bool:
    """Return whether a column's numbers repeat as classes do, and one is spelled in two ways.

    For a column that its file marks as text, which `is_text` says, they may instead count classes.
    """
    present = ~np.isnan(numbers)
    codes, distinct = pd.factorize(numbers[present])
    if 2 * len(distinct) > len(codes):
        return False
    signatures = signatures[present]
    last_signature = np.empty(len(distinct), signatures.dtype)
    last_signature[codes] = signatures
    has_synonyms = bool((last_signature[codes] != signatures).any())
    may_count_classes = len(distinct) > MOST_CLASSES and distinct.max() <= len(distinct)
    return has_synonyms or (is_text and may_count_classes)


def as_labels(
    fields: Sequence[str | None], numbers: np.ndarray, name: str | None, is_text: bool = False
) -> pd.Series | None:
    """Return a column's `fields` as they are written if they may be labels, and otherwise None.

    `numbers` are the fields' values, with NaN for a missing one. `is_text` says that the file marks
    the column as text. Given its `name`, a note says if two spellings were taken as one number.
    """
    texts = pd.Series(fields, dtype=object).where(~np.isnan(numbers), None)
    values = dict(zip(texts.tolist(), numbers.tolist(), strict=True))
    values.pop(None, None)
    numerals = Numerals(texts.value_counts(sort=False).to_dict(), values)
    if not numerals.synonyms:
        return texts if is_text and numerals.need_text else None
    if Numerals.of(texts) is None:  # Only this file's reader can parse them, as with 1,10.
        if numerals.synonyms_are_labels:
            return texts.astype("category")
    elif (
        numerals.synonyms_are_labels
        or numerals.n_numbers <= MOST_CLASSES
        or min(numerals.counts.values()) > 1
    ):
        return texts
    if name is not None:
        first, second, *_ = numerals.synonyms[0]
        note(
            f"In {name!r}, {first!r} and {second!r} were read as one number. If they are different "
            "labels, name it in categorical (--categorical)."
        )
    return None
