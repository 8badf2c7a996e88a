"""The filter as a scikit-learn feature selector, and as a score function for `SelectKBest`."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from dask.base import is_dask_collection

from fkf_dask.base.errors import InputError, require
from fkf_dask.base.messages import recorded, warn
from fkf_dask.base.options import Settings
from fkf_dask.data.dataset import Dataset, labels_of
from fkf_dask.data.keys import Key
from fkf_dask.execution.runtime import new_reading, reading_for
from fkf_dask.formats.tables.dask_frames import is_dask_frame
from fkf_dask.inputs.covariates import open_adjusted
from fkf_dask.inputs.loading import open_features
from fkf_dask.result.single import ScreeningResult
from fkf_dask.screening.pipeline import screen_paired
from fkf_dask.selector.transform import Codes, codes_of, lazy_columns
from fkf_dask.slicing.response import as_series
from fkf_dask.storage.locations import StorageOptions, is_path

require("sklearn", "sklearn", "FusedKolmogorovFilter")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402


def fused_kolmogorov(X: Any, y: Any, **options: Any) -> Any:
    """Each column's fused score, for `sklearn.feature_selection.SelectKBest`.

    `options` are those of `screen`; bind them with `functools.partial`. With ``pvalues=True`` it
    returns the scores and their p-values, as `SelectFdr`, `SelectFpr` and `SelectFwe` need. Real
    ids are matched, but row numbers never reorder `y`.
    """
    if options.get("top_only"):
        raise InputError("scikit-learn needs every score, which top_only drops. Leave it out.")
    if options.get("rounds", 1) != 1:
        raise InputError("Scores are the first round's. For rounds, use FusedKolmogorovFilter.")
    result = _screened(X, y, by_row_numbers=False, **options)[0]
    return (result.scores, result.pvalues) if options.get("pvalues") else result.scores


fused_kolmogorov.__module__ = "fkf_dask"  # A pickled SelectKBest names its score function.


def _screened(
    X: Any, y: Any, by_row_numbers: bool = True, client: Any = None, **options: Any
) -> tuple[ScreeningResult, Dataset]:
    settings = Settings.of(**options)
    with recorded(), reading_for(settings, client) as reading:
        paired = open_adjusted(X, y, reading, by_row_numbers)
        return screen_paired(paired, settings, client, reading), paired.dataset


def _warn_if_labelled_otherwise(dataset: Dataset, y: Any) -> None:
    if not isinstance(y, pd.Series | pd.DataFrame):
        return
    if dataset.index is not None:
        differ = not dataset.index.equals(y.index)
    else:
        theirs = labels_of(y.index)
        ours = None if theirs["numbered"] else dataset.sample_ids
        differ = ours is not None and not Key("", ours).values.equals(
            Key("", theirs["sample_ids"]).values
        )
    if differ:
        warn(
            "The indexes of X and y differ, or are in different orders, but rows pair by position "
            "here. If they are ids, align y first, as with y.loc[X.index]."
        )


def _is_stored(X: Any) -> bool:
    return is_path(X) or isinstance(X, da.Array | zarr.Array | zarr.Group)


def _is_frame(X: Any) -> bool:
    return isinstance(X, pd.DataFrame) or is_dask_frame(X)


class FusedKolmogorovFilter(SelectorMixin, BaseEstimator):
    """Keep the features with the highest fused Kolmogorov scores.

    The parameters are those of `screen`. A Dask array, a Zarr array or a path is fitted out of
    core and transformed lazily. As everywhere in scikit-learn, rows pair with `y` by position.

    A pickle of a fitted selector holds the features' names, scores and p-values, the response's
    cuts or classes with their counts, and a hash of each label of a selected text column. By
    default it also holds training data, for plots: the values of the best 4 columns if `X` was in
    memory, and each row's slice of `y`. With ``keep_top=0`` it holds neither.

    Attributes
    ----------
    scores_ : array of shape (n_features_in_,)
        NaN for a data frame's column of ids.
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

    # For selectors that were pickled before these existed.
    label_order = "sorted"
    rounds = 1
    keep_top: int | None = None
    _codes: list[Codes | None] | None = None

    def __init__(
        self,
        d: int | None = None,
        *,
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
    ) -> None:
        self.d = d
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

    def fit(
        self, X: Any, y: Any = None, *, storage_options: StorageOptions = None
    ) -> "FusedKolmogorovFilter":
        """`storage_options` are for a URL. They are no parameter, so that no pickle holds them."""
        stored, frame = _is_stored(X), _is_frame(X)
        if stored:
            self.__dict__.pop("feature_names_in_", None)
        elif frame:
            validate_data(self, getattr(X, "_meta", X), y, skip_check_array=True)
        else:
            if y is None:
                validate_data(self, X, y, skip_check_array=True)  # Raises as scikit-learn expects.
            checks = {"accept_sparse": "csc", "ensure_min_samples": 2}
            X = validate_data(self, X, ensure_all_finite=False, **checks)
        y = new_reading(Settings.of()).compute(y) if is_dask_collection(y) else y
        values = y if y is None or isinstance(y, str) else as_series(y).array
        result, dataset = _screened(
            X, values, match="position", storage_options=storage_options, **self.get_params()
        )
        self.result_ = result
        _warn_if_labelled_otherwise(dataset, y)
        positions = np.arange(len(result.scores))
        if stored:
            self.n_features_in_ = len(result.scores)
            if result.feature_names is not None:
                self.feature_names_in_ = result.feature_names.astype(object)
        elif len(positions) < self.n_features_in_:  # A frame's ids were set aside.
            positions = np.flatnonzero(X.columns.astype(str).isin(result.feature_names))
        self.scores_ = self._spread(result.scores, positions)
        self.pvalues_ = None if result.pvalues is None else self._spread(result.pvalues, positions)
        self._kept = np.sort(positions[result.selected])
        self._codes = codes_of(dataset, np.sort(result.selected))
        self._response_name = result.run["response"] if isinstance(y, str) else None
        return self

    def fit_transform(self, X: Any, y: Any = None, **settings: Any) -> Any:
        return self.fit(X, y, **settings).transform(X, **settings)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if self.keep_top == 0 and (result := state.get("result_")):
            slicing = replace(result.slicing, cells=result.slicing.cells[:0].copy())
            state["result_"] = replace(result, slicing=slicing, top_values=None)
        return state

    def _spread(self, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        spread = np.full(self.n_features_in_, np.nan)
        spread[positions] = values
        return spread

    def _get_support_mask(self) -> np.ndarray:  # The method that SelectorMixin asks subclasses for.
        check_is_fitted(self)
        mask = np.zeros(self.n_features_in_, bool)
        mask[self._kept] = True
        return mask

    def transform(self, X: Any, *, storage_options: StorageOptions = None) -> Any:
        """The selected columns, in their original order; lazy for Dask, Zarr and paths.

        A response that `fit` took by name may be there or not. From a path, labels become the codes
        that they had in `fit`, or NaN if they are new; dates and durations become seconds.
        """
        check_is_fitted(self)
        if _is_frame(X):
            return self._from_frame(X)
        if _is_stored(X) and not isinstance(X, da.Array):
            reading = new_reading(Settings.of(memory=self.memory, storage_options=storage_options))
            dataset = open_features(X, reading)
            return lazy_columns(dataset, self._places_in(dataset), self._codes)
        if isinstance(X, da.Array):
            return X[:, self._kept_among(X.shape[1])]
        if self._response_at() is not None and np.shape(X)[1:] == (self.n_features_in_ - 1,):
            X = check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False)
            return X[:, self._kept_among(X.shape[1])]
        return super().transform(X)

    def _response_at(self) -> int | None:
        """Where the fitted frame had the response."""
        names = list(getattr(self, "feature_names_in_", ()))
        return names.index(self._response_name) if self._response_name in names else None

    def _kept_among(self, count: int) -> np.ndarray:
        if count == self.n_features_in_:
            return self._kept
        if count + 1 == self.n_features_in_ and (response := self._response_at()) is not None:
            return self._kept - (self._kept > response)
        raise self._other_columns(count)

    def _other_columns(self, count: int) -> InputError:
        return InputError(
            f"X has {count:,} features, which are not the {self.n_features_in_:,} that were "
            "fitted. Pass data with the same columns."
        )

    def _from_frame(self, X: Any) -> Any:
        header, at = getattr(X, "_meta", X), self._response_at()
        if at is not None and self._response_name not in X.columns:
            header = pd.DataFrame(
                columns=X.columns.insert(min(at, X.shape[1]), self._response_name)
            )
        validate_data(self, header, skip_check_array=True, reset=False)
        picked = X.iloc[:, self._kept_among(len(X.columns))]
        output = getattr(self, "_sklearn_output_config", {}).get("transform")
        as_array = (output or get_config()["transform_output"]) == "default"
        if as_array and isinstance(X, pd.DataFrame) and _all_numbers(picked):
            return picked.to_numpy(np.result_type(bool, *set(picked.dtypes)))
        return picked

    def _places_in(self, dataset: Dataset) -> list[int | str]:
        """Each selected column's position; or its name, where this file has it among its ids."""
        names, fitted = dataset.feature_names, getattr(self, "feature_names_in_", None)
        if names is None or fitted is None:
            gone: Any = dataset.find(self._response_name) if self._response_name else []
            positions = np.delete(np.arange(dataset.matrix.shape[1]), gone)
            return positions[self._kept_among(len(positions))].tolist()
        theirs: dict[str, list[int | str]] = defaultdict(list)
        for at, name in enumerate(names):
            theirs[name].append(at)
        for name in dataset.sample_columns:
            theirs[name].append(name)
        # Names may repeat, so the second of a name is the second here too.
        turns = pd.Series(fitted).groupby(fitted).cumcount().to_numpy()
        scored = np.flatnonzero(~np.isnan(self.scores_))
        if any(turns[at] >= len(theirs.get(fitted[at], ())) for at in scored):
            raise self._other_columns(len(names))
        return [theirs[fitted[at]][turns[at]] for at in self._kept]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _all_numbers(frame: pd.DataFrame) -> bool:
    return all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes)
