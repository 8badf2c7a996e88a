"""The reader of delimited text and spreadsheets, as people save them.

`table` drives the steps: `lines` cuts a file into batches, `dialect`, `header` and `columns` judge
it by its first rows, `parsing` turns each batch into numbers, and `assembly` joins those into a
dataset.
"""
