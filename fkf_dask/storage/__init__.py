"""Access to files and URLs: their versions, locks and atomic writes. Nothing here uses a matrix."""
