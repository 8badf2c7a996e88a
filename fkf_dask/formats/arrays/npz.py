"""Read NumPy's `.npz` archives of arrays, and the sparse matrices that SciPy saves as such."""

import math
import zipfile
from functools import partial

import numpy as np

from fkf_dask.base.errors import require
from fkf_dask.data.arrays import SparseMatrix, check_array
from fkf_dask.data.building import TableBuilder
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.limits import check_fits_in_memory
from fkf_dask.data.matrix import Matrix
from fkf_dask.formats.arrays.npy import read_header, refuse_objects
from fkf_dask.formats.containers import groups
from fkf_dask.formats.containers.variables import Variable
from fkf_dask.formats.source import Source
from fkf_dask.storage.digests import digest
from fkf_dask.storage.failures import translate_errors
from fkf_dask.storage.locations import Location, fill

_BYTES_AT_ONCE = 2**23
_ZIP_MAGIC = b"PK\x03\x04"
_FIRST_NAME_BYTES = 300  # The name of a ZIP archive's first member is sought within these.


def recognises(source: Source) -> bool:
    """Return whether the source is a ZIP archive with a `.npy` first member or an `.npz` name."""
    return source.start.startswith(_ZIP_MAGIC) and (
        b".npy" in source.start[:_FIRST_NAME_BYTES] or source.is_named(".npz")
    )


def read(source: Source, reading: Reading) -> Dataset:
    """Read an `.npz` archive as SciPy's sparse matrix, or find the matrix and labels in it.

    Arrays of pickled objects are skipped, or refused if one is the response or the matrix.
    """
    with source.location.open() as file, translate_errors(source), zipfile.ZipFile(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if {"format", "shape", "data"} <= set(names):
            for part in names:
                _Member(archive, part, source.location, reading).check_fits_in_memory()
            file.seek(0)
            values = require("scipy.sparse", "sparse", "Reading a sparse .npz").load_npz(file)
            return Dataset(SparseMatrix(values, turned=reading.options.features_in_rows))
        members = {name: _Member(archive, name, source.location, reading) for name in names}
        readable = {name: member for name, member in members.items() if not member.dtype.hasobject}
        for name in {reading.response, reading.options.key, "X"}.intersection(members):
            refuse_objects(members[name or ""].dtype, source.location)
        return groups.read(readable, reading, source)


class _Member(Variable):
    """One `.npy` array inside an open `.npz` archive."""

    def __init__(
        self, archive: zipfile.ZipFile, name: str, location: Location, reading: Reading
    ) -> None:
        self._open = partial(archive.open, f"{name}.npy")
        self._reading = reading
        self._version = digest(location.version(), name)
        with self._open() as file:
            self.shape, self._fortran, self.dtype = read_header(file)
        self._location = location
        self._nbytes = math.prod(self.shape) * self.dtype.itemsize
        if self._nbytes > archive.getinfo(f"{name}.npy").file_size and not self.dtype.hasobject:
            raise EOFError(f"{name} ends early")

    def check_fits_in_memory(self) -> None:
        check_fits_in_memory(self._nbytes, f"An array in {self._location}")

    def load(self) -> np.ndarray:
        self.check_fits_in_memory()
        with self._open() as file:
            return np.load(file, allow_pickle=False)

    def matrix(self, axis: int) -> Matrix:
        """Copy the array into a matrix with the samples along `axis`, in memory or on disk.

        An archive cannot be read in part, so the array is streamed through once, in bands of lines.
        A line is a row, or in Fortran's order a column.
        """
        check_array(self.shape, self.dtype)
        n_lines, width = self.shape[::-1] if self._fortran else self.shape
        check_fits_in_memory(2 * width * self.dtype.itemsize, f"One line of {self._location}")
        builder = TableBuilder(self._reading, dtype=self.dtype.newbyteorder("="))
        step = max(1, _BYTES_AT_ONCE // max(1, width * self.dtype.itemsize))
        with self._open() as file:
            read_header(file)
            for top in range(0, n_lines if width else 0, step):
                band = np.empty((min(step, n_lines - top), width), self.dtype)
                fill(file, band.reshape(-1))
                if self._fortran == bool(axis):  # Each line is a sample.
                    builder.place(top, 0, band)
                else:
                    builder.place(0, top, band.T)
        return builder.matrix(digest(self._version, axis))
