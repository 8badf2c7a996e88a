"""Warnings and notes about single targets, in a run that may have thousands of them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fkf_dask.base.errors import listed
from fkf_dask.base.messages import Messages, deferred_messages, note, warn


class PerTargetMessages:
    """Collects each target's warnings and notes, and emits each distinct one once.

    Parameters
    ----------
    keys : sequence
        The targets' names.
    earlier : Messages
        What the run has said so far, which concerns every target.
    """

    def __init__(self, keys: Sequence[Any], earlier: Messages) -> None:
        self._keys = keys
        self._earlier = Messages(list(earlier.warnings), list(earlier.notes))
        self._by_target: dict[int, Messages] = {}
        #: By the function that emits it and by topic: each target's message.
        self._waiting: dict[tuple[Callable[[str], None], str], dict[int, str]] = {}

    @contextmanager
    def about(self, index: int) -> Iterator[None]:
        """Take all that is said inside this context as being about one target."""
        with deferred_messages() as messages:
            yield
        for message in messages.notes:
            self.note(index, message)
        for message in messages.warnings:
            self.warn(index, message)

    def note(self, index: int, message: str) -> None:
        """Keep a note about one target."""
        self._by_target.setdefault(index, Messages()).notes.append(message)
        self._waiting.setdefault((note, message), {})[index] = message

    def warn(self, index: int, message: str, topic: str | None = None) -> None:
        """Keep a warning about one target. Of those on one `topic`, only the first is emitted."""
        self._by_target.setdefault(index, Messages()).warnings.append(message)
        self._waiting.setdefault((warn, topic or message), {})[index] = message

    def flush(self) -> None:
        """Emit the waiting messages, each with the names of its targets unless it concerns all."""
        waiting, self._waiting = self._waiting, {}
        for (emit, _), messages in waiting.items():
            first = next(iter(messages.values()))
            same = [self._keys[index] for index, text in messages.items() if text == first]
            others = [self._keys[index] for index, text in messages.items() if text != first]
            prefix = "" if len(same) == len(self._keys) else f"For {listed(same)}: "
            suffix = f" The like holds for {listed(others)}." if others else ""
            emit(f"{prefix}{first}{suffix}")

    def of(self, index: int) -> Messages:
        """Return the messages that one target would have drawn if it had been screened alone."""
        messages = self._by_target.get(index, Messages())
        return Messages(
            self._earlier.warnings + messages.warnings, self._earlier.notes + messages.notes
        )
