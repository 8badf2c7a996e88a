"""Which classes of a response are scored as groups, and which rows each is compared with."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, counted, listed, suggestion
from fkf_dask.base.messages import warn
from fkf_dask.base.options import SliceOptions
from fkf_dask.slicing.response import Response
from fkf_dask.slicing.schemes import SMALL_SLICE, Slicing, make_slicing


@dataclass(frozen=True, eq=False)
class Grouping:
    slicing: Slicing  # A slice for every class, however small.
    classes: np.ndarray  # The places of those that are scored.
    reference: int | None

    @property
    def keys(self) -> tuple[Any, ...]:
        return tuple((self.slicing.classes or ())[at] for at in self.classes.tolist())

    @property
    def label(self) -> Any:
        """The reference's."""
        return None if self.reference is None else (self.slicing.classes or ())[self.reference]

    @cached_property
    def sizes(self) -> list[tuple[int, int]]:
        """Each group's rows, and those that it is compared with."""
        every, n = self.slicing.sizes[0], self.slicing.n_rows
        own = [every[at] for at in self.classes.tolist()]
        return [(s, n - s if self.reference is None else every[self.reference]) for s in own]

    @property
    def groups(self) -> np.ndarray:
        """Each row's, as `GroupScorer` takes them."""
        count = len(self.classes)
        numbers = np.full(len(self.slicing.sizes[0]) + 1, count if self.reference is None else -1)
        numbers[self.classes], numbers[-1] = np.arange(count), -1
        if self.reference is not None:
            numbers[self.reference] = count
        return numbers[self.slicing.cells]

    def sides(self, group: int) -> np.ndarray:
        """For each row: 1 in the group, 0 if it is compared with that, and else -1."""
        return sides_of(self.slicing, int(self.classes[group]), self.reference)


def sides_of(slicing: Slicing, own: int, reference: int | None) -> np.ndarray:
    others = slicing.used if reference is None else slicing.cells == reference
    return np.where(slicing.cells == own, 1, others.astype(np.int32) - 1)


def make_grouping(
    response: Response, options: SliceOptions, reference: Any, unmatched: np.ndarray | None
) -> Grouping:
    """A class under `min_slice_size` is not scored, but its rows are still among the rest."""
    every = replace(options, response_type="categorical", min_slice_size=1)
    slicing, least = make_slicing(response, every, unmatched, fused=False), options.min_slice_size
    labels, sizes = slicing.classes or (), np.array(slicing.sizes[0])
    at = None if reference is None else _place_of(reference, labels)
    others = np.arange(len(sizes)) != at
    scored, small = np.flatnonzero(others & (sizes >= least)), others & (sizes < least)
    if not len(scored) or (at is not None and sizes[at] < least):
        which = f"The reference {labels[at]!r}" if len(scored) and at is not None else "Each group"
        raise InputError(
            f"{which} has fewer than {least} rows. Check that the response is a column of "
            "classes, or lower min_slice_size."
        )
    if small.any():
        names = listed(labels[place] for place in np.flatnonzero(small))
        warn(f"Not scored, with fewer than {least} rows: {counted(small.sum(), 'class')}: {names}.")
    if len(noisy := np.flatnonzero((sizes < SMALL_SLICE) & ~small)):
        names = listed(labels[place] for place in noisy)
        warn(f"With fewer than {SMALL_SLICE} rows, scores will be noisy for {names}.")
    return Grouping(slicing, scored, at)


def _place_of(reference: Any, labels: tuple[Any, ...]) -> int:
    """A command line spells every class as text."""
    if reference in labels:
        return labels.index(reference)
    if str(reference) in (spelled := list(map(str, labels))):
        return spelled.index(str(reference))
    hint = suggestion(str(reference), labels)
    raise InputError(f"The response has no class {reference!r} to be the reference. {hint}")
