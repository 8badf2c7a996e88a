"""Regenerate Tables 1 to 3 of Mai and Zou (2015), and print them beside the paper's figures.

Each replicate is seeded by its number and appended to a file, so a second run resumes the first.
"""

import argparse
import json
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import published
import simulations
import tecator

import fkf_dask as fkf

Figures = dict[str, list[float]]
Experiment = Callable[[int], dict[str, float]]


def experiments(table: int, models: list[str]) -> Iterator[tuple[str, Experiment, int]]:
    """A name, a function from a seed to its figures, and the number of replicates."""
    if table == 1:
        for model in models:
            yield f"{model} kolmogorov", partial(simulations.kolmogorov, model), 500
            yield f"{model} smooth", partial(simulations.smooth, model), 100
            yield f"{model} rivals", partial(simulations.rivals, model), 100
            yield f"{model} quantiles", partial(simulations.quantiles, model), 20
            yield f"{model} linear nis", partial(simulations.linear_nis, model), 100
            yield f"{model} linear qa", partial(simulations.quantiles, model, linear=True), 20
    elif table == 2:
        yield "channels", lambda seed: tecator.channels(seed, slow=False), 100
        yield "quantiles", lambda seed: tecator.channels(seed, slow=True), 20
        yield "linear splines", tecator.linear_splines, 20
        yield "centred", tecator.centred_channels, 30
    else:
        yield "forests", tecator.forests, 100
        yield "group lassos", tecator.group_lassos, 10
        yield "leads", tecator.leads, 30


def collect(table: int, models: list[str], most: int, folder: Path) -> Figures:
    log = folder / f"table-{table}.jsonl"
    lines = log.read_text().split("\n") if log.exists() else []
    done = {(r["name"], r["seed"]): r for r in (json.loads(x) for x in lines if x.endswith("}}"))}
    figures: Figures = defaultdict(list)
    with log.open("a", buffering=1) as file:
        file.write("\n")  # An interrupted run may have left half a line.
        for name, experiment, replicates in experiments(table, models):
            for seed in range(min(most, replicates)):
                if (record := done.get((name, seed))) is None:
                    record = {"name": name, "seed": seed, "figures": experiment(seed)}
                    file.write(json.dumps(record) + "\n")
                for cell, value in record["figures"].items():
                    figures[cell].append(value)
    return figures


def median_with_error(values: list[float]) -> str:
    resampled = np.random.default_rng(0).choice(values, (1000, len(values)))
    return f"{np.median(values):g} ({np.median(resampled, axis=1).std():.1f})"


def markdown(rows: list[list[str]]) -> str:
    rows = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def table_1(figures: Figures, models: list[str]) -> str:
    tables = []
    for group in filter(None, ([m for m in models if m[0] in s] for s in ("1", "2", "345", "67"))):
        rows = [["Method", *(f"{m}: {side}" for m in group for side in ("ours", "paper"))]]
        names = (*published.TABLE_1, "Smooth")  # The last is ours, and not in the paper.
        for method in (name + end for name in names for end in ("", ", linear")):
            paper = published.TABLE_1.get(method.split(",")[0], {})
            cells = [(figures.get(f"{m} {method}"), paper.get(m, "")) for m in group]
            if any(ours for ours, _ in cells):
                pairs = [
                    (median_with_error(ours) if ours else "", theirs) for ours, theirs in cells
                ]
                rows.append([method, *(cell for pair in pairs for cell in pair)])
        tables.append(markdown(rows))
    return "\n\n".join(tables)


def table_of_means(figures: Figures, paper: dict[str, str], digits: int) -> str:
    rows = [["Method", "Ours", "Paper", "Replicates"]]
    for method, values in figures.items():
        error = np.std(values) / np.sqrt(max(1, len(values) - 1))
        ours = f"{np.mean(values):.{digits}f} ({error:.{digits}f})"
        rows.append([method, ours, paper.get(method.split(",")[0], ""), str(len(values))])
    return markdown(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where replicates are kept")
    parser.add_argument("--tables", type=int, nargs="+", choices=[1, 2, 3], default=[1, 2, 3])
    parser.add_argument("--models", nargs="+", choices=published.MODELS, default=published.MODELS)
    parser.add_argument("--replicates", type=int, default=500, help="at most this many of each")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", fkf.ScreeningWarning)
    for table in arguments.tables:
        figures = collect(table, arguments.models, arguments.replicates, arguments.folder)
        print(f"\nTable {table}\n")
        if table == 1:
            print(table_1(figures, arguments.models))
        else:
            paper = published.TABLE_2 if table == 2 else published.TABLE_3
            print(table_of_means(figures, paper, digits=table))


if __name__ == "__main__":
    main()
