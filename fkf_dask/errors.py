"""The errors and the warning that the package raises, and the wording they share."""

import difflib
import importlib
import re
from collections.abc import Iterable
from itertools import islice
from types import ModuleType


class InputError(ValueError):
    """The data or the options are wrong. Trying again will not help."""


class TransientError(RuntimeError):
    """The cluster or the storage failed. Trying again may help."""


class ScreeningWarning(UserWarning):
    """The run goes on, but something about the data deserves a look."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say in one line how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}: pip install 'fkf-dask[{extra}]' "
            f"(in a clone: pip install '.[{extra}]')."
        ) from error


def suggestion(word: str, known: Iterable[object]) -> str:
    """A sentence that offers the name nearest to `word`, or else the first few names."""
    names = [str(name) for name in islice(known, 100_000)]
    folded = {name.casefold(): name for name in reversed(names)}
    if nearest := difflib.get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {listed(names)}." if names else "There are none to choose from."


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted."""
    shown = [repr(str(item)) for item in islice(items, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def counted(number: int, noun: str) -> str:
    """`1 row`, `1,200 rows`."""
    plural = noun + ("es" if noun.endswith("s") else "s")
    return f"{number:,} {noun if number == 1 else plural}"


def redacted(text: object) -> str:
    """`text` without the user information and query strings of its URLs, which hold secrets."""
    plain = re.sub(r"(?<=://)[^/\s]*@", "", str(text))
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", plain)


def size_text(size: float) -> str:
    """A number of bytes, rounded up so that passing it back as `memory` is enough."""
    power = min(4, max(0, (int(size).bit_length() - 1) // 10))
    return f"{-(-size * 10 // 1024**power) / 10:g}{('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"
