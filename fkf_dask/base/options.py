"""Every option, defined once for Python, the command line and job files, and checked on creation.

This module imports nothing heavy, so that `--help` is quick.
"""

from collections.abc import Iterable
from dataclasses import Field, dataclass, field, fields
from typing import Any

from fkf_dask.base.errors import InputError, suggestion
from fkf_dask.base.option_types import (
    COVARIATES,
    CUTS,
    FLAG,
    LABEL,
    NAMES,
    SECONDS,
    SETTINGS,
    SHARE,
    SLICES,
    Kind,
    Values,
    as_bytes,
    as_delimiter,
    choice,
    location,
    text,
    whole,
)

METHODS = ("fkf", "sis", "rcs", "dcs", "nis", "qa", "els")


def option(default: Any, kind: Kind, help: str, added: bool = False) -> Any:
    """An option `added` after the first release must not change the digests that it stored."""
    return field(default=default, metadata={"kind": kind, "help": help, "added": added})


@dataclass(frozen=True)
class Options:
    """A group of options. `None` is allowed wherever it is the default."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            value, kind = getattr(self, spec.name), spec.metadata["kind"]
            if value is None and spec.default in (None, ()):
                value = spec.default
            else:
                try:
                    value = kind.check(value)
                except (TypeError, ValueError, OverflowError):
                    raise InputError(f"{spec.name} {kind.complaint(value)}") from None
            object.__setattr__(self, spec.name, value)

    def changed(self) -> list[str]:
        """The names of the options that differ from their defaults."""
        return [spec.name for spec in fields(self) if getattr(self, spec.name) != spec.default]


@dataclass(frozen=True)
class ReadOptions(Options):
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
    exclude: tuple[str, ...] = option((), NAMES, "Leave this feature out. Repeatable.")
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
    adjust_for: tuple[str, ...] | Values = option(
        (), COVARIATES, "Adjust for this column of the data or of a file. Repeatable.", added=True
    )
    covariate_file: str | None = option(
        None,
        location("FILE"),
        "Take covariates from this table: all but its ids, unless adjust_for names some.",
        added=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.adjust_for, Values) and self.covariate_file:
            raise InputError("Covariates are given as values and as covariate_file. Give one.")

    @property
    def names(self) -> tuple[str, ...]:
        return () if isinstance(self.adjust_for, Values) else self.adjust_for


@dataclass(frozen=True)
class SliceOptions(Options):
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

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cuts and self.slices:
            raise InputError("cuts and slices both define the schemes. Give one of them.")
        if self.response_type == "categorical" and (self.cuts or self.slices):
            raise InputError("A categorical response has a slice a class. Drop slices and cuts.")


@dataclass(frozen=True)
class ScoreOptions(Options):
    method: str = option("fkf", choice(*METHODS), "The fused Kolmogorov filter, or a rival.")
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
    d: int | None = option(None, whole(1), "Number of features to keep. Default: ceil(n / ln n).")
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
    directions: bool = option(
        False,
        FLAG,
        "Add where each selected feature's widest gap lies, and its highest and lowest slice.",
        added=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.d is not None and self.fdr is not None:
            raise InputError("Give d or fdr, not both. For p-values beside d, use pvalues.")
        if self.top_only and self.tests:
            raise InputError(
                "fdr and pvalues need every score, which top_only drops. Give one of them."
            )
        if self.rounds > 1 and self.tests:
            raise InputError(
                "fdr and pvalues do not hold with rounds, since later rounds depend on what the "
                "earlier ones selected. Give one of them."
            )
        if self.permutations and not self.tests:
            raise InputError("permutations has no effect without fdr or pvalues. Add one of them.")

    @property
    def tests(self) -> bool:
        return self.pvalues or self.fdr is not None


@dataclass(frozen=True)
class GroupOptions(Options):
    reference: Any = option(None, LABEL, "Compare each group with this one, and not with the rest.")
    direction: str = option(
        "both", choice("both", "up", "down"), "Look for higher values in a group, lower, or both."
    )

    def digest_fields(self) -> tuple[str, dict[str, Any]]:
        return "GroupOptions", {"reference": self.reference, "direction": self.direction}

    def check_beside(self, settings: "Settings") -> None:
        for name in [
            *settings.slice.changed(),
            *settings.score.changed(),
            *settings.select.changed(),
        ]:
            if name in NOT_FOR_GROUPS and settings.defining()[name] != "categorical":
                raise InputError(f"{name} does not apply to the screening of groups. Drop it.")
        if settings.select.permutations and self.direction != "both":
            raise InputError("permutations are two-sided. Drop them, and the p-values are exact.")


@dataclass(frozen=True)
class RunOptions(Options):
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
#: The options of `screen` that mean nothing to `screen_groups`.
NOT_FOR_GROUPS = (
    *("response_type", "slices", "cuts", "directions", "rounds"),
    *("method", "per_scheme", "label_order", "quantile", "spline_degree"),
)
GROUPS = (ReadOptions, AdjustOptions, SliceOptions, ScoreOptions, SelectOptions, RunOptions)


def specs(*groups: type[Options]) -> dict[str, Field[Any]]:
    return {spec.name: spec for group in groups for spec in fields(group)}


def check_names(given: Iterable[Any], known: Iterable[str], what: str = "option") -> None:
    known = list(known)
    for name in given:
        if name not in known:
            raise InputError(f"Unknown {what} {name!r}. {suggestion(str(name), known)}")


@dataclass(frozen=True)
class Settings:
    """All the options of one run."""

    read: ReadOptions
    adjust: AdjustOptions
    slice: SliceOptions
    score: ScoreOptions
    select: SelectOptions
    run: RunOptions

    @classmethod
    def of(cls, **keywords: Any) -> "Settings":
        check_names(keywords, specs(*GROUPS))
        groups: list[Any] = [
            group(**{name: keywords[name] for name in specs(group) if name in keywords})
            for group in GROUPS
        ]
        return cls(*groups)

    def __post_init__(self) -> None:
        method, missing = self.score.method, self.score.missing
        if self.select.tests and missing == "omit":
            raise InputError(
                "p-values need every column to have the same slice sizes, which missing='omit' "
                "breaks. Use missing='lowest', or drop fdr and pvalues."
            )
        if self.select.tests and self.score.label_order == "response":
            raise InputError(
                "p-values do not hold for labels that the response has put in order. "
                "Drop label_order, or fdr and pvalues."
            )
        if self.score.quantile is not None and method != "qa":
            raise InputError(f"quantile belongs to method 'qa', not {method!r}. Drop it.")
        if "spline_degree" in self.score.changed() and method not in ("nis", "qa"):
            raise InputError(f"spline_degree belongs to 'nis' and 'qa', not {method!r}. Drop it.")
        unadjustable: dict[str, Any] = {
            "cuts": self.slice.cuts,
            "directions": self.select.directions,
            "missing='omit'": missing == "omit",
            "label_order='response'": self.score.label_order == "response",
            f"method {method!r}": method != "fkf",
        }
        for name, given in unadjustable.items():
            if given and (self.adjust.changed() or self.select.rounds > 1):
                what = "Adjusting for covariates" if self.adjust.changed() else "Going in rounds"
                raise InputError(f"{what} does not work with {name}. Drop one.")
        beyond_rivals: dict[str, Any] = {
            "slices": self.slice.slices,
            "cuts": self.slice.cuts,
            "per_scheme": self.score.per_scheme,
            "directions": self.select.directions,
            "kernel='numba'": self.score.kernel == "numba",
            "missing='omit'": missing == "omit",
            "fdr or pvalues": self.select.tests,
        }
        for name, given in beyond_rivals.items():
            if given and method != "fkf":
                raise InputError(f"Method {method!r} cannot honour {name}. Drop it, or use 'fkf'.")

    def check_for_many(self) -> None:
        if self.select.rounds > 1:
            raise InputError(
                "With rounds, each response needs passes of its own. Screen them one at a time."
            )

    def defining(self) -> dict[str, Any]:
        """The options that bear on the result, as opposed to how it is computed."""
        groups = (self.read, self.adjust, self.slice, self.score, self.select)
        return {name: value for group in groups for name, value in vars(group).items()}

    def fingerprinted(self) -> list[tuple[str, Any]]:
        """`defining`, less the added options that are at their defaults."""
        known = specs(*GROUPS)
        return sorted(
            (name, value)
            for name, value in self.defining().items()
            if not known[name].metadata["added"] or value != known[name].default
        )
