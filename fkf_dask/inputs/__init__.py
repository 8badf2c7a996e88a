"""Open the data, its responses and its covariates, and align their rows."""
