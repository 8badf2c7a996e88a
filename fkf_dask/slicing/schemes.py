"""Slice the response, once, into the schemes that every column is scored against."""

import bisect
import heapq
import math
import unicodedata
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, clipped, counted, listed
from fkf_dask.base.messages import warn
from fkf_dask.base.options import Settings, SliceOptions
from fkf_dask.kernels.layout import Layout
from fkf_dask.slicing.numerals import MOST_CLASSES, Numerals
from fkf_dask.slicing.response import Response, as_response, labels_if_likely

MOST_ROWS = 50_000_000  # Products of two slice sizes stay exact in float64, with room to spare.
SMALL_SLICE = 5


@dataclass(frozen=True, eq=False)
class Slicing:
    """How a response was sliced: which rows were used, and each one's slice in every scheme.

    Attributes
    ----------
    response_type : "continuous", "categorical" or "count"
    sizes : tuple of tuples of int
        For each scheme, the number of rows in each slice.
    cuts : tuple of tuples, or None
        For each scheme, the lowest response in each slice but the first. None for classes.
    classes : tuple, or None
        The class of each slice, for a categorical response.
    adjusted_for : tuple of str
        The covariates that were taken out. An ordered response's `cuts` are then its residual's,
        unless it was `sliced_as_is`.
    alternative : "both", "up" or "down"
        For a group, the side on which its values were looked for.
    sliced_as_is : bool
        Whether an ordered response with covariates was too heavily tied to slice its residual.
    extra_terms : tuple of (str, int, int)
        The hinges, steps and indexes that the covariates got beside their cubics.
    """

    __module__ = "fkf_dask"

    response_type: str
    sizes: tuple[tuple[int, ...], ...]
    cuts: tuple[tuple[Any, ...], ...] | None
    classes: tuple[Any, ...] | None
    # The cells are the pieces that all the schemes' cuts leave together; -1 marks an unused row.
    cells: np.ndarray = field(repr=False)
    adjusted_for: tuple[str, ...] = field(default=(), repr=False)
    alternative: str = field(default="both", repr=False)
    sliced_as_is: bool = field(default=False, repr=False)
    extra_terms: tuple[tuple[str, int, int], ...] = field(default=(), repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle holds: all but the cached `layout`, which is made again."""
        return {name: value for name, value in vars(self).items() if name != "layout"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load any release's pickle. In the first release's, private names begin with `_`."""
        vars(self).update({name.lstrip("_"): value for name, value in state.items()})
        vars(self).pop("layout", None)

    @property
    def n_rows(self) -> int:
        """The number of rows used."""
        return sum(self.sizes[0])

    @property
    def used(self) -> np.ndarray:
        """For each row of the data, whether it was used."""
        return self.cells >= 0

    def labels(self, scheme: int = 0) -> np.ndarray:
        """Return each row's slice in one scheme.

        Parameters
        ----------
        scheme : int
            The scheme's position in `sizes`.

        Returns
        -------
        labels : int array of shape (n,)
            Slices count from 0, and an unused row has -1.
        """
        return np.searchsorted(self.layout.edges[scheme], self.cells, "right") - 1

    @cached_property
    def layout(self) -> Layout:
        """The cells of the used rows and the edges of the slices, as the kernels take them."""
        ends = [np.cumsum((0, *sizes)) for sizes in self.sizes]
        borders = np.unique(np.concatenate(ends))
        return Layout(self.cells[self.used], [np.searchsorted(borders, end) for end in ends])

    def __str__(self) -> str:
        start = f"{self.response_type} response, {counted(self.n_rows, 'row')}"
        if self.classes is not None:
            shown = [
                f"{clipped(str(c), 80)} ({n:,})"
                for c, n in zip(self.classes[:8], self.sizes[0], strict=False)
            ]
            more = ", ..." if len(self.classes) > 8 else ""
            return f"{start}, {len(self.classes):,} classes: {', '.join(shown)}{more}"
        if len(self.sizes[0]) == 1:
            return start
        counts = ", ".join(str(len(sizes)) for sizes in self.sizes)
        return f"{start}, {counted(len(self.sizes), 'scheme')} of {counts} slices"


def slice_name(slicing: Slicing, scheme: int, label: int) -> str:
    """Return the name of one slice: its class, or its range of the response, such as `y < 3`."""
    if slicing.classes is not None or slicing.cuts is None:
        return str((slicing.classes or ())[label])
    cuts = [f"{cut:.6g}" if isinstance(cut, float) else str(cut) for cut in slicing.cuts[scheme]]
    sliced = "residual" if slicing.adjusted_for and not slicing.sliced_as_is else "y"
    if label == 0:
        return f"{sliced} < {cuts[0]}"
    if label == len(cuts):
        return f"{sliced} >= {cuts[-1]}"
    return f"{cuts[label - 1]} <= {sliced} < {cuts[label]}"


def slice_response(
    y: Any,
    *,
    response_type: str = "auto",
    slices: Any = None,
    cuts: Any = None,
    min_slice_size: int = 2,
) -> Slicing:
    """Cut a response into slices, as `screen` does before it scores any column.

    Parameters
    ----------
    y : array-like of shape (n,)
        Numbers, labels or dates. Rows where it is missing are left out.
    response_type : "auto", "continuous", "categorical" or "count"
        By default, labels and a few repeated numbers are classes, and all else is continuous.
    slices : sequence of int, optional
        The number of slices in each scheme; by default 3 to ``max(3, ceil(ln n))``.
    cuts : sequence of sequences of numbers, optional
        The inner cut points of each scheme, in place of `slices`.
    min_slice_size : int
        A smaller class is left out; a smaller ordered slice joins its smaller neighbour.

    Returns
    -------
    Slicing
        The rows used and their slices. `fused_scores` takes it.

    Raises
    ------
    InputError
        If the response is constant or cannot be cut as asked, or if the options conflict.

    Examples
    --------
    >>> slice_response(range(60), slices=[2, 3]).sizes
    ((30, 30), (20, 20, 20))
    """
    options = Settings.of(
        response_type=response_type, slices=slices, cuts=cuts, min_slice_size=min_slice_size
    ).slice
    return make_slicing(as_response(y, response_type == "categorical"), options)


def make_slicing(
    response: Response,
    options: SliceOptions,
    already_reported: np.ndarray | None = None,
    sliced: bool = True,
) -> Slicing:
    """Decide a response's type, and cut its rows into the slices of every scheme.

    `already_reported` marks the rows without a response that a warning has counted. Unless it is
    to be `sliced`, an ordered response stays in one slice: the rivals need only its type and rows.
    """
    if len(response.values) > MOST_ROWS:
        raise InputError(
            f"The data has {len(response.values):,} rows, and the limit is {MOST_ROWS:,}. "
            "Screen a sample of the rows."
        )
    if not _asks_for_numbers(response, options):
        response = labels_if_likely(response)
    used = ~response.missing
    n_reported = 0 if already_reported is None else already_reported.sum()
    if n_lacking := int(response.missing.sum() - n_reported):
        warn(f"Left out {counted(n_lacking, 'row')} with a missing response.")
    values = response.values[used]
    ordered = np.sort(values)
    if len(ordered) == 0:
        raise InputError("The response has no values. Check that it is the right column.")
    if ordered[0] == ordered[-1]:
        raise InputError(
            f"The response is constant (always {response.label(ordered[0])!r}), so no column can "
            "depend on it. Check that it is the right column."
        )
    # From here on, a slice is a range of positions in the sorted response.
    runs = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
    kind = _response_type(response, np.diff(runs), options)
    cells = np.full(len(used), -1, np.int32)
    if kind == "categorical":
        is_large = _large_classes(response, ordered, runs, options.min_slice_size)
        cell_of_class = np.where(is_large, is_large.cumsum() - 1, -1)
        cells[used] = cell_of_class[np.searchsorted(ordered[runs[1:-1]], values, "right")]
        classes = tuple(map(response.label, ordered[runs[:-1]][is_large]))
        class_sizes = tuple(np.diff(runs)[is_large].tolist())
        if pair := _find_lookalikes(classes) or _find_synonyms(classes, class_sizes):
            warn(
                f"{pair[0]!r} and {pair[1]!r} count as two classes. If they are one, spell them "
                "alike."
            )
        slicing = Slicing(kind, (class_sizes,), None, classes, cells)
    else:
        schemes = _ordered_schemes(ordered, kind, options) if sliced else [runs[[0, -1]]]
        borders = np.unique(np.concatenate(schemes))[1:-1]
        # Narrow, since hundreds of tall responses may each keep theirs.
        cells = cells.astype(np.min_scalar_type(-len(borders) - 2))
        cells[used] = np.searchsorted(ordered[borders], values, "right")
        sizes = tuple(tuple(np.diff(scheme).tolist()) for scheme in schemes)
        cuts = tuple(tuple(map(response.label, ordered[scheme[1:-1]])) for scheme in schemes)
        slicing = Slicing(kind, sizes, cuts, None, cells)
    smallest = min(map(min, slicing.sizes))
    if sliced and smallest < SMALL_SLICE:
        warn(
            f"The smallest slice has {counted(smallest, 'row')}, so scores will be noisy. "
            "Use fewer slices, or raise min_slice_size."
        )
    return slicing


def _asks_for_numbers(response: Response, options: SliceOptions) -> bool:
    """Return whether the options treat a response as numbers, though it may seem to be labels."""
    if options.response_type != "auto":
        return options.response_type != "categorical"
    return bool(options.cuts or (options.slices and response.was_text))


def _response_type(response: Response, counts: np.ndarray, options: SliceOptions) -> str:
    """Return the response's type, declared or inferred from its distinct values' `counts`."""
    kind = options.response_type
    if kind == "auto":
        repeated = counts.min() >= SMALL_SLICE or response.was_text
        few = len(counts) == 2 or (len(counts) <= MOST_CLASSES and repeated)
        classes = not options.cuts and (few or not response.ordered)
        kind = "categorical" if classes else "continuous"
        if classes and options.slices:
            warn(
                "The response was taken as categorical, so slices has no effect. "
                "To slice it, set response_type to 'continuous'."
            )
    if kind != "categorical" and not response.ordered:
        raise InputError(
            "The response holds labels that have no order, so it cannot be cut into slices. "
            "Use response_type 'categorical', or pass numbers."
        )
    if response.levels is not None and (kind == "count" or options.cuts):
        raise InputError("Counts and cut points need a response of numbers. Convert it first.")
    if kind == "count":
        seen = response.values[~response.missing]
        if not (seen.min() >= 0 and np.isfinite(seen.max()) and (seen == np.floor(seen)).all()):
            raise InputError(
                "A count response must hold whole numbers from 0 up. "
                "Use response_type 'continuous'."
            )
    return kind


def are_codes(values: np.ndarray, counts: np.ndarray) -> bool:
    """Return whether sorted distinct `values`, with these `counts`, look like codes of classes.

    Codes are whole numbers from 0 or 1 that nearly all occur, and do not tail off as counts do.
    """
    if not (
        values[0] in (0, 1) and values[-1] < 1.25 * len(values) + 1 and (values % 1 == 0).all()
    ):
        return False
    last = counts[-4:]
    dwindles = last[-1] < 2 * SMALL_SLICE or (last[:-1] >= 1.5 * last[1:]).all()
    tails_off = dwindles and 4 * last[-1] <= counts.max()
    return len(values) > 2 and np.median(counts) >= 2 and counts[-1] > 1 and not tails_off


def _large_classes(
    response: Response, ordered: np.ndarray, runs: np.ndarray, least: int
) -> np.ndarray:
    """Return which classes have `least` rows or more, and warn that the others are left out."""
    counts = np.diff(runs)
    is_large = counts >= least
    if is_large.sum() < 2:
        raise InputError(
            f"Fewer than two of the response's {len(counts):,} classes have {least} rows or more. "
            "Check that it is the right column and type, or lower min_slice_size."
        )
    if not is_large.all():
        names = listed(map(response.label, ordered[runs[:-1]][~is_large]))
        rows = counted(int(counts[~is_large].sum()), "row")
        warn(f"Left out {rows} in classes of fewer than {least} rows: {names}.")
    return is_large


def _find_lookalikes(classes: tuple[Any, ...]) -> list[str]:
    """Return two classes that differ only in letter case, Unicode form, or outer spaces and dots.

    The list is empty if there are none.
    """
    seen: dict[str, str] = {}
    for name in (name for name in classes if isinstance(name, str)):
        plain = unicodedata.normalize("NFKC", name).casefold().strip(" .")
        if (other := seen.setdefault(plain, name)) != name:
            return [other, name]
    return []


def _find_synonyms(classes: tuple[Any, ...], sizes: tuple[int, ...]) -> list[str]:
    """Return classes that spell one number, as 2 and 2.0 do; or none if they are clearly labels."""
    numerals = Numerals.of(pd.Series(classes, dtype=object))
    if numerals is None:
        return []
    numerals = replace(numerals, counts=dict(zip(classes, sizes, strict=True)))
    return numerals.synonyms[0] if numerals.synonyms and not numerals.synonyms_are_labels else []


def _ordered_schemes(ordered: np.ndarray, kind: str, options: SliceOptions) -> list[np.ndarray]:
    """Return each scheme's borders, from 0 to n, as positions in the sorted response."""
    n = len(ordered)
    counts = options.slices or range(3, max(3, math.ceil(math.log(n))) + 1)
    if options.cuts:
        # Python compares integers and floats exactly, where NumPy would round one of them.
        named = [
            (f"cuts {list(cuts)}", [bisect.bisect_left(ordered, c, key=_item) for c in cuts])
            for cuts in options.cuts
        ]
    else:
        rule = _count_starts if kind == "count" else _quantile_starts
        named = [(f"{count} slices", rule(ordered, count)) for count in counts]
    schemes = []
    for name, positions in named:
        scheme = _merge_small(np.unique([0, *positions, n]), options.min_slice_size)
        if len(scheme) < 3:
            raise InputError(
                f"With {name}, the {kind} response's {counted(n, 'row')} make fewer than two "
                f"slices of {options.min_slice_size} rows or more. Use another response_type, "
                "other slices or cuts, or a lower min_slice_size."
            )
        schemes.append(scheme)
    return schemes


def _item(value: np.generic) -> Any:
    return value.item()


def _count_starts(ordered: np.ndarray, count: int) -> list[int]:
    """Return where slices begin if each of 0 to `count` - 2 has its own, and the rest share one."""
    below = np.unique(ordered[ordered < count - 1])
    return np.searchsorted(ordered, below, "right").tolist()


def _quantile_starts(ordered: np.ndarray, count: int) -> list[int]:
    """Return where `count` slices begin if the sorted response is cut at its quantiles."""
    count = min(count, len(ordered))
    cuts = ordered[-(-(len(ordered) - 1) * np.arange(count) // count)]
    shared = cuts[1:][cuts[1:] == cuts[:-1]]  # A value at two cuts gets a slice of its own.
    return [*np.searchsorted(ordered, cuts), *np.searchsorted(ordered, shared, "right")]


def _merge_small(borders: np.ndarray, least: int) -> np.ndarray:
    """Join each slice that is too small, smallest first, to its smaller neighbour."""
    remaining = borders.tolist()
    small = [
        (stop - start, start, stop) for start, stop in pairwise(remaining) if stop - start < least
    ]
    heapq.heapify(small)
    while small and len(remaining) > 2:
        _, start, stop = heapq.heappop(small)
        index = bisect.bisect_left(remaining, start)
        if remaining[index : index + 2] != [start, stop]:  # It has been joined to another since.
            continue
        size_before = start - remaining[index - 1] if index else math.inf
        size_after = remaining[index + 2] - stop if index + 2 < len(remaining) else math.inf
        removed = index if size_before <= size_after else index + 1
        del remaining[removed]
        start, stop = remaining[removed - 1 : removed + 1]
        if stop - start < least:
            heapq.heappush(small, (stop - start, start, stop))
    return np.array(remaining)
