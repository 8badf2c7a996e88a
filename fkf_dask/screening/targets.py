"""The targets of a run, and the scorer that serves them all: one response, many, or groups."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from dask.system import CPU_COUNT

from fkf_dask.base.errors import InputError, listed, size_text
from fkf_dask.base.messages import Messages, deferred_messages
from fkf_dask.base.options import ScoreOptions, Settings, SliceOptions
from fkf_dask.base.refusals import refusal_of
from fkf_dask.data.limits import check_fits_in_memory
from fkf_dask.data.matrix import Matrix
from fkf_dask.execution.runtime import local_budget
from fkf_dask.inputs.columns import Responses
from fkf_dask.inputs.covariates import drop_incomplete_rows
from fkf_dask.inputs.loading import Paired
from fkf_dask.kernels.backend import choose_kernel
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.scorers.groups import RescoredGroupScorer
from fkf_dask.scorers.marked import least_marks_bytes
from fkf_dask.scorers.methods import filter_group_scorer, scorer_for
from fkf_dask.scorers.multi_response import ManyScorer
from fkf_dask.screening.messages import PerTargetMessages
from fkf_dask.significance.nulls import null_for
from fkf_dask.slicing.groups import Grouping, make_grouping
from fkf_dask.slicing.response import as_response
from fkf_dask.slicing.schemes import make_slicing, total_weight
from fkf_dask.slicing.smooth_marks import make_smooth_target
from fkf_dask.slicing.target import Target, make_target, response_from_slices

_USUAL_SCHEMES = 4


class Targets(ABC):
    """All that the features of one run are scored against. Each target gets a ranking.

    Parameters
    ----------
    inputs : Responses
        The data, paired with each response.
    settings : Settings
    earlier : Messages
        What the run has said so far.

    Attributes
    ----------
    keys : list
        Each target's name: its response's, or its class.
    scorer : BlockScorer
        Gives the records of all the targets, from one reading of a block.
    messages : PerTargetMessages
    memory : int
        The driver's budget, in bytes.

    Raises
    ------
    InputError
        If a response cannot be screened against.
    """

    keys: list[Any]
    scorer: BlockScorer
    messages: PerTargetMessages
    #: How many copies of every column's records the driver holds, the result's included.
    record_copies: int

    def __init__(self, inputs: Responses, settings: Settings, earlier: Messages) -> None:
        self.pairs = list(inputs.pairs.values())
        self.settings = settings
        self.matrix = self.pairs[0].dataset.matrix
        self.memory = local_budget(settings.run)
        self._prepare(list(inputs.pairs), earlier)
        # Whether a refusal depends on missing values is known only once the columns are read.
        if refusal := self._refusal_of_missing():
            self.scorer.refusal = f"has missing values. {refusal}"

    def check_memory(self, needed: int, what: str) -> None:
        """Raise an `InputError` that begins with `what`, if the budget is under `needed` bytes."""
        if needed > self.memory:
            raise InputError(
                f"{what} needs at least {size_text(needed)}, but the memory budget is "
                f"{size_text(self.memory)}. Raise memory (--memory), or use fewer slices, groups "
                "or responses."
            )

    def _scorer_of_target(self, target: Target, kernel: str, with_pvalues: bool) -> BlockScorer:
        make = null_for(target, self.settings).scorer_for if with_pvalues else scorer_for
        return make(target, self.score_options, kernel)

    def _within_budget(self, scorers: Iterable[BlockScorer]) -> list[BlockScorer]:
        """Make the targets' scorers one by one, and stop once adjusted ones exceed the budget."""
        made = []
        held = 0
        for scorer in scorers:
            made.append(scorer)
            if self.pairs[0].beside_response:
                held += scorer.resident_bytes
                self.check_memory(held, self._need_for_marks)
        return made

    @property
    def _need_for_marks(self) -> str:
        """What the marks are for, as the subject of an error about their memory."""
        return "Adjusting for covariates" if self.pairs[0].covariates else "Weighting the rows"

    def _refusal_of_missing(self) -> str | None:
        return refusal_of(self.settings.for_refusals(has_missing_values=True))

    @property
    def score_options(self) -> ScoreOptions:
        """The options for scorers, which need not omit missing values if any would be refused."""
        options = self.settings.score
        return replace(options, missing="raise") if self._refusal_of_missing() else options

    @property
    def slice_options(self) -> SliceOptions:
        """The options with which a target's response is sliced."""
        return self.settings.slice

    def __len__(self) -> int:
        return len(self.keys)

    def total_weight(self, index: int) -> float:
        """Return how many rows a target's used rows count as."""
        if self.pairs[0].weights is None:
            return sum(self.sizes(index)[0])
        return total_weight(self[index].slicing)

    def by_response(self) -> list[tuple[range, Target]]:
        """Return each response as a whole target, with the indexes of the targets made from it."""
        return [(range(index, index + 1), self[index]) for index in range(len(self))]

    @abstractmethod
    def _prepare(self, names: list[Any], earlier: Messages) -> None:
        """Slice the responses with these `names`, and set `keys`, `scorer` and `messages`."""

    @abstractmethod
    def __getitem__(self, index: int) -> Target:
        """Return one target. A group's is made anew each time, at a cost for each row."""

    @abstractmethod
    def sizes(self, index: int) -> tuple[tuple[int, ...], ...]:
        """Return the size of each slice in each of a target's schemes, without making it."""

    @abstractmethod
    def paired(self, index: int) -> Paired:
        """Return the data with the response that a target was made from."""

    @abstractmethod
    def scorer_of(self, index: int) -> BlockScorer:
        """Return a scorer for one target alone. Its records have no field that `scorer`'s lack."""


class OneResponse(Targets):
    """The target of `screen`."""

    record_copies = 2

    def _prepare(self, names: list[Any], earlier: Messages) -> None:
        self.keys = names
        self.messages = PerTargetMessages(names, earlier)
        self._check_marks_fit()
        self._prepared = [self._prepare_response(0)]
        self.scorer = self.scorer_of(0)

    def _check_marks_fit(self) -> None:
        """Refuse marks that would exceed the budget, judging by the plain slices."""
        if not self.pairs[0].beside_response or self.settings.score.method != "fkf":
            return
        options = self.settings.slice
        sizes = []
        for paired in self.pairs:
            with deferred_messages(), suppress(InputError):  # Slicing it in earnest will say all.
                response = as_response(paired.response, options.response_type == "categorical")
                sizes.append(make_slicing(response, options).sizes)
        if sizes:
            self.check_memory(least_marks_bytes(self.matrix.shape[0], sizes), self._need_for_marks)

    def _prepare_response(self, index: int) -> tuple[Target, BlockScorer]:
        """Slice one response, and return its target and that target's scorer."""
        settings = self.settings
        paired = self.pairs[index]
        response = as_response(paired.response, settings.slice.response_type == "categorical")
        rows = drop_incomplete_rows(paired, response, settings.read)
        key = self.keys[index]
        method = settings.score.method
        if method == "smooth":
            target = make_smooth_target(key, rows, settings.slice, self.memory)
        else:
            target = make_target(key, rows, settings.slice, method == "fkf", self.memory)
        kernel = kernel_for(target, self.matrix, settings, len(self.keys))
        return target, self._scorer_of_target(target, kernel, settings.select.needs_pvalues)

    def __getitem__(self, index: int) -> Target:
        return self._prepared[index][0]

    def sizes(self, index: int) -> tuple[tuple[int, ...], ...]:
        return self[index].slicing.sizes

    def paired(self, index: int) -> Paired:
        return self.pairs[index]

    def scorer_of(self, index: int) -> BlockScorer:
        return self._prepared[index][1]


class ManyResponses(OneResponse):
    """The targets of `screen_many`. Each is made as it would be alone, and they share the sort."""

    record_copies = 3

    def _prepare(self, names: list[Any], earlier: Messages) -> None:
        self.keys = names
        self.messages = PerTargetMessages(names, earlier)
        self._check_marks_fit()
        self._prepared = []
        errors: dict[Any, InputError] = {}
        scorers = self._within_budget(self._each_scorer(errors))
        if errors:
            first, reason = next(iter(errors.items()))
            which = f" As for {first!r}:" if len(errors) > 1 else ""
            remedy = " Or name only the other responses." if self._prepared else ""
            raise InputError(f"Cannot screen against {listed(errors, 50)}.{which} {reason}{remedy}")
        self.scorer = ManyScorer(scorers, self.matrix.shape[0])

    def _each_scorer(self, errors: dict[Any, InputError]) -> Iterator[BlockScorer]:
        """Prepare each response and yield its scorer, or else put its error in `errors`."""
        for index, name in enumerate(self.keys):
            try:
                with self.messages.about(index):
                    self._prepared.append(self._prepare_response(index))
            except InputError as error:
                errors[name] = error
            else:
                yield self._prepared[-1][1]


class Groups(Targets):
    """The targets of `screen_groups`: each class of one response, against the other rows."""

    record_copies = 1

    def _prepare(self, names: list[Any], earlier: Messages) -> None:
        settings = self.settings
        (paired,) = self.pairs
        response = as_response(paired.response, classes=True)
        rows = drop_incomplete_rows(paired, response, settings.read)
        self.grouping = make_grouping(rows, settings.slice, settings.groups)
        self.keys = self.grouping.keys
        if paired.beside_response:
            bytes_per_mark = 8 + 16 * settings.select.needs_pvalues
            needed = bytes_per_mark * self.matrix.shape[0] * len(self.keys)
            self.check_memory(
                needed, f"{'Adjusting' if rows.covariates else 'Weighting'} this many groups"
            )
        if rows.covariates:
            self.grouping = self.grouping.adjusted(rows.covariates, self.memory)
        self.messages = PerTargetMessages(self.keys, earlier)
        self._kernel = kernel_for_groups(self.matrix, settings)
        self.scorer = self._scorer_for(self.grouping, settings.select.needs_pvalues)

    def _scorer_for(self, grouping: Grouping, with_pvalues: bool = False) -> BlockScorer:
        options = self.score_options
        if options.method != "fkf":
            bytes_per_row = 1 if options.method == "smooth" else 8
            needed = bytes_per_row * self.matrix.shape[0] * len(grouping.classes)
            check_fits_in_memory(needed, f"Method {options.method!r} for all groups")
            targets = map(grouping.target, range(len(grouping.classes)))
            scorers = self._within_budget(
                self._scorer_of_target(each, self._kernel, with_pvalues) for each in targets
            )
            return RescoredGroupScorer(
                filter_group_scorer(grouping, options, self._kernel), scorers
            )
        if with_pvalues:
            null = null_for(grouping.target(0), self.settings)
            return null.group_scorer(grouping, options, self._kernel)
        return filter_group_scorer(grouping, options, self._kernel)

    @property
    def slice_options(self) -> SliceOptions:
        return SliceOptions(response_type="categorical", min_slice_size=1)

    def by_response(self) -> list[tuple[range, Target]]:
        slicing = self.grouping.slicing
        whole = Target(
            self.pairs[0].response.name,
            response_from_slices(slicing),
            slicing,
            covariates=self.grouping.covariates,
        )
        return [(range(len(self)), whole)]

    def __getitem__(self, index: int) -> Target:
        return self.grouping.target(index)

    def sizes(self, index: int) -> tuple[tuple[int, ...], ...]:
        return (self.grouping.sizes(index),)

    def paired(self, index: int) -> Paired:
        return self.pairs[0]

    def scorer_of(self, index: int) -> BlockScorer:
        return self._scorer_for(self.grouping.only(index))


def make_targets(inputs: Responses, settings: Settings, earlier: Messages) -> Targets:
    """Slice the responses, once, into the targets of the function that was called."""
    kinds: dict[str, type[Targets]] = {"screen_groups": Groups, "screen_many": ManyResponses}
    return kinds.get(settings.function, OneResponse)(inputs, settings, earlier)


def kernel_for_groups(matrix: Matrix, settings: Settings) -> str:
    """Choose the kernel that should finish first in scoring every class against the others."""
    values = matrix.stored_rows * matrix.shape[1] / CPU_COUNT
    return choose_kernel(settings.score.kernel, matrix.shape[0], values, "groups")


def kernel_for(target: Target, matrix: Matrix, settings: Settings, n_targets: int = 1) -> str:
    """Choose the kernel that should finish first, where so many like targets share the run."""
    select = settings.select
    n_marked = n_targets * (select.rounds - (target.marks is None))  # Passes by marks.
    # Targets without marks share a sort, so each further one costs less than the first.
    passes = (1 + n_targets) / 2
    if settings.score.method == "smooth":
        work, passes = "smooth", (3 + n_targets) / 4
    elif n_marked:
        is_bounded = n_targets == 1 and (select.top_only or select.rounds > 1)
        work = "bounded marks" if is_bounded else "marks"
        passes = n_marked * len(target.slicing.sizes) / _USUAL_SCHEMES
    elif matrix.density is not None:
        work = "sparse"
    elif matrix.packed().stored_rows < matrix.stored_rows:
        work, passes = "packed", n_targets
    else:
        work = "top only" if select.top_only and n_targets == 1 else "dense"
    values = matrix.stored_rows * matrix.shape[1] * passes / CPU_COUNT
    return choose_kernel(settings.score.kernel, target.slicing.n_rows, values, work)
