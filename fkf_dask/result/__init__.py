"""What a screening returns, and how that is shown and stored."""

# Earlier releases' pickles look for these names here.
from fkf_dask.result.single import ExtraColumns as More
from fkf_dask.result.single import ScreeningResult
from fkf_dask.result.single import TopOnly as Top

__all__ = ["More", "ScreeningResult", "Top"]
