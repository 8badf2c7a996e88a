"""Whole commands: against PLINK, and with each choice of kernel, on a cold cache and a warm one."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.measure import command, side_by_side, table


def plink(folder: Path) -> None:
    if not (shutil.which("plink2") and shutil.which("plink1.9")):
        print("Skipped: it needs plink2 and plink1.9, as Debian names them.")
        return
    run, stem = partial(subprocess.run, check=True, capture_output=True), folder / "data"
    run(
        ["plink2", "--dummy", "5000", "800000", "0.01", "scalar-pheno", "--make-bed", "--out", stem]
    )
    screen = ("screen", f"{stem}.bed", "--response", "phenotype")
    calls = {
        "plink1.9 --assoc": partial(
            run, ["plink1.9", "--bfile", stem, "--assoc", "--allow-no-sex", "--out", stem]
        ),
        "fkf-dask screen --pvalues": partial(command, *screen, "--pvalues"),
        "fkf-dask screen": partial(command, *screen),
    }
    times = side_by_side(calls, 3)
    rows = ([name, seconds, seconds / times["plink1.9 --assoc"]] for name, seconds in times.items())
    table(["5,000 x 800,000", "Seconds", "Over PLINK's"], rows)


def auto(folder: Path) -> None:
    """Time each kernel, and `auto` on its first run and its third, each with a cache of its own."""

    def screen(store: Path, kernel: str, cache: Path) -> float:
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(cache)):
            return command("screen", store, "-d", 10, "--kernel", kernel).seconds

    def rows() -> Iterator[list[Any]]:
        for n, p in ((200, 20_000), (2000, 60_000), (2000, 100_000), (200, 2_500_000)):
            command("simulate", "4", store := folder / f"{p}.zarr", "-n", n, "-p", p)
            cache = folder / f"auto-{p}"
            first = screen(store, "auto", cache)
            has_compiled = "yes" if any(cache.rglob("*.nbi")) else "no"
            calls = {
                "numpy": partial(screen, store, "numpy", folder / "numpy"),
                "numba": partial(screen, store, "numba", folder / "numba"),
                "auto": partial(screen, store, "auto", cache),
            }
            yield [n, p, *side_by_side(calls, 3).values(), first, has_compiled]

    header = ["NumPy, s", "numba, s", "auto, third run on, s", "auto, first run, s", "It compiled"]
    table(["n", "p", *header], rows())
