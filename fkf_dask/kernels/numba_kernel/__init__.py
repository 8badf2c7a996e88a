"""The numba kernel: compiled code that computes the Kolmogorov statistics of columns.

Importing any module in here imports numba, so they are imported only once this kernel is chosen.
`gaps` is the way in. These words recur:

- A slice's *function* is the empirical distribution function of a column within that slice.
- A *gap* is the highest function minus the lowest at one value. The widest is the statistic.
- A *cell* is the rows that share their slice in every scheme. Each slice is a range of cells.
- A row's *place* is its position when the rows are ordered by cell.
- A *run* is a stretch of equal values in a sorted column. A gap counts only between runs.
- A *lane* is one element of a SIMD vector, and a *tile* is a copy of 16 columns, one a lane.
"""
