"""Tables that lie in several files: a folder, or the matches of a pattern."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

import pandas as pd

from fkf_dask.storage.locations import Location


def in_natural_order(parts: Sequence[Location]) -> list[Location]:
    """So that part.2 comes before part.10, as Dask and Spark wrote them."""
    return sorted(parts, key=lambda part: re.sub(r"\d+", lambda m: m[0].zfill(20), part.path))


def order_is_ours(parts: Sequence[Location]) -> bool:
    """Whether pandas, Arrow and the shell, which sort names as text, give another order."""
    paths = [part.path for part in parts]
    return paths != sorted(paths)


def folder_keys(root: Location, parts: Sequence[Location], sizes: Sequence[int]) -> pd.DataFrame:
    """For each row, the columns that folders keep in their names, as in `site=north/part.csv`."""
    fixed = root.at(re.split(r"[*?\[]", root.path)[0]).parent if root.kind() is None else root
    start = len(fixed.path)
    rows = [
        {unquote(k): unquote(v) for k, v in re.findall(r"([^/=]+)=([^/]*)/", part.path[start:])}
        for part in parts
    ]
    keys = pd.DataFrame(rows, index=range(len(rows)), dtype=object)
    for name in keys:
        keys[name] = keys[name].mask(keys[name] == "__HIVE_DEFAULT_PARTITION__", None)
        numbers = pd.to_numeric(keys[name], errors="coerce")
        if numbers.notna().equals(keys[name].notna()):
            keys[name] = numbers
    return keys.loc[keys.index.repeat(sizes)].reset_index(drop=True)
