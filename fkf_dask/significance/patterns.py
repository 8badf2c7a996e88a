"""Group columns into a few hundred patterns of ties, each of which needs one null distribution.

A column's gaps are measured only at its *ends*, the ranks at which its sorted value changes. A gap
strays most at the middle rank, so the ends nearest the middle settle the column's null. A pattern
keeps up to four, each moved inwards to a grid. Unless those are known to be all, it takes every
rank beyond them for an end. Both make high scores likelier, so a pattern's p-values are valid for
its columns.

An end's *depth* is its distance from the middle rank: the absolute log odds of rank / n, in steps
of `_DEPTH_STEP`, rounded down.
"""

from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.layout import Layout
from fkf_dask.significance.ties import Ties

_DEPTH_STEP = 0.07
_NO_END = 255  # In place of a depth.
_CROWDED = 7  # Ends closer in depth than this are taken with all the ranks between them.
_ISOLATED = 20  # An outer end stands alone if the next is this much deeper.
_FEW_ENDS = 3  # As genotypes have, with missing values. A pattern places all of so few.
_FEW_ENDS_BYTE = 6  # The byte of a signature that is 1 if a column is known to have no more.
_TIED_BYTE = 7  # The byte of a signature that is 1 for any column with ties.


class Pattern(NamedTuple):
    """A pattern of ties: the ranks at which a sorted column's value may change.

    `stretches` has the first and last rank of each stretch of such ranks.
    """

    stretches: tuple[tuple[int, int], ...]

    @classmethod
    def untied(cls, n: int) -> "Pattern":
        """Return the pattern of a column whose `n` values all differ."""
        return cls(((0, n),))

    def digest_fields(self) -> tuple[str, dict[str, Any]]:
        """Return the name and the fields that identify this pattern in a checkpoint's digest."""
        return "Pattern", {"stretches": self.stretches}


class Grid(NamedTuple):
    """How coarsely ties are rounded into patterns: the depths that a pattern's ends may have.

    An end is a rank at which the sorted value changes, and its depth is how far from the middle.
    """

    step: int  # Between the depths allowed for the end nearest the middle.
    second: tuple[int, ...]  # Those allowed for the second nearest, counted from the nearest.
    outer: tuple[int, ...]  # The same for the next end on each side.
    alone: bool = False  # Whether that one may stand apart from the ranks beyond it.


_FINE = (0, 2, 4, 7, 12, 19, 28, 44)
_MEDIUM = (0, 4, 12, 19, 44)
_COARSE = (0, 7, 19)
#: From fine to coarse. The outer ends matter least, so they give way first.
GRIDS = (
    Grid(1, _FINE, _FINE, alone=True),
    *(Grid(step, _FINE, _MEDIUM) for step in (1, 2)),
    Grid(3, _MEDIUM, _MEDIUM),
    *(Grid(step, _COARSE, _COARSE) for step in (5, 8, 16, 32)),
)


def signatures(ties: Ties) -> np.ndarray:
    """Summarise each column's ties in one 64-bit integer, which is 0 for a column without ties.

    Six of its bytes say how far from the middle rank the sorted value changes: they are the depths
    of the three nearest ends below the middle, and of the three above. The other two are flags.
    """
    n = ties.n
    depths = np.zeros((len(ties), 8), np.uint8)
    tied = np.flatnonzero(np.diff(ties.starts))
    ties = ties.take(tied)
    for side, step in enumerate((-1, 1)):
        end = np.full(len(tied), n // 2 + 1 - side)
        for nearest in range(3):
            end = ties.next_end(end + step, upwards=step > 0)
            rows = np.minimum(end, n - end)
            depth = np.log((n - rows) / np.maximum(rows, 1)) / _DEPTH_STEP
            depths[tied, 3 * side + nearest] = np.where(rows > 0, depth, _NO_END)
    depths[tied, _FEW_ENDS_BYTE] = ties.end_counts <= _FEW_ENDS
    depths[tied, _TIED_BYTE] = 1
    return depths.view("<u8")[:, 0]


def has_few_ends(signatures: np.ndarray) -> np.ndarray:
    """Return whether each column is known to have four distinct values at most."""
    return signatures >> np.uint64(8 * _FEW_ENDS_BYTE) & np.uint64(1) > 0


def patterns_of(
    signatures: np.ndarray, layout: Layout, grid: Grid = GRIDS[0]
) -> tuple[list[Pattern], np.ndarray]:
    """Round columns' signatures of ties to patterns on a grid.

    Return the distinct patterns, and the index of each signature's pattern among them.
    """
    depths = signatures.astype("<u8").view(np.uint8).reshape(-1, 8).astype(np.int16).T
    # The null is the same from either side, so let the nearest end be a lower one.
    sides = depths[:6].reshape(2, 3, -1)
    near_side, far_side = np.where(depths[3] < depths[0], sides[::-1], sides)
    nearest = near_side[0]
    across = far_side[0] < near_side[1]  # Whether the second nearest end is an upper one.
    second = np.where(across, far_side[0], near_side[1])
    # On each side, the next end after those two and the one after that, where that is known.
    lower = np.where(across, near_side[1:], near_side[2])
    upper = np.where(across, far_side[1:], far_side[:2])
    # An outer end needs no ranks beyond it, if it is the last and is far from the one before it.
    inner_ends = (np.where(across, nearest, second), np.where(across, second, -_ISOLATED))
    are_last = [
        has_few_ends(signatures) & (side[0] - inner >= _ISOLATED)
        for side, inner in zip((lower, upper), inner_ends, strict=True)
    ]
    outer_ends = lower[0], upper[0]
    crowded = np.where(across, second + nearest, second - nearest) < _CROWDED
    crowded |= np.where(across, upper[0], lower[0]) - second < _CROWDED // 2
    lower = np.where(crowded & ~across, second, lower)
    upper = np.where(crowded & across, second, upper)
    lower = np.where(lower[0] - nearest < _CROWDED // 2, nearest, lower)
    second[crowded] = _NO_END

    # Each column's shape has the fields that `_build_pattern` unpacks.
    fields = [nearest // grid.step * grid.step, across & (second != _NO_END)]
    for depth, allowed in ((second, grid.second), (lower[0], grid.outer), (upper[0], grid.outer)):
        grid_index = np.searchsorted(allowed, depth - nearest, "right") - 1
        fields.append(np.where(depth == _NO_END, -1, grid_index))
    for side, is_last, outer_end in zip((lower, upper), are_last, outer_ends, strict=True):
        rest = _ISOLATED * ((side[1] - side[0] >= _ISOLATED) & grid.alone)
        fields.append(np.where(is_last & (side[0] == outer_end), -1, rest))
    shapes = np.stack(fields, axis=1).astype(np.int16)
    nearly_untied = (lower[0] == nearest) & (lower[0] + upper[0] <= _CROWDED // 2)
    shapes[(signatures == 0) | nearly_untied] = 0
    keys = (shapes + 1) @ 2 ** np.array([0, 10, 16, 24, 32, 40, 48])  # Faster to sort than rows.
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    shapes = shapes[firsts]

    n = len(layout.cells)
    widen = _has_coarse_scores(layout)
    patterns = [_build_pattern(n, shape, grid, widen) for shape in shapes.tolist()]
    index_of = {pattern: index for index, pattern in enumerate(sorted(set(patterns)))}
    indices = np.array([index_of[pattern] for pattern in patterns])
    return list(index_of), indices[inverse]


def _has_coarse_scores(layout: Layout) -> bool:
    """Return whether the slices are so small or unequal that the null's scores are coarse.

    Moving an end may then carry much of the null past a score: a small slice's distribution
    function has few values, and between unequal slices they shift with the rank.
    """
    least = np.array([sizes.min() for sizes in layout.sizes])
    most = np.array([sizes.max() for sizes in layout.sizes])
    return bool(((least < 30) | ((least < 1000) & (most > 1.25 * least))).any())


def _build_pattern(n: int, shape: list[int], grid: Grid, widen: bool) -> Pattern:
    """Build the pattern of ties for `n` rows from a `shape`, which places its ends on the grid.

    A shape lists the nearest end's depth; whether the second nearest is across the middle; the grid
    indices of the second, the outer lower and the outer upper end, or -1 for none; and how much
    deeper than each outer end the other ranks begin, or -1 if there are none. With `widen`, an end
    becomes all the ranks that it may have had, and not just the inmost.
    """
    first, across, second, lower, upper, *rests = shape

    def rows_outside(depth: int) -> int:
        """Return the most rows that can lie between an end of this depth and the column's edge."""
        return int(n / (1 + np.exp(depth * _DEPTH_STEP)) + 1e-6)

    def stretch(depth: int, deepest: int) -> tuple[int, int]:
        """Return the first and last rank that stand for a lower end between these two depths."""
        inmost = rows_outside(depth)
        if widen:
            return min(inmost, max(1, rows_outside(deepest + 1))), inmost
        return inmost, inmost

    def stretch_on_grid(allowed: tuple[int, ...], index: int) -> tuple[int, int]:
        """Return the first and last rank that stand for a lower end rounded to `allowed[index]`."""
        least, most = (*allowed, _NO_END + 1)[index : index + 2]
        return stretch(first + least, first + grid.step + most - 2)

    if first + grid.step > _NO_END:
        return Pattern(())
    # The lower side's stretches, and the upper side's as counted from the top.
    sides: list[list[tuple[int, int]]] = [[stretch(first, first + grid.step - 1)], []]
    if second >= 0:
        sides[across].append(stretch_on_grid(grid.second, second))
    for side, index, rest in zip(sides, (lower, upper), rests, strict=True):
        if index >= 0:
            side.append(stretch_on_grid(grid.outer, index))
            if rest >= 0:
                side.append((0, rows_outside(first + grid.outer[index] + rest)))
    stretches = [*sides[0], *((n - high, n - low) for low, high in sides[1])]
    merged: list[tuple[int, int]] = []
    for low, high in sorted(stretches):
        if merged and low <= merged[-1][1] + 1:
            low, previous_high = merged.pop()
            high = max(high, previous_high)
        merged.append((low, high))
    return Pattern(tuple((low, high) for low, high in merged if high > 0 and low < n))
