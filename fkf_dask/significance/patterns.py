"""Sort columns into a few hundred patterns of ties, each of which needs one null distribution.

A gap strays most at the middle rank, so a column's ends nearest the middle settle its null. A
pattern keeps up to four, each moved inwards to a grid, and takes every rank beyond those for an
end. Both make high scores likelier, so a pattern's p-values are valid for its columns.
"""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.layout import Layout
from fkf_dask.significance.ties import Ties

#: An end's *depth* is how many of these steps its log odds lie from the middle's, rounded down.
_STEP = 0.07
_NONE = 255
_APART = 7  # Ends closer than this are taken with all the ranks between them.
_ALONE = 20  # An outer end stands alone if the next is this far out.


class Pattern(NamedTuple):
    """The first and last rank of each stretch of ends."""

    stretches: tuple[tuple[int, int], ...]

    @classmethod
    def untied(cls, n: int) -> "Pattern":
        return cls(((0, n),))

    def digest_fields(self) -> tuple[str, dict[str, Any]]:
        return "Pattern", {"stretches": self.stretches}


class Grid(NamedTuple):
    """The depths that a pattern's ends may have."""

    step: int  # Between those of the nearest end.
    second: tuple[int, ...]  # Beyond the nearest.
    outer: tuple[int, ...]  # The same for the next end on each side.
    alone: bool = False  # Whether that one may stand apart from the ranks beyond it.


_FINE, _HALF, _FEW = (0, 2, 4, 7, 12, 19, 28, 44), (0, 4, 12, 19, 44), (0, 7, 19)
#: From fine to coarse. The outer ends matter least, so they give way first.
GRIDS = (
    Grid(1, _FINE, _FINE, alone=True),
    *(Grid(step, _FINE, _HALF) for step in (1, 2)),
    Grid(3, _HALF, _HALF),
    *(Grid(step, _FEW, _FEW) for step in (5, 8, 16, 32)),
)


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
    signatures: np.ndarray, layout: Layout, grid: Grid = GRIDS[0]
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
    parts = [nearest // grid.step * grid.step, across & (second != _NONE)]
    for depth, beyond in ((second, grid.second), (lower[0], grid.outer), (upper[0], grid.outer)):
        place = np.searchsorted(beyond, depth - nearest, "right") - 1
        parts.append(np.where(depth == _NONE, -1, place))
    parts += [(side[1] - side[0] >= _ALONE) & grid.alone for side in (lower, upper)]
    shapes = np.stack(parts, axis=1).astype(np.int16)
    shapes[(signatures == 0) | ((lower[0] == nearest) & (lower[0] + upper[0] <= _APART // 2))] = 0
    shapes, places = np.unique(shapes, axis=0, return_inverse=True)
    n, whole = len(layout.cells), _has_coarse_scores(layout)
    made = [_pattern(n, shape, grid, whole) for shape in shapes.tolist()]
    distinct = {pattern: at for at, pattern in enumerate(sorted(set(made)))}
    return list(distinct), np.array([distinct[pattern] for pattern in made])[places.reshape(-1)]


def _has_coarse_scores(layout: Layout) -> bool:
    """Whether moving an end may carry much of the null past a score.

    A small slice's function has few values, and between unequal slices they shift with the rank.
    """
    least, most = (np.array([pick(sizes) for sizes in layout.sizes]) for pick in (np.min, np.max))
    return bool(((least < 30) | ((least < 1000) & (most > 1.25 * least))).any())


def _pattern(n: int, shape: list[int], grid: Grid, whole: bool) -> Pattern:
    """With `whole`, an end becomes all the ranks that it may have had, and not just the inmost."""
    first, across, second, lower, upper, *alone = shape

    def rows(depth: int) -> int:
        """The most rows that an end of this depth has outside it."""
        return int(n / (1 + np.exp(depth * _STEP)) + 1e-6)

    def stretch(depth: int, deepest: int) -> tuple[int, int]:
        return min(rows(depth), max(1, rows(deepest + 1))) if whole else rows(depth), rows(depth)

    def on_grid(beyond: tuple[int, ...], place: int) -> tuple[int, int]:
        least, most = (*beyond, _NONE + 1)[place : place + 2]
        return stretch(first + least, first + grid.step + most - 2)

    if first + grid.step > _NONE:
        return Pattern(())
    sides: list[list[tuple[int, int]]] = [[stretch(first, first + grid.step - 1)], []]
    if second >= 0:
        sides[across].append(on_grid(grid.second, second))
    for side, place, apart in zip(sides, (lower, upper), alone, strict=True):
        if place >= 0:
            rest = rows(first + grid.outer[place] + apart * _ALONE)
            side += [on_grid(grid.outer, place), (0, rest)]
    found = [*sides[0], *((n - high, n - low) for low, high in sides[1])]
    joined: list[tuple[int, int]] = []
    for low, high in sorted(found):
        if joined and low <= joined[-1][1] + 1:
            low, reached = joined.pop()
            high = max(high, reached)
        joined.append((low, high))
    return Pattern(tuple((low, high) for low, high in joined if high > 0 and low < n))
