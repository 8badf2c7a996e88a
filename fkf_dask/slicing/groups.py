"""Which classes of a response are scored as groups, and which rows each is compared with."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, counted, listed, suggestion
from fkf_dask.base.messages import warn
from fkf_dask.base.options import GroupOptions, SliceOptions
from fkf_dask.kernels.marks import Marks
from fkf_dask.slicing.covariates import Basis, CompleteRows, Covariate
from fkf_dask.slicing.schemes import SMALL_SLICE, Slicing, make_slicing
from fkf_dask.slicing.target import Target, response_from_slices


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups of one response. Each group's target is made only when it is asked for."""

    slicing: Slicing  # It has a slice for every class, however small.
    classes: np.ndarray  # The slices of the classes that are scored: the groups.
    reference: int | None  # The slice of the class that groups are compared with, if not the rest.
    direction: str = "both"
    covariates: tuple[Covariate, ...] = ()

    @cached_property
    def keys(self) -> list[Any]:
        """The groups' labels."""
        return [(self.slicing.classes or ())[index] for index in self.classes.tolist()]

    @property
    def reference_label(self) -> Any:
        """The label of the reference class; None if groups are compared with the rest."""
        return None if self.reference is None else (self.slicing.classes or ())[self.reference]

    def sizes(self, group: int) -> tuple[int, int]:
        """Return the number of rows that a group is compared with, and the number in it."""
        class_sizes = self.slicing.sizes[0]
        inside = class_sizes[self.classes[group]]
        if self.reference is None:
            return self._n_rows - inside, inside
        return class_sizes[self.reference], inside

    @cached_property
    def _n_rows(self) -> int:
        return self.slicing.n_rows

    @property
    def group_of_row(self) -> np.ndarray:
        """Each row's group; or the number of groups, if it is only compared with; or else -1."""
        n_groups = len(self.classes)
        unscored = n_groups if self.reference is None else -1
        numbers = np.full(len(self.slicing.sizes[0]) + 1, unscored)
        numbers[self.classes] = np.arange(n_groups)
        numbers[-1] = -1  # For the rows without a class, whose cell is -1.
        if self.reference is not None:
            numbers[self.reference] = n_groups
        return numbers[self.slicing.cells]

    def slicing_of(self, group: int) -> Slicing:
        """Return a group's two slices: the rows that it is compared with, and then its own."""
        every_class = self.slicing.cells
        compared = self.slicing.used if self.reference is None else every_class == self.reference
        cells = np.where(every_class == self.classes[group], 1, compared.astype(np.int32) - 1)
        labels = ("rest" if self.reference is None else self.reference_label, self.keys[group])
        adjusted_for = tuple(covariate.name for covariate in self.covariates)
        return Slicing(
            "categorical", (self.sizes(group),), None, labels, cells, adjusted_for, self.direction
        )

    @cached_property
    def marks(self) -> list[Marks]:
        """Each group's marks, for every row of the data; an empty list without covariates.

        They are fitted on the group's rows and those that it is compared with.
        """
        if not self.covariates:
            return []
        marks = []
        basis = None
        for group, key in enumerate(self.keys):
            slicing = self.slicing_of(group)
            if basis is None or self.reference is not None:  # Else all groups use the same rows.
                basis = Basis(self.covariates, slicing.used)
            marks.append(basis.marks(slicing, f"the group {key!r}").expand_rows(slicing.used))
        return marks

    def target(self, group: int) -> Target:
        """Return what one group's ranking is scored against."""
        slicing = self.slicing_of(group)
        marks = self.marks[group].only(slicing.used) if self.covariates else None
        return Target(
            self.keys[group], response_from_slices(slicing), slicing, marks, self.covariates
        )


def make_grouping(rows: CompleteRows, options: SliceOptions, groups: GroupOptions) -> Grouping:
    """Take a response's classes as groups.

    A class under `min_slice_size` is not scored, but its rows are still among the rest.
    """
    least = options.min_slice_size
    every_class = replace(options, response_type="categorical", min_slice_size=1)
    slicing = make_slicing(rows.response, every_class, rows.already_reported, sliced=False)
    labels = slicing.classes or ()
    sizes = np.array(slicing.sizes[0])
    reference = None if groups.reference is None else _find_class(groups.reference, labels)
    is_group = np.arange(len(sizes)) != reference
    scored = np.flatnonzero(is_group & (sizes >= least))
    too_small = is_group & (sizes < least)
    if not len(scored):
        raise _too_few_rows("Each group", least)
    if reference is not None and sizes[reference] < least:
        raise _too_few_rows(f"The reference {labels[reference]!r}", least)
    if too_small.any():
        names = listed(labels[index] for index in np.flatnonzero(too_small))
        count = counted(too_small.sum(), "class")
        warn(f"Not scored, with fewer than {least} rows: {count}: {names}.")
    if len(noisy := np.flatnonzero((sizes < SMALL_SLICE) & ~too_small)):
        names = listed(labels[index] for index in noisy)
        warn(f"With fewer than {SMALL_SLICE} rows, scores will be noisy for {names}.")
    return Grouping(slicing, scored, reference, groups.direction, tuple(rows.covariates))


def _too_few_rows(which: str, least: int) -> InputError:
    return InputError(
        f"{which} has fewer than {least} rows. Check that the response is a column of classes, "
        "or lower min_slice_size."
    )


def _find_class(reference: Any, labels: tuple[Any, ...]) -> int:
    """Return the reference's position among the labels. A command line spells it as text."""
    if reference in labels:
        return labels.index(reference)
    spellings = list(map(str, labels))
    if str(reference) in spellings:
        return spellings.index(str(reference))
    hint = suggestion(str(reference), labels)
    raise InputError(f"The response has no class {reference!r} to be the reference. {hint}")
