"""What a run tells its user as it goes: warnings, notes and progress."""

import logging
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import FrameType

from fkf_dask.base.errors import ScreeningWarning, brief

logger = logging.getLogger("fkf_dask")
TIME_FORMAT = "%Y-%m-%dT%H:%M:%S%z"
_SECONDS_BETWEEN_LINES = 10


@dataclass
class Messages:
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    deferred: bool = False

    def release(self) -> None:
        """Say what was `deferred_messages`."""
        for message in self.notes:
            note(message)
        for message in self.warnings:
            warn(message)


_recording: ContextVar[Messages | None] = ContextVar("messages", default=None)


@contextmanager
def recorded() -> Iterator[Messages]:
    """Collect messages for the result, leaving the process's warning filters alone."""
    messages = _recording.get() or Messages()
    token = _recording.set(messages)
    try:
        yield messages
    finally:
        _recording.reset(token)


@contextmanager
def deferred_messages() -> Iterator[Messages]:
    """Keep the messages of an attempt, to be released only if it is the one that counts."""
    token = _recording.set(messages := Messages(deferred=True))
    try:
        yield messages
    finally:
        _recording.reset(token)


def note(message: str) -> None:
    """Log a choice that was made for the user."""
    message = brief(message)
    if messages := _recording.get():
        messages.notes.append(message)
    if not (messages and messages.deferred):
        logger.info(message)


def warn(message: str) -> None:
    """Issue a `ScreeningWarning` from the user's own line."""
    message = brief(message)
    if messages := _recording.get():
        messages.warnings.append(message)
    if messages and messages.deferred:
        return
    frame: FrameType | None = sys._getframe()
    level, package = 1, os.path.dirname(os.path.dirname(__file__)) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ScreeningWarning, stacklevel=level)


@contextmanager
def progress(label: str, total: int, unit: str, shown: bool) -> Iterator[Callable[[int], object]]:
    """Yield a function to call with each amount done: a bar on a terminal, else timed lines."""
    if not shown:
        yield lambda amount: None
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        from tqdm import tqdm

        with tqdm(desc=label, total=total, unit=f" {unit}", unit_scale=True, leave=False) as bar:
            yield bar.update
    else:
        done, last = 0, time.monotonic()

        def advance(amount: int) -> None:
            nonlocal done, last
            done += amount
            if time.monotonic() - last >= _SECONDS_BETWEEN_LINES or (amount and done == total):
                last = time.monotonic()
                line = f"{time.strftime(TIME_FORMAT)} {label}: {done:,} of {total:,} {unit}"
                print(line, file=sys.stderr, flush=True)

        yield advance


def printable(text: str) -> str:
    """`text` with its control characters spelled out, so that it cannot steer a terminal."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    )
