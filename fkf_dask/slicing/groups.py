"""Which classes of a response are scored as groups, and which rows each is compared with."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError, counted, listed, suggestion
from fkf_dask.base.messages import warn
from fkf_dask.base.options import GroupOptions, SliceOptions
from fkf_dask.kernels.marks import Marks
from fkf_dask.slicing.basis import Basis, Covariate
from fkf_dask.slicing.covariates import CompleteRows, extended_basis, indicators_of, marks_of
from fkf_dask.slicing.cutting import Distribution
from fkf_dask.slicing.extra_terms import Term, choose_terms, extend
from fkf_dask.slicing.lack_of_fit import warn_of_lack_of_fit
from fkf_dask.slicing.schemes import SMALL_SLICE, Slicing, make_slicing
from fkf_dask.slicing.shares import share_marks, used_weights
from fkf_dask.slicing.target import Target, response_from_slices


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups of one response. Each group's target is made only when it is asked for."""

    slicing: Slicing  # It has a slice for every class, however small.
    classes: np.ndarray  # The slices of the classes that are scored: the groups.
    reference: int | None  # The slice of the class that groups are compared with, if not the rest.
    direction: str = "both"
    covariates: tuple[Covariate, ...] = ()
    #: With covariates: each group's terms beside the cubics, and the bytes that a fit may take.
    extra_terms: tuple[tuple[Term, ...], ...] = ()
    memory: float = math.inf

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
        plain = Slicing("categorical", (self.sizes(group),), None, labels, cells, adjusted_for)
        terms = self.extra_terms[group] if self.extra_terms else ()
        weights = self.slicing.weights
        return replace(plain, alternative=self.direction, extra_terms=terms, weights=weights)

    def bases(self) -> Iterator[tuple[list[int], Basis]]:
        """Yield each basis of the groups' marks, with the groups that share it.

        It is fitted on a group's rows and those that it is compared with.
        """
        sharing = defaultdict(list)
        for group, terms in enumerate(self.extra_terms):
            has_index = any(kind == "index" for kind, _, _ in terms)
            is_alone = has_index or self.reference is not None
            sharing[group if is_alone else terms].append(group)
        cubic = None
        for groups in sharing.values():
            slicing = self.slicing_of(groups[0])
            if cubic is None or self.reference is not None:  # Else all groups use the same rows.
                cubic = Basis(self.covariates, slicing.used, self.memory)
            yield groups, extended_basis(cubic, slicing)

    @cached_property
    def marks(self) -> list[Marks]:
        """Each group's marks, for every row of the data; empty without covariates or weights."""
        by_group = {}
        if self.slicing.weights is not None:
            for group in range(len(self.classes)):
                slicing = self.slicing_of(group)
                marks = share_marks(slicing)
                assert marks is not None
                by_group[group] = marks.expand_rows(slicing.used)
        for groups, basis in self.bases():
            for group in groups:
                marks = marks_of(self.slicing_of(group), basis, f"the group {self.keys[group]!r}")
                by_group[group] = marks.expand_rows(basis.used)
        return [by_group[group] for group in sorted(by_group)]

    def only(self, group: int) -> "Grouping":
        """Return the grouping in which one group alone is scored."""
        terms = self.extra_terms[group : group + 1]
        return replace(self, classes=self.classes[[group]], extra_terms=terms)

    def adjusted(self, covariates: Sequence[Covariate], memory: float) -> "Grouping":
        """Return these groups with covariates, whose fits may take `memory` bytes."""
        cubic = Basis(covariates, self.slicing.used, memory)
        indicators = indicators_of(self.slicing)
        warn_of_lack_of_fit(extend(cubic, choose_terms(cubic, indicators), indicators), indicators)
        terms = []
        for group in range(len(self.classes)):
            slicing = self.slicing_of(group)
            if self.reference is not None:
                cubic = Basis(covariates, slicing.used, memory)
            terms.append(choose_terms(cubic, indicators_of(slicing)))
        return replace(self, covariates=tuple(covariates), extra_terms=tuple(terms), memory=memory)

    def target(self, group: int) -> Target:
        """Return what one group's ranking is scored against."""
        slicing = self.slicing_of(group)
        marks = self.marks[group].only(slicing.used) if self.marks else None
        return Target(
            self.keys[group],
            response_from_slices(slicing),
            slicing,
            marks,
            self.covariates,
            is_group=True,
        )


def make_grouping(rows: CompleteRows, options: SliceOptions, groups: GroupOptions) -> Grouping:
    """Take a response's classes as groups, as yet without their covariates.

    A class under `min_slice_size` is not scored, but its rows are still among the rest.
    """
    least = options.min_slice_size
    every_class = replace(options, response_type="categorical", min_slice_size=1)
    slicing = make_slicing(rows.response, every_class, rows.already_reported, sliced=False)
    labels = slicing.classes or ()
    sizes = Distribution.of(slicing.cells[slicing.used], used_weights(slicing)).class_sizes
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
    return Grouping(slicing, scored, reference, groups.direction)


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
