"""Guess why two sets of sample ids that ought to match do not, for use in a message.

Ids are never rewritten: this only explains.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations

_MOST_COMPARED = 5000  # Ids from each side.
#: Each way in which ids may differ, and a function that removes that difference from an id.
_NORMALISERS: dict[str, Callable[[str], str]] = {
    "a path before the name": lambda text: re.split(r"[/\\]", text)[-1],
    "punctuation, as when R turns '-' into '.'": lambda text: re.sub(r"[\W_]", ".", text),
    "an 'X' prefix, which R adds before a digit": lambda text: re.sub(r"^X(?=\d)", "", text),
    "letter case": str.casefold,
    "leading zeros": lambda text: re.sub(r"(?<!\d)0+(?=\d)", "", text),
}
#: Each thing that may have been added to an id, and a function that gives what the id may be
#: without it.
_STEMS: dict[str, Callable[[str], Iterable[str]]] = {
    "a suffix": lambda text: (text[: cut.start()] for cut in re.finditer(r"[\W_]", text)),
    "a prefix": lambda text: (text[cut.end() :] for cut in re.finditer(r"[\W_]|^\D+", text)),
    "a path and a suffix": lambda text: re.split(r"[/\\.]", text),
}


def likely_cause(first: Sequence[str], second: Sequence[str]) -> str | None:
    """Return a phrase that says how two lists of ids differ in spelling, with an example pair.

    An example is "letter case: 'S1' against 's1'". Return None unless a known difference, or two
    together, account for at least half of the shorter list.
    """
    first = first[:_MOST_COMPARED]
    second = second[:_MOST_COMPARED]
    for n_causes in (1, 2):
        for causes in combinations(_NORMALISERS, n_causes):
            originals = {_normalise(text, causes): text for text in second}
            pairs = []
            for text in first:
                normalised = _normalise(text, causes)
                if normalised in originals:
                    pairs.append((text, originals[normalised]))
            if _covers_half(len(pairs), first, second):
                first_id, second_id = pairs[0]
                return f"{' and '.join(causes)}: {first_id!r} against {second_id!r}"
    return _describe_affix(first, second) or _describe_affix(second, first)


def _normalise(text: str, causes: Iterable[str]) -> str:
    """Return an id without the named differences of spelling, such as "letter case"."""
    for cause in causes:
        text = _NORMALISERS[cause](text)
    return text


def _covers_half(n_pairs: int, first: Sequence[str], second: Sequence[str]) -> bool:
    """Return whether `n_pairs` is at least one, and at least half the shorter list's length."""
    return 2 * n_pairs >= max(1, min(len(first), len(second)))


def _describe_affix(long_ids: Sequence[str], short_ids: Sequence[str]) -> str | None:
    """Return a phrase, with an example, if `long_ids` are `short_ids` plus a prefix or a suffix.

    Return None unless that accounts for at least half of the shorter list.
    """
    known = set(short_ids)
    for cause, stems_of in _STEMS.items():
        pairs = {stem: text for text in long_ids for stem in stems_of(text) if stem in known}
        if _covers_half(len(pairs), long_ids, short_ids):
            stem, text = next(iter(pairs.items()))
            return f"{cause}: {text!r} against {stem!r}"
    return None
