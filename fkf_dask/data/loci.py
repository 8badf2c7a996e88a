"""Where in a genome the features lie. A locus is text, so that it is kept and read as a name is."""

from typing import Any

import numpy as np
import pandas as pd

from fkf_dask.data.names import TEXT, Names, as_names, bands_of

_BETWEEN = "\t"


def as_loci(chromosomes: Any, positions: Any) -> np.ndarray:
    """A position that is no number becomes 0, which is PLINK's word for an unknown one."""
    numbers = pd.to_numeric(pd.Series(positions), errors="coerce").astype(float)
    whole = numbers.where(numbers.abs() < 2**53, 0).to_numpy(np.int64)
    return np.strings.add(np.strings.add(as_names(chromosomes), _BETWEEN), as_names(whole))


def columns_of(loci: Names) -> dict[str, np.ndarray]:
    """As the table has them."""
    chromosomes, positions = np.empty(len(loci), TEXT), np.empty(len(loci), np.int64)
    for start, band in bands_of(loci):
        part = slice(start, start + len(band))
        chromosomes[part], _, positions[part] = np.strings.rpartition(band, as_names([_BETWEEN]))
    return {"chromosome": chromosomes, "position": positions}
