"""Screen a Dask array on worker processes. For a real cluster, pass its address to Client."""

import dask.array as da
from distributed import Client, LocalCluster

import fkf_dask as fkf

if __name__ == "__main__":
    # Without these addresses, Dask would serve its dashboards on every network interface.
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, host="127.0.0.1", **loopback) as cluster, Client(cluster):
        X = da.random.default_rng(0).normal(size=(1000, 20_000), chunks=(-1, 2000))
        y = (X[:, 10] ** 2 + da.sin(X[:, 19_000]) * 2).compute()
        result = fkf.screen(X, y, d=2)
    print("Found", sorted(result.selected.tolist()), "on", result.run["workers"], "workers")
