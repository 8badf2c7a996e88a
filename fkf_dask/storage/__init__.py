"""Paths and URLs, their versions, locks and atomic writes. Nothing here knows a matrix."""
