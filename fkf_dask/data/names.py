"""Features' names: an array of text; or, where they are too many to hold, a way to read them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fkf_dask.data.limits import check_names_held

TEXT = np.dtypes.StringDType()
BAND = 2**17


def as_names(labels: Iterable[Any]) -> np.ndarray:
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "UTiu":
        return labels.astype(TEXT, copy=False)
    texts = [
        x.decode(errors="backslashreplace") if isinstance(x, bytes) else str(x) for x in labels
    ]
    return np.array(texts, TEXT)


def extend_names(names: np.ndarray, more: Iterable[Any]) -> None:
    """In place, so that millions are not held twice, or as Python's strings. No view may exist."""
    start, more = len(names), as_names(more)
    check_names_held(start + len(more))
    names.resize(start + len(more), refcheck=False)
    names[start:] = more


def joined_names(parts: Iterable[Iterable[Any]]) -> np.ndarray:
    names = np.empty(0, TEXT)
    for part in parts:
        extend_names(names, part)
    return names


@dataclass(frozen=True)
class LazyNames:
    """Names that are read again each time that they are needed."""

    count: int
    bands: Callable[[], Iterable[Any]]  # All of them in order, a bounded part at a time.
    at: Callable[[np.ndarray], np.ndarray] | None = None  # A quicker way to a few, if there is one.

    @classmethod
    def by_position(cls, count: int, at: Callable[[np.ndarray], np.ndarray]) -> "LazyNames":
        starts = range(0, count, BAND)
        return cls(count, lambda: (at(np.arange(s, min(count, s + BAND))) for s in starts), at)

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[str]:
        return (name for _, band in bands_of(self) for name in band.tolist())

    def __getitem__(self, positions: np.ndarray) -> np.ndarray:
        if not len(positions):
            return as_names([])
        if self.at is not None:
            return self.at(positions)
        found, last = np.empty(len(positions), TEXT), positions.max()
        for start, band in bands_of(self):
            inside = (positions >= start) & (positions < start + len(band))
            found[inside] = band[positions[inside] - start]
            if start + len(band) > last:
                break
        return found


Names = np.ndarray | LazyNames


def load_names(names: Names) -> np.ndarray:
    if isinstance(names, np.ndarray):
        return names
    check_names_held(len(names))
    return joined_names(names.bands())


def bands_of(names: Names) -> Iterator[tuple[int, np.ndarray]]:
    """Each part of the names, after the position of its first."""
    start = 0
    for band in [names] if isinstance(names, np.ndarray) else map(as_names, names.bands()):
        yield start, band
        start += len(band)


def positions_where(names: Names, test: Callable[[np.ndarray], Any]) -> np.ndarray:
    found = [start + np.flatnonzero(test(band)) for start, band in bands_of(names)]
    return np.concatenate([np.empty(0, np.intp), *found])


def names_at(names: Names | None, positions: np.ndarray) -> list[str]:
    """Features without names are called x0, x1, ..."""
    return [f"x{at}" for at in positions.tolist()] if names is None else names[positions].tolist()


def names_without(names: Names | None, count: int, dropped: np.ndarray) -> Names:
    """Of `count` names. Features without any keep being called by their places in the source."""
    if isinstance(names, np.ndarray):
        return np.delete(names, dropped)
    whole = (
        LazyNames.by_position(count, lambda at: np.strings.add("x", as_names(at)))
        if names is None
        else names
    )
    kept_before = dropped - np.arange(len(dropped))

    def bands() -> Iterator[np.ndarray]:
        for start, band in bands_of(whole):
            yield np.delete(
                band, dropped[(dropped >= start) & (dropped < start + len(band))] - start
            )

    return LazyNames(
        count - len(dropped),
        bands,
        lambda at: whole[at + np.searchsorted(kept_before, at, "right")],
    )
