"""Sort columns into a few hundred patterns of ties, each of which needs one null distribution.

A gap strays most at the middle rank, so a column's ends nearest the middle settle its null. A
pattern keeps up to four, each moved inwards to a grid, and takes every rank beyond those for an
end. Both make high scores likelier, so a pattern's p-values are valid for its columns.
"""

from typing import NamedTuple

import numpy as np

from fkf_dask.kernels.layout import Layout
from fkf_dask.kernels.ties import Ties

#: An end's *depth* is how many of these steps its log odds lie from the middle's, rounded down.
_STEP = 0.07
_NONE = 255
#: The grid for the other ends, in steps beyond the nearest.
_BEYOND = np.array([0, 2, 4, 7, 12, 19, 28, 44, _NONE + 1])
_APART = 7  # Ends closer than this are taken with all the ranks between them.
_ALONE = 20  # An outer end stands alone if the next is this far out.


class Pattern(NamedTuple):
    """The first and last rank of each stretch of ends."""

    stretches: tuple[tuple[int, int], ...]

    @classmethod
    def untied(cls, n: int) -> "Pattern":
        return cls(((0, n),))


def signatures(ties: Ties) -> np.ndarray:
    """The depths of each column's three nearest ends on either side, in 64 bits; 0 without ties."""
    n, depths = ties.n, np.zeros((len(ties), 8), np.uint8)
    tied = np.flatnonzero(np.diff(ties.starts))
    ties = ties.take(tied)
    for side, step in enumerate((-1, 1)):
        end = np.full(len(tied), n // 2 + 1 - side)
        for nearest in range(3):
            end = ties.next_end(end + step, upwards=step > 0)
            rows = np.minimum(end, n - end)
            depth = np.log((n - rows) / np.maximum(rows, 1)) / _STEP
            depths[tied, 3 * side + nearest] = np.where(rows > 0, depth, _NONE)
    depths[tied, 7] = 1
    return depths.view("<u8")[:, 0]


def patterns_of(
    signatures: np.ndarray, layout: Layout, coarseness: int = 1
) -> tuple[list[Pattern], np.ndarray]:
    """The distinct patterns, and each signature's place among them."""
    depths = signatures.astype("<u8").view(np.uint8).reshape(-1, 8).astype(np.int16).T
    # The null is the same from either side, so let the nearest end be a lower one.
    sides = depths[:6].reshape(2, 3, -1)
    own, other = np.where(depths[3] < depths[0], sides[::-1], sides)
    nearest, across = own[0], other[0] < own[1]
    second = np.where(across, other[0], own[1])
    # On each side, the next end after those two and the one after that, where that is known.
    lower, upper = np.where(across, own[1:], own[2]), np.where(across, other[1:], other[:2])
    crowded = np.where(across, second + nearest, second - nearest) < _APART
    crowded |= np.where(across, upper[0], lower[0]) - second < _APART // 2
    lower = np.where(crowded & ~across, second, lower)
    upper = np.where(crowded & across, second, upper)
    lower = np.where(lower[0] - nearest < _APART // 2, nearest, lower)
    second[crowded] = _NONE
    grid = np.r_[_BEYOND[: -1 : min(coarseness, 3)], _BEYOND[-1]]
    parts = [nearest // coarseness * coarseness, across & (second != _NONE)]
    for depth in (second, lower[0], upper[0]):
        place = np.searchsorted(grid, depth - nearest, "right") - 1
        parts.append(np.where(depth == _NONE, -1, place))
    parts += [(side[1] - side[0] >= _ALONE) & (coarseness < 3) for side in (lower, upper)]
    shapes = np.stack(parts, axis=1).astype(np.int16)
    shapes[(signatures == 0) | ((lower[0] == nearest) & (lower[0] + upper[0] <= _APART // 2))] = 0
    shapes, places = np.unique(shapes, axis=0, return_inverse=True)
    n, whole = len(layout.cells), _has_coarse_scores(layout)
    made = [_pattern(n, shape, grid, coarseness, whole) for shape in shapes.tolist()]
    distinct = {pattern: at for at, pattern in enumerate(sorted(set(made)))}
    return list(distinct), np.array([distinct[pattern] for pattern in made])[places.reshape(-1)]


def _has_coarse_scores(layout: Layout) -> bool:
    """Whether moving an end may carry much of the null past a score.

    A small slice's function has few values, and between unequal slices they shift with the rank.
    """
    least, most = (np.array([pick(sizes) for sizes in layout.sizes]) for pick in (np.min, np.max))
    return bool(((least < 30) | ((least < 1000) & (most > 1.25 * least))).any())


def _pattern(n: int, shape: list[int], grid: np.ndarray, coarseness: int, whole: bool) -> Pattern:
    """With `whole`, an end becomes all the ranks that it may have had, and not just the inmost."""
    first, across, second, lower, upper, *alone = shape

    def rows(depth: int) -> int:
        """The most rows that an end of this depth has outside it."""
        return int(n / (1 + np.exp(depth * _STEP)) + 1e-6)

    def stretch(depth: int, deepest: int) -> tuple[int, int]:
        return min(rows(depth), max(1, rows(deepest + 1))) if whole else rows(depth), rows(depth)

    def on_grid(place: int) -> tuple[int, int]:
        return stretch(first + grid[place], first + coarseness + grid[place + 1] - 2)

    if first + coarseness > _NONE:
        return Pattern(())
    sides: list[list[tuple[int, int]]] = [[stretch(first, first + coarseness - 1)], []]
    if second >= 0:
        sides[across].append(on_grid(second))
    for side, place, apart in zip(sides, (lower, upper), alone, strict=True):
        if place >= 0:
            side += [on_grid(place), (0, rows(first + grid[place] + apart * _ALONE))]
    found = [*sides[0], *((n - high, n - low) for low, high in sides[1])]
    joined: list[tuple[int, int]] = []
    for low, high in sorted(found):
        if joined and low <= joined[-1][1] + 1:
            low, reached = joined.pop()
            high = max(high, reached)
        joined.append((low, high))
    return Pattern(tuple((low, high) for low, high in joined if high > 0 and low < n))
