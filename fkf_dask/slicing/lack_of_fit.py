"""Warn if the covariates explain some of what the basis leaves of the response."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from fkf_dask.base.messages import warn
from fkf_dask.slicing.basis import ROUNDING, Basis

_FALSE_ALARMS = 1e-3  # At most, for each response.
_ROWS_AT_ONCE = 2**14
_MOST_FACTORS = 8
_ROWS_IN_A_BAND = 8  # At least.
_MOST_BANDS = 512

#: About minus the log of a p-value, and the positions of two covariates, which may be the same.
Evidence = tuple[float, int, int]


def warn_of_lack_of_fit(basis: Basis, variables: np.ndarray) -> None:
    """Warn if a covariate, or a pair, explains what the basis leaves of any of the `variables`."""
    n_bands = min(basis.n // _ROWS_IN_A_BAND, 4 * math.isqrt(basis.n), _MOST_BANDS)
    bands = {place: _bands(z, n_bands) for place, z in basis.scores.items()}
    n_tests = len(variables) * (len(bands) + math.comb(len(basis.covariates), 2))
    if not n_tests:
        return
    evidence: list[Evidence] = []
    for residuals in basis.residuals(variables):
        (variances,) = basis.row_variances(residuals[None])
        # Either estimate alone is too small in some rows, where a class is rare.
        spreads = np.array([variances, residuals**2 * (basis.n / basis.degrees_of_freedom)])
        evidence.append(_among_numbers(basis, residuals, spreads))
        evidence.extend(_with_factors(basis, residuals, spreads))
        evidence += [(_by_level(bands[place], residuals, spreads), place, place) for place in bands]
    strength, first, second = max(evidence)
    if strength > math.log(n_tests / _FALSE_ALARMS):
        warn(_message(basis, *sorted((first, second))))


def _message(basis: Basis, first: int, second: int) -> str:
    names = [basis.covariates[place].name for place in (first, second)]
    cause = f"The covariates {names[0]!r} and {names[1]!r} act on the response together"
    if first == second:
        cause = f"The covariate {names[0]!r} acts on the response in fine detail"
        remedy = "Give it in the form in which it acts, or as categorical if it labels batches."
    elif first in basis.codes and second in basis.codes:
        remedy = "Join the two into one covariate, with a level for each pair of their levels."
    else:
        remedy = "Add their product as a covariate, or screen ranges or levels of one apart."
    return (
        f"{cause}, which the adjustment does not capture. Features that depend on the same can "
        f"rank high, with p-values that are too small. {remedy}"
    )


def _bands(z: np.ndarray, count: int) -> np.ndarray:
    """Return each row's band, among so many of about equal size. Equal values share one."""
    borders = np.sort(z)[np.arange(1, count) * len(z) // max(1, count)]
    return np.searchsorted(borders, z, "right").astype(np.int16)


def _among_numbers(basis: Basis, residuals: np.ndarray, spreads: np.ndarray) -> Evidence:
    """Return the strongest evidence that the residuals go with a product of numeric covariates."""
    places = list(basis.scores)
    if len(places) < 2:
        return 0.0, 0, 0
    sums = np.zeros((len(places), len(places)))
    variances = np.zeros((len(spreads), *sums.shape))
    for start in range(0, basis.n, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        z = np.array([scores[rows] for scores in basis.scores.values()])
        sums += (z * residuals[rows]) @ z.T
        variances += (z**2 * spreads[:, None, rows]) @ (z**2).T
    strengths = np.triu(sums**2 / (2 * variances.max(axis=0) + ROUNDING), 1)
    first, second = np.unravel_index(strengths.argmax(), strengths.shape)
    return float(strengths.max()), places[first], places[second]


def _with_factors(basis: Basis, residuals: np.ndarray, spreads: np.ndarray) -> Iterator[Evidence]:
    """Yield the evidence that another covariate's effect differs between a factor's levels."""
    factors = list(basis.codes.items())[:_MOST_FACTORS]
    for place, codes in factors:
        sizes = np.bincount(codes)
        for other, z in basis.scores.items():
            within = z - (np.bincount(codes, z) / sizes)[codes]
            yield _by_level(codes, within * residuals, within**2 * spreads), place, other
    for (place, codes), (other, other_codes) in combinations(factors, 2):
        pairs = pd.factorize(codes * (other_codes.max() + 1) + other_codes)[0]
        yield _by_level(pairs, residuals, spreads), place, other


def _by_level(levels: np.ndarray, terms: np.ndarray, spreads: np.ndarray) -> float:
    """Test that `terms` add up to 0 in each level. Return about minus the log of the p-value."""
    variances = np.max([np.bincount(levels, spread) for spread in spreads], axis=0)
    freedom = np.count_nonzero(variances > ROUNDING)
    chi_squared = (np.bincount(levels, terms) ** 2 / np.maximum(variances, ROUNDING)).sum()
    if chi_squared <= freedom or not freedom:
        return 0.0
    return (chi_squared - freedom - freedom * math.log(chi_squared / freedom)) / 2  # Chernoff's.
