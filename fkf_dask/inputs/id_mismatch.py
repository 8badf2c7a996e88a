"""Why two sets of ids that ought to match may not. Ids are never rewritten: this only explains."""

import re
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations

_MOST_COMPARED = 5000
_CAUSES: dict[str, Callable[[str], str]] = {
    "a path before the name": lambda text: re.split(r"[/\\]", text)[-1],
    "punctuation, as when R turns '-' into '.'": lambda text: re.sub(r"[\W_]", ".", text),
    "an 'X' prefix, which R adds before a digit": lambda text: re.sub(r"^X(?=\d)", "", text),
    "letter case": str.casefold,
    "leading zeros": lambda text: re.sub(r"(?<!\d)0+(?=\d)", "", text),
}


def likely_cause(first: Sequence[str], second: Sequence[str]) -> str | None:
    """What sets apart ids that are otherwise the same, with a pair of them; or None."""
    first, second = first[:_MOST_COMPARED], second[:_MOST_COMPARED]
    for count in (1, 2):
        for causes in combinations(_CAUSES, count):

            def plain(text: str, causes: tuple[str, ...] = causes) -> str:
                return reduce(lambda text, cause: _CAUSES[cause](text), causes, text)

            known = {plain(text): text for text in second}
            pairs = [(text, known[key]) for text in first if (key := plain(text)) in known]
            if 2 * len(pairs) >= max(1, min(len(first), len(second))):
                return f"{' and '.join(causes)}: {pairs[0][0]!r} against {pairs[0][1]!r}"
    return _affix(first, second) or _affix(second, first)


def _affix(longer: Sequence[str], shorter: Sequence[str]) -> str | None:
    known = set(shorter)
    for cause, parts in (
        ("a suffix", lambda text: (text[: mark.start()] for mark in re.finditer(r"[\W_]", text))),
        (
            "a prefix",
            lambda text: (text[mark.end() :] for mark in re.finditer(r"[\W_]|^\D+", text)),
        ),
        ("a path and a suffix", lambda text: re.split(r"[/\\.]", text)),
    ):
        pairs = {part: text for text in longer for part in parts(text) if part in known}
        if 2 * len(pairs) >= max(1, min(len(longer), len(shorter))):
            part, text = next(iter(pairs.items()))
            return f"{cause}: {text!r} against {part!r}"
    return None
