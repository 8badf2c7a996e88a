"""The errors and the warning that the package raises, and helpers to word their messages."""

import difflib
import importlib
import re
from collections.abc import Iterable, Mapping
from itertools import islice
from types import ModuleType

# These three are in characters.
_LONGEST_MESSAGE = 2000
_LONGEST_NAME = 200
_SHORTEST_SECRET = 5
_MOST_NAMES_COMPARED = 100_000  # In the search for a name to suggest.
_SIZE_UNITS = ("B", "KiB", "MiB", "GiB", "TiB")
_secrets: set[str] = set()  # What `conceal` has registered.


class InputError(ValueError):
    """The error raised when the data or the options are wrong, so that trying again will not help.

    It is a `ValueError`. The command exits with status 2 for it.

    Parameters
    ----------
    *arguments : object
        As for any exception: usually one message. Text over 2,000 characters is shortened.

    See Also
    --------
    TransientError : A failure that a retry may fix.
    """

    __module__ = "fkf_dask"

    def __init__(self, *arguments: object) -> None:
        shortened = (brief(item) if isinstance(item, str) else item for item in arguments)
        super().__init__(*shortened)


class TransientError(RuntimeError):
    """The error raised when the cluster or the storage fails, so that trying again may help.

    It is a `RuntimeError`. The command exits with status 75 for it.

    See Also
    --------
    InputError : A fault in the data or the options, which no retry fixes.
    """

    __module__ = "fkf_dask"


class ScreeningWarning(UserWarning):
    """The warning issued when something about the data deserves a look, but the run can go on.

    It is a `UserWarning`, so Python's `warnings` filters can silence it or make it an error.
    """

    __module__ = "fkf_dask"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import and return an optional dependency, or raise `InputError` saying how to install it.

    `extra` is the pip extra that provides the module. `purpose`, what needs it, begins the message.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}: pip install 'fkf-dask[{extra}]' "
            f"(in a clone: pip install '.[{extra}]')."
        ) from error


def suggestion(word: str, known: Iterable[object]) -> str:
    """Return a "Did you mean ...?" sentence with the name in `known` that is nearest to `word`.

    Case is ignored. If no name is close, the sentence lists the first few instead.
    """
    names = [clipped(str(name)) for name in islice(known, _MOST_NAMES_COMPARED)]
    by_folded = {name.casefold(): name for name in reversed(names)}  # The first spelling wins.
    if nearest := difflib.get_close_matches(clipped(word).casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from {listed(names)}." if names else "There are none to choose from."


def listed(items: Iterable[object], most: int = 8) -> str:
    """Return the first `most` items, quoted and joined by commas, with "..." if there are more."""
    shown = [repr(clipped(str(item))) for item in islice(items, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def clipped(text: str, most: int = _LONGEST_NAME) -> str:
    """Shorten a text to at most `most` characters, by replacing its middle with "..."."""
    if len(text) <= most:
        return text
    tail = most // 4
    head = most - tail - len("...")
    return f"{text[:head]}...{text[-tail:]}"


def brief(message: str) -> str:
    """Shorten a message to at most 2,000 characters, by clipping its quoted values first.

    So it stays readable, however long the names and values in it are.
    """
    if len(message) > _LONGEST_MESSAGE:
        quoted = r"""(?<!\w)('[^']*+'|"[^"]*+")"""
        message = re.sub(quoted, lambda match: clipped(match[0]), message)
    return clipped(message, _LONGEST_MESSAGE)


def counted(number: int, noun: str) -> str:
    """Return a number followed by a noun in the singular or plural, as `1 row` or `1,200 rows`."""
    plural = noun + ("es" if noun.endswith("s") else "s")
    return f"{number:,} {noun if number == 1 else plural}"


def redacted(text: object) -> str:
    """Return `text` without its URLs' user information and query strings, which may be secret."""
    without_users = re.sub(r"(?<=://)[^/\s]*@", "", str(text))
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", without_users)


def conceal(value: object) -> None:
    """Register the strings in `value` as secrets, to be masked in the errors quoted from now on.

    `value` is a string, or nested mappings, lists and tuples such as storage options. Keys, and
    strings of under five characters, are not registered. `cause_of` does the masking.
    """
    if isinstance(value, str) and len(value) >= _SHORTEST_SECRET:
        _secrets.update((value, repr(value)[1:-1]))
    elif isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        for item in items:
            conceal(item)


def cause_of(error: object) -> str:
    """Return the message of another library's error, without anything that may be a credential.

    If the message is empty, return the name of the error's class.
    """
    text = redacted(error)
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text.strip() or type(error).__name__


def size_text(size: float) -> str:
    """Format a number of bytes for a message, such as `1.5GiB`.

    It is rounded up to a tenth of the unit, so that passing it back as `memory` is enough.
    """
    power = max(0, (int(size).bit_length() - 1) // 10)
    power = min(len(_SIZE_UNITS) - 1, power)
    tenths = -(-size * 10 // 1024**power)
    return f"{tenths / 10:g}{_SIZE_UNITS[power]}"
