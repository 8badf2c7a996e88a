"""The filter as a scikit-learn feature selector, and as a score function for `SelectKBest`."""

from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import zarr

from fkf_dask.data.dataset import Dataset, Reading, labels_of
from fkf_dask.data.keys import Key
from fkf_dask.data.views import PickedColumns
from fkf_dask.errors import InputError, require
from fkf_dask.execution.runtime import active_client, local_budget, reading_for, unique_name
from fkf_dask.formats.frames import is_dask_frame
from fkf_dask.formats.source import is_path
from fkf_dask.inputs import open_features, open_paired
from fkf_dask.messages import recorded, warn
from fkf_dask.options import ReadOptions, RunOptions, Settings
from fkf_dask.response import as_series
from fkf_dask.result import ScreeningResult
from fkf_dask.screening import screen_paired
from fkf_dask.storage.scratch import Scratch

require("sklearn", "sklearn", "FusedKolmogorovFilter")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


def fused_kolmogorov(X: Any, y: Any, **options: Any) -> np.ndarray:
    """Each column's fused score, for `sklearn.feature_selection.SelectKBest`.

    `options` are those of `screen`; bind them with `functools.partial`. Real ids are matched, but
    row numbers never reorder `y`.
    """
    return _screened(X, y, by_row_numbers=False, **options)[0].scores


def _screened(
    X: Any, y: Any, by_row_numbers: bool = True, client: Any = None, **options: Any
) -> tuple[ScreeningResult, Dataset]:
    settings = Settings.of(**options)
    with recorded(), reading_for(settings) as reading:
        paired = open_paired(X, y, reading, by_row_numbers)
        return screen_paired(paired, settings, client, reading.scratch), paired.dataset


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

    label_order = "sorted"  # For selectors that were pickled before it was a parameter.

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

    def fit(self, X: Any, y: Any = None) -> "FusedKolmogorovFilter":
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
        values = y if y is None or isinstance(y, str) else as_series(y).array
        result, dataset = _screened(X, values, match="position", **self.get_params())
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
        self._response_name = y if isinstance(y, str) else None
        return self

    def _spread(self, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        spread = np.full(self.n_features_in_, np.nan)
        spread[positions] = values
        return spread

    def _get_support_mask(self) -> np.ndarray:  # The method that SelectorMixin asks subclasses for.
        check_is_fitted(self)
        mask = np.zeros(self.n_features_in_, bool)
        mask[self._kept] = True
        return mask

    def transform(self, X: Any) -> Any:
        """The selected columns, in their original order; lazy for Dask, Zarr and paths."""
        check_is_fitted(self)
        if _is_frame(X):
            validate_data(self, getattr(X, "_meta", X), skip_check_array=True, reset=False)
            picked = X.iloc[:, self._kept]
            return (
                picked.to_numpy()
                if isinstance(X, pd.DataFrame) and _all_numbers(picked)
                else picked
            )
        if not _is_stored(X):
            return super().transform(X)
        if isinstance(X, da.Array):
            self._check_columns(X.shape[1], None)
            return X[:, self._kept]
        budget = local_budget(RunOptions(memory=self.memory))  # type: ignore[arg-type]
        dataset = open_features(X, Reading(ReadOptions(), budget, Scratch()))
        if self._response_name is not None:
            dataset = dataset.without(dataset.find(self._response_name))
        self._check_columns(dataset.matrix.shape[1], dataset.feature_names)
        picked = PickedColumns(dataset.matrix, self._kept)
        if not len(self._kept):
            return da.empty(picked.shape, dtype=picked.dtype)
        edges = picked.edges(max(1, int(2**25 // picked.column_bytes)))
        rows = np.array([0, picked.shape[0]])
        return picked.to_dask(rows, edges, unique_name("selected"), active_client() is not None)

    def _check_columns(self, count: int, names: np.ndarray | None) -> None:
        fitted = getattr(self, "feature_names_in_", None)
        renamed = names is not None and fitted is not None and list(names) != list(fitted)
        if count != self.n_features_in_ or renamed:
            raise InputError(
                f"X has {count:,} features, which are not the {self.n_features_in_:,} that were "
                "fitted. Pass data with the same columns."
            )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _all_numbers(frame: pd.DataFrame) -> bool:
    return all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes)
