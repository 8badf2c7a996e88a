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
from typing import Any

from fkf_dask.base.errors import ScreeningWarning, brief

logger = logging.getLogger("fkf_dask")
TIME_FORMAT = "%Y-%m-%dT%H:%M:%S%z"
_SECONDS_BETWEEN_LINES = 10


@dataclass
class Messages:
    """The warnings and notes collected during a run, or during one attempt at a step of it."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    deferred: bool = False  # Whether they are only collected, and not shown until `release`.

    def release(self) -> None:
        """Log the notes and issue the warnings that `deferred_messages` has withheld."""
        for message in self.notes:
            note(message)
        for message in self.warnings:
            warn(message)


_recording: ContextVar[Messages | None] = ContextVar("messages", default=None)


@contextmanager
def recorded() -> Iterator[Messages]:
    """Yield a `Messages` that records the notes and warnings of the `with` block, for the result.

    They are still shown, and the process's warning filters are left alone. Inside another such
    block, or inside `deferred_messages`, the outer block's `Messages` is used.
    """
    messages = _recording.get() or Messages()
    token = _recording.set(messages)
    try:
        yield messages
    finally:
        _recording.reset(token)


@contextmanager
def deferred_messages() -> Iterator[Messages]:
    """Yield a `Messages` that collects the `with` block's notes and warnings without showing them.

    Use it for an attempt that may be thrown away, and call `release` if the attempt is kept.
    """
    messages = Messages(deferred=True)
    token = _recording.set(messages)
    try:
        yield messages
    finally:
        _recording.reset(token)


def note(message: str) -> None:
    """Log a choice that was made for the user, and add it to any notes being recorded."""
    message = brief(message)
    if messages := _recording.get():
        messages.notes.append(message)
    if not (messages and messages.deferred):
        logger.info(message)


def warn(message: str) -> None:
    """Issue a `ScreeningWarning`, and add it to any warnings being recorded.

    The warning points to the user's line of code: the nearest caller outside this package.
    """
    message = brief(message)
    if messages := _recording.get():
        messages.warnings.append(message)
    if messages and messages.deferred:
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    package_folder = os.path.dirname(os.path.dirname(__file__)) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith(package_folder):
        frame = frame.f_back
        level += 1
    warnings.warn(message, ScreeningWarning, stacklevel=level)


@contextmanager
def progress(label: str, total: int, unit: str, shown: bool) -> Iterator[Callable[[int], object]]:
    """Show progress towards `total`, and yield a function to call with each further amount done.

    A terminal or a notebook gets a bar. Otherwise a line with the time goes to standard error, at
    most every ten seconds and at the end. Nothing appears unless `shown` is true.
    """
    if not shown:
        yield lambda amount: None
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        from tqdm import tqdm

        # A notebook shows standard error on red, and keeps that band once the bar has gone.
        stream = sys.stderr if sys.stderr.isatty() else sys.stdout
        style: dict[str, Any] = {
            "unit": f" {unit}",
            "unit_scale": True,
            "leave": False,
            "file": stream,
        }
        with tqdm(desc=label, total=total, **style) as bar:
            yield bar.update
    else:
        done = 0
        last_printed = time.monotonic()

        def advance(amount: int) -> None:
            nonlocal done, last_printed
            done += amount
            just_finished = amount and done == total
            if time.monotonic() - last_printed >= _SECONDS_BETWEEN_LINES or just_finished:
                last_printed = time.monotonic()
                line = f"{time.strftime(TIME_FORMAT)} {label}: {done:,} of {total:,} {unit}"
                print(line, file=sys.stderr, flush=True)

        yield advance


def printable(text: str) -> str:
    """Return `text` with its control characters escaped, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
