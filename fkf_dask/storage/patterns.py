"""Expand an input's glob pattern, such as `part-*.csv`. No other path is ever taken as one.

A name that exists means itself, whatever characters it has. fsspec's `rm`, `cat` and `get` would
expand it, and so would `put` and `copy` unless both their arguments are lists.
"""

import glob
import re

from fkf_dask.storage.failures import with_retries
from fkf_dask.storage.listings import is_folder_marker
from fkf_dask.storage.locations import Location
from fkf_dask.storage.urls import split_query

_WILDCARD = re.compile(r"[*?\[]")


def has_wildcard(location: Location) -> bool:
    """Return whether a path has `*`, `?` or `[` in it, outside any query string."""
    path = location.path if location.is_local else split_query(location.path).address
    return _WILDCARD.search(path) is not None


def fixed_folder(pattern: Location) -> Location:
    """Return the deepest folder of a pattern that means itself: it exists, or has no wildcard."""
    folder = pattern.parent
    while has_wildcard(folder) and folder.kind() != "directory" and folder != folder.parent:
        folder = folder.parent
    return folder


def matching_files(pattern: Location) -> list[Location]:
    """Return the files that a pattern matches; none if it has no wildcard below its fixed folder.

    So if the folder `run[1]` exists, `run[1]/part-*.csv` never matches a file in `run1`.
    """
    folder = fixed_folder(pattern).path
    rest = pattern.path[len(folder) :]
    if not _WILDCARD.search(rest):
        return []
    escaped = glob.escape(folder) + rest
    entries = with_retries(lambda: pattern.fs.glob(escaped, detail=True), pattern)
    return [
        pattern.with_path(path)
        for path, info in entries.items()
        if info["type"] != "directory" and not is_folder_marker(path)
    ]
