"""The statistic on plain arrays. `kolmogorov.KolmogorovScorer` is the way in."""
