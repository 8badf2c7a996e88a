"""The features' names: an array of strings, or `LazyNames` if they are too many to keep in memory.

A *band* is a run of consecutive names that is small enough to read at once.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fkf_dask.data.limits import check_names_fit_memory

TEXT = np.dtypes.StringDType()
BAND = 2**17  # The names in a band, where the source does not decide that.


def as_names(labels: Iterable[Any]) -> np.ndarray:
    """Convert labels of any type to a NumPy array of strings. Bytes are decoded as UTF-8."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "UTiu":
        return labels.astype(TEXT, copy=False)
    texts = list(labels)
    if set(map(type, texts)) != {str}:
        texts = [
            label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)
            for label in texts
        ]
    return np.array(texts, TEXT)


def extend_names(names: np.ndarray, more: Iterable[Any]) -> None:
    """Append the labels `more` to the array of strings `names`, resizing it in place.

    So millions of names are never in memory twice, or as Python's strings. No view of the array
    may exist.
    """
    start = len(names)
    more = as_names(more)
    check_names_fit_memory(start + len(more))
    names.resize(start + len(more), refcheck=False)
    names[start:] = more


def joined_names(parts: Iterable[Iterable[Any]]) -> np.ndarray:
    """Concatenate batches of labels into one array of strings, taking one batch at a time."""
    names = np.empty(0, TEXT)
    for part in parts:
        extend_names(names, part)
    return names


@dataclass(frozen=True)
class LazyNames:
    """A sequence of feature names that is not kept in memory, but read again whenever it is needed.

    Like an array of names, it has a length, can be iterated, and takes an array of positions as an
    index.
    """

    count: int
    #: Reads all the names in order, in batches of a bounded size.
    bands: Callable[[], Iterable[Any]]
    #: Reads the names at a few positions, if there is a quicker way than through `bands`.
    lookup: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def by_position(cls, count: int, lookup: Callable[[np.ndarray], np.ndarray]) -> "LazyNames":
        """Return `count` lazy names, given a function that maps an array of positions to names."""
        starts = range(0, count, BAND)

        def bands() -> Iterator[np.ndarray]:
            for start in starts:
                yield lookup(np.arange(start, min(count, start + BAND)))

        return cls(count, bands, lookup)

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[str]:
        return (name for _, band in bands_of(self) for name in band.tolist())

    def __getitem__(self, positions: np.ndarray) -> np.ndarray:
        if not len(positions):
            return as_names([])
        if self.lookup is not None:
            return self.lookup(positions)
        names = np.empty(len(positions), TEXT)
        last = positions.max()
        for start, band in bands_of(self):
            inside = (positions >= start) & (positions < start + len(band))
            names[inside] = band[positions[inside] - start]
            if start + len(band) > last:
                break
        return names


Names = np.ndarray | LazyNames


def load_names(names: Names) -> np.ndarray:
    """Return all the names as an array in memory, reading them first if they are lazy."""
    if isinstance(names, np.ndarray):
        return names
    check_names_fit_memory(len(names))
    return joined_names(names.bands())


def bands_of(names: Names) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the names in batches, as pairs of a batch's first position and its array of names.

    Names that are in memory make a single batch.
    """
    bands = [names] if isinstance(names, np.ndarray) else map(as_names, names.bands())
    start = 0
    for band in bands:
        yield start, band
        start += len(band)


def positions_where(names: Names, test: Callable[[np.ndarray], Any]) -> np.ndarray:
    """Return the positions of the names that pass `test`, which maps an array of them to a mask."""
    matches = [start + np.flatnonzero(test(band)) for start, band in bands_of(names)]
    return np.concatenate([np.empty(0, np.intp), *matches])


def names_at(names: Names | None, positions: np.ndarray) -> list[str]:
    """Return the names of the features at `positions`. Without `names`, they are x0, x1, ..."""
    if names is None:
        return [f"x{position}" for position in positions.tolist()]
    return names[positions].tolist()


def names_without(names: Names | None, count: int, dropped: np.ndarray) -> Names:
    """Return the names of `count` features, less those at the increasing positions `dropped`.

    If `names` is None, the rest are still called x0, x1, ... by their positions in the source.
    """
    if isinstance(names, np.ndarray):
        return np.delete(names, dropped)
    all_names = LazyNames.by_position(count, _default_names) if names is None else names
    remaining_before = dropped - np.arange(len(dropped))  # How many stay before each dropped one.

    def bands() -> Iterator[np.ndarray]:
        for start, band in bands_of(all_names):
            dropped_here = dropped[(dropped >= start) & (dropped < start + len(band))]
            yield np.delete(band, dropped_here - start)

    def lookup(positions: np.ndarray) -> np.ndarray:
        return all_names[positions + np.searchsorted(remaining_before, positions, "right")]

    return LazyNames(count - len(dropped), bands, lookup)


def _default_names(positions: np.ndarray) -> np.ndarray:
    """Return the names x0, x1, ... that unnamed features at these positions get."""
    return np.strings.add("x", as_names(positions))
