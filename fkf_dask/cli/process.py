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
from datetime import UTC, datetime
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
from fkf_dask.base.version import __version__

# Exit statuses.
BAD_INPUT = 2
TOO_DIFFERENT = 3
TRY_AGAIN = 75
OTHER = 1
_SIGNALLED = 128  # Plus the signal's number, as in a shell.
_SIGPIPE = 13  # Not in `signal` on Windows.


class _Stopped(KeyboardInterrupt):
    """Raised in the main thread when a signal asks the command to stop.

    It is a kind of KeyboardInterrupt, because that is what libraries know to let through.
    """


class _LogFormatter(logging.Formatter):
    """Formats a log message for standard error, with secrets and control characters made safe.

    It adds the time unless the stream is a terminal, and the level to a warning or an error.
    """

    def format(self, record: logging.LogRecord) -> str:
        stamp = "" if sys.stderr.isatty() else f"{self.formatTime(record, TIME_FORMAT)} "
        level = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        return stamp + level + printable(redacted(record.getMessage()))


def _set_up_logging() -> None:
    """Send the package's log and all Python warnings to standard error.

    Also make both output streams escape the characters that they cannot encode.
    """
    handler = logging.StreamHandler()
    handler.setFormatter(_LogFormatter())
    logger.handlers = [handler]
    logger.propagate = False
    logger.setLevel(logging.INFO)
    warnings.simplefilter("always", ScreeningWarning)
    warnings.showwarning = lambda message, *details: logger.warning("%s", message)  # type: ignore[assignment]
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]


@contextmanager
def heavy_imports() -> Iterator[None]:
    """Pause garbage collection while large modules are imported, and exempt them from it after.

    Modules live as long as the process, so looking for garbage among them only costs time.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def run_process(command: Callable[[], Any], wants_json: bool) -> NoReturn:
    """Run `command` as the whole process: handle signals, log any error, and exit with a status.

    `command` may return a summary as a dictionary, which may have an `exit_status`. With
    `wants_json`, that or a summary of the failure is printed as JSON.
    """
    signals_received: list[int] = []

    def stop(number: int, frame: Any) -> None:
        if signals_received:  # A second signal does not wait for the cleaning up.
            os._exit(_SIGNALLED + number)
        signals_received.append(number)
        raise _Stopped

    _set_up_logging()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        # Under nohup, SIGHUP is ignored, and stays so.
        if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
            signal.signal(number, stop)
    try:
        summary = command()
        status = summary.get("exit_status", 0) if isinstance(summary, dict) else 0
        sys.stdout.flush()
    except BaseException as error:
        if isinstance(error, SystemExit) and not error.code:  # Shell completion.
            raise
        if isinstance(error, BrokenPipeError | SystemExit):  # As with `| head`; click exits on it.
            os._exit(_SIGNALLED + _SIGPIPE)
        status, message = _describe_failure(error, signals_received)
        logger.error("%s", message)
        outcome = "stopped" if signals_received else "failed"
        summary = {"status": outcome, "error": redacted(message)}
    if wants_json and isinstance(summary, dict):
        now = datetime.now(UTC).isoformat(timespec="seconds")
        stamp = {"exit_status": status, "version": __version__, "time": now}
        print(json.dumps(summary | stamp), flush=True)
    if signals_received:
        os._exit(status)  # Everything is cleaned up; do not wait for threads still on a block.
    sys.exit(status)


def _describe_failure(error: BaseException, signals_received: list[int]) -> tuple[int, str]:
    """Return the exit status and the message for a command that ended in `error`.

    If a signal was received, it counts as the cause. Otherwise FKF_DASK_DEBUG prints the traceback.
    """
    if signals_received:
        number = signals_received[0]
        return _SIGNALLED + number, f"Stopped by {signal.Signals(number).name}."
    if os.environ.get("FKF_DASK_DEBUG"):
        print(cause_of("".join(traceback.format_exception(error))), file=sys.stderr)
    if isinstance(error, click.ClickException):
        return BAD_INPUT, f"{error.format_message()} See --help."
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, TransientError):
        return TRY_AGAIN, str(error)
    if isinstance(error, MemoryError):
        return OTHER, "Out of memory. Lower --memory, or use a larger machine."
    cause = brief(cause_of(error))
    return OTHER, f"Unexpected {type(error).__name__}: {cause}. Set FKF_DASK_DEBUG=1 for details."
