"""The features' loci: the chromosome and the position at which each lies in a genome.

A locus is one string, the two joined by a tab, so that loci are stored and read as names are.
"""

from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.data.names import TEXT, Names, as_names, bands_of

LOCI = ("chromosome", "position")  # The columns that a locus gives in a table.
_SEPARATOR = "\t"
_POSITION_LIMIT = 2**53  # Below this, float64 holds every integer.


def as_loci(chromosomes: Any, positions: Any) -> np.ndarray:
    """Join each feature's chromosome and position with a tab, and return the array of strings.

    A position that is not a number becomes 0, which is how PLINK writes an unknown one.
    """
    numbers = pd.to_numeric(pd.Series(positions), errors="coerce").astype(float)
    integers = numbers.where(numbers.abs() < _POSITION_LIMIT, 0).to_numpy(np.int64)
    return np.strings.add(np.strings.add(as_names(chromosomes), _SEPARATOR), as_names(integers))


def split_loci(loci: Names) -> dict[str, np.ndarray]:
    """Split the strings of loci into the result table's columns "chromosome" and "position"."""
    chromosomes = np.empty(len(loci), TEXT)
    positions = np.empty(len(loci), np.int64)
    for start, band in bands_of(loci):
        part = slice(start, start + len(band))
        chromosomes[part], _, positions[part] = np.strings.rpartition(band, as_names([_SEPARATOR]))
    return dict(zip(LOCI, (chromosomes, positions), strict=True))
