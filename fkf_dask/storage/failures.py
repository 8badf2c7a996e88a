"""Whatever storage and format libraries raise, as one of our two errors; and second attempts."""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from fkf_dask.base.errors import InputError, TransientError, cause_of

T = TypeVar("T")
PAUSES = (0.2, 0.8, 2.0)
_NETWORK_PACKAGES = ("botocore", "aiobotocore", "aiohttp", "urllib3")
_LASTING = (errno.EROFS, errno.ENAMETOOLONG, errno.ELOOP)


class Absent(InputError):
    """Nothing is at that path or URL."""


class Denied(InputError):
    """The storage refuses this user."""


def _package(error: BaseException | None) -> str:
    return type(error).__module__.partition(".")[0]


def _plainly(error: BaseException) -> BaseException:
    """What an HTTP failure means. fsspec calls each one a missing file, even a 503."""
    cause = error.__cause__
    if cause is not None and isinstance(error, FileNotFoundError):
        hidden = _package(cause) == "aiohttp" or isinstance(cause, TimeoutError | TypeError)
        error = cause if hidden else error
    status = getattr(error, "status", None) if _package(error) == "aiohttp" else None
    if status is None:
        return error
    if status >= 500 or status in (408, 429):
        return ConnectionError(f"the server answers {status}")
    return (PermissionError if status in (401, 403) else FileNotFoundError)(f"status {status}")


def _may_pass(error: BaseException) -> bool:
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return error.errno not in _LASTING
    if _package(error) in _NETWORK_PACKAGES:
        return "Credentials" not in type(error).__name__ and not isinstance(error, ValueError)
    cause = error.__cause__
    return isinstance(error, ConnectionError | TimeoutError) or bool(cause and _may_pass(cause))


def _ours(error: BaseException, start: str, action: str) -> Exception:
    cause = cause_of(error)
    if isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError):
        return Absent(f"{start}: no such file ({cause}). Check the path.")
    if isinstance(error, ModuleNotFoundError):  # The driver has checked its own.
        return InputError(f"{start}: {cause}. Install the same extras on workers.")
    if isinstance(error, PermissionError):
        return Denied(
            f"{start}: permission denied. Check its permissions, your credentials and "
            "storage_options, and that no signature has expired. S3 also answers so for an absent "
            "object, unless you may list the bucket."
        )
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return TransientError(f"{start}: the disk is full. Free some space.")
    if _may_pass(error) and not isinstance(error, FileExistsError):
        return TransientError(f"{start}: {cause}. The storage may recover; try again.")
    if "unexpected keyword" in cause or "Credentials" in type(error).__name__:
        return InputError(f"{start}: {cause}. Check your credentials and storage_options.")
    remedy = "It is damaged or in another format; restore it or write it again."
    return InputError(
        f"{start}: {cause}. {remedy if action == 'read' else 'Choose another place.'}"
    )


def _tells_secrets(error: BaseException | None) -> bool:
    return error is not None and (
        cause_of(error) != (str(error).strip() or type(error).__name__)
        or _tells_secrets(error.__cause__ or error.__context__)
    )


@contextmanager
def translate_errors(where: object, action: str = "read") -> Iterator[None]:
    try:
        yield
    except (InputError, TransientError, MemoryError, Warning):
        raise
    except Exception as error:
        ours = _ours(_plainly(error), f"Cannot {action} {where}", action)
        raise ours from (None if _tells_secrets(error) else error)  # A traceback gets logged too.


def with_retries(attempt: Callable[[], T], where: object, action: str = "read") -> T:
    """Call `attempt`, and again after a pause if the storage fails in a way that may pass."""
    for pause in PAUSES:
        try:
            with translate_errors(where, action):
                return attempt()
        except TransientError:
            time.sleep(pause)
    with translate_errors(where, action):
        return attempt()
