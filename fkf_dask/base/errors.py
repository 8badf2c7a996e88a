"""The errors and the warning that the package raises, and the wording they share."""

import difflib
import importlib
import re
from collections.abc import Iterable, Mapping
from itertools import islice
from types import ModuleType

_LONGEST_MESSAGE, _LONGEST_NAME = 2000, 200
_SHORTEST_SECRET = 5
_concealed: set[str] = set()


class InputError(ValueError):
    """The data or the options are wrong. Trying again will not help."""

    __module__ = "fkf_dask"

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(brief(a) if isinstance(a, str) else a for a in arguments))


class TransientError(RuntimeError):
    """The cluster or the storage failed. Trying again may help."""

    __module__ = "fkf_dask"


class ScreeningWarning(UserWarning):
    """The run goes on, but something about the data deserves a look."""

    __module__ = "fkf_dask"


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
    names = [clipped(str(name)) for name in islice(known, 100_000)]
    folded = {name.casefold(): name for name in reversed(names)}
    if nearest := difflib.get_close_matches(clipped(word).casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {listed(names)}." if names else "There are none to choose from."


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted."""
    shown = [repr(clipped(str(item))) for item in islice(items, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def clipped(text: str, most: int = _LONGEST_NAME) -> str:
    """The start and the end of a text that is too long to show."""
    end = most // 4
    return text if len(text) <= most else f"{text[: most - end - 3]}...{text[-end:]}"


def brief(message: str) -> str:
    """A message that stays readable, however long the names and values in it are."""
    if len(message) > _LONGEST_MESSAGE:
        quoted = r"""(?<!\w)('[^']*+'|"[^"]*+")"""
        message = re.sub(quoted, lambda found: clipped(found[0]), message)
    return clipped(message, _LONGEST_MESSAGE)


def counted(number: int, noun: str) -> str:
    """`1 row`, `1,200 rows`."""
    plural = noun + ("es" if noun.endswith("s") else "s")
    return f"{number:,} {noun if number == 1 else plural}"


def redacted(text: object) -> str:
    """`text` without the user information and query strings of its URLs, which hold secrets."""
    plain = re.sub(r"(?<=://)[^/\s]*@", "", str(text))
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", plain)


def conceal(value: object) -> None:
    """From now on, keep the text in these settings out of whatever `cause_of` quotes."""
    if isinstance(value, str) and len(value) >= _SHORTEST_SECRET:
        _concealed.update((value, repr(value)[1:-1]))
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            conceal(item)


def cause_of(error: object) -> str:
    """Another library's words for what went wrong, less anything that may be a credential."""
    text = redacted(error)
    for secret in sorted(_concealed, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text.strip() or type(error).__name__


def size_text(size: float) -> str:
    """A number of bytes, rounded up so that passing it back as `memory` is enough."""
    power = min(4, max(0, (int(size).bit_length() - 1) // 10))
    return f"{-(-size * 10 // 1024**power) / 10:g}{('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"
