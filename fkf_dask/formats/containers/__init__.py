"""Zarr and HDF5 as containers of arrays, which several formats build on."""
