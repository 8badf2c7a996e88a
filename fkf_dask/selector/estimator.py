"""The filter as a scikit-learn feature selector, and as a score function for `SelectKBest`."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, ClassVar

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from dask.base import is_dask_collection

from fkf_dask.base.errors import InputError, require
from fkf_dask.base.messages import recorded, warn
from fkf_dask.base.options import Settings, suggesting_options
from fkf_dask.data.dataset import Dataset, sample_labels_from_index
from fkf_dask.data.keys import Key
from fkf_dask.data.names import names_at
from fkf_dask.execution.runtime import new_reading, reading_for
from fkf_dask.formats.tables.dask_frames import is_dask_frame
from fkf_dask.inputs.events import split_survival
from fkf_dask.inputs.loading import open_features
from fkf_dask.result.single import ScreeningResult
from fkf_dask.result.stored import slicing_arrays
from fkf_dask.screening.pipeline import open_inputs, screen_inputs
from fkf_dask.selector.frames import column_names, is_other_table, pick_columns
from fkf_dask.selector.transform import Codes, codes_of, lazy_columns
from fkf_dask.slicing.response import as_series
from fkf_dask.storage.locations import StorageOptions, is_path

require("sklearn", "sklearn", "FusedKolmogorovFilter")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402


def fused_kolmogorov(X: Any, y: Any, **options: Any) -> Any:
    """Return each column's fused Kolmogorov score, as scikit-learn's `SelectKBest` asks for it.

    Parameters
    ----------
    X : array or table of shape (n, p)
    y : array-like of shape (n,)
        Real ids are matched, but row numbers never reorder it.
    **options
        Those of `screen`, but for `top_only`, `rounds`, `select` and `include`. Bind them with
        `functools.partial`.

    Returns
    -------
    scores : array of shape (p,)
    pvalues : array of shape (p,)
        Only with ``pvalues=True``, as `SelectFdr`, `SelectFpr` and `SelectFwe` need.

    Raises
    ------
    InputError
        If the data, the response or the options are wrong.
    """
    client = options.pop("client", None)
    y, options["event"] = split_survival(y, options.get("event"))
    settings = Settings.of("fused_kolmogorov", **options)
    result, _ = _screen(X, y, settings, client, by_row_numbers=False)
    return (result.scores, result.pvalues) if settings.select.pvalues else result.scores


fused_kolmogorov.__module__ = "fkf_dask"  # A pickled SelectKBest names its score function.


def _screen(
    X: Any, y: Any, settings: Settings, client: Any = None, by_row_numbers: bool = True
) -> tuple[ScreeningResult, Dataset]:
    """Screen against one response, and return the result with the data as it was opened."""
    with recorded(), reading_for(settings, client) as reading:
        inputs = open_inputs(X, y, settings, reading, by_row_numbers)
        (paired,) = inputs.pairs.values()
        return screen_inputs(inputs, settings, client, reading), paired.dataset


def _warn_if_labelled_otherwise(dataset: Dataset, values: Any, name: str) -> None:
    """Warn if the argument `name` has an index that is not the data's, since it is not used."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return
    if dataset.index is not None:
        differs = not dataset.index.equals(values.index)
    else:
        labels = sample_labels_from_index(values.index)
        if labels["numbered"] or dataset.sample_ids is None:
            return
        differs = not Key("", dataset.sample_ids).values.equals(
            Key("", labels["sample_ids"]).values
        )
    if differs:
        warn(
            f"The indexes of X and {name} differ, or are in different orders, but rows pair by "
            f"position here. If they are ids, align {name} first, as with {name}.loc[X.index]."
        )


def _is_stored(X: Any) -> bool:
    """Return whether `X` is fitted out of core, and transformed lazily."""
    return is_path(X) or isinstance(X, da.Array | zarr.Array | zarr.Group)


def _is_frame(X: Any) -> bool:
    return isinstance(X, pd.DataFrame) or is_dask_frame(X) or is_other_table(X)


def _header(X: Any) -> pd.DataFrame:
    """Return a pandas frame that has the columns of any frame `X`, for scikit-learn to check."""
    return pd.DataFrame(columns=column_names(X)) if is_other_table(X) else getattr(X, "_meta", X)


class FusedKolmogorovFilter(SelectorMixin, BaseEstimator):
    """Keep the features with the highest fused Kolmogorov scores.

    A Dask array, a Zarr array or a path is fitted out of core and transformed lazily. As everywhere
    in scikit-learn, rows pair with `y` by position. Weights, events and covariates have a value for
    each row, so `fit` takes them. Under metadata routing it asks for no weights, unless you call
    ``set_fit_request(sample_weight=True)``.

    A pickle of a fitted selector holds the features' names, scores and p-values, the response's
    cuts or classes with their counts, and a hash of each label of a selected text column. By
    default it also holds training data, for plots: the values of the best 4 columns if `X` was in
    memory, and each row's slice of `y` and any weight, time and event. With ``keep_top=0`` it holds
    none of those.

    Parameters
    ----------
    d, select, include, fdr, pvalues, permutations, seed, rounds
        How features are selected, as for `screen`.
    response_type, slices, cuts, min_slice_size
        How `y` is sliced, as for `slice_response`.
    event_value
        The value that marks an event, as for `screen`.
    method, missing, label_order, kernel, quantile, spline_degree
        How features are scored, as for `screen`.
    per_scheme, keep_top, memory
        What `result_` holds, and the memory budget, as for `screen`.

    Attributes
    ----------
    scores_ : array of shape (n_features_in_,)
        NaN for a column that is no feature: the ids, the response, a covariate and so on.
    pvalues_ : array of shape (n_features_in_,), or None without `fdr` or `pvalues`
    result_ : ScreeningResult
    n_features_in_, feature_names_in_

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 50))
    >>> FusedKolmogorovFilter(d=1).fit(X, X[:, 7] ** 2).get_feature_names_out()
    array(['x7'], dtype=object)
    """

    __module__ = "fkf_dask"

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": False}

    # For selectors that were pickled before these existed.
    event_value: Any = None
    select = "top"
    include: Any = ()
    label_order = "sorted"
    rounds = 1
    method = "fkf"
    per_scheme = False
    quantile: float | None = None
    spline_degree = 3
    keep_top: int | None = None
    _codes: list[Codes | None] | None = None

    @suggesting_options
    def __init__(
        self,
        d: int | None = None,
        *,
        select: str = "top",
        include: Any = (),
        fdr: float | None = None,
        pvalues: bool = False,
        permutations: int | None = None,
        seed: int = 0,
        response_type: str = "auto",
        slices: Any = None,
        cuts: Any = None,
        min_slice_size: int = 2,
        missing: str = "lowest",
        label_order: str = "sorted",
        kernel: str = "auto",
        memory: int | str | None = None,
        keep_top: int | None = None,
        rounds: int = 1,
        method: str = "fkf",
        per_scheme: bool = False,
        quantile: float | None = None,
        spline_degree: int = 3,
        event_value: Any = None,
    ) -> None:
        self.d = d
        self.select = select
        self.include = include
        self.fdr = fdr
        self.pvalues = pvalues
        self.permutations = permutations
        self.seed = seed
        self.response_type = response_type
        self.slices = slices
        self.cuts = cuts
        self.min_slice_size = min_slice_size
        self.missing = missing
        self.label_order = label_order
        self.kernel = kernel
        self.memory = memory
        self.keep_top = keep_top
        self.rounds = rounds
        self.method = method
        self.per_scheme = per_scheme
        self.quantile = quantile
        self.spline_degree = spline_degree
        self.event_value = event_value

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        event: Any = None,
        adjust_for: Any = None,
        storage_options: StorageOptions = None,
    ) -> "FusedKolmogorovFilter":
        """Score the columns of `X` against `y`, and select the best.

        Parameters
        ----------
        X : array, table, path or URL, of shape (n, p)
        y : array-like of shape (n,), or the name of a column
            It may be scikit-survival's structured array of events and times.
        sample_weight, event : name, or array-like of shape (n,), optional
            As for `screen`. A column of `X` that is named is not selected.
        adjust_for : name, list of names, or array or frame of n rows, optional
            Covariates whose effect is not to count. A column of `X` that is named is not selected.
        storage_options : mapping, optional
            fsspec's settings for a URL. They are no parameter, so that no pickle holds them.

        Returns
        -------
        self

        Raises
        ------
        InputError
            If the data, the response or the parameters are wrong.
        """
        is_stored = _is_stored(X)
        if is_stored:
            self.__dict__.pop("feature_names_in_", None)
        elif _is_frame(X):
            validate_data(self, _header(X), y, skip_check_array=True)
        else:
            if y is None:
                validate_data(self, X, y, skip_check_array=True)  # Raises as scikit-learn expects.
            checks = {"accept_sparse": "csc", "ensure_min_samples": 2}
            X = validate_data(self, X, ensure_all_finite=False, **checks)
        y = new_reading(Settings.of()).compute(y) if is_dask_collection(y) else y
        y, event = split_survival(y, event)
        values = y if y is None or isinstance(y, str) else as_series(y).array
        settings = Settings.of(
            match="position",
            sample_weight=sample_weight,
            event=event,
            adjust_for=adjust_for,
            storage_options=storage_options,
            **self.get_params(),
        )
        result, dataset = _screen(X, values, settings)
        self.result_ = result
        by_row = {"y": y, "sample_weight": sample_weight, "event": event, "adjust_for": adjust_for}
        for name, given in by_row.items():
            _warn_if_labelled_otherwise(dataset, given, name)
        if isinstance(X, da.Array) and settings.adjust.all_names:  # `transform` gets those too.
            self.n_features_in_ = X.shape[1]
        elif is_stored:
            self.n_features_in_ = len(result.scores)
            if result.feature_names is not None:
                self.feature_names_in_ = result.feature_names.astype(object)
        positions = self._positions_of_features(X, result)
        self.scores_ = self._spread(result.scores, positions)
        self.pvalues_ = None if result.pvalues is None else self._spread(result.pvalues, positions)
        self._kept = np.sort(positions[result.selected])
        self._codes = codes_of(dataset, np.sort(result.selected))
        self._response_name = result.run["response"] if isinstance(y, str) else None
        return self

    def fit_transform(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        event: Any = None,
        adjust_for: Any = None,
        storage_options: StorageOptions = None,
    ) -> Any:
        """Call `fit` with these arguments, and return the selected columns as `transform` does."""
        self.fit(
            X,
            y,
            sample_weight=sample_weight,
            event=event,
            adjust_for=adjust_for,
            storage_options=storage_options,
        )
        return self.transform(X, storage_options=storage_options)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if self.keep_top == 0 and (result := state.get("result_")):
            emptied = {
                name: rows[:0].copy() for name, rows in slicing_arrays(result.slicing).items()
            }
            slicing = replace(result.slicing, **emptied)
            state["result_"] = replace(result, slicing=slicing, top_values=None)
        return state

    def _positions_of_features(self, X: Any, result: ScreeningResult) -> np.ndarray:
        """Return the column of `X` that each score belongs to. Ids and covariates have none."""
        if len(result.scores) == self.n_features_in_:
            return np.arange(self.n_features_in_)
        if _is_frame(X):
            names = _header(X).columns.astype(str)
        else:
            names = pd.Index(names_at(None, np.arange(self.n_features_in_)))
        return np.flatnonzero(names.isin(result.feature_names))

    def _spread(self, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Return a value for each input column: `values` at these `positions`, and else NaN."""
        spread = np.full(self.n_features_in_, np.nan)
        spread[positions] = values
        return spread

    def _get_support_mask(self) -> np.ndarray:  # The method that SelectorMixin asks subclasses for.
        check_is_fitted(self)
        mask = np.zeros(self.n_features_in_, bool)
        mask[self._kept] = True
        return mask

    def transform(self, X: Any, *, storage_options: StorageOptions = None) -> Any:
        """Return the selected columns of `X`, in their original order.

        Parameters
        ----------
        X : array, table, path or URL, with the columns that were fitted
            A response that `fit` took by name may be there or not.
        storage_options : mapping, optional
            fsspec's settings for a URL.

        Returns
        -------
        array or frame of shape (n, d)
            It is a lazy Dask array for a Dask array, a Zarr array or a path. From a path, labels
            become the codes that they had in `fit`, or NaN if they are new; dates and durations
            become seconds. A lazy Polars frame or a DuckDB relation stays lazy, unless `set_output`
            asks for a frame.

        Raises
        ------
        ValueError
            If `X` has other columns than were fitted.
        """
        check_is_fitted(self)
        if _is_frame(X):
            return self._transform_frame(X)
        if _is_stored(X) and not isinstance(X, da.Array):
            reading = new_reading(Settings.of(memory=self.memory, storage_options=storage_options))
            dataset = open_features(X, reading)
            return lazy_columns(dataset, self._find_selected(dataset), self._codes)
        if isinstance(X, da.Array):
            return X[:, self._selected_among(X.shape[1])]
        if self._response_position() is not None and np.shape(X)[1:] == (self.n_features_in_ - 1,):
            X = check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False)
            return X[:, self._selected_among(X.shape[1])]
        return super().transform(X)

    def _response_position(self) -> int | None:
        """Return the response's column in the fitted frame; None if it was not among them."""
        names = list(getattr(self, "feature_names_in_", ()))
        return names.index(self._response_name) if self._response_name in names else None

    def _selected_among(self, count: int) -> np.ndarray:
        """Return the selected positions among `count` columns, which may lack the response."""
        if count == self.n_features_in_:
            return self._kept
        if count + 1 == self.n_features_in_ and (response := self._response_position()) is not None:
            return self._kept - (self._kept > response)
        raise self._wrong_columns_error(count)

    def _wrong_columns_error(self, count: int) -> InputError:
        return InputError(
            f"X has {count:,} features, which are not the {self.n_features_in_:,} that were "
            "fitted. Pass data with the same columns."
        )

    def _transform_frame(self, X: Any) -> Any:
        header = _header(X)
        given = header.columns
        position = self._response_position()
        if position is not None and self._response_name not in given:
            header = pd.DataFrame(
                columns=given.insert(min(position, len(given)), self._response_name)
            )
        validate_data(self, header, skip_check_array=True, reset=False)
        selected = self._selected_among(len(given))
        output = getattr(self, "_sklearn_output_config", {}).get("transform")
        output = output or get_config()["transform_output"]
        if is_other_table(X):
            return pick_columns(X, selected, output)
        picked = X.iloc[:, selected]
        if output == "default" and isinstance(X, pd.DataFrame) and _all_numbers(picked):
            return picked.to_numpy(np.result_type(bool, *set(picked.dtypes)))
        return picked

    def _find_selected(self, dataset: Dataset) -> list[int | str]:
        """Return each selected column's position in a file; or its name, if it is among the ids."""
        names = dataset.feature_names
        fitted = getattr(self, "feature_names_in_", None)
        if names is None or fitted is None:
            response: Any = dataset.find(self._response_name) if self._response_name else []
            positions = np.delete(np.arange(dataset.matrix.shape[1]), response)
            columns: list[int | str] = [*positions.tolist()]
            # Release 0.2.0 made features of the empty fields after a line's last value.
            empty = [name for name, column in dataset.sample_columns.items() if column.isna().all()]
            if len(columns) + len(empty) == self.n_features_in_:
                columns += empty
            return [columns[place] for place in self._selected_among(len(columns))]
        places: dict[str, list[int | str]] = defaultdict(list)
        for position, name in enumerate(names):
            places[name].append(position)
        for name in dataset.sample_columns:
            places[name].append(name)
        # Names may repeat, so the second of a name is the second here too.
        repeats = pd.Series(fitted).groupby(fitted).cumcount().to_numpy()
        scored = np.flatnonzero(~np.isnan(self.scores_))
        if any(repeats[column] >= len(places.get(fitted[column], ())) for column in scored):
            raise self._wrong_columns_error(len(names))
        return [places[fitted[column]][repeats[column]] for column in self._kept]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _all_numbers(frame: pd.DataFrame) -> bool:
    return all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes)
