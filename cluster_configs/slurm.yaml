# Workers as SLURM jobs, submitted as the work needs them. Needs the jobqueue extra.
#   FKF_INTERFACE=ib0 FKF_QUEUE=normal fkf-dask screen data.zarr --cluster cluster_configs/slurm.yaml
# The nodes need this Python environment, and the data, at the same paths as the driver.
# Raise --timeout above the time that a job may wait in the queue.
type: slurm

adapt:
  minimum_jobs: 0
  maximum_jobs: 10

# Arguments of dask_jobqueue.SLURMCluster.
options:
  queue: ${FKF_QUEUE}
  # The network on which nodes reach the driver. Anyone on it can run code as you, unless you add
  # the `dask:` block of tls.yaml and set `protocol: tls://` here.
  interface: ${FKF_INTERFACE}
  cores: 4  # Cores and memory are for each job. It runs one worker, with a thread a core.
  memory: 8GiB
  walltime: "01:00:00"
  death_timeout: 120  # A worker that loses its scheduler gives the node back.
  log_directory: dask-logs
  # Retire before the wall time ends; Dask moves the work, and submits a replacement.
  worker_extra_args: [--lifetime, 55m, --lifetime-stagger, 3m]
