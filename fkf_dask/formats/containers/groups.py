"""Among a container's arrays, find the matrix, its dimension of samples, and its labels."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, listed, suggestion
from fkf_dask.base.messages import note, warn
from fkf_dask.data.dataset import Dataset, Reading, alike, as_ids, without_features
from fkf_dask.data.keys import Key
from fkf_dask.data.limits import (
    BYTES_FOR_A_NAME,
    check_fits_in_memory,
    check_names_held,
    check_shape,
)
from fkf_dask.data.names import LazyNames, Names, as_names, load_names
from fkf_dask.formats.containers.conventions import as_times
from fkf_dask.formats.containers.variables import Variable, flattened

Variables = Mapping[str, Variable]
# Where single-cell formats keep embeddings and graphs; and the usual names of cell boundaries.
_NO_DATA = re.compile(r"(^|/)(obsm|varm|obsp|varp|uns|reductions|graphs)/|_(bnds|bounds)$")
_TIMES = ("time", "t")
_ID_NAMES = ("sample_ids", "samples")


def read(
    variables: Variables, reading: Reading, source: object, name: str | None = None
) -> Dataset:
    """`name` is the matrix's, if that is settled already."""
    if reading.only_response and (labels := _only_vectors(variables, reading.response, source)):
        return labels
    name = name or _choose(variables, reading, source)
    array, folder = variables[name], name.rpartition("/")[0]
    vectors = {
        other.rpartition("/")[2]: variable
        for other, variable in sorted(variables.items(), key=lambda item: len(item[0]))
        # netCDF keeps a dimension's coordinate in the group that defines it, which may be above.
        if other != name
        and variable.length is not None
        and (other.rpartition("/")[0] == folder or (variable.dims and "/" not in other))
    }
    axis = _sample_axis(array, vectors, reading)
    if n := array.shape[axis] if array.shape else 0:
        check_shape(n, math.prod(array.shape) // n, source)
    matrix, dim = array.matrix(axis), array.dims and array.dims[axis]
    columns = {}
    for other, variable in vectors.items():
        if _lies_along(variable, array, axis):
            columns[other] = values = vector(variable)
            if other == dim and values.dtype.kind in "MO" and variable.dtype.kind in "iuf":
                columns[f"{other} as stored"] = vector(variable, times=False)
    ids = next((other for other in (dim, *_ID_NAMES) if other in columns), "")
    return Dataset(
        matrix,
        feature_names=_feature_names(array, axis, vectors, reading),
        sample_ids=as_ids(columns[ids]) if ids else None,
        id_name=ids or "",
        sample_columns=columns,
    )


def _only_vectors(variables: Variables, response: str | None, source: object) -> Dataset | None:
    """A file of labels, with no matrix: the vectors that are as long as the response."""
    if any(len(v.shape) > 1 and v.length is None for v in variables.values()):
        return None
    vectors = {name: variable for name, variable in variables.items() if variable.length}
    if not vectors:
        return None
    n = vectors.get(response or "", next(iter(vectors.values()))).length
    check_shape(n or 0, 0, source)
    columns = {name: vector(variable) for name, variable in vectors.items() if variable.length == n}
    only = next(iter(columns)) if len(vectors) == 1 else None
    return without_features(n or 0, sample_columns=columns, default_response=only)


def vector(variable: Variable, times: bool = True) -> pd.Series:
    check_fits_in_memory(
        (variable.length or 0) * max(BYTES_FOR_A_NAME, variable.dtype.itemsize),
        f"A vector of {variable.length or 0:,} labels",
    )
    values: Any = flattened(variable.load())
    if values.dtype.kind in "SUT" or (
        values.dtype == object and pd.api.types.infer_dtype(values) in ("string", "bytes")
    ):
        return pd.Series([text.strip() or None for text in as_names(values).tolist()], dtype=object)
    values = values.astype(values.dtype.newbyteorder("="))
    if np.ma.is_masked(values):
        return pd.Series(pd.array(values.data)).mask(values.mask)
    dates = (
        as_times(np.asarray(values), variable.attributes)
        if times and values.dtype.kind in "iuf"
        else None
    )
    series = pd.Series(np.asarray(values) if dates is None else dates)
    if len(series) and hasattr(series[0], "calendar"):  # cftime's dates, whose text is in order.
        return series.astype(str).astype(pd.CategoricalDtype(ordered=True))
    return series


def _words(variables: Variables, *attributes: str) -> set[str]:
    texts = (
        variable.attributes.get(name, "") for variable in variables.values() for name in attributes
    )
    return {word for text in as_names(texts).tolist() for word in text.split()}


def _response_dims(variables: Variables, reading: Reading) -> list[str]:
    """The dimensions that the response or the ids are said to lie along."""
    wanted = [name for name in (reading.response, reading.options.id_column) if name]
    dims = [
        variable.dims[0]
        for name in wanted
        for other, variable in variables.items()
        if variable.dims and variable.length is not None and alike(other.rpartition("/")[2], name)
    ]
    return [*dims, *([reading.samples.axis] if reading.samples else [])]


def _choose(variables: Variables, reading: Reading, source: object) -> str:
    """The name of the array to screen: `key`, or else the only one that could be meant."""
    arrays = [name for name, variable in variables.items() if len(variable.shape) > 1]
    if (key := reading.options.key) is not None:
        if (key := key.strip("/")) not in variables:
            raise InputError(f"{source} has no array {key!r}. {suggestion(key, arrays)}")
        return key
    helpers = _words(variables, "bounds", "climatology", "coordinates")
    found = [
        name
        for name in arrays
        if name.rpartition("/")[2] not in helpers
        and not _NO_DATA.search(name)
        and variables[name].dtype.kind not in "SOUTV"
    ]
    found = [name for name in found if variables[name].length is None] or found
    along = set(_response_dims(variables, reading))
    found = [name for name in found if along & set(variables[name].dims or ())] or found
    found = [
        name for name in found if not _is_a_map(variables[name], map(variables.__getitem__, found))
    ]
    if "X" in found:
        return "X"
    if sparse := [
        name.rpartition("/")[0] or "/"
        for name in variables
        if name.endswith("indptr") and not _NO_DATA.search(name)
    ]:
        raise InputError(
            f"{source} holds a sparse matrix ({listed(sparse)}) in a layout that fkf-dask does not "
            "know. Save it as .h5ad or .npz, or name a dense array with key (--key)."
        )
    flat = [name for name in found if len(variables[name].shape) == 2]
    if len(flat) == 1 < len(found):
        others = listed(name for name in found if name != flat[0])
        warn(f"{flat[0]!r} was screened, and not {others}. To choose, pass key (--key).")
        return flat[0]
    if len(found) != 1:
        problem = f"several matrices ({listed(found)})" if found else "no matrix of data"
        raise InputError(f"{source} holds {problem}. Name the one to screen with key (--key).")
    return found[0]


def _is_a_map(array: Variable, others: Iterable[Variable]) -> bool:
    """Whether it describes another array's features, as a land mask does, and has no samples."""
    own = set(array.dims or ())
    return bool(own) and any(
        own <= set((other.dims or ())[1:]) and not own & set(_TIMES) for other in others
    )


def _sample_axis(array: Variable, vectors: Variables, reading: Reading) -> int:
    dims, samples, flat = array.dims or (), reading.samples, len(array.shape) <= 2
    if reading.options.features_in_rows and flat:
        return len(array.shape) - 1
    if named := [dim for dim in _response_dims(vectors, reading) if dim in dims]:
        return dims.index(named[0])
    if flat and not dims:
        return 0
    if samples is not None and samples.ids is not None:
        theirs = Key("", samples.ids)
        for axis, dim in enumerate(dims):
            # Whole numbers would fit any dimension that counts.
            ours = (
                Key(dim, as_ids(vector(vectors[dim])))
                if dim in vectors and not theirs.is_whole
                else None
            )
            if ours and 2 * ours.values.isin(theirs.values).sum() > min(
                len(ours.ids), samples.count
            ):
                return axis
    response = vectors.get(reading.response or "")
    count = samples.count if samples else response and response.length
    fitting = [axis for axis, size in enumerate(array.shape) if size == count] or range(
        len(array.shape)
    )
    timed = [axis for axis in fitting if not flat and dims and dims[axis].lower() in _TIMES]
    axis = (timed or fitting)[0]
    if axis or not flat:
        doubt = count is not None and len(fitting) > 1
        (warn if doubt else note)(
            f"The samples were taken to lie along {repr(dims[axis]) if dims else f'axis {axis}'}. "
            "To choose another dimension, name its coordinate as id_column."
        )
    return axis


def _lies_along(variable: Variable, array: Variable, axis: int) -> bool:
    if variable.dims and array.dims and variable.dims[0] != array.dims[axis]:
        return False
    return variable.length == array.shape[axis]


def _feature_names(
    array: Variable, axis: int, vectors: Variables, reading: Reading
) -> Names | None:
    """A cube's features are named by their coordinates, as in `lat=10.5, lon=20`."""
    wanted = reading.options.name_column
    others = [other for other in range(len(array.shape)) if other != axis]
    dims = array.dims or [f"dim_{at}" for at in range(len(array.shape))]
    along = {at: [n for n, v in vectors.items() if _lies_along(v, array, at)] for at in others}
    if wanted is not None and not any(wanted in names for names in along.values()):
        hint = suggestion(wanted, (name for names in along.values() for name in names))
        raise InputError(f"The features have no annotation {wanted!r} to name them by. {hint}")

    def labels(at: int, *names: str | None) -> Names | None:
        name = next((name for name in names if name in along[at]), None)
        return None if name is None else _as_labels(vectors[name], reading)

    if len(others) == 1:
        doubtful = array.dims is None and len(set(array.shape)) == 1
        return labels(
            others[0], wanted, dims[others[0]], "feature_names", None if doubtful else "features"
        )
    parts = []
    for at in others:
        check_names_held(array.shape[at])
        found = labels(at, wanted, dims[at])
        parts.append(
            np.strings.add(
                f"{dims[at]}=",
                as_names(np.arange(array.shape[at])) if found is None else load_names(found),
            )
        )
    shape = [len(part) for part in parts]

    def joined(positions: np.ndarray) -> np.ndarray:
        words = (
            part[at] for part, at in zip(parts, np.unravel_index(positions, shape), strict=True)
        )
        return reduce(lambda a, b: np.strings.add(np.strings.add(a, ", "), b), words)

    return reading.named(LazyNames.by_position(math.prod(shape), joined))


def _as_labels(variable: Variable, reading: Reading) -> Names:
    """NumPy's own spelling, so that a float32 of 0.1 stays 0.1."""
    if variable.dtype.kind in "SUT" or variable.dtype.metadata in ({"vlen": str}, {"vlen": bytes}):
        return reading.named(variable.names())
    values = vector(variable)
    plain = isinstance(values.dtype, np.dtype) and values.dtype.kind == "f"
    return as_names(
        values.to_numpy() if plain else values.fillna("") if values.dtype == object else values
    )
