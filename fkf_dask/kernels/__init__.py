"""Compute the fused Kolmogorov statistic and its variants on plain arrays.

`fkf_dask.scorers.kolmogorov.KolmogorovScorer` is the way in.
"""
