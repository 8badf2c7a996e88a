"""Turn one target's smooth statistics into p-values."""

from functools import lru_cache

import numpy as np

from fkf_dask.kernels.legendre import mean_polynomials
from fkf_dask.kernels.ranking import rounded
from fkf_dask.scorers.smooth.batches import Statistics
from fkf_dask.scorers.smooth.missing import Omitted, Spectrum
from fkf_dask.significance.gaussian import HIGHEST, Table, log_tail
from fkf_dask.significance.smooth.bins import BinnedResponse, binned_amounts
from fkf_dask.significance.smooth.chi_squared import normal_equivalent
from fkf_dask.significance.smooth.rare_values import correction_for
from fkf_dask.significance.two_groups import SMALLEST

AMOUNTS_AT_ONCE = 2**16
_LARGEST_SQUARED_SCORES = sum(score**2 for score in mean_polynomials(1.0, 1.0))
#: The tail is corrected where the most that one row can add, in standard deviations, times the cube
#: of the p-value's normal quantile, exceeds this...
_WORTH_CORRECTING = 6
_LEAST_QUANTILE = 0.84  # ...and the p-value is under 0.2.
#: The correction counts in full where that jump, times the quantile, over the root of the marks'
#: degrees of freedom, reaches this. These constants were set by simulation.
_FULL_REACH = 2.8
_FAR_TAIL = (3.1, 6.1)  # Between these quantiles, it comes to count in full in any case.
_LEAST_WEIGHT = 0.3  # Times the degrees of freedom. A lighter correction is skipped.
_PVALUE_BITS = 24
_TABLE_POINTS = 2048
_ROUNDING = 1e-12


class SmoothTest:
    """The test of some columns against one target.

    Attributes
    ----------
    doubtful : int array
        The columns for which the chi-squared law will not do, as rare values may meet.
    """

    def __init__(
        self, statistics: Statistics, spectrum: Spectrum, response: BinnedResponse
    ) -> None:
        self.response = response
        self._statistics = statistics
        self._spectrum = spectrum
        self._quantiles = self._quantiles_of(statistics, spectrum)
        largest = np.maximum(statistics.eigenvalues[:, -1], _ROUNDING**2)
        jumps = np.sqrt(_LARGEST_SQUARED_SCORES * response.peak / largest)
        heights = np.maximum(self._quantiles, 0)
        # Among many marks, one direction's skewness tells only once a few rows can make the total.
        reach = jumps * heights / np.sqrt(np.maximum(spectrum.total, _ROUNDING)) / _FULL_REACH
        depth = (heights - _FAR_TAIL[0]) / (_FAR_TAIL[1] - _FAR_TAIL[0])
        self._weights = np.minimum(np.maximum(reach * reach * reach, depth), 1)
        is_rare = jumps * heights * heights * heights > _WORTH_CORRECTING
        is_rare &= self._weights * spectrum.total > _LEAST_WEIGHT
        is_high = self._quantiles > _LEAST_QUANTILE
        self.doubtful = np.flatnonzero(is_high & (is_rare | response.is_uneven))

    def pvalues(self, counts: np.ndarray, omitted: Omitted | None) -> np.ndarray:
        """Return every column's p-value, given the `binned_columns` of the `doubtful`."""
        pvalues = np.exp(log_tail(self._quantiles))
        response_counts = self.response.observed_counts(omitted)
        step = max(1, AMOUNTS_AT_ONCE // (counts.shape[1] * self.response.counts.size))
        for start in range(0, len(counts), step):
            columns = self.doubtful[start : start + step]
            observed = response_counts if omitted is None else response_counts[columns]
            pvalues[columns] = self._corrected(columns, counts[start : start + step], observed)
        return np.clip(rounded(pvalues, _PVALUE_BITS), SMALLEST, 1)

    def _corrected(
        self, columns: np.ndarray, counts: np.ndarray, response_counts: np.ndarray
    ) -> np.ndarray:
        """Return some columns' p-values, with their statistics shrunk to allow for rare values."""
        response = self.response
        statistics = Statistics(*(field[columns] for field in self._statistics))
        spectrum = self._spectrum.only(columns)
        products = statistics.products
        # The statistic in the observed direction has this variance, if the chi-squared law holds.
        with_marks = products if response.means is None else products @ response.covariance
        variances = (statistics.covariances @ products * with_marks).sum(axis=(1, 2))
        variances *= spectrum.total / response.marks.spectrum.sum()
        amounts, row_counts, excess = binned_amounts(products, counts, response)
        sizes = statistics.totals / np.sqrt(variances)
        factors, floors = correction_for(amounts, row_counts, response_counts, sizes)
        totals = statistics.totals * factors ** self._weights[columns]
        # An excess widens the law's middle by its root, and the far tail by all of it.
        widening = excess ** np.minimum(0.5 + self._quantiles[columns] / 6, 1)
        means = statistics.eigenvalues.sum(axis=1) * spectrum.total
        totals = np.minimum(totals, means + (totals - means) / widening)
        quantiles = self._quantiles_of(statistics._replace(totals=totals), spectrum)
        return np.maximum(np.exp(log_tail(quantiles)), floors)

    def _quantiles_of(self, statistics: Statistics, spectrum: Spectrum) -> np.ndarray:
        """Return the normal quantiles that have the chi-squared tails of the statistics."""
        totals, eigenvalues = statistics.totals, statistics.eigenvalues
        marks = self.response.marks
        if marks.strata is None and len(marks.spectrum) > 1:
            # The marks share a fixed sum of squares, so their total varies less than chi-squared.
            means = eigenvalues.sum(axis=1) * spectrum.total
            share_free = 1 - (len(marks.spectrum) - 1) / len(marks.kinds)
            totals = np.maximum(means + (totals - means) / share_free**0.5, 0)
        quantiles = np.full(len(totals), -np.inf)
        is_usual = statistics.is_usual
        if is_usual.any():
            table = _usual_quantiles(
                eigenvalues[is_usual.argmax()].tobytes(), marks.spectrum.tobytes()
            )
            quantiles[is_usual] = table(np.sqrt(totals[is_usual]))
        others = np.flatnonzero(~is_usual & (eigenvalues[:, -1] > 0) & (spectrum.total > _ROUNDING))
        if len(others):
            of_marks = spectrum.only(others).values
            quantiles[others] = _solve(totals[others], eigenvalues[others], of_marks)
        return quantiles


def _solve(totals: np.ndarray, of_scores: np.ndarray, of_marks: np.ndarray) -> np.ndarray:
    """Return the quantiles for eigenvalues of shape (m or 1, scores) and (m or 1, marks)."""
    counts = np.ones(of_marks.shape[1])
    if (of_marks == of_marks[:, :1]).all():  # As for classes.
        of_marks, counts = of_marks[:, :1], counts.sum(keepdims=True)
    # Columns of few values have few eigenvalues, and the rest are rounding errors.
    of_scores = of_scores * (of_scores > _ROUNDING * of_scores[:, -1:])
    of_scores = of_scores[:, of_scores.any(axis=0)]
    weights = (of_scores.T[:, None] * of_marks.T).reshape(of_scores.shape[1] * len(counts), -1)
    return normal_equivalent(totals, weights, np.tile(counts, of_scores.shape[1])[:, None])


@lru_cache(maxsize=512)
def _usual_quantiles(of_scores: bytes, of_marks: bytes) -> Table:
    """Tabulate the normal quantile by the statistic's square root, for these eigenvalues."""
    scores, marks = np.frombuffer(of_scores)[None], np.frombuffer(of_marks)[None]
    highest = (scores.sum() * marks.sum()) ** 0.5 + (HIGHEST + 1) * scores.max() ** 0.5
    roots = np.linspace(0, highest, _TABLE_POINTS)
    return Table(0, highest, _solve(roots**2, scores, marks))
