"""Censored times: Kaplan and Meier's distribution, and where each row may lie in it.

The distribution has mass at a few *points*: each time at which an event was seen and, if the last
row is censored, one more that stands for all later times. An event lies wholly at its point. A
censored row lies at each later point, by that point's share of their mass.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError, counted
from fkf_dask.slicing.response import Response

_FEWEST_EVENTS = 5


@dataclass(frozen=True, eq=False)
class KaplanMeier:
    """The distribution of some rows' times.

    Attributes
    ----------
    times : array of shape (points,)
        The point beyond the last event has the time infinity.
    masses : array of shape (points,)
        They add up to the number of rows, or to their weight.
    points : int array of shape (rows,)
        Each event's own point, and for a censored row the first that it may lie at.
    events : bool array of shape (rows,)
    """

    times: np.ndarray
    masses: np.ndarray
    points: np.ndarray
    events: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, events: np.ndarray, weights: np.ndarray | None) -> "KaplanMeier":
        """Estimate the distribution. A row that is censored at an event's time has outlived it."""
        weights = np.ones(len(times)) if weights is None else weights
        seen = np.unique(times[events])
        points = np.where(events, seen.searchsorted(times), seen.searchsorted(times, "right"))
        arriving = _from_each_on(np.bincount(points, weights))
        ending = np.bincount(points, weights * events)
        if len(ending) > len(seen):
            seen = np.r_[seen, np.inf]
            ending[-1] = arriving[-1]
        # The rows that are censored before a point hand their weight to those still at risk.
        at_risk = ending + np.r_[arriving[1:], 0]
        return cls(seen, ending * np.cumprod(arriving / at_risk), points, events)

    def expected(self, by_point: np.ndarray) -> np.ndarray:
        """Return each row's expected value of some functions of the time.

        `by_point` is (functions, points), and the result is (functions, rows).
        """
        later = self._means_from_each_on(by_point)
        return np.where(self.events, by_point[:, self.points], later[:, self.points])

    def row_variances(self, by_point: np.ndarray) -> np.ndarray:
        """Return how much each row's `expected` values could vary, given how long it was watched.

        This is the predictable variation of that martingale: a row that is censored early had
        little chance to stray. The shapes are as in `expected`.
        """
        hazards = (self.masses / _from_each_on(self.masses))[:-1]
        jumps = by_point[:, :-1] - self._means_from_each_on(by_point)[:, 1:]
        before = np.pad((hazards * (1 - hazards) * jumps**2).cumsum(axis=1), ((0, 0), (1, 0)))
        return before.take(self.points + self.events, axis=1, mode="clip")

    def _means_from_each_on(self, by_point: np.ndarray) -> np.ndarray:
        return _from_each_on(by_point * self.masses) / _from_each_on(self.masses)


def _from_each_on(values: np.ndarray) -> np.ndarray:
    """Return the sum of each value and all those after it, along the last axis."""
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]


def checked_times(response: Response) -> np.ndarray:
    """Return each row's time as a float, durations in days; NaN where it is missing.

    Raise an `InputError` if they are no times, or if there are too few events among them.
    """
    assert response.events is not None
    used = ~response.missing
    times = np.full(len(used), np.nan)
    if response.levels is None:
        times[used] = response.values[used]
    elif (levels := pd.Index(response.levels)).dtype.kind in "miuf":
        numbers = levels / pd.Timedelta(days=1) if levels.dtype.kind == "m" else levels
        times[used] = numbers.to_numpy(float)[response.values[used]]
    else:
        raise InputError(
            "With event, the response is each row's time to its event, but it holds values such as "
            f"{response.label(response.values[used][0])!r}. Pass numbers or durations."
        )
    if n_wrong := int(((times < 0) | np.isinf(times)).sum()):
        raise InputError(
            f"The time is negative or infinite in {counted(n_wrong, 'row')}. Give each row's time "
            "from the start to its event or its last sighting, or leave it missing."
        )
    events = response.events[used]
    n_events = events.sum() if response.weights is None else response.weights[used] @ events
    if not n_events:
        raise InputError(
            "There are no events: every row that has a time is censored. If that is wrong, name "
            "the value that marks an event in event_value (--event-value)."
        )
    if n_events < _FEWEST_EVENTS and not events.all():
        raise InputError(
            f"There are too few events to slice: {n_events:g}, where {_FEWEST_EVENTS} are needed. "
            "Check event_value (--event-value), or wait for more."
        )
    return times
