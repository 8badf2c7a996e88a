"""What every saved result holds, whatever its kind: the record of its run, and its slicing."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fkf_dask.slicing.extra_terms import Term
from fkf_dask.slicing.schemes import ROW_ARRAYS, Slicing

#: The attributes of a result that record its run. They are keys of a saved result's header.
DETAILS = ("options", "versions", "run", "warnings", "notes")


def slicing_arrays(slicing: Slicing) -> dict[str, np.ndarray]:
    """Return the arrays that a store keeps of a slicing, each with a value for every row."""
    arrays = {name: getattr(slicing, name) for name in ("cells", *ROW_ARRAYS)}
    return {name: values for name, values in arrays.items() if values is not None}


def least_version(slicing: Slicing) -> int:
    """Return the first version of a saved result that can hold this slicing."""
    return 5 if len(slicing_arrays(slicing)) > 1 else 1


def slicing_header(slicing: Slicing) -> dict[str, Any]:
    """Return what a store's header keeps of a slicing. The rest are its `slicing_arrays`."""
    header = {key: getattr(slicing, key) for key in ("response_type", "sizes", "cuts", "classes")}
    optional = {"sliced_as_is": slicing.sliced_as_is, "extra_terms": slicing.extra_terms}
    return header | {key: value for key, value in optional.items() if value}


def read_terms(stored: Sequence[Sequence[Any]]) -> tuple[Term, ...]:
    """Return a slicing's `extra_terms` from the lists that a header holds."""
    return tuple((kind, place, number) for kind, place, number in stored)


def read_slicing(header: dict[str, Any], read: Callable[[str], Any]) -> Slicing:
    """Rebuild a slicing from its `slicing_header` and its arrays, and check that they agree.

    `read` returns an array by its name, or None if there is none.
    """
    slicing = Slicing(
        response_type=header["response_type"],
        sizes=tuple(map(tuple, header["sizes"])),
        cuts=header["cuts"] and tuple(map(tuple, header["cuts"])),
        classes=header["classes"] and tuple(header["classes"]),
        cells=read("cells"),
        **{name: read(name) for name in ROW_ARRAYS},
        sliced_as_is=header.get("sliced_as_is", False),
        extra_terms=read_terms(header.get("extra_terms", ())),
    )
    lengths = set(map(len, slicing_arrays(slicing).values()))
    if len(lengths) > 1 or (len(slicing.cells) and not _sizes_match_cells(slicing)):
        raise ValueError("its slices do not fit its rows")
    return slicing


def _sizes_match_cells(slicing: Slicing) -> bool:
    """Return whether the slices' sizes are those that the rows' cells give.

    The kernels trust a slicing, and a loaded one may be given to them.
    """
    borders = np.unique(np.concatenate([np.cumsum((0, *sizes)) for sizes in slicing.sizes]))
    counts = np.unique(slicing.cells[slicing.used], return_counts=True)
    if min(map(min, slicing.sizes)) <= 0 or len(set(map(sum, slicing.sizes))) != 1:
        return False
    return np.array_equal(counts, (np.arange(len(borders) - 1), np.diff(borders)))
