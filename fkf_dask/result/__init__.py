"""What a screening returns, and how that is shown and stored."""

# Earlier releases' pickles look for these names here.
from fkf_dask.result.single import More, ScreeningResult, Top

__all__ = ["More", "ScreeningResult", "Top"]
