"""Adjusting for covariates: what it finds, how its p-values hold, and what it costs."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import scipy.sparse
from threadpoolctl import threadpool_limits

import fkf_dask as fkf
from benchmarks import confounding
from benchmarks.confounding import KINDS, Study, batches, components, near_copies, number, pairs
from benchmarks.measure import command, side_by_side, table

N = 600
_REPLICATES = 40
_RESPONSES = 8  # Each case's null columns are shared among so many studies.
_VALUES_AT_ONCE = 2**25

Case = Callable[..., Study]


def _true_in_top(kind: str, seed: int) -> list[int]:
    rng = np.random.default_rng(seed)
    study = batches("two classes", kind, N, rng)
    batch = study.covariates.codes
    effects = np.outer(study.y, [0.6] * 20)
    means = np.c_[effects, rng.normal(size=(4, 500))[batch], np.zeros((N, 500))]
    X = KINDS[kind](rng, means)[:, ::-1]  # The true columns come last, and so lose their ties.
    centred = X - pd.DataFrame(X).groupby(batch).transform("mean").to_numpy()
    runs = ((X, None), (centred, None), (X, study.covariates))
    return [np.sum(fkf.screen(x, study.y, 20, adjust_for=z).selected >= 1000) for x, z in runs]


def recovery(folder: Path) -> None:
    """Print how many true columns reach the top, beside the alternative to marks."""
    by_kind = [[_true_in_top(kind, seed) for seed in range(_REPLICATES)] for kind in KINDS]
    names = ("Not adjusted", "Columns residualised", "Marks")
    means = np.mean(by_kind, axis=1).T
    table(["", *KINDS], ([name, *row] for name, row in zip(names, means, strict=True)))


def null_shares(
    case: Case, n_columns: int, levels: tuple[float, ...], **options: Any
) -> list[float]:
    """Return the share of a case's null columns with p at most each level, over that level."""
    pvalues = []
    for seed in range(_RESPONSES):
        study = case(rng=np.random.default_rng(seed))
        n_parts = -(-n_columns * len(study.y) // (_RESPONSES * _VALUES_AT_ONCE))
        shared = {"adjust_for": study.covariates, "pvalues": True, "seed": seed, **options}
        for _ in range(n_parts):
            X = study.columns(-(-n_columns // (_RESPONSES * n_parts)))
            if study.groups is None:
                pvalues.append(fkf.screen(X, study.y, **shared).pvalues)
            else:
                results = fkf.screen_groups(X, study.y, **shared, **study.groups)
                pvalues += [result.pvalues for result in results.values()]
    return [float(np.mean(np.concatenate(pvalues) <= level) / level) for level in levels]


def calibration(folder: Path, **options: Any) -> None:
    """Print the null shares for two classes and a continuous response, and for harder cases."""
    shares = partial(null_shares, n_columns=100_000, levels=(0.05, 1e-3), **options)
    usual: dict[str, Callable[..., Study]] = {
        "Nothing": partial(batches, kind="nothing", n=N),
        **{f"The batch: {kind}": partial(batches, kind=kind, n=N) for kind in KINDS},
        "The batch: rare alleles in one": partial(batches, kind="rare alleles", n=N),
        "A number z": partial(number, shape="line", n=N),
        "sign(sin 3z), as the response does": partial(number, shape="jumps", n=N),
        "50 pairs, within which they are centred": partial(pairs, n=100),
        "z, measured with an error of half its spread": partial(number, shape="with error", n=N),
    }
    table(
        ["The columns depend on", "Two classes, 0.05", "0.001", "Continuous, 0.05", "0.001"],
        (
            [name, *shares(partial(case, "two classes")), *shares(partial(case, "continuous"))]
            for name, case in usual.items()
        ),
    )
    hard: dict[str, Case] = {
        "70% zeros; z + 0.5 e": partial(near_copies, "70% zeros", 3000),
        "Poisson; z + 0.5 e": partial(near_copies, "Poisson", 3000),
        "logistic(3 z); z + 0.5 e": partial(near_copies, "logistic(3 z)", 5000),
        "4% cases; rare alleles in one batch": partial(batches, "rare cases", "rare alleles", N),
        "4% cases; 1 to 20 copies": partial(batches, "rare cases", "very rare alleles", N),
        "A spread that differs by batch; genotypes": partial(batches, "spread", "genotypes", N),
        "Counts; counts": partial(batches, "counts", "counts", N),
        "A Likert scale; a number z": partial(number, "Likert", "line", N),
        "Three classes; genotypes": partial(batches, "three classes", "genotypes", N),
        "20 classes; normal": partial(batches, "20 classes", "normal", N),
        "Groups; counts": partial(batches, "a rare class", "counts", N, direction="both"),
        "Groups against one; counts": partial(batches, "a rare class", "counts", N, reference="0"),
        "Ten covariates, two classes; normal": partial(components, "two classes", "normal", N),
        "Ten covariates, continuous; genotypes": partial(components, "continuous", "genotypes", N),
        "Ten covariates, Likert; counts": partial(components, "Likert", "counts", N),
    }
    if not options:
        hard["Groups, up; counts"] = partial(batches, "a rare class", "counts", N, direction="up")
    rows = (
        [name, len(case(rng=np.random.default_rng(0)).y), *shares(case)]
        for name, case in hard.items()
    )
    table(["Response; columns", "Rows", "0.05", "0.001"], rows)


def tall_calibration(folder: Path, **options: Any) -> None:
    """Print the null shares at 5,000 and 50,000 rows, and far in the tail."""
    tall: dict[str, Callable[..., Study]] = {
        "logistic(3 z); z + 0.5 e": partial(near_copies, "logistic(3 z)"),
        "Continuous; sign(sin 3z)": partial(number, "continuous", "jumps"),
        "Ten covariates, two classes; genotypes": partial(components, "two classes", "genotypes"),
    }
    rows = (
        [name, n, *null_shares(partial(case, n=n), 20_000, (0.05, 1e-3), **options)]
        for n in (5000, 50_000)
        for name, case in tall.items()
    )
    table(["Response; columns", "Rows", "0.05", "0.001"], rows)
    deep = {
        "Two classes; genotypes": partial(batches, "two classes", "genotypes", N),
        "Continuous; normal": partial(batches, "continuous", "normal", N),
        "4% cases; rare alleles in one batch": partial(batches, "rare cases", "rare alleles", N),
    }
    levels = (0.05, 1e-3, 1e-5)
    rows = ([name, *null_shares(case, 3_000_000, levels, **options)] for name, case in deep.items())
    table(["Response; 3 million columns", "0.05", "0.001", "1e-5"], rows)


def _discoveries(X: np.ndarray, y: np.ndarray, n_true: int, covariates: Any) -> int:
    return int(np.sum(fkf.screen(X, y, fdr=0.05, adjust_for=covariates).selected < n_true))


def _power_when_confounded(response: str, kind: str, seed: int) -> float:
    rng = np.random.default_rng(seed)
    study = batches(response, kind, N, rng)
    means = rng.normal(size=(4, 1000))[study.covariates.codes]
    means[:, :50] += (0.4 if response == "two classes" else 0.2) * study.y[:, None]
    return _discoveries(KINDS[kind](rng, means), study.y, 50, study.covariates) / 50


def _found_beside_noise(response: str, kind: str, seed: int) -> list[int]:
    rng = np.random.default_rng(seed)
    y = confounding.RESPONSES[response](rng, np.zeros(N))
    means = np.zeros((N, 1000))
    effect = {"normal": 0.16, "counts": 0.21, "genotypes": 0.26}[kind]
    means[:, :50] = (
        effect * ((y - y.mean()) / y.std() if y.dtype == float else 2.0 * y - 1)[:, None]
    )
    X = KINDS[kind](rng, means)
    return [_discoveries(X, y, 50, z) for z in (None, rng.normal(size=(N, 3)))]


def _variants_found(seed: int) -> list[int]:
    rng = np.random.default_rng(seed)
    X = rng.binomial(2, rng.uniform(0.05, 0.5, 3000), (3000, 3000)).astype(np.int8)
    y = 0.085 * (X[:, :40] / X[:, :40].std(axis=0)).sum(axis=1)
    y += (1 - 40 * 0.085**2) ** 0.5 * rng.normal(size=3000)
    return [_discoveries(X, y, 40, z) for z in (None, rng.normal(size=(3000, 3)))]


def power(folder: Path) -> None:
    """Print the power at a false discovery rate of 0.05, with confounders and with mere noise."""
    responses = ("two classes", "continuous")

    def mean(trial: Callable[..., Any], *case: str, replicates: int = _REPLICATES) -> Any:
        return np.mean([trial(*case, seed) for seed in range(replicates)], axis=0)

    rows = ([y, *(mean(_power_when_confounded, y, kind) for kind in KINDS)] for y in responses)
    table(["Power, in four batches", *KINDS], rows)
    found = {
        f"{y}; {kind}": mean(_found_beside_noise, y, kind, replicates=20)
        for y in responses
        for kind in KINDS
    }
    found["40 additive variants, 3,000 rows"] = mean(_variants_found, replicates=20)
    rows = ([name, plain, noise, noise / plain] for name, (plain, noise) in found.items())
    table(["True discoveries", "Not adjusted", "Three columns of noise", "Ratio"], rows)


def cost(folder: Path, values: int = 60_000_000) -> None:
    """Print what three covariates cost, and what their p-values add to that."""
    rng = np.random.default_rng(0)
    forms: list[tuple[int, str, Callable[[np.ndarray], Any]]] = [
        *((n, "float32", np.asarray) for n in (200, 2000, 50_000)),
        (2000, "int8 genotypes", lambda X: (X > 0.36).astype(np.int8) + (X > 1.75)),
        (50_000, "5% dense, CSC", lambda X: scipy.sparse.csc_array(np.maximum(X - 1.645, 0))),
    ]

    def rows() -> Iterator[list[Any]]:
        for n, name, form in forms:
            X = form(rng.standard_normal((n, values // n), np.float32))
            Z = rng.normal(size=(n, 3))
            y = Z[:, 0] + rng.normal(size=n)
            for kind, response in (("two classes", y > 0), ("continuous", y)):
                for kernel in ("numba", "numpy"):
                    plain = partial(fkf.screen, X, response, kernel=kernel)
                    adjusted = partial(plain, adjust_for=Z)
                    runs = {"plain": plain, "with": adjusted, "p": partial(adjusted, pvalues=True)}
                    with dask.config.set(scheduler="sync"), threadpool_limits(1):
                        times = side_by_side(runs, 1)
                    added = times["p"] - times["with"]
                    case = [f"{name}, n = {n:,}", kind, kernel]
                    yield [*case, times["plain"], times["with"], added, added / times["with"]]

    times = ["Plain, s", "Adjusted, s", "P-values add, s", "Over the adjusted run"]
    table(["Columns", "Response", "Kernel", *times], rows())


def peaks(folder: Path) -> None:
    """Print the command's peak memory for large fits, and for those that it must refuse."""
    rng = np.random.default_rng(0)

    def run(n: int, covariates: Any, Y: Any, *arguments: str, status: int = 0) -> list[Any]:
        np.save(folder / "X.npy", rng.standard_normal((n, 8), np.float32))
        pd.DataFrame(Y).add_prefix("y").to_parquet(folder / "Y.parquet")
        files = [folder / "X.npy", "--response-file", folder / "Y.parquet"]
        if covariates is not None:
            pd.DataFrame(covariates).add_prefix("z").to_parquet(folder / "Z.parquet")
            files += ["--covariate-file", folder / "Z.parquet"]
        done = command(arguments[0], *files, *arguments[1:], status=status)
        return [n, arguments[-1], "refused" if status else "done", done.seconds, done.peak_mb]

    def rows() -> Iterator[list[Any]]:
        Z = rng.standard_normal((500_000, 20), np.float32)
        y = Z.sum(axis=1) + 4 * rng.normal(size=len(Z))
        small, large = ("--memory", "256MiB"), ("--memory", "1GiB")
        yield ["20 numbers, two classes", *run(len(Z), Z, y > 0, "screen", *large)]
        yield ["The same with p-values", *run(len(Z), Z, y > 0, "screen", "--pvalues", *large)]
        yield ["The same", *run(len(Z), Z, y > 0, "screen", *small, status=2)]
        levels = rng.integers(1000, size=(50_000, 2)).astype(str)
        levels = np.char.add("level ", levels)
        yield ["Two factors of 1,000 levels", *run(50_000, levels, y[:50_000], "screen", *small)]
        yield ["A continuous response", *run(len(Z), Z[:, :3], y, "screen", *small, status=2)]
        rounds = ("screen", "-d", "6", "--rounds", "2", *small)
        yield ["Two rounds", *run(len(Z), None, y, *rounds, status=2)]
        Y = rng.standard_normal((20_000, 300), np.float32)
        yield ["300 responses", *run(20_000, Z[:20_000, :3], Y, "screen-many", *small, status=2)]
        labels = rng.integers(1000, size=100_000)
        groups = ("screen-groups", *small)
        yield ["1,000 groups", *run(100_000, Z[:100_000, :3], labels, *groups, status=2)]

    table(["Adjusting", "Rows", "Budget", "Outcome", "Seconds", "Peak, MB"], rows())
