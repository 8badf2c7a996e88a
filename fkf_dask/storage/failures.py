"""Turn errors of storage and format libraries into `InputError` or `TransientError`, and retry."""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import TypeVar

from fkf_dask.base.errors import InputError, TransientError, cause_of

T = TypeVar("T")
PAUSES = (0.2, 0.8, 2.0)  # The seconds to wait before each retry.
_NETWORK_PACKAGES = ("botocore", "aiobotocore", "aiohttp", "urllib3")
_PERMANENT_ERRNOS = (errno.EROFS, errno.ENAMETOOLONG, errno.ELOOP)
_RETRY_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_DENIED_STATUSES = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)


class Absent(InputError):
    """The error for a path or URL at which nothing exists."""


class Denied(InputError):
    """The error for a path or URL that the user has no permission to access."""


def _package_of(error: BaseException | None) -> str:
    """Return the name of the top-level package that defines an error's class."""
    return type(error).__module__.partition(".")[0]


def _unwrap_http_error(error: BaseException) -> BaseException:
    """Return the built-in error that matches an HTTP failure's status, or any other error as it is.

    fsspec reports every HTTP failure as a missing file, even a 503, so its cause is used instead.
    """
    cause = error.__cause__
    if isinstance(error, FileNotFoundError) and cause is not None:
        hides_cause = _package_of(cause) == "aiohttp" or isinstance(cause, TimeoutError | TypeError)
        if hides_cause:
            error = cause
    status = getattr(error, "status", None) if _package_of(error) == "aiohttp" else None
    if status is None:
        return error
    if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _RETRY_STATUSES:
        return ConnectionError(f"the server answers {status}")
    error_type = PermissionError if status in _DENIED_STATUSES else FileNotFoundError
    return error_type(f"status {status}")


def _is_transient(error: BaseException) -> bool:
    """Return whether an error, or its cause, is a storage or network fault that a retry may fix."""
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return error.errno not in _PERMANENT_ERRNOS
    if _package_of(error) in _NETWORK_PACKAGES:
        return "Credentials" not in type(error).__name__ and not isinstance(error, ValueError)
    cause = error.__cause__
    return isinstance(error, ConnectionError | TimeoutError) or bool(cause and _is_transient(cause))


def _translate(error: BaseException, prefix: str, action: str) -> Exception:
    """Return the `InputError` or `TransientError` to raise in place of another library's error.

    The message starts with `prefix`, and gives the cause and a remedy. `action` is what failed,
    such as "read" or "write".
    """
    cause = cause_of(error)
    if isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError):
        return Absent(f"{prefix}: no such file ({cause}). Check the path.")
    if isinstance(error, ModuleNotFoundError):  # On a worker, as the driver checks its imports.
        return InputError(f"{prefix}: {cause}. Install the same extras on workers.")
    if isinstance(error, PermissionError):
        return Denied(
            f"{prefix}: permission denied. Check its permissions, your credentials and "
            "storage_options, and that no signature has expired. S3 also answers so for an absent "
            "object, unless you may list the bucket."
        )
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return TransientError(f"{prefix}: the disk is full. Free some space.")
    if _is_transient(error) and not isinstance(error, FileExistsError):
        return TransientError(f"{prefix}: {cause}. The storage may recover; try again.")
    if "unexpected keyword" in cause or "Credentials" in type(error).__name__:
        return InputError(f"{prefix}: {cause}. Check your credentials and storage_options.")
    if action == "read":
        remedy = "It is damaged or in another format; restore it or write it again."
    else:
        remedy = "Choose another place."
    return InputError(f"{prefix}: {cause}. {remedy}")


def _reveals_secrets(error: BaseException | None) -> bool:
    """Return whether the text of an error, or of one chained to it, may contain a credential."""
    if error is None:
        return False
    unredacted = str(error).strip() or type(error).__name__
    return cause_of(error) != unredacted or _reveals_secrets(error.__cause__ or error.__context__)


@contextmanager
def translate_errors(where: object, action: str = "read") -> Iterator[None]:
    """Re-raise other libraries' errors in the `with` block as `InputError` or `TransientError`.

    The message begins "Cannot {action} {where}". `MemoryError` and warnings pass unchanged.
    """
    try:
        yield
    except (InputError, TransientError, MemoryError, Warning):
        raise
    except Exception as error:
        translated = _translate(_unwrap_http_error(error), f"Cannot {action} {where}", action)
        # Tracebacks get logged too, so an error that shows a credential is left out of the chain.
        raise translated from (None if _reveals_secrets(error) else error)


def with_retries(attempt: Callable[[], T], where: object, action: str = "read") -> T:
    """Return `attempt()`, retrying a few times after a pause if the storage fails transiently.

    Errors are raised as `InputError` or `TransientError`, and begin "Cannot {action} {where}".
    """
    for pause in PAUSES:
        try:
            with translate_errors(where, action):
                return attempt()
        except TransientError:
            time.sleep(pause)
    with translate_errors(where, action):
        return attempt()
