"""The numba kernel. Importing anything in here imports numba, so it is imported late."""
