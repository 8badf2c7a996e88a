"""The cases of the suites `kernels`, `groups` and `many`, in turns with the last release."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import fkf_dask as fkf
from benchmarks import kernels, several
from benchmarks.measure import side_by_side, table

LAST_RELEASE = "f155f07"
_SECONDS_FOR_A_CASE = 8
_FEWEST_TURNS, _MOST_TURNS = 3, 25


def _cases(packages: list[Any]) -> Iterator[tuple[str, list[Callable[[], object]]]]:
    """Yield each case's name, and a call that runs it for each of the packages."""
    for n in kernels.HEIGHTS:
        X, y = kernels.data(n, 60_000_000)
        for kernel in kernels.KERNELS:
            for name, top_only in (("every score", False), ("top_only", True)):
                run = partial(kernels.screen, X, y, kernel, top_only=top_only)
                yield f"n = {n:,}, {kernel}, {name}", [partial(run, each) for each in packages]
    cells = several.cells()
    calls = [several.group_calls(*cells, package) for package in packages]
    for name in calls[0]:
        yield name, [each[name] for each in calls]
    rng = np.random.default_rng(0)
    X, Y = rng.standard_normal((500, 40_000), np.float32), rng.normal(size=(500, 32))
    for kernel in kernels.KERNELS:
        calls_of_many = [partial(each.screen_many, X, Y, kernel=kernel) for each in packages]
        yield f"32 responses, {kernel}", calls_of_many


def against_last_release(folder: Path) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, (old, new) in _cases([kernels.release(LAST_RELEASE, folder), fkf]):
            once = side_by_side({"new": new}, 0)["new"]
            turns = int(np.clip(_SECONDS_FOR_A_CASE / 2 / once, _FEWEST_TURNS, _MOST_TURNS))
            times = side_by_side({"old": old, "new": new}, turns)
            yield [name, times["old"], times["new"], times["new"] / times["old"]]

    with dask.config.set(scheduler="sync"), threadpool_limits(1):
        table(["", "Last release, s", "Now, s", "Ratio"], rows())
