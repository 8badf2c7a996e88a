"""P-values for the smooth statistic, which need no random draws.

`chi_squared` gives the tail of the statistic's limit law. That is too light where a rare value
meets a rare class, and `rare_values` finds by how much.
"""
