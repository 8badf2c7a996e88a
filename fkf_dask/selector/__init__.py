"""The filter as a part of scikit-learn's pipelines."""

# Earlier releases' pickles look for these names here.
from fkf_dask.selector.estimator import FusedKolmogorovFilter, fused_kolmogorov

__all__ = ["FusedKolmogorovFilter", "fused_kolmogorov"]
