"""Multiply sorted columns' rank scores with a table of the rows, in one walk along each column.

A vector's lanes are four of the table's columns. See `fkf_dask.kernels.smooth`.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fkf_dask.kernels.legendre import N_SCORES, mean_polynomials, untied_scores
from fkf_dask.kernels.numba_kernel.jit import buffer, entry, inner
from fkf_dask.kernels.numba_kernel.orders import Orders
from fkf_dask.kernels.numba_kernel.simd import (
    advance,
    load_four,
    load_line,
    pointer,
    prefetch,
    splat,
    store,
)
from fkf_dask.kernels.smooth import FEW_RUNS, FEW_TIES, STRIP, RankSums, RowTable

_mean_polynomials = inner(mean_polynomials)
_LINE = 8  # A row's scores, and padding.
_ROWS_AHEAD = 12  # The table's rows are prefetched this early.


class _Table(NamedTuple):
    values: np.ndarray
    totals: np.ndarray
    weights: np.ndarray  # Empty if all are 1.
    total_weight: float
    ranks_by_weight: bool
    untied_scores: np.ndarray  # (n, _LINE). Empty for sparse columns, or ranks by weight.
    untied_squares: np.ndarray  # Their cross-products: (scores, _LINE).


class _Runs(NamedTuple):
    """Scratch for the runs of one column."""

    stops: np.ndarray  # Among its entries.
    scores: np.ndarray  # A line for each.
    mended: (
        np.ndarray
    )  # A copy of the untied scores, in which tied rows get their runs' for a time.


@lru_cache(maxsize=2)
def _untied_lines(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores of `n` untied rows, a line each, and their cross-products."""
    lines = buffer(n * _LINE, np.float64)[: n * _LINE].reshape(n, _LINE)
    lines[:, :N_SCORES] = untied_scores(n).T if n else 0
    return lines, lines[:, :N_SCORES].T @ lines


def walked_sums(orders: Orders, table: RowTable, is_dense: bool) -> RankSums:
    """Return sorted columns' sums against a table with `values`.

    If the columns are dense, it may have `weights` only if it ranks by them.
    """
    assert table.values is not None
    n_columns = len(orders.starts)
    longest = int((orders.stops - orders.starts).max())
    weights = np.empty(0) if table.weights is None else table.weights
    total_weight = table.n if table.weights is None else table.compact_totals[-1]
    lines, untied_squares = _untied_lines(table.n if is_dense and not table.ranks_by_weight else 0)
    out = RankSums(
        np.empty((n_columns, N_SCORES, table.values.shape[1])),
        np.zeros((n_columns, N_SCORES, _LINE)),
        np.empty(n_columns, bool),
    )
    runs = _Runs(np.empty(longest + 1, np.int64), buffer(longest * _LINE, np.float64), lines.copy())
    _walk(
        orders,
        _Table(
            table.values,
            table.totals,
            weights,
            1.0 * total_weight,
            table.ranks_by_weight,
            lines,
            untied_squares,
        ),
        runs,
        out,
    )
    products, squares = out.products[..., : table.width], out.squares[..., :N_SCORES]
    return out._replace(products=products, squares=squares)


@inner
def _find_runs(rows: Any, count: int, run_start: int, stops: Any) -> int:
    """Write where each run of a column stops, and return how many there are."""
    n_runs = 0
    for index in range(1, count):
        stops[n_runs] = index
        n_runs += rows[index] >= run_start
    stops[n_runs] = count
    return n_runs + 1


@inner
def _score_runs(
    rows: Any, count: int, mask: int, table: _Table, runs: _Runs, n_runs: int, squares: Any
) -> Any:
    """Write each run's scores, and their weighted cross-products.

    Returns the run that stands for the zeros or else -1.
    """
    n = len(table.values) - 1
    stops, scores, weights = pointer(runs.stops), pointer(runs.scores), pointer(table.weights)
    has_weights = len(table.weights) > 0
    has_lines = len(table.untied_scores) > 0
    zero_weight = table.total_weight - (0 if has_weights else count - 1)
    if has_weights:
        for index in range(count):
            zero_weight -= weights[rows[index] & mask]
    s0 = s1 = s2 = s3 = s4 = s5 = splat(load_line(scores, 0), 0)
    zero_run = -1
    first = below = 0
    total = table.total_weight if table.ranks_by_weight else 1.0 * n
    for run in range(n_runs):
        length = stops[run] - first
        weight = 1.0 * length
        if rows[first] & mask == n:
            zero_run = run
            length = n - count + 1
            weight = zero_weight
        elif has_weights:
            weight = 0.0
            for index in range(first, stops[run]):
                weight += weights[rows[index] & mask]
        if table.ranks_by_weight:
            length = int(weight)
        line = advance(scores, run * _LINE)
        if length == 1 and has_lines:
            store(line, 0, load_line(pointer(table.untied_scores), below * _LINE))
        else:
            means = _mean_polynomials(below / total, (below + length) / total)
            line[0], line[1], line[2], line[3], line[4], line[5] = means
        vector = load_line(line, 0)
        s0, s1 = s0 + vector * (line[0] * weight), s1 + vector * (line[1] * weight)
        s2, s3 = s2 + vector * (line[2] * weight), s3 + vector * (line[3] * weight)
        s4, s5 = s4 + vector * (line[4] * weight), s5 + vector * (line[5] * weight)
        first = stops[run]
        below += length
    _store_six(squares, _LINE, (s0, s1, s2, s3, s4, s5))
    return zero_run


@inner
def _store_six(out: Any, step: int, vectors: Any) -> None:
    for score in range(N_SCORES):
        store(out, score * step, vectors[score])


@inner
def _add_products(sums: Any, vector: Any, line: Any) -> Any:
    """Return six vectors of `sums`, each plus `vector` times one of the scores at `line`."""
    return (
        sums[0] + vector * line[0],
        sums[1] + vector * line[1],
        sums[2] + vector * line[2],
        sums[3] + vector * line[3],
        sums[4] + vector * line[4],
        sums[5] + vector * line[5],
    )


@inner
def _mend_ties(rows: Any, run_start: int, table: _Table, runs: _Runs, squares: Any) -> int:
    """Give each tied row its run's scores in `runs.mended`, and write the cross-products.

    Returns how many rows were changed. They are listed in `runs.stops`.
    """
    n = len(table.values) - 1
    mended, changed = pointer(runs.mended), pointer(runs.stops)
    for index in range(N_SCORES * _LINE):
        squares[index] = pointer(table.untied_squares)[index]
    n_changed = first = 0
    while first < n:
        stop = first + 1
        while stop < n and rows[stop] < run_start:
            stop += 1
        if stop - first > 1:
            means = _mean_polynomials(first / n, stop / n)
            for rank in range(first, stop):
                line = advance(mended, rank * _LINE)
                for score in range(N_SCORES):
                    for other in range(N_SCORES):
                        change = means[score] * means[other] - line[score] * line[other]
                        squares[score * _LINE + other] += change
                line[0], line[1], line[2], line[3], line[4], line[5] = means
                changed[n_changed] = rank
                n_changed += 1
        first = stop
    return n_changed


@inner
def _add_by_rank(rows: Any, mask: int, table: _Table, scores: Any, out: Any) -> None:
    """Write the products of a dense column that has a line of `scores` for each rank."""
    n, width = len(table.values) - 1, table.values.shape[1]
    for first_lane in range(0, width, STRIP):
        values = advance(pointer(table.values), first_lane)
        zero = splat(load_four(values, 0), 0)
        sums = (zero, zero, zero, zero, zero, zero)
        for rank in range(n):
            prefetch(values, (rows[min(rank + _ROWS_AHEAD, n - 1)] & mask) * width)
            vector = load_four(values, (rows[rank] & mask) * width)
            sums = _add_products(sums, vector, advance(scores, rank * _LINE))
        _store_six(advance(out, first_lane), width, sums)


@inner
def _add_by_run(
    rows: Any, mask: int, table: _Table, runs: _Runs, n_runs: int, zero_run: int, out: Any
) -> None:
    """Write the products of a column whose runs have their scores."""
    width = table.values.shape[1]
    stops, scores = pointer(runs.stops), pointer(runs.scores)
    last = stops[n_runs - 1] - 1
    for first_lane in range(0, width, STRIP):
        values = advance(pointer(table.values), first_lane)
        zero = seen = splat(load_four(values, 0), 0)
        sums = (zero, zero, zero, zero, zero, zero)
        first = 0
        for run in range(n_runs):
            vector = zero
            for index in range(first, stops[run]):
                prefetch(values, (rows[min(index + _ROWS_AHEAD, last)] & mask) * width)
                vector = vector + load_four(values, (rows[index] & mask) * width)
            seen = seen + vector
            sums = _add_products(sums, vector, advance(scores, run * _LINE))
            first = stops[run]
        if zero_run >= 0:
            rest = load_four(pointer(table.totals), first_lane) - seen
            sums = _add_products(sums, rest, advance(scores, zero_run * _LINE))
        _store_six(advance(out, first_lane), width, sums)


@entry
def _walk(orders: Orders, table: _Table, runs: _Runs, out: RankSums) -> None:
    """Write each column's sums into `out`, whose products and squares are padded."""
    n = len(table.values) - 1
    mask = orders.run_start - 1
    mended = pointer(runs.mended)
    for column in range(len(orders.starts)):
        rows = advance(pointer(orders.rows), orders.starts[column])
        count = orders.stops[column] - orders.starts[column]
        products, squares = pointer(out.products[column]), pointer(out.squares[column])
        n_runs = 0
        for index in range(count):
            n_runs += rows[index] >= orders.run_start
        out.is_untied[column] = n_runs == count and count >= n
        if len(runs.mended) and n_runs > FEW_RUNS and FEW_TIES * (n - n_runs) <= n:
            n_changed = (
                _mend_ties(rows, orders.run_start, table, runs, squares) if n_runs < n else 0
            )
            _add_by_rank(rows, mask, table, mended, products)
            for index in range(n_changed):
                place = pointer(runs.stops)[index] * _LINE
                store(mended, place, load_line(pointer(table.untied_scores), place))
        else:
            n_runs = _find_runs(rows, count, orders.run_start, pointer(runs.stops))
            zero_run = _score_runs(rows, count, mask, table, runs, n_runs, squares)
            _add_by_run(rows, mask, table, runs, n_runs, zero_run, products)
