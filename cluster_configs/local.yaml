# Worker processes on this machine, listening on loopback only.
#   fkf-dask screen data.zarr --cluster cluster_configs/local.yaml
type: local

# The number of workers. To grow and shrink with the work, replace this with
#   adapt: {minimum: 0, maximum: 4}
scale: 2

# Arguments of distributed.LocalCluster.
options:
  threads_per_worker: 1
  memory_limit: 2GiB  # For each worker. Blocks get half of it, unless --memory says otherwise.
