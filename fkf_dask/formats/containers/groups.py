"""Among a container's named arrays, find the matrix, its dimension of samples, and its labels.

A vector is an array with one value for each index of a single dimension. Vectors along the samples
become sample columns, and those along the features may name them. A coordinate is a vector that has
the name of its dimension.
"""

import math
import re
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed, suggestion
from fkf_dask.base.messages import note, warn
from fkf_dask.data.dataset import Dataset, Reading, Samples, alike, as_ids, without_features
from fkf_dask.data.keys import Key
from fkf_dask.data.limits import (
    BYTES_FOR_A_NAME,
    check_fits_in_memory,
    check_names_fit_memory,
    check_shape,
)
from fkf_dask.data.names import LazyNames, Names, as_names, load_names
from fkf_dask.formats.containers.conventions import decode_times
from fkf_dask.formats.containers.grids import find_grid
from fkf_dask.formats.containers.variables import Variable, flatten_vector

#: A container's arrays, by their paths within it.
Variables = Mapping[str, Variable]
# Where single-cell formats keep embeddings and graphs; and the usual names of cell boundaries.
_AUXILIARY_NAME = re.compile(r"(^|/)(obsm|varm|obsp|varp|uns|reductions|graphs)/|_(bnds|bounds)$")
_TIME_DIMS = ("time", "t")
_ID_NAMES = ("sample_ids", "samples")


def read(
    variables: Variables,
    reading: Reading,
    source: object,
    name: str | None = None,
    coordinates: Variables | None = None,
) -> Dataset:
    """Build a dataset from a container's arrays: one is the matrix, and vectors are its labels.

    `name` is the matrix's path, if that is settled already. `source` is named in messages.
    `coordinates` are given if the container says itself which arrays are those.
    """
    if reading.only_response:
        labels = _read_label_file(variables, reading.response, source)
        if labels is not None:
            return labels
    name = name or _choose_matrix(variables, reading, source)
    array = variables[name]
    vectors = _vectors_near(variables, name)
    axis = _sample_axis(array, vectors, reading)
    n_samples = array.shape[axis] if array.shape else 0
    if n_samples:
        check_shape(n_samples, math.prod(array.shape) // n_samples, source)
    matrix = array.matrix(axis)
    sample_dim = array.dims[axis] if array.dims else None
    columns = {}
    for column, variable in vectors.items():
        if not _lies_along(variable, array, axis):
            continue
        columns[column] = load_vector(variable)
        became_dates = columns[column].dtype.kind in "MO" and variable.dtype.kind in "iuf"
        if column == sample_dim and became_dates:
            columns[f"{column} as stored"] = load_vector(variable, times=False)
    id_name = next((column for column in (sample_dim, *_ID_NAMES) if column in columns), "")
    feature_names = _feature_names(array, axis, vectors, reading)
    grid = None
    if not (reading.top_only or reading.only_response):
        neighbours = {**variables, **vectors} if coordinates is None else coordinates
        grid = find_grid(array, axis, neighbours, coordinates or (), feature_names)
    return Dataset(
        matrix,
        feature_names=feature_names,
        grid=grid,
        sample_ids=as_ids(columns[id_name]) if id_name else None,
        id_name=id_name or "",
        sample_columns=columns,
    )


def _base_name(path: str) -> str:
    """Return an array's name without the groups above it: "c" for "a/b/c"."""
    return path.rpartition("/")[2]


def _parent_group(path: str) -> str:
    """Return the path of the group that holds an array: "a/b" for "a/b/c", and "" at the root."""
    return path.rpartition("/")[0]


def _vectors_near(variables: Variables, matrix_path: str) -> Variables:
    """Return the vectors that may label the matrix at `matrix_path`, by their base names.

    They are those in its group, and those at the root that have a named dimension: netCDF keeps a
    dimension's coordinate in the group that defines it, which may be above.
    """
    group = _parent_group(matrix_path)
    return {
        _base_name(path): variable
        for path, variable in sorted(variables.items(), key=lambda item: len(item[0]))
        if path != matrix_path
        and variable.length is not None
        and (_parent_group(path) == group or (variable.dims and "/" not in path))
    }


def _read_label_file(variables: Variables, response: str | None, source: object) -> Dataset | None:
    """Read a container of vectors alone as a dataset that has sample columns and no features.

    The columns are the vectors as long as `response`, or else as the first vector. Returns None if
    the container holds a matrix, or no vector.
    """
    if any(len(array.shape) > 1 and array.length is None for array in variables.values()):
        return None
    vectors = {name: variable for name, variable in variables.items() if variable.length}
    if not vectors:
        return None
    n_samples = vectors.get(response or "", next(iter(vectors.values()))).length
    check_shape(n_samples or 0, 0, source)
    columns = {
        name: load_vector(variable)
        for name, variable in vectors.items()
        if variable.length == n_samples
    }
    default = next(iter(columns)) if len(vectors) == 1 else None
    return without_features(n_samples or 0, sample_columns=columns, default_response=default)


def load_vector(variable: Variable, times: bool = True) -> pd.Series:
    """Load a one-dimensional array as a pandas Series of text, numbers or dates.

    Text is stripped, and missing if empty. With `times`, numbers in units such as "days since
    1850-01-01" become dates.
    """
    check_fits_in_memory(
        (variable.length or 0) * max(BYTES_FOR_A_NAME, variable.dtype.itemsize),
        f"A vector of {variable.length or 0:,} labels",
    )
    values: Any = flatten_vector(variable.load())
    if values.dtype.kind in "SUT" or (
        values.dtype == object and pd.api.types.infer_dtype(values) in ("string", "bytes")
    ):
        return pd.Series([text.strip() or None for text in as_names(values).tolist()], dtype=object)
    values = values.astype(values.dtype.newbyteorder("="))
    if np.ma.is_masked(values):
        return pd.Series(pd.array(values.data)).mask(values.mask)
    dates = None
    if times and values.dtype.kind in "iuf":
        dates = decode_times(np.asarray(values), variable.attributes)
    series = pd.Series(np.asarray(values) if dates is None else dates)
    if len(series) and hasattr(series[0], "calendar"):  # cftime's dates, whose text is in order.
        return series.astype(str).astype(pd.CategoricalDtype(ordered=True))
    return series


def _attribute_words(variables: Variables, *attributes: str) -> set[str]:
    """Return every word that occurs in these attributes of any of the variables."""
    texts = (
        variable.attributes.get(name, "") for variable in variables.values() for name in attributes
    )
    return {word for text in as_names(texts).tolist() for word in text.split()}


def _response_dims(variables: Variables, reading: Reading) -> list[str]:
    """Return the names of the dimensions along which the user's response or id column lies.

    If the response comes from elsewhere, the name of its index is last.
    """
    wanted = [name for name in (reading.response, reading.options.id_column) if name]
    dims = [
        variable.dims[0]
        for name in wanted
        for path, variable in variables.items()
        if variable.dims and variable.length is not None and alike(_base_name(path), name)
    ]
    if reading.samples:
        dims.append(reading.samples.axis)
    return dims


def _choose_matrix(variables: Variables, reading: Reading, source: object) -> str:
    """Return the path of the array to screen: the option `key`, or the only one that can be meant.

    Among several candidates, "X" is taken; or else, with a warning, the only two-dimensional one.
    Raises InputError if that settles nothing.
    """
    arrays = [name for name, variable in variables.items() if len(variable.shape) > 1]
    if reading.options.key is not None:
        key = reading.options.key.strip("/")
        if key not in variables:
            raise InputError(f"{source} has no array {key!r}. {suggestion(key, arrays)}")
        return key
    candidates = _likely_matrices(arrays, variables, reading)
    if "X" in candidates:
        return "X"
    sparse = [
        _parent_group(name) or "/"
        for name in variables
        if name.endswith("indptr") and not _AUXILIARY_NAME.search(name)
    ]
    if sparse:
        raise InputError(
            f"{source} holds a sparse matrix ({listed(sparse)}) in a layout that fkf-dask does not "
            "know. Save it as .h5ad or .npz, or name a dense array with key (--key)."
        )
    flat = [name for name in candidates if len(variables[name].shape) == 2]
    if len(flat) == 1 and len(candidates) > 1:
        others = listed(name for name in candidates if name != flat[0])
        warn(f"{flat[0]!r} was screened, and not {others}. To choose, pass key (--key).")
        return flat[0]
    if len(candidates) != 1:
        problem = f"several matrices ({listed(candidates)})" if candidates else "no matrix of data"
        raise InputError(f"{source} holds {problem}. Name the one to screen with key (--key).")
    return candidates[0]


def _likely_matrices(names: list[str], variables: Variables, reading: Reading) -> list[str]:
    """Return those of `names` whose arrays look like data, and not like text or annotations."""
    auxiliary = _attribute_words(variables, "bounds", "climatology", "coordinates")
    names = [
        name
        for name in names
        if _base_name(name) not in auxiliary
        and not _AUXILIARY_NAME.search(name)
        and variables[name].dtype.kind not in "SOUTV"
    ]
    # Prefer arrays that are not vectors, and then those that share a dimension with the response.
    names = [name for name in names if variables[name].length is None] or names
    response_dims = set(_response_dims(variables, reading))
    names = [name for name in names if response_dims & set(variables[name].dims or ())] or names
    arrays = [variables[name] for name in names]
    return [name for name in names if not _describes_features(variables[name], arrays)]


def _describes_features(array: Variable, others: Iterable[Variable]) -> bool:
    """Return whether `array` only annotates the features of one of `others`, as a land mask does.

    Such an array has no samples: none of its dimensions is time, or the other array's first.
    """
    dims = set(array.dims or ())
    return bool(dims) and any(
        dims <= set((other.dims or ())[1:]) and not dims & set(_TIME_DIMS) for other in others
    )


def _sample_axis(array: Variable, vectors: Variables, reading: Reading) -> int:
    """Return the axis of `array` along which the samples lie.

    The first rule that applies decides:

    1. With `features_in_rows`, the last axis of a two-dimensional array.
    2. The dimension that the response or the id column lies along.
    3. The first axis of a two-dimensional array without named dimensions.
    4. The dimension whose coordinate matches the response's ids.
    5. A guess from the number of responses.
    """
    dims = array.dims or ()
    is_flat = len(array.shape) <= 2
    if reading.options.features_in_rows and is_flat:
        return len(array.shape) - 1
    if named := [dim for dim in _response_dims(vectors, reading) if dim in dims]:
        return dims.index(named[0])
    if is_flat and not dims:
        return 0
    axis = _axis_matching_ids(dims, vectors, reading.samples)
    return _guess_sample_axis(array, vectors, reading) if axis is None else axis


def _axis_matching_ids(
    dims: tuple[str, ...], vectors: Variables, samples: Samples | None
) -> int | None:
    """Return the first axis whose coordinate mostly matches the ids of `samples`, or None."""
    if samples is None or samples.ids is None:
        return None
    response_ids = Key("", samples.ids)
    for axis, dim in enumerate(dims):
        # Whole numbers would fit any dimension that counts.
        if dim not in vectors or response_ids.is_whole:
            continue
        coordinate = Key(dim, as_ids(load_vector(vectors[dim])))
        n_matches = coordinate.values.isin(response_ids.values).sum()
        if 2 * n_matches > min(len(coordinate.ids), samples.count):
            return axis
    return None


def _guess_sample_axis(array: Variable, vectors: Variables, reading: Reading) -> int:
    """Guess that the samples lie along the first axis that is as long as the response.

    If none is, every axis is a candidate. With three or more dimensions, time is preferred. The
    user is told of any guess but the rows of a two-dimensional array.
    """
    dims = array.dims or ()
    is_flat = len(array.shape) <= 2
    response = vectors.get(reading.response or "")
    n_samples = None if response is None else response.length
    if reading.samples:
        n_samples = reading.samples.count
    candidates = [axis for axis, size in enumerate(array.shape) if size == n_samples]
    if not candidates:
        candidates = list(range(len(array.shape)))
    time_axes = []
    if dims and not is_flat:
        time_axes = [axis for axis in candidates if dims[axis].lower() in _TIME_DIMS]
    axis = (time_axes or candidates)[0]
    if axis or not is_flat:
        is_ambiguous = n_samples is not None and len(candidates) > 1
        report = warn if is_ambiguous else note
        report(
            f"The samples were taken to lie along {repr(dims[axis]) if dims else f'axis {axis}'}. "
            "To choose another dimension, name its coordinate as id_column."
        )
    return axis


def _lies_along(variable: Variable, array: Variable, axis: int) -> bool:
    """Return whether the vector `variable` has one value for each index of this axis of `array`.

    If both name their dimensions, the names must agree as well as the lengths.
    """
    if variable.dims and array.dims and variable.dims[0] != array.dims[axis]:
        return False
    return variable.length == array.shape[axis]


def _feature_names(
    array: Variable, sample_axis: int, vectors: Variables, reading: Reading
) -> Names | None:
    """Return the features' names, from the vectors along the other axes; None if there are none.

    With three or more dimensions, a feature is named by its coordinates, as in `lat=10.5, lon=20`.
    """
    wanted = reading.options.name_column
    feature_axes = [axis for axis in range(len(array.shape)) if axis != sample_axis]
    dims = array.dims or [f"dim_{axis}" for axis in range(len(array.shape))]
    vectors_along = {
        axis: [name for name, variable in vectors.items() if _lies_along(variable, array, axis)]
        for axis in feature_axes
    }
    if wanted is not None and not any(wanted in names for names in vectors_along.values()):
        hint = suggestion(wanted, (name for names in vectors_along.values() for name in names))
        raise InputError(f"The features have no annotation {wanted!r} to name them by. {hint}")

    def first_labels(axis: int, *names: str | None) -> Names | None:
        """Return the values of the first of these vectors that lies along `axis`, or None."""
        name = next((name for name in names if name in vectors_along[axis]), None)
        return None if name is None else _as_labels(vectors[name], reading)

    if len(feature_axes) == 1:
        (axis,) = feature_axes
        names = [wanted, dims[axis], "feature_names"]
        # Beside a square matrix without named dimensions, "features" could lie along either axis.
        if array.dims is not None or len(set(array.shape)) != 1:
            names.append("features")
        return first_labels(axis, *names)

    terms_by_axis = []  # For each axis, a term such as "lat=10.5" for each index.
    for axis in feature_axes:
        check_names_fit_memory(array.shape[axis])
        labels = first_labels(axis, wanted, dims[axis])
        labels = as_names(np.arange(array.shape[axis])) if labels is None else load_names(labels)
        terms_by_axis.append(np.strings.add(f"{dims[axis]}=", labels))
    shape = [len(terms) for terms in terms_by_axis]

    def join_terms(positions: np.ndarray) -> np.ndarray:
        """Return the names of the features at these positions, by joining their coordinates."""
        indices = np.unravel_index(positions, shape)
        chosen = (terms[index] for terms, index in zip(terms_by_axis, indices, strict=True))
        return reduce(lambda name, term: np.strings.add(np.strings.add(name, ", "), term), chosen)

    return reading.named(LazyNames.by_position(math.prod(shape), join_terms))


def _as_labels(variable: Variable, reading: Reading) -> Names:
    """Return a vector's values as text, to name features by.

    Floats get NumPy's spelling, so that a float32 of 0.1 stays 0.1.
    """
    if variable.dtype.kind in "SUT" or variable.dtype.metadata in ({"vlen": str}, {"vlen": bytes}):
        return reading.named(variable.names())
    values = load_vector(variable)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "f":
        return as_names(values.to_numpy())
    return as_names(values.fillna("") if values.dtype == object else values)
