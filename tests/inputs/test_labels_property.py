"""Any labels, in any container that can keep them, come back as the same partition of the rows."""

import shutil
from urllib.parse import quote

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import fkf_dask as fkf
from tests.support import annotated
from tests.warned import allows

WORDS = ["a", "B cell", "é", "x,y", 'say "so"', "1a", "T;NK", "true", "жир|β"]
NUMERALS = ["1", "01", "001", "1.0", "1.00", "+1", "1e0", "1.1", "1.10", "1.100", "2", "2.0", ".5"]
NUMERALS += ["0.5", "0.50", "0", "-0", "0.0", "1e3", "1000", "10e2", str(2**53), "7", "007", "-3"]


def subclusters(rng):
    others = [f"{cluster}.{part}" for cluster in (0, 2, 3) for part in range(1, 8)]
    return ["1.1", "1.10", *rng.choice(others, rng.integers(1, 15), replace=False)]


def padded(rng):
    return ["01", *map(str, range(1, rng.integers(3, 18)))]


def words(rng):
    return list(rng.choice(WORDS, rng.integers(2, len(WORDS)), replace=False))


def numerals(rng):
    return list(rng.choice(NUMERALS, rng.integers(2, len(NUMERALS)), replace=False))


def clusters(rng):
    return list(map(str, range(rng.integers(2), rng.integers(12, 20))))


#: Labels that show what they are, and others that are classes only if the user says so.
EVIDENT = [subclusters, padded, words]
KINDS = [*EVIDENT, numerals, clusters]


def in_table(ending, write):
    def place(X, y, folder):
        write(X.assign(y=y), path := folder / f"t.{ending}")
        return path, "y", {}

    return place


def in_response_file(X, y, folder):
    y.rename("y")[::-1].to_csv(folder / "y.csv", index_label="sample")
    return X, "y", {"response_file": folder / "y.csv"}


def in_row(X, y, folder):
    X.assign(y=y).T.to_csv(folder / "t.csv")
    return folder / "t.csv", "y", {"features_in_rows": True}


def in_anndata_file(X, y, folder):
    adata = annotated(X.to_numpy(), obs=y.to_frame("y"))
    adata.write_h5ad(folder / "t.h5ad")
    return folder / "t.h5ad", "y", {}


def in_folders(X, y, folder):
    """Write a part for each row, so that the rows keep their order."""
    shutil.rmtree(folder / "parts", ignore_errors=True)
    for row, label in enumerate(y):
        (part := folder / "parts" / str(row) / f"y={quote(label, safe='')}").mkdir(parents=True)
        X[row : row + 1].to_csv(part / "part.csv")
    return folder / "parts", "y", {}


def in_store(place):
    def convert(X, y, folder):
        data, response, options = place(X, y, folder)
        fkf.convert(data, folder / "s.zarr", response, force=True, **options)
        return folder / "s.zarr", None, {}

    return convert


CONTAINERS = {
    "csv": in_table("csv", pd.DataFrame.to_csv),
    "tsv": in_table("tsv", lambda table, path: table.to_csv(path, sep="\t")),
    "response file": in_response_file,
    "row of a csv": in_row,
    "xlsx": in_table("xlsx", lambda table, path: table.to_excel(path)),
    "parquet": in_table("parquet", pd.DataFrame.to_parquet),
    "feather": in_table("feather", pd.DataFrame.to_feather),
    "frame": lambda X, y, folder: (X.assign(y=y), "y", {}),
    "folders": in_folders,
    "dask frame": lambda X, y, folder: (dd.from_pandas(X.assign(y=y), 3, sort=False), "y", {}),
    "arrow table": lambda X, y, folder: (pa.table(X.assign(y=y)), "y", {}),
    "category": lambda X, y, folder: (X.assign(y=y.astype("category")), "y", {}),
    "series": lambda X, y, folder: (X, y.astype("string[pyarrow]"), {}),
    "list": lambda X, y, folder: (X.to_numpy(), y.tolist(), {}),
    "array": lambda X, y, folder: (X.to_numpy(), y.to_numpy(str), {}),
    "anndata": lambda X, y, folder: (annotated(X.to_numpy(), obs=y.to_frame("y")), "y", {}),
    "h5ad": in_anndata_file,
}
CONTAINERS["store of a csv"] = in_store(CONTAINERS["csv"])
CONTAINERS["store of a list"] = in_store(CONTAINERS["list"])
#: These cannot say that plain numbers are text.
UNTYPED = ("csv", "tsv", "response file", "row of a csv", "folders", "store of a csv")


def partition(labels):
    return pd.factorize(np.asarray(labels))[0].tolist()


@allows("count as two classes")
@pytest.mark.parametrize("seeds", [[0], pytest.param(range(1, 9), marks=pytest.mark.long)])
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.long
def test_labels_come_back_as_the_same_partition(container, seeds, tmp_path):
    for seed in seeds:
        for kind in KINDS:
            rng = np.random.default_rng(seed)
            labels = rng.permutation(np.repeat(kind(rng), 5)).tolist()
            ids = [f"s{row}" for row in range(len(labels))]
            X = pd.DataFrame(rng.normal(size=(len(ids), 3)), ids, ["a", "b", "c"])
            data, y, options = CONTAINERS[container](X, pd.Series(labels, ids), tmp_path)
            is_evident = kind in EVIDENT or (kind is clusters and container not in UNTYPED)
            response_type = "auto" if is_evident else "categorical"
            result = fkf.screen(data, y, 1, response_type=response_type, kernel="numpy", **options)
            assert result.slicing.response_type == "categorical", labels
            assert partition(result.slicing.labels()) == partition(labels), labels
