"""Limits on an input's size, checked from its header, before anything of that size is made."""

from fkf_dask.base.errors import InputError, size_text
from fkf_dask.slicing.schemes import MOST_ROWS

MOST_COLUMNS = 100_000_000_000
MOST_NAMES = 2_000_000_000  # Even where they are not held, each search for one reads them all.
BYTES_FOR_A_NAME = 64


def memory_limit() -> int:
    """The machine's memory, or the container's limit if that is lower."""
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT


def check_shape(n: int, p: int, source: object, turned: bool = False) -> None:
    """`n` rows of `p` columns, which are samples and features unless they are to be `turned`."""
    n, p = (p, n) if turned else (n, p)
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
    """For what the driver must hold whole, whatever the budget."""
    if size > memory_limit():
        raise InputError(
            f"{what} needs {size_text(size)} on the driver, whose limit is "
            f"{size_text(memory_limit())}. If that size is right, use a larger machine."
        )


def check_names_held(count: int) -> None:
    check_fits_in_memory(count * BYTES_FOR_A_NAME, f"Naming {count:,} features")
