"""From a response and its covariates to the targets that features are scored against."""

# Earlier releases' pickles look for this name here.
from fkf_dask.slicing.schemes import Slicing

__all__ = ["Slicing"]
