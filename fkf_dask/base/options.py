"""Every option, defined once for Python, the command line and job files, and checked on creation.

This module imports nothing heavy, so that `--help` is quick.
"""

import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any, ParamSpec, Self, TypeVar

from fkf_dask.base.errors import InputError, suggestion
from fkf_dask.base.option_types import (
    COLUMN,
    COVARIATES,
    CUTS,
    FLAG,
    LABEL,
    NAMES,
    SECONDS,
    SETTINGS,
    SHARE,
    SLICES,
    VALUE,
    Kind,
    Values,
    as_bytes,
    as_delimiter,
    choice,
    location,
    text,
    whole,
)
from fkf_dask.base.refusals import check_combinations

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

#: Each value of `method`, and what a report calls it. `scorers.methods` has their scorers.
METHODS = {
    "fkf": "the fused Kolmogorov filter",
    "smooth": "the smooth rank statistic",
    "sis": "sure independence screening",
    "rcs": "rank correlation screening",
    "dcs": "distance correlation screening",
    "nis": "nonparametric independence screening",
    "qa": "quantile-adaptive screening",
    "els": "empirical likelihood screening",
}


def _check_method(name: Any) -> str:
    """Return a known method's name. `METHODS` is consulted each time, since it can grow."""
    return choice(*METHODS).check(name)


def option(default: Any, kind: Kind, help: str, added: bool = False) -> Any:
    """Declare an option: a dataclass field with its kind of value and its line of `--help`.

    Set `added` for one that the first release lacked, so that it leaves stored digests alone.
    """
    return field(default=default, metadata={"kind": kind, "help": help, "added": added})


@dataclass(frozen=True)
class Options:
    """A group of related options, each of which is checked and normalised on creation.

    `None` is allowed wherever it is the default. Combinations are checked in `refusals`.
    """

    def __post_init__(self) -> None:
        for spec in fields(self):
            value = getattr(self, spec.name)
            kind = spec.metadata["kind"]
            if value is None and spec.default in (None, ()):
                value = spec.default
            else:
                try:
                    value = kind.check(value)
                except (TypeError, ValueError, OverflowError):
                    raise InputError(f"{spec.name} {kind.complaint(value)}") from None
            object.__setattr__(self, spec.name, value)

    def changed(self) -> list[str]:
        """Return the names of the options that differ from their defaults."""
        return [spec.name for spec in fields(self) if getattr(self, spec.name) != spec.default]

    @classmethod
    def take_from(cls, keywords: dict[str, Any]) -> Self:
        """Make this group from the keywords that are its options, and remove those keywords."""
        return cls(**{name: keywords.pop(name) for name in specs(cls) if name in keywords})


@dataclass(frozen=True)
class ReadOptions(Options):
    """How to read the data and the response, and how to pair their rows."""

    response_file: str | None = option(
        None, location("FILE"), "Take the response from this table or .npy file."
    )
    match: str = option(
        "auto", choice("auto", "id", "position"), "How rows pair with the response.", added=True
    )
    response_id_column: str | None = option(
        None, text("NAME"), "The response file's column of ids, if not id_column.", added=True
    )
    response_header: str | None = option(
        None, choice("yes", "no"), "Whether the response file names its columns.", added=True
    )
    features_in_rows: bool = option(False, FLAG, "Rows are features, and columns are samples.")
    exclude: tuple[str, ...] = option(
        (), NAMES, "Leave this feature out; * stands for any text. Repeatable."
    )
    id_column: str | None = option(None, text("NAME"), "The column of sample ids, in either file.")
    name_column: str | None = option(
        None,
        text("NAME"),
        "Name the features by this annotation, such as a column of var.",
        added=True,
    )
    categorical: tuple[str, ...] = option(
        (), NAMES, "Read this column of a text file or sheet as labels. Repeatable."
    )
    na_values: tuple[str, ...] = option((), NAMES, "Another spelling of missing. Repeatable.")
    key: str | None = option(
        None,
        text("NAME"),
        "The array or variable in a file of several, or the sheet in a workbook.",
    )
    layer: str | None = option(
        None, text("NAME"), "The AnnData or loom layer to use in place of X, or 'raw'."
    )
    header: str = option(
        "auto", choice("auto", "yes", "no"), "Whether a text file names its columns."
    )
    delimiter: str | None = option(
        None,
        Kind("one character, 'tab' or 'space'", as_delimiter, "CHAR"),
        "Field separator of a text file. Detected by default.",
    )
    decimal: str | None = option(None, choice(".", ","), "Decimal mark. Detected by default.")
    encoding: str | None = option(None, text("NAME"), "Text encoding, such as cp1252.")

    def digest_fields(self) -> tuple[str, dict[str, Any]]:
        """Return the first release's options, by their public names, which never change."""
        first = [spec.name for spec in fields(self) if not spec.metadata["added"]]
        return "ReadOptions", {name: getattr(self, name) for name in first}


@dataclass(frozen=True)
class AdjustOptions(Options):
    """What is known of each row beside its response: covariates, an event, a weight."""

    adjust_for: tuple[str, ...] | Values = option(
        (), COVARIATES, "Adjust for this column of the data or of a file. Repeatable.", added=True
    )
    covariate_file: str | None = option(
        None,
        location("FILE"),
        "Take covariates from this table: all but its ids, unless adjust_for names some.",
        added=True,
    )
    event: str | Values | None = option(
        None,
        COLUMN,
        "The response is a time, and this column says if its event was seen.",
        added=True,
    )
    event_value: Any = option(
        None, VALUE, "The value that marks an event, in a coding that is not known.", added=True
    )
    sample_weight: str | Values | None = option(
        None, COLUMN, "Count each row as often as this column says.", added=True
    )

    @property
    def names(self) -> tuple[str, ...]:
        """The covariates' names; none if they were given as values."""
        return () if isinstance(self.adjust_for, Values) else self.adjust_for

    @property
    def all_names(self) -> tuple[str, ...]:
        """The names of the covariates, the event and the weights, unless they are values."""
        others = (self.event, self.sample_weight)
        return (*self.names, *(name for name in others if isinstance(name, str)))


@dataclass(frozen=True)
class SliceOptions(Options):
    """How to cut the response into slices."""

    response_type: str = option(
        "auto", choice("auto", "continuous", "categorical", "count"), "How to slice the response."
    )
    slices: tuple[int, ...] | None = option(
        None, SLICES, "Number of slices in each scheme. Default: 3 to ceil(ln n)."
    )
    cuts: tuple[tuple[Any, ...], ...] | None = option(
        None, CUTS, "Inner cut points of one scheme. Repeatable."
    )
    min_slice_size: int = option(2, whole(1), "Drop smaller classes, and merge smaller slices.")


@dataclass(frozen=True)
class ScoreOptions(Options):
    """How a feature is scored."""

    method: str = option(
        "fkf",
        replace(choice(*METHODS), check=_check_method),
        "The fused Kolmogorov filter, the smooth rank statistic, or a rival.",
    )
    missing: str = option(
        "lowest", choice("lowest", "omit", "raise"), "What a missing value in a feature means."
    )
    kernel: str = option("auto", choice("auto", "numpy", "numba"), "Both give the same scores.")
    per_scheme: bool = option(False, FLAG, "Keep each scheme's statistic beside their sum.")
    label_order: str = option(
        "sorted",
        choice("sorted", "response"),
        "Order a text feature's labels by their spelling, or by their response in other rows.",
        added=True,
    )
    quantile: float | None = option(None, SHARE, "The quantile that method qa fits. Default: 0.5.")
    spline_degree: int = option(
        3, whole(1, 5), "The degree of the splines that methods nis and qa fit.", added=True
    )


@dataclass(frozen=True)
class SelectOptions(Options):
    """Which features are selected, and what the result says about them."""

    d: int | None = option(None, whole(1), "Number of features to keep. Default: ceil(n / ln n).")
    select: str = option(
        "top",
        choice("top", "joint"),
        "Keep the highest scores, or features that predict well together.",
        added=True,
    )
    include: tuple[str, ...] = option(
        (), NAMES, "Always select this feature. Repeatable.", added=True
    )
    top_only: bool = option(
        False,
        FLAG,
        "Keep only the best d scores, which is faster. The command does so unasked, if it can.",
        added=True,
    )
    rounds: int = option(
        1, whole(1), "Screen this many times, each adjusted for the best so far.", added=True
    )
    fdr: float | None = option(None, SHARE, "Select at this false discovery rate, in place of d.")
    pvalues: bool = option(False, FLAG, "Report p-values and q-values beside d.")
    permutations: int | None = option(
        None, whole(1), "Take the p-values from this many plain permutations, and nothing else."
    )
    seed: int = option(0, whole(0), "Seed of the p-values' draws, and of label_order's folds.")
    keep_top: int | None = option(
        None, whole(0), "Keep the values of this many best features in the result, for plots."
    )
    positions: bool = option(
        False, FLAG, "Add each variant's chromosome and position to the table.", added=True
    )
    alleles: bool = option(
        False, FLAG, "Add each variant's counted allele to the table.", added=True
    )
    directions: bool = option(
        False,
        FLAG,
        "Add where each selected feature's widest gap lies, and its highest and lowest slice.",
        added=True,
    )

    @property
    def needs_pvalues(self) -> bool:
        """Whether p-values are to be found, for the table or for the false discovery rate."""
        return self.pvalues or self.fdr is not None


@dataclass(frozen=True)
class GroupOptions(Options):
    """The options of `screen_groups` alone: its reference class, and which side to look on."""

    reference: Any = option(None, LABEL, "Compare each group with this one, and not with the rest.")
    direction: str = option(
        "both", choice("both", "up", "down"), "Look for higher values in a group, lower, or both."
    )

    def digest_fields(self) -> tuple[str, dict[str, Any]]:
        """Return these options as a receipt's digest spells them."""
        return "GroupOptions", {"reference": self.reference, "direction": self.direction}


@dataclass(frozen=True)
class RunOptions(Options):
    """The resources of a run. None of these changes its result."""

    memory: int | None = option(
        None,
        Kind("a size such as '2GiB' or '500MB'", as_bytes, "SIZE"),
        "Budget for blocks and workspace in each process. Default: half of its limit.",
    )
    temp_dir: str | None = option(
        None, location("DIR"), "Folder for temporary copies. A cluster's workers must share it."
    )
    checkpoint: str | None = option(
        None, location("DIR"), "Keep finished blocks here, so that a rerun does only the rest."
    )
    storage_options: dict[str, Any] | None = option(
        None,
        SETTINGS,
        "A setting for URLs, as fsspec takes it, such as anon=true; or JSON. Repeatable.",
        added=True,
    )
    timeout: float = option(
        300.0, SECONDS, "How long to wait for a scheduler, for workers, or for another run's lock."
    )
    progress: bool = option(False, FLAG, "Show progress on standard error.")


@dataclass(frozen=True)
class SimulationOptions(Options):
    """The size and type of simulated data."""

    n: int = option(200, whole(2), "Rows.")
    p: int = option(5000, whole(1), "Columns.")
    seed: int = option(0, whole(0), "Seed of the random numbers.")
    dtype: str = option("float32", choice("float32", "float64"), "Type of the stored values.")


#: The options for reading that need a response.
PAIRING = ("response_file", "match", "response_id_column", "response_header")
#: The options that name an input, besides the data.
FILES = ("response_file", "covariate_file")
#: The options that any reading takes, besides `ReadOptions` and `memory`.
PLACES = ("temp_dir", "storage_options")
#: The groups of options that every way of screening takes.
GROUPS = (ReadOptions, AdjustOptions, SliceOptions, ScoreOptions, SelectOptions, RunOptions)


#: What other libraries call a thing: an option beside which the advice holds, and that advice.
_FOREIGN_OPTIONS = {
    "k": ("d", "The number of features to keep is d."),
    "n_jobs": (
        "memory",
        "Every core is used by default. For fewer, set dask.config.set(num_workers=N); for a "
        "cluster, make a distributed.Client.",
    ),
    "dim": (
        "memory",
        "The samples lie along the dimension of y: pass y as an xarray DataArray, or name a "
        "coordinate. Or put that dimension first, with X.transpose(NAME, ...).",
    ),
}


def specs(*groups: type[Options]) -> dict[str, Field[Any]]:
    """Return the declaration of each option in these groups, by the option's name."""
    return {spec.name: spec for group in groups for spec in fields(group)}


def check_names(given: Iterable[Any], known: Iterable[str], what: str = "option") -> None:
    """Raise an `InputError`, with a suggestion, for the first given name that is not known."""
    known = list(known)
    for name in given:
        if name not in known:
            meant, advice = _FOREIGN_OPTIONS.get(name, (None, ""))
            hint = advice if meant in known else suggestion(str(name), known)
            raise InputError(f"Unknown {what} {name!r}. {hint}")


def suggesting_options(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function's unknown keyword an `InputError` that suggests the nearest option."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        check_names(keywords, known)
        return function(*arguments, **keywords)

    return checked


@dataclass(frozen=True)
class Settings:
    """All the options of one run. A combination that `refusals` lists cannot be made."""

    read: ReadOptions
    adjust: AdjustOptions
    slice: SliceOptions
    score: ScoreOptions
    select: SelectOptions
    run: RunOptions
    groups: GroupOptions
    #: The public function that the options were given to, or that the command stands for.
    function: str

    @classmethod
    def of(cls, function: str = "screen", /, **keywords: Any) -> "Settings":
        """Sort keywords into their groups of options, and check them."""
        check_names(keywords, specs(*GROUPS, GroupOptions))
        groups: list[Any] = [group.take_from(keywords) for group in (*GROUPS, GroupOptions)]
        return cls(*groups, function=function)  # type: ignore[misc]

    def __post_init__(self) -> None:
        check_combinations(self.for_refusals())

    def for_refusals(self, **facts: Any) -> dict[str, Any]:
        """Return what the table of refusals looks at: the options, the function and any `facts`."""
        return self.defining() | vars(self.groups) | {"function": self.function} | facts

    def defining(self) -> dict[str, Any]:
        """Return the options in `GROUPS` that bear on the result, and not on how it is computed."""
        groups = (self.read, self.adjust, self.slice, self.score, self.select)
        return {name: value for group in groups for name, value in vars(group).items()}

    def fingerprinted(self) -> list[tuple[str, Any]]:
        """Return the sorted options that a receipt's digest takes in.

        They are the `defining` ones, less those that came after the first release and are at their
        defaults.
        """
        known = specs(*GROUPS)
        return sorted(
            (name, value)
            for name, value in self.defining().items()
            if not known[name].metadata["added"] or value != known[name].default
        )
