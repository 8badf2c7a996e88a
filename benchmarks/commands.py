"""Whole commands: against PLINK, and with each choice of kernel, on a cold cache and a warm one."""

import os
import shutil
import subprocess
import uuid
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
    calls = {
        "plink1.9 --assoc": partial(
            run, ["plink1.9", "--bfile", stem, "--assoc", "--allow-no-sex", "--out", stem]
        ),
        "fkf-dask screen": partial(command, "screen", f"{stem}.bed", "--response", "phenotype"),
    }
    table(["5,000 x 800,000", "Seconds"], side_by_side(calls, 3).items())


def auto(folder: Path) -> None:
    def screen(store: Path, kernel: str, cache: str | None) -> None:
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / (cache or uuid.uuid4().hex))):
            command("screen", store, "-d", 10, "--kernel", kernel)

    def rows() -> Iterator[list[Any]]:
        for n, p in ((200, 20_000), (200, 2_500_000), (2000, 100_000)):
            command("simulate", "4", store := folder / f"{p}.zarr", "-n", n, "-p", p)
            calls = {"numpy": partial(screen, store, "numpy", None)}
            for cache in ("warm", None):
                calls |= {
                    f"{k} {cache}": partial(screen, store, k, cache) for k in ("numba", "auto")
                }
            yield [n, p, *side_by_side(calls, 1).values()]

    table(["n", "p", "NumPy", "numba, warm", "auto, warm", "numba, cold", "auto, cold"], rows())
