"""The far tail of the fused score's null, by importance sampling on a ladder of tilts.

Rung r draws random orders in proportion to H(θ_r): the mean, over nodes and over a high and a low
slice in each scheme, of exp(θ times the sum of those pairs' gaps), a soft form of the score.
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

SMALLEST = 1e-15
_SPREAD = 0.6  # Of the logarithms of the weights that lead from one rung to the next.
_NEIGHBOURS = 6  # Rungs further apart than this have next to no orders in common.
MOST_RUNGS = 60


class Sample(NamedTuple):
    scores: np.ndarray
    weights: np.ndarray  # They add up to 1.


class _Rung:
    def __init__(self, functions: list[np.ndarray]) -> None:
        self.gaps = np.stack([f.max(axis=0) - f.min(axis=0) for f in functions])
        self._sums = self.gaps.sum(axis=0)
        self._under = [
            np.stack([f - f.max(axis=0), f.min(axis=0) - f], dtype=np.float32) for f in functions
        ]

    def by_node(self, tilt: float) -> np.ndarray:
        """The logarithm of each node's part of H, but for a constant."""
        logs = np.zeros(self._sums.shape, np.float32)
        for under in self._under:
            terms = under * np.float32(tilt)
            high, low = np.exp(np.maximum(terms, -60, out=terms), out=terms).sum(axis=1)
            logs += np.log(high * low)
        return tilt * self._sums + logs

    def height(self, tilt: float) -> np.ndarray:
        return _log_sum(self.by_node(tilt))


def climb(
    shuffles: Shuffles, rng: np.random.Generator, orders: int, target: float, kernel: str
) -> Sample:
    """Rungs of so many orders, until they pass the `target` score, `SMALLEST`, or stop rising."""
    cells = shuffles.layout.n_cells
    counts = shuffles.counts(rng, np.full(orders, -1), np.zeros((cells, orders), np.int64))
    tilts, means, scores, step = [0.0], [0.0], [], 0.0
    heights: dict[tuple[int, int], np.ndarray] = {}  # By the tilt's rung, and the orders'.
    recent: deque[_Rung] = deque(maxlen=_NEIGHBOURS)
    while True:
        now, rung = len(tilts) - 1, _Rung(functions := shuffles.functions(counts))
        scores.append(shuffles.scores(rng, counts, rung.gaps.max(axis=1), kernel))
        heights[now, now] = own = rung.height(tilts[now])
        for back, earlier in enumerate(reversed(recent), 1):
            heights[now - back, now] = rung.height(tilts[now - back])
            if back > 1:
                heights[now, now - back] = earlier.height(tilts[now])
        recent.append(rung)
        start = means[0] if now else _log_sum(own) - math.log(orders)
        means[0], middle = start, np.quantile(scores[-1], 0.6, method="higher")
        above = _log_sum(means[-1] - own[scores[-1] >= middle]) - math.log(orders)
        if middle >= target or above < math.log(SMALLEST) or now == MOST_RUNGS:
            break
        # A longer step could leap to orders unlike any here, and the weights would not show it.
        most = 1.25 / (scores[-1].std() + 1e-9)
        step, by_node = _next_step(rung, tilts[-1], own, step or most, most)
        if by_node is None:
            break
        tilts.append(tilts[-1] + step)
        heights[now + 1, now] = _log_sum(by_node)
        total = _log_sum(gains := heights[now + 1, now] - own)
        means.append(means[-1] + total - math.log(orders))
        places = (np.arange(orders) + rng.random()) / orders
        chosen = np.searchsorted(np.exp(gains - total).cumsum()[:-1], places)
        nodes = _drawn(rng, by_node[:, chosen])
        odds = _odds(shuffles, rng, [tilts[-1] * f[:, nodes, chosen] for f in functions])
        known = shuffles.tilted(rng, tilts[-1] * odds, counts[nodes, :, chosen].T)
        counts = shuffles.counts(rng, nodes, known)
    return Sample(np.concatenate(scores), _weights(heights, np.array(means), orders))


def _next_step(
    rung: _Rung, tilt: float, own: np.ndarray, step: float, most: float
) -> tuple[float, np.ndarray | None]:
    """How far to raise the tilt, and `by_node` there; None if all the orders stand equally high."""
    low, high = 0.0, math.inf
    for _ in range(16):
        by_node = rung.by_node(tilt + (tried := min(step, most)))
        gains = _log_sum(by_node) - own
        unevenness = _log_sum(2 * gains) - 2 * _log_sum(gains) + math.log(len(gains))
        ratio = math.sqrt(abs(unevenness)) / _SPREAD
        if ratio < 1.15 and (ratio > 0.75 or tried == most):
            return tried, by_node
        low, high = (tried, high) if ratio < 1 else (low, tried)
        step = tried / min(3, max(ratio, 0.3)) ** 0.8
        if low and high < math.inf:
            step = math.sqrt(low * high)
    return tried, by_node if ratio > 0.1 else None


def _odds(shuffles: Shuffles, rng: np.random.Generator, logs: list[np.ndarray]) -> np.ndarray:
    """Choose each scheme's high and low slice, and give each cell's part in the sum of gaps."""
    layout = shuffles.layout
    odds = np.zeros((layout.n_cells, logs[0].shape[1]))
    for own, edges, sizes in zip(logs, layout.edges, layout.sizes, strict=True):
        slices = np.repeat(np.arange(len(sizes)), np.diff(edges))[:, None]
        for sign in (1, -1):
            chosen = _drawn(rng, sign * own)
            odds += (slices == chosen) * (sign / sizes[chosen, 0])
    return odds


def _drawn(rng: np.random.Generator, logs: np.ndarray) -> np.ndarray:
    """A row for each column, in proportion to the exponentials."""
    sums = np.exp(np.maximum(logs - logs.max(axis=0), -60)).cumsum(axis=0)
    return (sums[:-1] < rng.random(logs.shape[1]) * sums[-1]).sum(axis=0)


def _weights(
    heights: dict[tuple[int, int], np.ndarray], means: np.ndarray, orders: int
) -> np.ndarray:
    """`means` are guesses at the logarithm of each H's null mean. Newton's method mends them."""
    logs = np.full((len(means), len(means), orders), -np.inf)
    for pair, values in heights.items():
        logs[pair] = values
    table = logs.reshape(len(means), -1)
    for _ in range(20):
        mixture = _log_sum(table - means[:, None])
        shares = np.exp(table - means[:, None] - mixture)
        if np.abs(excess := shares.sum(axis=1) - orders).max() < 1e-3 * orders:
            break
        slopes = np.diag(excess + orders + 1e-6) - np.einsum("ij,kj->ik", shares, shares)
        means[1:] += np.clip(np.linalg.solve(slopes[1:, 1:], excess[1:]), -1, 1)
    return np.exp(-mixture - _log_sum(-mixture))


def _log_sum(logs: np.ndarray) -> np.ndarray:
    """Of the exponentials, along the first axis."""
    most = logs.max(axis=0)
    return most + np.log(np.exp(np.maximum(logs - most, -600)).sum(axis=0))
