"""Find the columns that `exclude` means, where it has patterns such as `tmp_*`."""

import re
from collections.abc import Iterable, Sequence


def pattern_matches(exclude: Sequence[str], names: Iterable[str]) -> dict[str, set[str]]:
    """Return each pattern in `exclude`, with those of all the data's `names` that it matches.

    Only `*` makes a pattern, and it stands for any text. An entry that is one of the names is no
    pattern. The names are not looked at unless some entry has a `*`.
    """
    patterns = {entry: _compile(entry) for entry in exclude if "*" in entry}
    matches: dict[str, set[str]] = {entry: set() for entry in patterns}
    for name in map(str, names if patterns else ()):
        if name in patterns:
            del patterns[name], matches[name]
        for entry, pattern in patterns.items():
            if pattern.fullmatch(name):
                matches[entry].add(name)
    return matches


def excluded_among(exclude: Sequence[str], names: Iterable[str]) -> set[str]:
    """Return the entries of `exclude`, and those of all the data's `names` that they match."""
    return set(exclude).union(*pattern_matches(exclude, names).values())


def _compile(pattern: str) -> re.Pattern[str]:
    """Translate a pattern. Its atomic groups keep many stars from taking exponential time."""
    first, *middle, last = map(re.escape, pattern.split("*"))
    return re.compile(first + "".join(f"(?>.*?{part})" for part in middle) + f".*{last}", re.DOTALL)
