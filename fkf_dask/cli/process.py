"""How the command behaves as a process: its log, its signals and its exit status."""

import gc
import json
import logging
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import click

from fkf_dask.base.errors import (
    InputError,
    ScreeningWarning,
    TransientError,
    brief,
    cause_of,
    redacted,
)
from fkf_dask.base.messages import TIME_FORMAT, logger, printable

BAD_INPUT, TRY_AGAIN, OTHER = 2, 75, 1


class _Stopped(KeyboardInterrupt):
    """A kind of KeyboardInterrupt, because that is what libraries know to let through."""


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        stamp = "" if sys.stderr.isatty() else f"{self.formatTime(record, TIME_FORMAT)} "
        level = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        return stamp + level + printable(redacted(record.getMessage()))


def _set_up_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines())
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
    warnings.simplefilter("always", ScreeningWarning)
    warnings.showwarning = lambda message, *details: logger.warning("%s", message)  # type: ignore[assignment]
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]


@contextmanager
def heavy_imports() -> Iterator[None]:
    """Modules live as long as the process, so looking for garbage among them only costs time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def run_process(command: Callable[[], Any], wants_json: bool) -> NoReturn:
    """Run `command`, which may return a summary, and exit with the status that fits."""
    received: list[int] = []

    def stop(number: int, frame: Any) -> None:
        if received:  # A second signal does not wait for the cleaning up.
            os._exit(128 + number)
        received.append(number)
        raise _Stopped

    _set_up_logging()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
            signal.signal(number, stop)
    try:
        summary, status = command(), 0
        sys.stdout.flush()
    except BaseException as error:
        if isinstance(error, SystemExit) and not error.code:  # Shell completion.
            raise
        if isinstance(error, BrokenPipeError | SystemExit):  # As with `| head`; click exits on it.
            os._exit(128 + 13)
        status, message = _outcome(error, received)
        logger.error("%s", message)
        summary = {"status": "stopped" if received else "failed", "error": redacted(message)}
    if wants_json and isinstance(summary, dict):
        print(json.dumps(summary | {"exit_status": status}), flush=True)
    if received:
        os._exit(status)  # Everything is cleaned up; do not wait for threads still on a block.
    sys.exit(status)


def _outcome(error: BaseException, received: list[int]) -> tuple[int, str]:
    if received:
        return 128 + received[0], f"Stopped by {signal.Signals(received[0]).name}."
    if os.environ.get("FKF_DASK_DEBUG"):
        print(cause_of("".join(traceback.format_exception(error))), file=sys.stderr)
    if isinstance(error, click.ClickException):
        return BAD_INPUT, f"{error.format_message()} See --help."
    if isinstance(error, InputError | TransientError):
        return BAD_INPUT if isinstance(error, InputError) else TRY_AGAIN, str(error)
    if isinstance(error, MemoryError):
        return OTHER, "Out of memory. Lower --memory, or use a larger machine."
    cause = brief(cause_of(error))
    return OTHER, f"Unexpected {type(error).__name__}: {cause}. Set FKF_DASK_DEBUG=1 for details."
