"""Sample the far tail of the fused score's null, by importance sampling on a ladder of tilts.

A *ladder* is a series of samples, its *rungs*, each with a greater *tilt* θ towards high scores.
Rung r draws random orders in proportion to H(θ_r), a soft form of the score: the mean, over nodes
(see `shuffles`) and over a high and a low slice in each scheme, of exp(θ times the sum of those
pairs' gaps).

Given the node and the pairs, the cells' counts there are hypergeometric with tilted odds; given the
counts, the node and each slice are chosen independently. So a rung is the last one's orders,
resampled and then drawn anew by that Gibbs step. Each order is then scored exactly, and weighed by
how much likelier the rungs made it (Shirts and Chodera 2008).
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fkf_dask.significance.shuffles import Shuffles

SMALLEST = 1e-15  # The least tail probability that a ladder climbs to.
_SPREAD = 0.6  # Of the logarithms of the weights that lead from one rung to the next.
_NEIGHBOURS = 6  # Rungs further apart than this have next to no orders in common.
_PROGRESS_QUANTILE = 0.6  # A rung has come as far as this quantile of its scores.
MOST_RUNGS = 60
_LOG_LIMIT = 70  # Of a tilt times a gap, for sums of exponentials to fit float32.


class Sample(NamedTuple):
    """A weighted sample of the null: random orders' scores, and their importance weights."""

    scores: np.ndarray
    weights: np.ndarray  # They add up to 1.


class _Rung:
    """The random orders drawn at one tilt, held so that any other tilt can weigh them.

    `functions` has each scheme's distribution functions, of shape (slices, nodes, orders).
    """

    def __init__(self, functions: list[np.ndarray]) -> None:
        extremes = [(scheme.max(axis=0), scheme.min(axis=0)) for scheme in functions]
        #: (schemes, nodes, orders)
        self.gaps = np.stack([high - low for high, low in extremes])
        self._widest = self.gaps.max()
        self._centred = [
            (scheme - (high + low) / 2).astype(np.float32)
            for scheme, (high, low) in zip(functions, extremes, strict=True)
        ]

    def log_h_by_node(self, tilt: float) -> np.ndarray:
        """Return the log of each node's term in H, the factor by which a tilt favours an order.

        The result is (nodes, orders), and is right but for a constant.
        """
        if tilt * self._widest >= _LOG_LIMIT:
            tilted = (tilt * centred.astype(float) for centred in self._centred)
            return np.sum([_log_sum_exp(terms) + _log_sum_exp(-terms) for terms in tilted], axis=0)
        sums = np.empty((2, *self.gaps.shape), np.float32)  # As the high slice, and as the low one.
        for scheme, centred in enumerate(self._centred):
            terms = centred * np.float32(tilt)
            np.add.reduce(np.exp(terms, out=terms), out=sums[0, scheme])
            np.add.reduce(np.reciprocal(terms, out=terms), out=sums[1, scheme])
        return np.log(sums[0] * sums[1]).sum(axis=0, dtype=float)

    def log_h(self, tilt: float) -> np.ndarray:
        """Return the log of H, the factor by which a tilt favours each order, up to a constant."""
        return _log_sum_exp(self.log_h_by_node(tilt))


def climb(
    shuffles: Shuffles, rng: np.random.Generator, orders: int, target: float, kernel: str
) -> Sample:
    """Return a weighted sample of the null's scores, tilted step by step towards high ones.

    Each step, or rung, draws so many `orders`. The climb ends when the scores pass `target`, become
    rarer than `SMALLEST`, or stop rising; or after `MOST_RUNGS` steps.
    """
    n_cells = shuffles.layout.n_cells
    counts = shuffles.draw_counts(rng, np.full(orders, -1), np.zeros((n_cells, orders), np.int64))
    tilts = [0.0]
    log_means = [0.0]  # Of each rung's H under the null.
    scores = []
    step = 0.0
    log_h: dict[tuple[int, int], np.ndarray] = {}  # By the tilt's rung, and the orders' rung.
    recent: deque[_Rung] = deque(maxlen=_NEIGHBOURS)
    while True:
        # Score this rung, and weigh its orders and its neighbours' by each other's tilts.
        index = len(tilts) - 1
        functions = shuffles.distribution_functions(counts)
        rung = _Rung(functions)
        scores.append(shuffles.scores(rng, counts, rung.gaps.max(axis=1), kernel))
        current = rung.log_h(tilts[index])
        log_h[index, index] = current
        for back, earlier in enumerate(reversed(recent), 1):
            log_h[index - back, index] = rung.log_h(tilts[index - back])
            if back > 1:
                log_h[index, index - back] = earlier.log_h(tilts[index])
        recent.append(rung)
        if index == 0:
            log_means[0] = _log_sum_exp(current) - math.log(orders)

        reached = np.quantile(scores[-1], _PROGRESS_QUANTILE, method="higher")
        log_tail = _log_sum_exp(log_means[-1] - current[scores[-1] >= reached]) - math.log(orders)
        if reached >= target or log_tail < math.log(SMALLEST) or index == MOST_RUNGS:
            break

        # A longer step could leap to orders unlike any here, and the weights would not show it.
        longest_step = 1.25 / (scores[-1].std() + 1e-9)
        step, by_node = _next_step(rung, tilts[-1], current, step or longest_step, longest_step)
        if by_node is None:
            break
        tilts.append(tilts[-1] + step)
        log_h[index + 1, index] = _log_sum_exp(by_node)
        log_weights = log_h[index + 1, index] - current
        log_total = _log_sum_exp(log_weights)
        log_means.append(log_means[-1] + log_total - math.log(orders))

        # Resample the orders systematically, and then draw each anew by the Gibbs step.
        points = (np.arange(orders) + rng.random()) / orders
        chosen = np.searchsorted(np.exp(log_weights - log_total).cumsum()[:-1], points)
        nodes = _draw_categorical(rng, by_node[:, chosen])
        slopes = _draw_cell_slopes(
            shuffles, rng, [tilts[-1] * scheme[:, nodes, chosen] for scheme in functions]
        )
        known = shuffles.redraw_tilted(rng, tilts[-1] * slopes, counts[nodes, :, chosen].T)
        counts = shuffles.draw_counts(rng, nodes, known)
    return Sample(np.concatenate(scores), _importance_weights(log_h, np.array(log_means), orders))


def _next_step(
    rung: _Rung, tilt: float, current: np.ndarray, step: float, longest: float
) -> tuple[float, np.ndarray | None]:
    """Search for how far to raise the tilt, so that the orders' weights spread by about `_SPREAD`.

    The search starts from `step`, and `current` is `rung.log_h(tilt)`. Return the step, and
    `rung.log_h_by_node` at the new tilt; or None for that, if all the orders stand equally high.
    """
    low, high = 0.0, math.inf
    for _ in range(16):
        tried = min(step, longest)
        by_node = rung.log_h_by_node(tilt + tried)
        log_weights = _log_sum_exp(by_node) - current
        unevenness = (
            _log_sum_exp(2 * log_weights)
            - 2 * _log_sum_exp(log_weights)
            + math.log(len(log_weights))
        )
        ratio = math.sqrt(abs(unevenness)) / _SPREAD
        if ratio < 1.15 and (ratio > 0.75 or tried == longest):
            return tried, by_node
        if ratio < 1:
            low = tried
        else:
            high = tried
        step = tried / min(3, max(ratio, 0.3)) ** 0.8
        if low and high < math.inf:
            step = math.sqrt(low * high)
    return tried, by_node if ratio > 0.1 else None


def _draw_cell_slopes(
    shuffles: Shuffles, rng: np.random.Generator, tilted_functions: list[np.ndarray]
) -> np.ndarray:
    """Draw a high and a low slice in each scheme, and return what a row adds to their gaps' sum.

    The result is (cells, orders), since that depends on the row's cell. `tilted_functions` has each
    scheme's distribution functions times the tilt, as (slices, orders): a slice's log weight as the
    high one, and minus that as the low one.
    """
    layout = shuffles.layout
    # By slice, scheme, side (high or low) and order. A scheme with fewer slices is filled up.
    shape = (max(map(len, layout.sizes)), len(layout.sizes), 2, tilted_functions[0].shape[1])
    logs = np.full(shape, -np.inf)
    for scheme, of_slices in enumerate(tilted_functions):
        logs[: len(of_slices), scheme, 0] = of_slices
        logs[: len(of_slices), scheme, 1] = -of_slices
    chosen = _draw_categorical(rng, logs) + layout.firsts[:-1, None, None]
    heights = np.array([[1], [-1]]) / np.concatenate(layout.sizes)[chosen, 0]
    # A slice's slope starts at its first cell, and stops after its last.
    changes = np.zeros((layout.n_cells + 1, shape[-1]))
    for cells, sign in zip(layout.spans.T, (1, -1), strict=True):
        np.add.at(changes, (cells[chosen], np.arange(shape[-1])), sign * heights)
    return changes[:-1].cumsum(axis=0)


def _draw_categorical(rng: np.random.Generator, logs: np.ndarray) -> np.ndarray:
    """Draw indices along the first axis of `logs`, with chances in proportion to exp(`logs`)."""
    sums = np.exp(np.maximum(logs - logs.max(axis=0), -60), dtype=np.float32)
    for index in range(1, len(sums)):
        sums[index] += sums[index - 1]
    return (sums[:-1] < rng.random(logs.shape[1:], np.float32) * sums[-1]).sum(axis=0)


def _importance_weights(
    log_h: dict[tuple[int, int], np.ndarray], log_means: np.ndarray, orders: int
) -> np.ndarray:
    """Return weights, adding up to 1, that turn all the tilted samples into one sample of the null.

    `log_h[r, s]` is the log of the factor H by which rung r's tilt favours each of rung s's orders.
    `log_means` are guesses at the log of each H's null mean, which Newton's method mends in place.
    """
    logs = np.full((len(log_means), len(log_means), orders), -np.inf)
    for pair, values in log_h.items():
        logs[pair] = values
    table = logs.reshape(len(log_means), -1)
    for _ in range(20):
        mixture = _log_sum_exp(table - log_means[:, None])
        shares = np.exp(table - log_means[:, None] - mixture)
        excess = shares.sum(axis=1) - orders
        if np.abs(excess).max() < 1e-3 * orders:
            break
        hessian = np.diag(excess + orders + 1e-6) - np.einsum("ij,kj->ik", shares, shares)
        log_means[1:] += np.clip(np.linalg.solve(hessian[1:, 1:], excess[1:]), -1, 1)
    return np.exp(-mixture - _log_sum_exp(-mixture))


def _log_sum_exp(logs: np.ndarray) -> np.ndarray:
    """Return log(sum(exp(logs))) along the first axis, without overflow."""
    most = logs.max(axis=0)
    return most + np.log(np.exp(np.maximum(logs - most, -600)).sum(axis=0))
