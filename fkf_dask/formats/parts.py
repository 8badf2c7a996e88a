"""Helpers for a table stored in several files, its *parts*: a folder's, or a glob's matches."""

import re
from collections.abc import Collection, Sequence
from urllib.parse import unquote

import pandas as pd

from fkf_dask.storage.locations import Location

_PADDED_DIGITS = 20  # Numbers in names are padded to this length, so that they sort as text.
_KEY_FOLDER = re.compile(r"([^/=]+)=([^/]*)/")
_WILDCARD = re.compile(r"[*?\[]")
# How a folder's name says that its key is missing.
_HIVE_MISSING = "__HIVE_DEFAULT_PARTITION__"
_DUCKDB_MISSING = "NULL"


def in_natural_order(parts: Sequence[Location]) -> list[Location]:
    """Sort files by path, comparing runs of digits as numbers.

    So part.2 comes before part.10, as Dask and Spark wrote them.
    """

    def padded_path(part: Location) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(_PADDED_DIGITS), part.path)

    return sorted(parts, key=padded_path)


def order_is_ours(parts: Sequence[Location]) -> bool:
    """Return whether these files are in another order than sorting their paths as text gives.

    pandas, Arrow and the shell sort as text, so they would then join the rows differently.
    """
    paths = [part.path for part in parts]
    return paths != sorted(paths)


def folder_keys(
    root: Location,
    parts: Sequence[Location],
    sizes: Sequence[int],
    categorical: Collection[str] = (),
) -> pd.DataFrame:
    """Return the partition columns that folder names hold, as `site` in `site=north/part.csv`.

    `sizes` gives each part's number of rows, and the result has a row for each row of the table.
    Only folders below `root`, which is a folder or a glob pattern, count. The keys that are named
    in `categorical` are labels, even if they look like numbers.
    """
    columns = {}
    for name, written in _keys_as_written(root, parts).items():
        texts = _decode(written)
        numbers = _as_numbers(texts)
        if name in categorical or _numbers_would_merge(texts):
            columns[name] = texts.astype("category")
        else:
            columns[name] = texts if numbers is None else numbers
    keys = pd.DataFrame(columns, index=range(len(parts)))
    return keys.loc[keys.index.repeat(sizes)].reset_index(drop=True)


def revised_keys(root: Location, parts: Sequence[Location]) -> list[str]:
    """Return the names of the folder keys whose values differ from those that release 0.2.0 read.

    It took `NULL` for a label, and merged labels that spell the same number.
    """
    return [
        str(name)
        for name, written in _keys_as_written(root, parts).items()
        if _numbers_would_merge(_decode(written))
        or _decode(written)[written == _DUCKDB_MISSING].isna().any()
    ]


def _keys_as_written(root: Location, parts: Sequence[Location]) -> pd.DataFrame:
    """Return a row for each part, with the undecoded value of each `key=value` folder above it."""
    start = _shared_path_length(root, parts)
    rows = [
        {unquote(name): value for name, value in _KEY_FOLDER.findall(part.path[start:])}
        for part in parts
    ]
    return pd.DataFrame(rows, index=range(len(rows)), dtype=object)


def _shared_path_length(root: Location, parts: Sequence[Location]) -> int:
    """Return the length of a folder's path, or of a pattern's up to its first name with a wildcard.

    A name that every part's path spells out, such as `run[1]`, is a real name and has no wildcard.
    """
    start = 0
    for name in re.split(r"[/\\]", root.path):
        if _WILDCARD.search(name) and not all(part.path.startswith(name, start) for part in parts):
            break
        start += len(name) + 1
    return start


def _decode(written: pd.Series) -> pd.Series:
    """Return one key's values without their percent-encoding, and with None for a missing one.

    A writer has one way to mark a missing value, so beside Hive's mark `NULL` is a label.
    """
    missing = _HIVE_MISSING if (written == _HIVE_MISSING).any() else _DUCKDB_MISSING
    texts = [None if pd.isna(text) or text == missing else unquote(text) for text in written]
    return pd.Series(texts, dtype=object)


def _as_numbers(texts: pd.Series) -> pd.Series | None:
    """Return one key's values as numbers, or None unless all that are present spell one."""
    numbers = pd.to_numeric(texts, errors="coerce")
    return numbers if numbers.notna().equals(texts.notna()) else None


def _numbers_would_merge(texts: pd.Series) -> bool:
    """Return whether a key's values all spell numbers, and two spell the same: 1.1 and 1.10."""
    numbers = _as_numbers(texts)
    return numbers is not None and numbers.nunique() < texts.nunique()
