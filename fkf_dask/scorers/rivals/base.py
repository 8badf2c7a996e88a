"""What the rival methods share: dense, finite columns, and a response of numbers or classes."""

from abc import abstractmethod
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.arrays import is_sparse
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.slicing.response import Response
from fkf_dask.slicing.schemes import Slicing

_PANEL_VALUES = 2**20  # The float64 values that all the copies of a panel should come to.


class Rival(BlockScorer):
    """Base class of the screening methods that the fused Kolmogorov filter is compared with.

    It checks the response, makes each panel of columns dense, and counts the values that the method
    cannot take. A subclass supplies `statistic`. A constant column scores 0.

    Parameters
    ----------
    options : ScoreOptions
        The method's name, and its settings such as `quantile` and `spline_degree`.
    response : Response
        The response, with a value for each row of the data.
    slicing : Slicing
        The rows in use, the response's type, and its classes if it has any.

    Attributes
    ----------
    y : ndarray of shape (n_rows,)
        The response in the used rows: its values, or class numbers from 0.
    response_type : str
        The slicing's response type, such as "continuous" or "count".
    n_classes : int
        The number of classes, or 0 if the response has none.

    Raises
    ------
    InputError
        If the response has more than `most_classes` classes. Also, unless the method is
        `rank_based`, if the response is neither numbers nor classes, or has an infinite value.
    """

    #: The most classes that the method takes; two classes are simply the numbers 0 and 1.
    most_classes: float = 2
    #: Whether only the order of values matters, so that infinities are ordinary.
    rank_based = False
    #: Peak workspace, in float64 copies of a panel.
    panel_copies = 8

    def __init__(self, options: ScoreOptions, response: Response, slicing: Slicing) -> None:
        super().__init__(slicing.used)
        self.options = options
        self.response_type = slicing.response_type
        self.n_classes = len(slicing.classes or ())
        name = f"Method {options.method!r}"
        if self.n_classes > self.most_classes:
            raise InputError(
                f"{name} cannot take a response of {self.n_classes} classes. Use method 'fkf', "
                "'sis' or 'dcs'; or, if the values are numbers, response_type 'continuous'."
            )
        if not (self.n_classes or self.rank_based) and response.levels is not None:
            raise InputError(f"{name} needs a response of numbers. Convert it, or use 'fkf'.")
        self.y = (slicing.labels() if self.n_classes else response.values)[slicing.used]
        if not (self.rank_based or np.isfinite(self.y).all()):
            raise InputError(f"{name} cannot take an infinite response. Drop it, or use 'fkf'.")
        refused = "missing" if self.rank_based else "missing or infinite"
        self.refusal = (
            f"has {refused} values, which method {options.method!r} cannot take. "
            "Fill them in, or use 'fkf'."
        )

    def identity(self) -> tuple[Any, ...]:
        return (self.options.method, self.options.quantile, self.response_type, self.y)

    def panel_width(self, stored_rows: float) -> int:
        return max(1, _PANEL_VALUES // (self.n_rows * self.panel_copies))

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        return 8 * self.n_rows * (width + 1) * (self.panel_copies + 4)

    def score(self, panel: Any, records: np.ndarray) -> None:
        columns = np.ascontiguousarray((panel.toarray() if is_sparse(panel) else panel).T)
        if self.rank_based:
            records["missing"] = (columns != columns).sum(1)
        else:
            records["missing"] = (~np.isfinite(columns)).sum(1)
        usable = (records["missing"] == 0) & (columns != columns[:, :1]).any(axis=1)
        if usable.any():  # A constant column is not usable, and keeps its score of 0.
            records["score"][usable] = self.statistic(columns[usable])

    @abstractmethod
    def statistic(self, columns: np.ndarray) -> np.ndarray:
        """Return the method's score of each column against the response `self.y`.

        Parameters
        ----------
        columns : ndarray of shape (n_columns, n_rows)
            One feature in each row of the array, in the data's own dtype. No feature is constant
            or has a missing value, and none has an infinite one unless the method is `rank_based`.

        Returns
        -------
        ndarray of shape (n_columns,)
            The scores. A higher one means a stronger dependence.
        """


def standardized(values: np.ndarray) -> np.ndarray:
    """Return `values` as float64 with mean 0 and variance 1 along the last axis.

    It is safe from overflow and from large offsets.
    """
    if values.dtype.kind in "iu":  # Subtract before converting, which could merge large integers.
        values = values.astype(np.uint64) - values.min(-1, keepdims=True).astype(np.uint64)
    values = values.astype(np.float64)
    # Scale by a power of two to below 1, so that the squares cannot overflow.
    exponents = np.frexp(np.abs(values).max(-1, keepdims=True))[1]
    values = np.ldexp(values, -exponents)
    values -= values.mean(-1, keepdims=True)
    return values / np.sqrt((values * values).mean(-1, keepdims=True))
