"""Limits on an input's size, checked from its header, before anything of that size is made."""

from fkf_dask.base.errors import InputError, size_text
from fkf_dask.slicing.schemes import MOST_ROWS

MOST_COLUMNS = 100_000_000_000
MOST_NAMES = 2_000_000_000  # Even names that are not in memory are all read by each search for one.
BYTES_FOR_A_NAME = 64


def memory_limit() -> int:
    """Return the machine's memory in bytes, or the container's limit if that is lower."""
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT


def check_shape(n: int, p: int, source: object, turned: bool = False) -> None:
    """Raise `InputError` if the input `source` has more samples or features than are supported.

    It has `n` rows and `p` columns. The rows are the samples, or with `turned` the features.
    """
    if turned:
        n, p = p, n
    if n > MOST_ROWS:
        raise InputError(
            f"{source} has {n:,} samples, and the limit is {MOST_ROWS:,} rows. Screen a part of "
            "them; or if those are the features, change features_in_rows (--features-in-rows)."
        )
    if p > MOST_COLUMNS:
        raise InputError(
            f"{source} has {p:,} features, and the limit is {MOST_COLUMNS:,}. Screen it in parts."
        )


def check_fits_in_memory(size: float, what: str) -> None:
    """Raise `InputError` if `size` bytes are more than the memory of the driver's machine.

    Use it for what the driver must hold whole, whatever the budget. `what` begins the message.
    """
    if size > memory_limit():
        raise InputError(
            f"{what} needs {size_text(size)} on the driver, whose limit is "
            f"{size_text(memory_limit())}. If that size is right, use a larger machine."
        )


def check_names_fit_memory(count: int) -> None:
    """Raise `InputError` if the names of `count` features would not fit in the driver's memory."""
    check_fits_in_memory(count * BYTES_FOR_A_NAME, f"Naming {count:,} features")
