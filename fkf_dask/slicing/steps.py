"""Find where a response jumps along one numeric covariate.

With the rows in the covariate's order, running sums test a step at every place at once.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fkf_dask.slicing.basis import POWERS

_NEW_ENOUGH = 1e-6  # A term must keep this squared length beside the others.
_OUTER_ROWS = 3  # The knots are spread between the rows this far from each end...
_OUTERMOST = 3.2  # ...or these normal scores, if they are nearer the middle.
#: The squared z-statistic that a step must keep once the hinges are in.
_WORTH_KEEPING = 6
_MOST_FIRST_STEPS = 10


def knots_of(z: np.ndarray, count: int) -> np.ndarray:
    """Return where `count` hinges in the normal scores `z` bend."""
    outer = [_OUTER_ROWS, len(z) - 1 - _OUTER_ROWS]
    low, high = np.partition(z, outer)[outer].clip(-_OUTERMOST, _OUTERMOST)
    return np.linspace(low, high, count + 2)[1:-1]


@dataclass(frozen=True)
class Curve:
    """A fit of some variables on functions of one covariate, with the rows in its order."""

    order: np.ndarray
    z: np.ndarray  # The covariate's normal scores.
    residuals: np.ndarray  # (variables, n)
    #: The squared length of what would be new in a step after each row. None inside a tie.
    lengths: np.ndarray
    vectors: tuple[np.ndarray, ...] = ()  # The functions so far, centred and orthonormal.

    @classmethod
    def cubic(cls, z: np.ndarray, variables: np.ndarray) -> "Curve":
        """Fit centred `variables` of shape (variables, n) on a cubic in the normal scores `z`."""
        order = np.argsort(z)
        z = z[order]
        below = np.arange(1.0, len(z) + 1)
        lengths = below * (1 - below / len(z)) * np.r_[z[1:] != z[:-1], False]
        flat = cls(order, z, variables[:, order], lengths, (np.zeros(len(z)),))
        return flat.with_terms(z**power for power in POWERS)

    def with_terms(self, terms: Iterable[np.ndarray]) -> "Curve":
        """Return this fit with more functions in it."""
        residuals = self.residuals.copy()
        lengths = self.lengths.copy()
        vectors = list(self.vectors)
        for term in terms:
            new = term - term.mean()
            for vector in vectors:
                new -= (new @ vector) * vector
            if (squared_length := new @ new) > _NEW_ENOUGH:
                new /= math.sqrt(squared_length)
                vectors.append(new)
                lengths -= new.cumsum() ** 2
                residuals -= np.outer(residuals @ new, new)
        return replace(self, residuals=residuals, lengths=lengths, vectors=tuple(vectors))

    def with_steps(self, steps: Iterable[int]) -> "Curve":
        """Return this fit with a step after each of these numbers of rows."""
        return self.with_terms(1.0 * (np.arange(len(self.z)) < rows) for rows in steps)

    def step_statistics(self) -> np.ndarray:
        """Return the squared z-statistic of a step after each row, in its best variable."""
        lengths = np.maximum(self.lengths, _NEW_ENOUGH)
        statistics = np.zeros(len(lengths))
        for residuals in self.residuals:
            sums = np.abs(residuals.cumsum())
            # The last term is after Bernstein. It keeps one row of a rare class from making a step.
            variances = residuals.var() * lengths + np.abs(residuals).max() * sums / 12
            np.maximum(statistics, sums**2 / (variances + _NEW_ENOUGH), out=statistics)
        return (statistics * (self.lengths > _NEW_ENOUGH)).round(6)

    def significant_step(self) -> int:
        """Return how many rows lie before the best step; 0 if chance could give one as good."""
        statistics = self.step_statistics()
        is_significant = statistics.max() > 2 * math.log(self.residuals.size)
        return int(statistics.argmax()) + 1 if is_significant else 0


def find_steps(
    z: np.ndarray, variables: np.ndarray, n_hinges: int, known: Sequence[int], most: int
) -> list[int]:
    """Return up to `most` steps beside those `known`, each as the number of rows before it.

    Hinges would hide most of a jump, so steps are first sought without them. Those that only
    followed a curve are dropped once the hinges are in, and the search goes on from there.
    """
    cubic = Curve.cubic(z, variables).with_steps(known)
    steps = _add_steps(cubic, min(most, _MOST_FIRST_STEPS))
    hinged = cubic.with_terms(np.maximum(cubic.z - knot, 0) for knot in knots_of(z, n_hinges))
    kept: list[int] = []
    for turn, rows in enumerate(steps):
        others = [*kept, *steps[turn + 1 :]]
        # A step that was placed before the others were known may be some rows off.
        nearest = min((abs(rows - other) for other in others), default=len(z))
        start = max(0, rows - 1 - nearest // 2)
        nearby = cubic.with_steps(others).step_statistics()[start : rows + nearest // 2]
        best = start + int(nearby.argmax())
        if hinged.with_steps(others).step_statistics()[best] > _WORTH_KEEPING:
            kept.append(best + 1)
    return kept + _add_steps(hinged.with_steps(kept), most - len(kept))


def _add_steps(curve: Curve, most: int) -> list[int]:
    """Return the best steps, one after another, while they are significant."""
    steps: list[int] = []
    while len(steps) < most and (rows := curve.significant_step()):
        steps.append(rows)
        curve = curve.with_steps([rows])
    return steps
