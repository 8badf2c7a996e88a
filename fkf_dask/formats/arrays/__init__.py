"""Readers of arrays: NumPy, Dask, Zarr, HDF5, NetCDF, MATLAB and sparse matrices."""
