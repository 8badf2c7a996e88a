"""Slice the response, once, into the schemes that every column is scored against."""

import unicodedata
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, clipped, counted, listed
from fkf_dask.base.messages import warn
from fkf_dask.base.options import Settings, SliceOptions
from fkf_dask.kernels.layout import Layout
from fkf_dask.slicing.cutting import Distribution, ordered_schemes
from fkf_dask.slicing.numerals import MOST_CLASSES, Numerals
from fkf_dask.slicing.response import Response, as_response, labels_if_likely
from fkf_dask.slicing.survival import KaplanMeier, checked_times

MOST_ROWS = 50_000_000  # Products of two slice sizes stay exact in float64, with room to spare.
SMALL_SLICE = 5
#: The attributes of a `Slicing` that have a value for each row, beside its `cells`, or are None.
ROW_ARRAYS = ("weights", "times", "events")


@dataclass(frozen=True, eq=False)
class Slicing:
    """How a response was sliced: which rows were used, and each one's slice in every scheme.

    Attributes
    ----------
    response_type : "continuous", "categorical", "count" or "survival"
    sizes : tuple of tuples of int
        For each scheme, the number of rows in each slice. A censored row counts in the first slice
        that it may lie in.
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
    weights, times, events : arrays of shape (n,), or None
        Each row's weight; and for survival, its time and whether its event was seen.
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
    weights: np.ndarray | None = field(default=None, repr=False)
    times: np.ndarray | None = field(default=None, repr=False)
    events: np.ndarray | None = field(default=None, repr=False)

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
        noun = "row" if self.weights is None else "weighted row"
        start = f"{self.response_type} response, {counted(self.n_rows, noun)}"
        if self.events is not None and len(self.cells):
            start += f", {counted(int(self.events[self.used].sum()), 'event')}"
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


def total_weight(slicing: Slicing) -> float:
    """Return how many rows a slicing's used rows count as."""
    if slicing.weights is None:
        return slicing.n_rows
    return float(slicing.weights[slicing.used].sum())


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
    if response.events is None and not _asks_for_numbers(response, options):
        response = labels_if_likely(response)
    used = ~response.missing
    n_reported = 0 if already_reported is None else already_reported.sum()
    if n_lacking := int(response.missing.sum() - n_reported):
        warn(f"Left out {counted(n_lacking, 'row')} with a missing response.")
    if not used.any():
        raise InputError("The response has no values. Check that it is the right column.")
    if response.events is not None:
        return _survival_slicing(response, options, sliced)
    values = response.values[used]
    tally = Distribution.of(values, None if response.weights is None else response.weights[used])
    _check_varies(response, tally)
    kind = _response_type(response, tally.class_sizes, options)
    if kind == "categorical":
        return _class_slicing(response, tally, options.min_slice_size, sliced)
    whole = np.array([0, len(tally.values)])
    schemes = ordered_schemes(tally, kind, options) if sliced else [whole]
    return _ordered_slicing(kind, response, tally, schemes, sliced)


def _check_varies(response: Response, tally: Distribution) -> None:
    if len(tally.values) == 1:
        raise InputError(
            f"The response is constant (always {response.label(tally.values[0])!r}), so no column "
            "can depend on it. Check that it is the right column."
        )


def _class_slicing(response: Response, tally: Distribution, least: int, warns: bool) -> Slicing:
    """Give each class a slice, if it has `least` rows. If it `warns`, do so of a small one."""
    used = ~response.missing
    is_large = _large_classes(response, tally, least)
    cells = np.full(len(used), -1, np.int32)
    cell_of_class = np.where(is_large, is_large.cumsum() - 1, -1)
    cells[used] = cell_of_class[tally.values.searchsorted(response.values[used])]
    classes = tuple(map(response.label, tally.values[is_large]))
    sizes = tuple(np.diff(tally.rows_below)[is_large].tolist())
    if pair := _find_lookalikes(classes) or _find_synonyms(classes, sizes):
        warn(
            f"{pair[0]!r} and {pair[1]!r} count as two classes. If they are one, spell them alike."
        )
    if warns:
        _warn_if_small(tally.class_sizes[is_large].min())
    return Slicing("categorical", (sizes,), None, classes, cells, weights=response.weights)


def _ordered_slicing(
    kind: str, response: Response, tally: Distribution, schemes: list[np.ndarray], warns: bool
) -> Slicing:
    """Cut a response at each scheme's borders. If it `warns`, do so of a small slice."""
    used = ~response.missing
    borders = np.unique(np.concatenate(schemes))[1:-1]
    # Narrow, since hundreds of tall responses may each keep theirs.
    cells = np.full(len(used), -1, np.min_scalar_type(-len(borders) - 2))
    cells[used] = np.searchsorted(tally.values[borders], response.values[used], "right")
    sizes = tuple(tuple(np.diff(tally.rows_below[scheme]).tolist()) for scheme in schemes)
    cuts = tuple(tuple(map(response.label, tally.values[scheme[1:-1]])) for scheme in schemes)
    if warns:
        _warn_if_small(min(tally.weights_between(scheme).min() for scheme in schemes))
    return Slicing(kind, sizes, cuts, None, cells, weights=response.weights)


def _survival_slicing(response: Response, options: SliceOptions, sliced: bool) -> Slicing:
    """Cut censored times by their Kaplan-Meier distribution, whose masses serve as weights."""
    assert response.events is not None
    used = ~response.missing
    times = checked_times(response)
    weights = None if response.weights is None else response.weights[used]
    curve = KaplanMeier.of(times[used], response.events[used], weights)
    tally = Distribution.from_tallies(curve.times, np.bincount(curve.points), curve.masses)
    has_beyond = np.isinf(curve.times[-1])
    starts = curve.times.copy()
    if has_beyond:
        starts[-1] = np.nextafter(starts[-2], np.inf)
    earliest = Response(np.zeros(len(used)), response.missing, weights=response.weights)
    earliest.values[used] = starts[curve.points]
    _check_varies(earliest, tally)
    n_points = len(starts)
    schemes = ordered_schemes(tally, "survival", options) if sliced else [np.array([0, n_points])]
    if has_beyond and not options.cuts:
        # No event is seen beyond the last, so that point alone is little unlike the slice before.
        schemes = [
            np.delete(scheme, -2) if len(scheme) > 3 and scheme[-2] == n_points - 1 else scheme
            for scheme in schemes
        ]
    slicing = _ordered_slicing("survival", earliest, tally._replace(values=starts), schemes, sliced)
    return replace(slicing, times=times, events=response.events)


def _warn_if_small(weight: float) -> None:
    if weight < SMALL_SLICE:
        rows = (
            counted(int(weight), "row") if weight % 1 == 0 else f"the weight of {weight:.2g} rows"
        )
        warn(
            f"The smallest slice has {rows}, so scores will be noisy. Use fewer slices, or raise "
            "min_slice_size."
        )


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


def _large_classes(response: Response, tally: Distribution, least: int) -> np.ndarray:
    """Return which classes have `least` rows or more, and warn that the others are left out."""
    counts = tally.class_sizes
    is_large = counts >= least
    if is_large.sum() < 2:
        raise InputError(
            f"Fewer than two of the response's {len(counts):,} classes have {least} rows or more. "
            "Check that it is the right column and type, or lower min_slice_size."
        )
    if not is_large.all():
        names = listed(map(response.label, tally.values[~is_large]))
        rows = counted(int(np.diff(tally.rows_below)[~is_large].sum()), "row")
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
