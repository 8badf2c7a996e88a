"""The package's version."""

__version__ = "0.3.0"
#: Earlier releases whose receipts (the records of a finished job) are still recognised. Add to
#: these when you raise the version.
EARLIER_VERSIONS = ("0.1.0", "0.2.0")
