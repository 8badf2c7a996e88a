"""P-values for the filter when it is adjusted for covariates, or has censored times.

The test looks at the gaps between the sums of marks, as the score does, but at a few *thresholds*
of each column. With so few, each sum's variance can be found from the column's own residuals on the
covariates. The modules follow the steps:

1. `thresholds` picks up to six ends of runs in each column.
2. `moments` finds the gap at each, and the variance and skewness of the sums behind it.
3. `range_law` gives the chance of the widest of those gaps at one threshold, for Gaussian sums.
4. `tail` corrects that for skewness, and joins the thresholds.
"""
