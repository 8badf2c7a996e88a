import gc
import os

import dask
import pytest
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context

import fkf_dask as fkf
from tests.support import SLOW_SLICES, problem

# No test may reach for real credentials, a real cluster or an instance-metadata service.
for name in [name for name in os.environ if name.startswith(("AWS_", "DASK_SCHEDULER"))]:
    del os.environ[name]
os.environ.update(
    AWS_ACCESS_KEY_ID="dummy-key",
    AWS_SECRET_ACCESS_KEY="dummy-secret",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    MPLBACKEND="Agg",
)
# Tests start many processes, and each would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Worker processes fork from one that has done the imports. Those of the command still spawn.
dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
get_mp_context().set_forkserver_preload(
    ["fkf_dask.cli.running", "tests.support", "matplotlib.figure", "pyarrow.parquet"]
)


def pytest_collection_modifyitems(items):
    """Put first the files that a parallel run should begin with.

    The kernels' tests compile most of what numba needs. Meanwhile the other process runs tests that
    need none of it, and later finds it in numba's cache. S3's long tests, if they came last, would
    leave one process idle.
    """
    first = ["tests/scorers/test_kolmogorov.py", "tests/storage/test_s3.py"]
    items.sort(key=lambda item: item.nodeid.partition("::")[0] not in first)


def pytest_collection_finish():
    gc.freeze()  # Else each full collection, and Dask asks for many, walks every library.


@pytest.fixture(scope="session")
def new_cluster():
    def make(n_workers, **options):
        return LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=50,
            **options,
        )

    return make


@pytest.fixture(scope="session")
def client(new_cluster):
    """Two worker processes. It is not the default client, so other tests run on threads."""
    with new_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """A converted store of many chunks, and its scores with `SLOW_SLICES`."""
    X, y = problem(200, 24_000, dtype="float32")
    path = tmp_path_factory.mktemp("data") / "store.zarr"
    fkf.convert(X, path, y, memory="4MiB")
    return path, fkf.screen(X, y, slices=SLOW_SLICES).scores
