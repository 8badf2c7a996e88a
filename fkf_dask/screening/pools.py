"""Read *pools*: the columns among which a joint selection chooses, as ranks in some of the rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fkf_dask.execution.picking import map_picked
from fkf_dask.kernels.arrays import as_numbers
from fkf_dask.kernels.rank_codes import CODE, rank_codes
from fkf_dask.screening.run import Run
from fkf_dask.screening.target_encoding import values_as_scored
from fkf_dask.slicing.target import Target

MOST_ROWS = 5000


class Pool(NamedTuple):
    """The columns and the rows that are read for one target."""

    target: int
    positions: np.ndarray  # In the order in which they win ties.
    rows: np.ndarray

    @property
    def nbytes(self) -> int:
        """The memory that its rank codes take."""
        return CODE.itemsize * len(self.positions) * len(self.rows)


class _Part(NamedTuple):
    """The rank codes of some columns of one pool."""

    pool: int
    places: np.ndarray  # Among its positions.
    codes: np.ndarray


def evenly_spread_rows(target: Target) -> np.ndarray:
    """Return the rows that a target uses, or `MOST_ROWS` of them if it has more.

    They are then evenly spread over an ordered response's values. Classes get equally many rows
    each, as far as their sizes allow, so that a rare class is not lost. So do events and censored
    rows.
    """
    slicing = target.slicing
    rows = np.flatnonzero(slicing.used)
    if len(rows) <= MOST_ROWS:
        return rows
    if slicing.classes is not None:
        strata = [rows[own] for own in slicing.layout.rows_by_cell]
    else:
        rows = rows[np.argsort(target.response.values[rows], kind="stable")]
        events = slicing.events
        strata = [rows] if events is None else [rows[events[rows]], rows[~events[rows]]]
    taken = []
    n_left = MOST_ROWS
    for turn, stratum in enumerate(sorted(strata, key=len)):
        count = min(len(stratum), n_left // (len(strata) - turn))
        taken.append(stratum[(2 * np.arange(count) + 1) * len(stratum) // (2 * count or 1)])
        n_left -= count
    return np.sort(np.concatenate(taken))


def read_pools(pools: Sequence[Pool], run: Run) -> list[np.ndarray]:
    """Return each pool's rank codes, as (columns, rows). One reading serves all the pools."""
    codes = [np.empty((len(pool.positions), len(pool.rows)), CODE) for pool in pools]

    def receive(parts: list[_Part]) -> None:
        for part in parts:
            codes[part.pool][part.places] = part.codes

    omit = run.settings.score.missing == "omit"
    wanted = np.unique(np.concatenate([pool.positions for pool in pools]))
    runtime = run.runtime
    if runtime.client is None:  # The codes are here twice: as they arrive, and in their places.
        runtime = replace(runtime, memory=runtime.memory - 2 * sum(pool.nbytes for pool in pools))
    task = partial(_rank_columns, pools, wanted, omit)
    matrix = run.work.copy or run.dataset.matrix
    map_picked(task, matrix, wanted, receive, runtime, run.reading.scratch)
    for pool, its_codes in zip(pools, codes, strict=True):
        for place in np.flatnonzero(np.isin(pool.positions, run.encoded)):
            values = values_as_scored(run.targets, pool.target, pool.positions[[place]])
            its_codes[place] = rank_codes(values[pool.rows], omit)
    return codes


def _rank_columns(
    pools: Sequence[Pool], wanted: np.ndarray, omit: bool, values: np.ndarray, first: int
) -> list[_Part]:
    """Rank the `values` of the `wanted` columns from `first` on, for each pool that has any."""
    values = as_numbers(values)
    here = wanted[first : first + values.shape[1]]
    parts = []
    for number, (_, positions, rows) in enumerate(pools):
        places = np.flatnonzero((positions >= here[0]) & (positions <= here[-1]))
        if len(places):
            columns = values.T[np.ix_(np.searchsorted(here, positions[places]), rows)]
            parts.append(_Part(number, places, rank_codes(columns.T, omit)))
    return parts
