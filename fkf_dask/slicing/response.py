"""Turn a response of any kind into numbers that keep its order, with its missing rows marked.

A covariate is converted in the same way. A `Role` tells messages which of the two they speak of.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed, require
from fkf_dask.base.messages import note
from fkf_dask.slicing.numerals import MOST_CLASSES, Numerals, parse_numeral

#: What pandas' `infer_dtype` calls a column of numbers.
_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
# No leading zeros: 007 is a label.
_NUMBER = r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?"
_NUMBER_WITH_ANY_UNIT = rf"\s*{_NUMBER}\s*[^\d\s]*\s*"
_EXACT_FLOAT_LIMIT = 2**53  # A float64 holds every whole number below this.
_FIRST_TEXTS = 5  # These are tested first, so that a column of words is rejected cheaply.


@dataclass(frozen=True)
class Role:
    """The part that a column plays, such as response or covariate, and how messages speak of it.

    The same code reads, pairs and converts every kind of column. It takes its nouns and its
    remedies from here, because an option that helps with one kind may do nothing for another.
    """

    noun: str
    value_noun: str  # One sample's value.
    subject: str  # The column, in a sentence that also speaks of X.
    argument: str  # The Python argument that takes one column's values.
    table_argument: str  # The Python argument that takes several columns' values.
    name_flag: str
    file_flag: str
    #: Clauses that say how to have a word taken as missing, numbers as classes, and the reverse.
    missing_remedy: str
    classes_remedy: str
    numbers_remedy: str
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
    numbers_remedy="set response_type to 'continuous'",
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
    numbers_remedy="give it as numbers, each written in one way",
    empty_file_remedy="Add the covariates to it, or drop covariate_file (--covariate-file).",
    wide_file_remedy="Put the covariates in a smaller covariate_file (--covariate-file).",
    may_need_transposing=False,
    match_caveat=" Note that match applies to the response too.",
    id_column_caveat=" The id_column must be in the data too, under the same name.",
)
EVENT = replace(
    COVARIATE,
    noun="event",
    value_noun="event",
    subject="the event",
    argument="event",
    table_argument="event",
    name_flag="--event",
    file_flag="--response-file",
)
WEIGHT = replace(
    EVENT,
    noun="sample weight",
    value_noun="sample weight",
    subject="the sample weight",
    argument="sample_weight",
    table_argument="sample_weight",
    name_flag="--sample-weight",
)


@dataclass(frozen=True)
class Response:
    """A response as one number for each row, with a mask of the rows where it is missing."""

    values: np.ndarray  # Numbers in the response's order, one a row; arbitrary where missing.
    missing: np.ndarray
    levels: list[Any] | None = None  # What the values stand for, if they are codes.
    ordered: bool = True  # Whether the order of the values means anything.
    was_text: bool = False  # Whether numbers came as text.
    #: The labels that the numbers seem to be. They count unless the user asks for numbers.
    as_labels: "Response | None" = None
    #: What to tell the user if the choice between those labels and the numbers is left to us.
    remark: str = ""
    events: np.ndarray | None = None  # If the values are times: whether each row's event was seen.
    weights: np.ndarray | None = (
        None  # Each row's, if they have any. Positive unless it is missing.
    )

    def label(self, value: Any) -> Any:
        """Return the label or number that one of `values` stands for, in a type that JSON holds."""
        if self.levels is not None:
            level = self.levels[int(value)]
            return level if isinstance(level, bool | int | float | str) else str(level)
        number = float(value) if value.dtype.kind == "f" else int(value)
        return int(number) if abs(number) < _EXACT_FLOAT_LIMIT and number == int(number) else number


def plain_column(column: pd.Series) -> pd.Series:
    """Return a column in a form whose values, and missing values, pandas sees for what they are.

    Arrow's dictionaries, lists and structs become their pandas counterparts. Arrow's and pandas'
    nullable floats become NumPy's, because NaN is not missing in them. A cell that is an array of
    no dimensions becomes its value. Any other column is returned as it is.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "OV":
        converted = column.array.__arrow_array__().to_pandas()
        return converted.set_axis(column.index).rename(column.name)
    if dtype.kind == "f" and hasattr(dtype, "numpy_dtype"):
        floats = column.to_numpy(np.promote_types(dtype.numpy_dtype, np.float32), na_value=np.nan)
        return pd.Series(floats, column.index, name=column.name)
    if dtype == np.dtype(object) and any(
        issubclass(cell_type, np.ndarray) for cell_type in set(map(type, column.to_numpy()))
    ):
        cells = list(map(_unwrap_scalar, column.to_numpy()))
        return pd.Series(cells, column.index, dtype=object, name=column.name).infer_objects()
    return column


def _unwrap_scalar(cell: Any) -> Any:
    """Return the value in an array of no dimensions, or None if it is masked; else the cell."""
    if not isinstance(cell, np.ndarray) or cell.ndim:
        return cell
    return None if np.ma.is_masked(cell) else cell[()]


def _is_number(texts: pd.Series) -> pd.Series:
    """Return a mask of the texts that spell a number, with no unit and no leading zero."""
    return texts.astype(object).str.strip().str.fullmatch(_NUMBER).astype(bool)


def numbers_in(column: pd.Series) -> pd.Series | None:
    """Parse a column of text into numbers, or return None unless every text spells a number.

    The result holds Python ints and floats, with None for a missing value.
    """
    texts = column.dropna()
    if pd.api.types.infer_dtype(texts) != "string" or not len(texts):
        return None
    if not (_is_number(texts[:_FIRST_TEXTS]).all() and _is_number(texts).all()):
        return None
    numbers = [parse_numeral(text) if isinstance(text, str) else None for text in column.tolist()]
    return pd.Series(numbers, column.index, dtype=object, name=column.name)


def _refuse_measurements_as_text(texts: pd.Series, role: Role) -> None:
    """Raise `InputError` if a text column is mostly measurements, with units or a stray word.

    Otherwise each distinct number would become a class.
    """
    distinct = pd.Series(texts.unique())
    is_numeric = distinct.astype(object).str.fullmatch(_NUMBER_WITH_ANY_UNIT).astype(bool)
    if is_numeric.sum() <= max(MOST_CLASSES, 2 * (~is_numeric).sum()):
        return
    is_bare = _is_number(distinct)
    # Clusters 1, 2, 3, ... and labels such as 007 or 12a are no measurements, but 12 kg is one.
    cluster_numbers = set(map(str, range(is_bare.sum() + 1)))
    are_clusters = set(distinct[is_bare]) <= cluster_numbers and 2 * len(distinct) <= len(texts)
    has_bare_measurements = is_bare.any() and not are_clusters
    if has_bare_measurements or distinct[is_numeric].astype(object).str.contains(r"\d \w").all():
        culprits = distinct[~is_bare] if is_numeric.all() else distinct[~is_numeric]
        raise InputError(
            f"The {role.noun} holds numbers as text, beside {listed(culprits, 3)}. Give them all "
            f"one unit or none, and {role.missing_remedy}. If they are all classes, "
            f"{role.classes_remedy}."
        )


def in_pandas(values: Any) -> Any:
    """Convert a column or a table of xarray, Polars or Arrow to pandas.

    An xarray object's scalar coordinates are dropped, since they would become constant columns.
    """
    if type(values).__module__.startswith("polars"):
        require("pyarrow", "parquet", "Reading Polars")
    if hasattr(values, "drop_vars"):
        values = values.drop_vars([name for name, each in values.coords.items() if not each.ndim])
    return values.to_pandas()


def refuse_query(values: Any, role: Role) -> None:
    """Raise `InputError` if a response or a covariate is a lazy query, whose order may vary."""
    if hasattr(type(values), "explain"):
        raise InputError(
            f"The {role.noun} is a query, whose rows may come in any order. Make it a column of "
            "the data and pass its name, or run it first and pass its values."
        )


def as_series(y: Any, role: Role = RESPONSE) -> pd.Series:
    """Return a list, an array, a one-column table or a Dask collection as a pandas series.

    Masked values become missing. Raise `InputError`, in `role`'s words, if `y` is not one column.
    """
    if hasattr(y, "compute"):
        y = y.compute()
    refuse_query(y, role)
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if hasattr(y, "to_pandas") and len(getattr(y, "shape", [0])) == 1:
        y = in_pandas(y)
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
    if values.dtype.kind == "S":
        values = values.astype(str).astype(object)
    elif values.dtype.kind in "UT":
        values = values.astype(object)
    # pandas handles neither float16 nor a foreign byte order well.
    native = np.float32 if values.dtype == np.float16 else values.dtype.newbyteorder("=")
    series = pd.Series(values.reshape(-1).astype(native, copy=False))
    if np.ma.is_masked(y):
        series = series.astype(object).mask(np.ma.getmaskarray(y).reshape(-1))
    return plain_column(series)


def as_response(y: Any, classes: bool = False, role: Role = RESPONSE) -> Response:
    """Convert a column of any kind to a `Response`: its numbers, or codes of its sorted labels.

    A pandas category keeps its own order. Text that spells numbers becomes those numbers, unless
    they seem to be labels, or `classes` says that text is a label whatever it looks like. Raise
    `InputError`, in `role`'s words, if the values cannot be sorted, or are measurements with units
    or a stray word.
    """
    series = as_series(y, role)
    if classes:
        return _encode(series, role)
    if isinstance(series.dtype, pd.CategoricalDtype):
        response = _from_category(series, role)
    elif pd.api.types.infer_dtype(series) == "string":
        response = _from_text(series, role)
    else:
        return _encode(series, role)
    # Options may yet ask for a response's numbers, but none can for a covariate's.
    return response if role == RESPONSE else labels_if_likely(response)


def labels_if_likely(response: Response) -> Response:
    """Return the labels that a column's numbers seem to be, or else the column; and note why."""
    if response.remark:
        note(response.remark)
    if response.as_labels is None:
        return response
    return replace(response.as_labels, missing=response.missing, weights=response.weights)


def _from_category(series: pd.Series, role: Role) -> Response:
    """Convert a pandas category. If it is unordered text that spells numbers, keep those too."""
    labels = _encode(series, role)
    numbers = None if labels.ordered else numbers_in(pd.Series(labels.levels, dtype=object))
    if numbers is None:
        return labels
    by_level = _encode(numbers, role)
    values = _expand_to_all_rows(by_level.values[labels.values[~labels.missing]], labels.missing)
    return replace(by_level, values=values, missing=labels.missing, as_labels=labels)


def _from_text(series: pd.Series, role: Role) -> Response:
    """Convert a column of text to labels, or to numbers beside any labels that they seem to be."""
    numerals = Numerals.of(series)
    if numerals is not None and (numerals.synonyms_are_labels or numerals.are_class_numbers):
        return _from_label_numerals(series, numerals, role)
    numbers = numbers_in(series)
    if numbers is None:
        _refuse_measurements_as_text(series.dropna(), role)
        return _encode(series, role)
    if numerals is None or not numerals.synonyms:
        return replace(_encode(numbers, role), was_text=True)
    first, second, *_ = numerals.synonyms[0]
    remark = (
        f"The {role.noun}'s {first!r} and {second!r} were taken as one number. If they are "
        f"different labels, {role.classes_remedy}."
    )
    return replace(_encode(numbers, role), remark=remark)


def _from_label_numerals(series: pd.Series, numerals: Numerals, role: Role) -> Response:
    """Convert text that spells numbers but seems to be labels, keeping both readings."""
    spelled = pd.Series(list(map(numerals.numbers.get, series.tolist())), dtype=object)
    numbers = _encode(spelled, role)
    # A few whole numbers are classes in any case, and are named by their values.
    labels = _encode(series, role) if numerals.need_text else replace(numbers, ordered=False)
    if numerals.synonyms:
        evidence = f"both {numerals.synonyms[0][0]!r} and {numerals.synonyms[0][1]!r}"
    else:
        values = numerals.numbers.values()
        evidence = f"the whole numbers {min(values)} to {max(values)} as text"
    remark = (
        f"The {role.noun} holds {evidence}, so it was taken as classes. If it is a measurement, "
        f"{role.numbers_remedy}."
    )
    return replace(numbers, was_text=True, as_labels=labels, remark=remark)


def _encode(series: pd.Series, role: Role) -> Response:
    """Convert a column to its numbers, or to codes of its sorted labels. All text is labels."""
    missing = series.isna().to_numpy()
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.categories.tolist()
        return Response(series.cat.codes.to_numpy(), missing, levels, bool(series.cat.ordered))
    present = series[~missing] if missing.any() else series
    kind = pd.api.types.infer_dtype(present)
    if kind == "complex":
        raise InputError(
            f"The {role.noun} is complex, so it has no order. Pass its real part or size."
        )
    if kind in _NUMERIC_KINDS:
        values = pd.to_numeric(present).to_numpy(getattr(present.dtype, "numpy_dtype", None))
        # Numbers that no NumPy type holds exactly become codes below, which keep their order.
        is_exact = present.dtype != object or values.tolist() == present.tolist()
        if values.dtype.kind in "iuf" and is_exact:
            return Response(_expand_to_all_rows(values, missing), missing)
    if kind.startswith("mixed"):
        types = {type(value).__name__ for value in present}
        if len(types) > 1:
            raise InputError(
                f"The {role.noun} mixes types ({', '.join(sorted(types))}). "
                "Make it all numbers or all text."
            )
    try:
        codes, levels = pd.factorize(present, sort=True)
    except TypeError:
        raise InputError(f"The {role.noun} must hold one number or label for each row.") from None
    ordered = kind in _NUMERIC_KINDS or kind.startswith(("date", "time", "period", "interval"))
    return Response(_expand_to_all_rows(codes, missing), missing, levels.tolist(), ordered)


def _expand_to_all_rows(present: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return a value for every row: 0 where `missing` is true, and elsewhere `present` in order."""
    if not missing.any():
        return present
    values = np.zeros(len(missing), present.dtype)
    values[~missing] = present
    return values
