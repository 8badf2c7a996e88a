"""Print the tables of the manual, but for the paper's. Run nothing else meanwhile."""

import argparse
import os
import platform
import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks import (
    adjusting,
    clusters,
    commands,
    diagnostics,
    error_control,
    in_place,
    joint,
    kernels,
    limits,
    parts,
    regressions,
    rounds,
    scale,
    several,
    side_tables,
    smooth,
    stores,
    survival,
    tails,
    text,
)

SUITES = {
    "kernels": kernels.targets,
    "variants": kernels.variants,
    "peers": kernels.peers,
    "plink": commands.plink,
    "auto": commands.auto,
    "codecs": stores.codecs,
    "pipeline": stores.pipeline,
    "layouts": stores.layouts,
    "parquet": in_place.parquet,
    "streams": in_place.streams,
    "distant": in_place.distant,
    "workers": clusters.workers,
    "lazy": clusters.lazy,
    "scheduling": clusters.scheduling,
    "scale": scale.shapes,
    "csv": text.against_arrow,
    "limits": limits.refusals,
    "names": limits.names,
    "groups": several.groups,
    "many": several.many,
    "response-files": side_tables.responses,
    "many-peak": side_tables.peak,
    "parts": parts.parquet_parts,
    "last-release": regressions.against_last_release,
    "warnings": diagnostics.firing_rates,
    "fdr": error_control.power,
    "calibration": error_control.calibration,
    "tails": tails.accuracy,
    "fdr-small": error_control.fixed_cost,
    "fdr-cost": error_control.cost,
    "adjusted": adjusting.recovery,
    "adjusted-calibration": adjusting.calibration,
    "adjusted-tall": adjusting.tall_calibration,
    "adjusted-power": adjusting.power,
    "adjusted-cost": adjusting.cost,
    "adjusted-peaks": adjusting.peaks,
    "smooth": smooth.power,
    "smooth-calibration": smooth.calibration,
    "smooth-deep": smooth.deep_calibration,
    "smooth-adjusted": smooth.adjusted_calibration,
    "smooth-tall": smooth.adjusted_tall_calibration,
    "smooth-speed": smooth.speed,
    "smooth-plink": smooth.beside_plink,
    "rounds": rounds.recovery,
    "rounds-paper": rounds.losses,
    "rounds-forests": rounds.forests,
    "joint": lambda _: joint.quality(arguments.sets),
    "joint-paper": joint.losses,
    "joint-cost": joint.cost,
    "survival": survival.recovery,
    "survival-real": survival.breast_cancer,
    "survival-calibration": survival.calibration,
    "survival-cost": survival.cost,
    "big-csv": text.big,
    "beyond-ram": scale.beyond_ram,
    "billion": clusters.billion,
    "cells": several.million_cells,
}
ON_REQUEST = ("big-csv", "beyond-ram", "billion", "cells")

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument(
    "suites", nargs="*", help=f"of {', '.join(SUITES)}; by default not the last four"
)
parser.add_argument("--folder", help="where to put the data, which is deleted afterwards")
parser.add_argument("--sets", help="for the suite joint: a folder of .npz files, each with X and y")
arguments = parser.parse_args()
if unknown := set(arguments.suites) - set(SUITES):
    parser.error(f"unknown suites: {', '.join(unknown)}")
warnings.simplefilter("ignore")
print(f"{os.cpu_count()} cores, Python {platform.python_version()}, NumPy {np.__version__}")
for name in arguments.suites or [name for name in SUITES if name not in ON_REQUEST]:
    print(f"\n## {name}")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        SUITES[name](Path(folder))
