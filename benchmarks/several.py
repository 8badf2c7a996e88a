"""Groups against other marker finders, and many responses against one."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import anndata
import dask
import h5py
import numpy as np
import pandas as pd
import scipy.sparse
from threadpoolctl import threadpool_limits

import fkf_dask as fkf
from benchmarks.measure import command, side_by_side, table

rng = np.random.default_rng(0)


def _counts(n: int, rates: np.ndarray) -> Any:
    """Log-normalised, from cells of differing depth."""
    depths = rng.lognormal(0, 0.3, n).astype(np.float32)
    X = scipy.sparse.csr_matrix(rng.poisson(np.outer(depths, rates)), dtype=np.float32)
    X.data = np.log1p(X.data / np.repeat(depths, np.diff(X.indptr)))
    return X


def _labels(n: int, count: int) -> pd.Categorical:
    shares = rng.uniform(1, 10 if count < 100 else 2, count)
    return pd.Categorical([f"g{at}" for at in rng.choice(count, n, p=shares / shares.sum())])


def cells() -> tuple[anndata.AnnData, anndata.AnnData]:
    """Return 50,000 cells by 4,000 genes, as CSR and as CSC, in 30 groups and in 2,000."""
    n, rates = 50_000, rng.lognormal(-2.65, 1, 4000)
    csr = scipy.sparse.vstack([_counts(n // 10, rates) for _ in range(10)], "csr")
    obs = pd.DataFrame({"few": _labels(n, 30), "many": _labels(n, 2000)}).rename(index=str)
    return anndata.AnnData(csr, obs), anndata.AnnData(csr.tocsc(), obs)


def group_calls(by_row: Any, by_column: Any, package: Any = fkf) -> dict[str, Any]:
    ours = partial(package.screen_groups, kernel="numba")
    return {
        "30 groups, CSC": partial(ours, by_column, "few"),
        "30 groups, CSR": partial(ours, by_row, "few"),
        "30 groups, CSC, NumPy kernel": partial(ours, by_column, "few", kernel="numpy"),
        "30 groups, CSC, with p-values": partial(ours, by_column, "few", pvalues=True),
        "30 groups, CSR, with p-values": partial(ours, by_row, "few", pvalues=True),
        "30 groups against one": partial(ours, by_column, "few", reference="g0"),
        "2,000 groups against one": partial(ours, by_column, "many", reference="g0"),
        "2,000 groups against one, top 10": partial(
            ours, by_column, "many", 10, reference="g0", top_only=True
        ),
    }


def groups(folder: Path) -> None:
    import scanpy
    from illico import asymptotic_wilcoxon

    by_row, by_column = cells()
    print(f"{by_row.X.nnz / np.prod(by_row.shape):.1%} dense")
    theirs = partial(asymptotic_wilcoxon, is_log1p=True, n_threads=1)
    calls = {
        "illico, CSC": partial(theirs, by_column, group_keys="few"),
        "illico, CSR": partial(theirs, by_row, group_keys="few"),
        **group_calls(by_row, by_column),
        "scanpy's wilcoxon, CSR": partial(
            scanpy.tl.rank_genes_groups, by_row, "few", method="wilcoxon"
        ),
    }
    slow = {name: calls.pop(name) for name in list(calls) if "scanpy" in name}
    scanpy.settings.n_jobs = 1
    with dask.config.set(scheduler="sync"), threadpool_limits(1):
        times = side_by_side(calls, 3) | side_by_side(slow, 0)
    rows = (
        [name, seconds, seconds / times["illico, CSR" if "CSR" in name else "illico, CSC"]]
        for name, seconds in times.items()
    )
    table(["50,000 x 4,000", "Seconds", "Over illico's on the same form"], rows)


def many(folder: Path) -> None:
    X, Y = rng.standard_normal((500, 40_000), np.float32), rng.normal(size=(500, 32))
    rows = []
    for kernel in ("numba", "numpy"):
        calls = {
            "one": partial(fkf.screen, X, Y[:, 0], kernel=kernel),
            "all": partial(fkf.screen_many, X, Y, kernel=kernel),
        }
        with dask.config.set(scheduler="sync"):
            times = side_by_side(calls, 3)
        rows.append([kernel, *times.values(), times["all"] / times["one"]])
    table(["500 x 40,000", "One response, s", "32 responses, s", "Ratio"], rows)


def million_cells(folder: Path) -> None:
    """An .h5ad in CSR form, as atlases come. Its bands of cells repeat, but not their labels."""
    n, p, band, path = 1_000_000, 20_000, 10_000, folder / "cells.h5ad"
    rates = rng.lognormal(-3.42, 1, p)
    X = scipy.sparse.vstack([_counts(band // 10, rates) for _ in range(10)], "csr")
    obs = pd.DataFrame({"kind": _labels(n, 30)}).rename(index=str)
    anndata.AnnData(scipy.sparse.csr_matrix((n, p), dtype=np.float32), obs).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        for name in ("data", "indices", "indptr"):
            del file["X"][name]
        file["X/indptr"] = np.r_[0, np.tile(np.diff(X.indptr), n // band).cumsum()]
        for name, values in (("data", X.data), ("indices", X.indices)):
            stored = file["X"].create_dataset(name, (X.nnz * (n // band),), values.dtype)
            for start in range(0, len(stored), X.nnz):
                stored[start : start + X.nnz] = values
    flags = ["--response", "kind", "-d", 100, "--memory", "2GiB", "--temp-dir", folder]
    run = command("screen-groups", path, *flags, "--output", folder / "top.csv")
    figures = [f"{X.nnz / band / p:.1%}", os.path.getsize(path) / 1e9, run.seconds, run.peak_mb]
    table(["1,000,000 x 20,000: dense", "GB", "Seconds", "Peak, MB"], [figures])
