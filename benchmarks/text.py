"""Converting CSV: against Arrow's reader, and a large file in a small budget."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.csv

import fkf_dask as fkf
from benchmarks.measure import command, side_by_side, table


def write_csv(path: Path, rows: int, columns: int, digits: int) -> None:
    """Rows repeat after a while, since formatting numbers is slower than reading them."""
    values = np.random.default_rng(0).normal(size=(max(2, 2_000_000 // columns), columns))
    lines = [",".join(f"{value:.{digits}g}" for value in row) for row in values.tolist()]
    with path.open("w") as file:
        file.write("id," + ",".join(f"c{j}" for j in range(columns)) + "\n")
        file.writelines(f"r{i},{lines[i % len(lines)]}\n" for i in range(rows))


def against_arrow(folder: Path) -> None:
    def rows() -> Iterator[list[Any]]:
        for digits in (6, 17):
            write_csv(path := folder / "t.csv", 20_000, 1000, digits)
            calls = {
                "arrow": lambda p=path: pyarrow.csv.read_csv(p),
                "ours": lambda p=path: fkf.convert(p, folder / "t.zarr", force=True),
            }
            arrow, ours = side_by_side(calls, 3).values()
            yield [digits, path.stat().st_size / 1e6, arrow, ours, ours / arrow]

    table(["Digits, 20,000 x 1,000", "MB", "read_csv, s", "convert, s", "Ratio"], rows())


def big(folder: Path) -> None:
    def rows() -> Iterator[list[Any]]:
        for height, width in ((220_000, 1000), (440, 500_000)):
            write_csv(path := folder / "t.csv", height, width, 6)
            for flags in ([], ["--features-in-rows"]):
                options = ["--memory", "512MiB", "--temp-dir", folder, "--force", *flags]
                run = command("convert", path, folder / "t.zarr", *options)
                yield [
                    height,
                    width,
                    "rows" if flags else "columns",
                    path.stat().st_size / 1e9,
                    run.seconds,
                    run.peak_mb,
                ]

    table(["Lines", "Fields", "Features in", "GB", "Seconds", "Peak, MB"], rows())
