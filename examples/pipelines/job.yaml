# fkf-dask run job.yaml
# Paths are relative to this file. ${NAME} and ${NAME:-default} come from the environment.
data: data/${RUN_DATE}.zarr
response: y

options:
  d: 50
  memory: 2GiB
  checkpoint: checkpoints/${RUN_DATE}

outputs:
  output: results/${RUN_DATE}/top.csv
  save: results/${RUN_DATE}/result.zarr
