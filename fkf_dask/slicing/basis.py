"""The basis: the functions of the covariates on which a response is fitted by least squares."""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, counted, listed, size_text
from fkf_dask.kernels.residuals import normal_quantiles
from fkf_dask.slicing.factors import Factors

ROUNDING = 1e-9  # Smaller differences and norms count as none.
POWERS = (1, 2, 3)
_LEAST_FREEDOM = 5
#: Terms with this many values in all are few: they may be copied, and may include any dummies.
_FEW_VALUES = 2**22
_FEW_LEVELS = 16  # A factor with no more always gets dummies.
_COLLINEAR = 1e-6  # The least singular value that is kept, where only its square is known.
_VALUES_AT_ONCE = 2**19
_WORKING_VECTORS = 24  # The most values for each row that a fit holds beside its terms.


class Covariate(NamedTuple):
    """A column whose effect on the response is not to count, with a value for each row."""

    name: str
    values: np.ndarray  # Numbers in its order, or codes of its levels.
    categorical: bool
    #: Whether a numeric one may get more terms than a cubic. A round's chosen columns may not.
    flexible: bool = True


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Return the standard normal quantile at each value's average rank."""
    return normal_quantiles(pd.Series(values).rank().to_numpy(), len(values))


class Basis:
    """A least-squares fit on the covariates.

    Its terms are an intercept, a dummy for each level of a categorical covariate, and a cubic in
    the normal scores of a numeric one. `with_terms` adds more.

    Parameters
    ----------
    covariates : sequence of Covariate
    used : bool array
        The rows to fit. All other arrays here have only those.
    memory : float
        The bytes that the fit may take.

    Attributes
    ----------
    scores, codes : dict of int to array of shape (n,)
        Each numeric covariate's normal scores, and each categorical one's levels, by its position.
    factors : Factors
        The intercept, and the categorical covariates that have no dummies.
    blocks : list of arrays of shape (vectors, n)
        The other terms, as orthonormal vectors that `factors` explains nothing of.

    Raises
    ------
    InputError
        If the fit would exceed `memory`, or leave too few degrees of freedom.
    """

    def __init__(
        self, covariates: Sequence[Covariate], used: np.ndarray, memory: float = math.inf
    ) -> None:
        self.covariates = covariates
        self.used = used
        self.n = int(used.sum())
        self._memory = memory
        self.blocks: list[np.ndarray] = []
        self.codes = {
            position: pd.factorize(covariate.values[used])[0]
            for position, covariate in enumerate(covariates)
            if covariate.categorical
        }
        numeric = [position for position in range(len(covariates)) if position not in self.codes]
        no_factor = [np.zeros(self.n, np.intp)]
        main, *others = sorted(self.codes.values(), key=np.max, reverse=True) or no_factor
        n_terms = len(POWERS) * len(numeric)
        is_small = self.n * (n_terms + sum(map(np.max, others))) <= _FEW_VALUES
        with_dummies = [codes for codes in others if is_small or codes.max() < _FEW_LEVELS]
        without_dummies = others[: len(others) - len(with_dummies)]
        n_terms += int(sum(map(np.max, with_dummies)))
        self._factor_bytes = Factors.fitting_bytes(sum(int(c.max()) + 1 for c in without_dummies))
        self._check_memory(n_terms)
        self.factors = Factors(main, without_dummies)
        self.scores = {place: normal_scores(covariates[place].values[used]) for place in numeric}
        powers = (z**power for z in self.scores.values() for power in POWERS)
        dummies = (codes == level + 1 for codes in with_dummies for level in range(codes.max()))
        if n_terms:
            self.blocks = [self._new_block(chain(powers, dummies), n_terms)]
        if self.degrees_of_freedom < _LEAST_FREEDOM:
            raise InputError(
                f"The covariates {self.names} take {self.rank:,} degrees of freedom of "
                f"{counted(self.n, 'row')}, and must leave {_LEAST_FREEDOM}. Use fewer covariates, "
                "or fewer levels."
            )

    @property
    def names(self) -> str:
        """The covariates' names, listed for a message."""
        return listed(covariate.name for covariate in self.covariates)

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        n_vectors = sum(map(len, self.blocks)) + 2 * len(self.covariates) + 2
        return 8 * self.n * n_vectors + self.factors.inverse_root.nbytes

    @property
    def rank(self) -> int:
        """The number of independent terms."""
        return self.factors.rank + sum(map(len, self.blocks))

    @property
    def degrees_of_freedom(self) -> int:
        """The rows less the independent terms."""
        return self.n - self.rank

    def with_terms(self, terms: Iterable[np.ndarray], count: int) -> "Basis":
        """Return a basis that also has these `count` terms, each with a value for every row."""
        self._check_memory(count)
        extended = copy.copy(self)
        vars(extended).pop("leverages", None)
        extended.blocks = [*self.blocks, self._new_block(terms, count)]
        return extended

    def _check_memory(self, n_new: int) -> None:
        """Raise an `InputError` if the fit would exceed its memory with so many more terms."""
        n_vectors = n_new + sum(map(len, self.blocks)) + len(self.covariates) + _WORKING_VECTORS
        copies = 3 * n_new * (self.n if self.n * n_new <= _FEW_VALUES else n_new)
        needed = 8 * (self.n * n_vectors + copies) + self._factor_bytes
        if needed > self._memory:
            raise InputError(
                f"Fitting {self.names} in {counted(self.n, 'row')} needs {size_text(needed)}, but "
                f"the memory budget is {size_text(self._memory)}. Raise memory (--memory) to "
                f"{size_text(needed)} or more, or adjust for less."
            )

    def _new_block(self, terms: Iterable[np.ndarray], count: int) -> np.ndarray:
        """Return orthonormal vectors that span what is new in `count` terms."""
        block = np.empty((count, self.n))
        for vector, term in zip(block, terms, strict=True):
            vector[:] = self.factors.centre(term / (np.linalg.norm(term) or 1))
        self._subtract_rest(block)
        if block.size <= _FEW_VALUES and not self.blocks:
            vectors, singular_values, _ = np.linalg.svd(block.T, full_matrices=False)
            least = _COLLINEAR if self.factors.others else ROUNDING
            return np.ascontiguousarray(vectors.T[singular_values > least])
        # Twice, as the cross-products lose half the digits.
        return _orthonormalise_in_place(_orthonormalise_in_place(block))

    def _subtract_rest(self, centred: np.ndarray) -> None:
        """Take all terms out of variables that are centred in the main factor, in place."""
        self.factors.subtract_others(centred)
        for block in self.blocks:
            slopes = centred @ block.T
            step = self.n if centred.size <= _FEW_VALUES else _VALUES_AT_ONCE // len(centred) + 1
            for start in range(0, self.n, step):
                centred[:, start : start + step] -= slopes @ block[:, start : start + step]

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Return what the fit leaves of several variables, given as (variables, n)."""
        centred = np.empty(values.shape)
        for residual, variable in zip(centred, values, strict=True):
            residual[:] = self.factors.centre(variable)
        self._subtract_rest(centred)
        return centred

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """Return the fit of several variables, given as (variables, n)."""
        return values - self.residuals(values)

    @cached_property
    def leverages(self) -> np.ndarray:
        """Each row's weight in its own fit, from 0 to 1."""
        squares = (np.einsum("vn,vn->n", block, block) for block in self.blocks)
        return np.minimum(sum(squares, self.factors.leverages()), 1)

    def row_variances(self, residuals: np.ndarray) -> np.ndarray:
        """Estimate each row's variance, for variables with these residuals of shape (variables, n).

        It is the fit of the squares, made up for what the row's own weight took from them. No row
        gets less than a tenth of the mean.
        """
        squares = residuals**2 / np.maximum(1 - self.leverages, ROUNDING)
        return np.maximum(self.fitted(squares), squares.mean(axis=1, keepdims=True) / 10)

    def check_undetermined(self, residuals: np.ndarray, values: np.ndarray, what: str) -> None:
        """Raise an `InputError` about `what` if the fit left nothing of `values` but rounding."""
        if np.linalg.norm(residuals) <= ROUNDING * np.linalg.norm(values):
            raise InputError(
                f"The covariates {self.names} determine {what}, so nothing is left to screen "
                "against. Drop the one that does."
            )


def _orthonormalise_in_place(block: np.ndarray) -> np.ndarray:
    """Overwrite a block's first rows with orthonormal vectors that span all, and return those."""
    eigenvalues, vectors = np.linalg.eigh(block @ block.T)
    kept = eigenvalues > _COLLINEAR**2
    weights = (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T
    step = _VALUES_AT_ONCE // max(1, len(block)) + 1
    for start in range(0, block.shape[1], step):
        block[: len(weights), start : start + step] = weights @ block[:, start : start + step]
    return block[: len(weights)]
