"""What the rivals share: dense, finite columns, and a response of numbers or classes."""

from abc import abstractmethod
from typing import Any

import numpy as np

from fkf_dask.base.errors import InputError
from fkf_dask.base.options import ScoreOptions
from fkf_dask.kernels.arrays import is_sparse
from fkf_dask.scorers.base import BlockScorer
from fkf_dask.slicing.response import Response
from fkf_dask.slicing.schemes import Slicing


class Rival(BlockScorer):
    #: The most classes that the method takes; two classes are simply the numbers 0 and 1.
    most_classes: float = 2
    #: Whether only the order of values matters, so that infinities are ordinary.
    by_order = False
    #: Peak workspace, in float64 copies of a panel.
    copies = 8

    def __init__(self, options: ScoreOptions, response: Response, slicing: Slicing) -> None:
        super().__init__(slicing.used)
        self.options, self.kind = options, slicing.response_type
        name, self.n_classes = f"Method {options.method!r}", len(slicing.classes or ())
        if self.n_classes > self.most_classes:
            raise InputError(
                f"{name} cannot take a response of {self.n_classes} classes. Use method 'fkf', "
                "'sis' or 'dcs'; or, if the values are numbers, response_type 'continuous'."
            )
        if not (self.n_classes or self.by_order) and response.levels is not None:
            raise InputError(f"{name} needs a response of numbers. Convert it, or use 'fkf'.")
        self.y = (slicing.labels() if self.n_classes else response.values)[slicing.used]
        if not (self.by_order or np.isfinite(self.y).all()):
            raise InputError(f"{name} cannot take an infinite response. Drop it, or use 'fkf'.")
        what = "missing" if self.by_order else "missing or infinite"
        self.refusal = (
            f"has {what} values, which method {options.method!r} cannot take. "
            "Fill them in, or use 'fkf'."
        )

    def identity(self) -> tuple[Any, ...]:
        return (self.options.method, self.options.quantile, self.kind, self.y)

    def panel_width(self, stored_rows: float) -> int:
        return max(1, 2**20 // (self.n_rows * self.copies))

    def workspace(self, width: int, stored_rows: float, itemsize: int) -> int:
        return 8 * self.n_rows * (width + 1) * (self.copies + 4)

    def score(self, panel: Any, records: np.ndarray) -> None:
        columns = np.ascontiguousarray((panel.toarray() if is_sparse(panel) else panel).T)
        records["missing"] = (columns != columns if self.by_order else ~np.isfinite(columns)).sum(1)
        usable = (records["missing"] == 0) & (columns != columns[:, :1]).any(axis=1)
        if usable.any():  # A constant column scores 0.
            records["score"][usable] = self.statistic(columns[usable])

    @abstractmethod
    def statistic(self, columns: np.ndarray) -> np.ndarray:
        """A score for each of these (columns, rows), none of which is constant."""


def standardized(values: np.ndarray) -> np.ndarray:
    """Mean 0 and variance 1 along the last axis, safe from overflow and from large offsets."""
    if values.dtype.kind in "iu":  # Subtract before converting, which could merge large integers.
        values = values.astype(np.uint64) - values.min(-1, keepdims=True).astype(np.uint64)
    values = values.astype(np.float64)
    values = np.ldexp(values, -np.frexp(np.abs(values).max(-1, keepdims=True))[1])
    values -= values.mean(-1, keepdims=True)
    return values / np.sqrt((values * values).mean(-1, keepdims=True))
