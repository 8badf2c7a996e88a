"""A response of any kind as ordered numbers, with its missing rows marked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
# No leading zeros: 007 is a label.
_NUMBER = r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?"
#: Up to this many distinct values may be classes, though they are numbers.
MOST_CLASSES = 10


@dataclass(frozen=True)
class Role:
    """The part that a column plays, response or covariate, and how messages speak of it.

    The same code reads, pairs and converts both kinds of column. It takes its nouns and its
    remedies from here, because an option that helps with one kind may do nothing for the other.
    """

    noun: str
    value_noun: str  # One sample's value.
    subject: str  # The column, in a sentence that also speaks of X.
    argument: str  # The Python argument that takes one column's values.
    table_argument: str  # The Python argument that takes several columns' values.
    name_flag: str
    file_flag: str
    #: Clauses that say how to have a word taken as missing, and numbers taken as classes.
    missing_remedy: str
    classes_remedy: str
    #: Sentences that say what to do about a file with no columns but ids, or with too many.
    empty_file_remedy: str
    wide_file_remedy: str
    #: Whether a failure to fit the data may mean that its features are in rows. Covariates come
    #: after the response, which has fitted the rows as they are.
    may_need_transposing: bool
    #: Sentences, each after a space, that follow a remedy which names the option.
    match_caveat: str = ""
    id_column_caveat: str = ""


RESPONSE = Role(
    noun="response",
    value_noun="response",
    subject="y",
    argument="y",
    table_argument="Y",
    name_flag="--response",
    file_flag="--response-file",
    missing_remedy="name a word for missing in na_values (--na-values)",
    classes_remedy="set response_type to 'categorical'",
    empty_file_remedy="Name a response (--response).",
    wide_file_remedy="Name the responses.",
    may_need_transposing=True,
)
COVARIATE = Role(
    noun="covariate",
    value_noun="covariate value",
    subject="the covariate",
    argument="adjust_for",
    table_argument="adjust_for",
    name_flag="--adjust-for",
    file_flag="--covariate-file",
    # na_values is refused unless the data or the response file takes it.
    missing_remedy="leave a missing one empty",
    classes_remedy=(
        "name it in categorical (--categorical), or, if you pass its values, make them a pandas "
        "category"
    ),
    empty_file_remedy="Add the covariates to it, or drop covariate_file (--covariate-file).",
    wide_file_remedy="Put the covariates in a smaller covariate_file (--covariate-file).",
    may_need_transposing=False,
    match_caveat=" Note that match applies to the response too.",
    id_column_caveat=" The id_column must be in the data too, under the same name.",
)


@dataclass(frozen=True)
class Response:
    values: np.ndarray  # Numbers in the response's order, one a row; arbitrary where missing.
    missing: np.ndarray
    levels: list[Any] | None = None  # What the values stand for, if they are codes.
    ordered: bool = True
    was_text: bool = False  # Whether numbers came as text.

    def label(self, value: Any) -> Any:
        """A value as the user knows it, in a type that JSON holds."""
        if self.levels is not None:
            level = self.levels[int(value)]
            return level if isinstance(level, bool | int | float | str) else str(level)
        number = float(value) if value.dtype.kind == "f" else int(value)
        return int(number) if abs(number) < 2**53 and number == int(number) else number


def plain_column(column: pd.Series) -> pd.Series:
    """With Arrow's dictionary, list and struct types as their pandas counterparts."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "OV":
        converted = column.array.__arrow_array__().to_pandas()
        return converted.set_axis(column.index).rename(column.name)
    return column


def _is_number(words: pd.Series) -> pd.Series:
    return words.astype(object).str.strip().str.fullmatch(_NUMBER).astype(bool)


def numbers_in(column: pd.Series) -> pd.Series | None:
    """The numbers that a column holds as text; None if it holds anything else."""
    words = column.dropna()
    if pd.api.types.infer_dtype(words) != "string" or not len(words):
        return None
    if not (_is_number(words[:5]).all() and _is_number(words).all()):
        return None

    def number(word: str) -> int | float:
        return int(word) if len(word) < 300 and word.strip(" +-").isdecimal() else float(word)

    numbers = [number(word) if isinstance(word, str) else None for word in column.tolist()]
    return pd.Series(numbers, column.index, dtype=object, name=column.name)


def _refuse_stray_word(words: pd.Series, role: Role) -> None:
    """Many numbers with a word among them would become as many classes."""
    distinct = pd.Series(words.unique())
    numeric = distinct.astype(object).str.fullmatch(rf"\s*{_NUMBER}\s*[^\d\s]*\s*").astype(bool)
    if numeric.sum() > max(MOST_CLASSES, 2 * (~numeric).sum()):
        bare = _is_number(distinct)
        odd = distinct[~numeric] if not numeric.all() else distinct[~bare]
        # Clusters 1, 2, 3, ... and labels such as 007 or 12a are no measurements, but 12 kg is one.
        codes = set(distinct[bare]) <= set(map(str, range(bare.sum() + 1))) and 2 * len(
            distinct
        ) <= len(words)
        if (bare.any() and not codes) or distinct[numeric].astype(object).str.contains(
            r"\d \w"
        ).all():
            raise InputError(
                f"The {role.noun} holds numbers as text, beside {listed(odd, 3)}. Give them all "
                f"one unit or none, and {role.missing_remedy}. If they are all classes, "
                f"{role.classes_remedy}."
            )


def as_series(y: Any, role: Role = RESPONSE) -> pd.Series:
    """One column of values, from a list, an array, a one-column table or a Dask collection."""
    if hasattr(y, "compute"):
        y = y.compute()
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if hasattr(y, "to_pandas") and len(getattr(y, "shape", [0])) == 1:
        y = y.to_pandas()
    if isinstance(y, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return plain_column(pd.Series(y))
    values = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
    if fields := values.dtype.names:
        if len(fields) > 1:
            raise InputError(
                f"The {role.noun} has several fields ({listed(fields)}). Pass one, as "
                f"{role.argument}[{fields[0]!r}]."
            )
        return as_series(values[fields[0]], role).rename(fields[0])
    if values.ndim != 1 and values.shape[1:] != (1,):
        raise InputError(
            f"The {role.noun} must be one column of values, but its shape is {values.shape}. "
            "Pass one value for each row, or a column's name."
        )
    if values.dtype.kind in "SUT":
        values = (
            values.astype(str).astype(object) if values.dtype.kind == "S" else values.astype(object)
        )
    native = np.float32 if values.dtype == np.float16 else values.dtype.newbyteorder("=")
    series = pd.Series(values.reshape(-1).astype(native, copy=False))
    if np.ma.is_masked(y):
        series = series.astype(object).mask(np.ma.getmaskarray(y).reshape(-1))
    return series


def as_response(y: Any, classes: bool = False, role: Role = RESPONSE) -> Response:
    """With `classes`, text is a label whatever it looks like."""
    series = as_series(y, role)
    if not classes and pd.api.types.infer_dtype(series) == "string":
        if (numbers := numbers_in(series)) is not None:
            return replace(as_response(numbers, role=role), was_text=True)
        _refuse_stray_word(series.dropna(), role)
    missing = series.isna().to_numpy()
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.categories.tolist()
        return Response(series.cat.codes.to_numpy(), missing, levels, bool(series.cat.ordered))
    seen = series[~missing] if missing.any() else series
    kind = pd.api.types.infer_dtype(seen)
    if kind == "complex":
        raise InputError(
            f"The {role.noun} is complex, so it has no order. Pass its real part or size."
        )
    if kind in _NUMBERS:
        values = pd.to_numeric(seen).to_numpy(getattr(seen.dtype, "numpy_dtype", None))
        exact = seen.dtype != object or values.tolist() == seen.tolist()
        if values.dtype.kind in "iuf" and exact:
            return Response(_spread(values, missing), missing)
    if kind.startswith("mixed") and len(types := {type(v).__name__ for v in seen}) > 1:
        raise InputError(
            f"The {role.noun} mixes types ({', '.join(sorted(types))}). "
            "Make it all numbers or all text."
        )
    try:
        codes, levels = pd.factorize(seen, sort=True)
    except TypeError:
        raise InputError(f"The {role.noun} must hold one number or label for each row.") from None
    ordered = kind in _NUMBERS or kind.startswith(("date", "time", "period", "interval"))
    return Response(_spread(codes, missing), missing, levels.tolist(), ordered)


def _spread(seen: np.ndarray, missing: np.ndarray) -> np.ndarray:
    values = np.zeros(len(missing), seen.dtype)
    values[~missing] = seen
    return values
