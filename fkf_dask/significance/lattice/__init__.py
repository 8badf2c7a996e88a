"""Exact p-values of the two-sample KS test with ties, by adding up lattice paths.

With the rows in random order, let i of the first t be in the first group, which has m of the n. The
two distribution functions then differ by |i n - t m| / (m (n - m)), and a *gap* here is that
numerator. The *path* of i is tested only at a column's *ends*, the ranks at which its sorted value
changes (Schröer and Trenkler 1995). A path *leaves* if it reaches the observed gap at an end.

`by_runs` and `by_rows` both add up the paths that leave, and subtract nothing, so a small chance
keeps its precision. A column's arithmetic does not depend on the columns beside it, so blocks
change no bit.

A `side` of 1 or -1 tests only whether i rises that far above its mean, or falls below; 0, both.
"""

from fkf_dask.significance.lattice.paths import rarity, union_bound
from fkf_dask.significance.lattice.rows import by_rows
from fkf_dask.significance.lattice.runs import by_runs

__all__ = ["by_rows", "by_runs", "rarity", "union_bound"]
