"""Helpers for a table stored in several files, its *parts*: a folder's, or a glob's matches."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

import pandas as pd

from fkf_dask.storage.locations import Location

_PADDED_DIGITS = 20  # Numbers in names are padded to this length, so that they sort as text.
_KEY_FOLDER = re.compile(r"([^/=]+)=([^/]*)/")
_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"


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


def folder_keys(root: Location, parts: Sequence[Location], sizes: Sequence[int]) -> pd.DataFrame:
    """Return the partition columns that folder names hold, as `site` in `site=north/part.csv`.

    `sizes` gives each part's number of rows, and the result has a row for each row of the table.
    Only folders below `root`, which is a folder or a glob pattern, count. A column whose values
    are all numbers becomes numeric.
    """
    folder = root
    if root.kind() is None:  # A pattern: take the folder above its first wildcard.
        folder = root.with_path(re.split(r"[*?\[]", root.path)[0]).parent
    start = len(folder.path)
    rows = [
        {unquote(name): unquote(value) for name, value in _KEY_FOLDER.findall(part.path[start:])}
        for part in parts
    ]
    keys = pd.DataFrame(rows, index=range(len(rows)), dtype=object)
    for name in keys:
        keys[name] = keys[name].mask(keys[name] == _MISSING_KEY, None)
        numbers = pd.to_numeric(keys[name], errors="coerce")
        if numbers.notna().equals(keys[name].notna()):
            keys[name] = numbers
    return keys.loc[keys.index.repeat(sizes)].reset_index(drop=True)
