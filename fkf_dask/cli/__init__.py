"""The `fkf-dask` command. Dask is imported only once a command needs it."""
