"""Read PLINK's text tables: phenotypes, and `.raw` dosages.

Their rows begin with FID and IID, the ids of the family and of the individual.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.names import names_at
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.columns import Hints
from fkf_dask.formats.text.lines import Batch
from fkf_dask.formats.text.table import read_files
from fkf_dask.slicing.response import COVARIATE

_HEADER = re.compile(r'\s*"?(#?FID"?[ \t,;]+"?IID\b|#IID\b|IID[ \t])')
_RAW_HEADER = re.compile(r"IID\s+(SID\s+)?PAT\s+MAT\s+SEX\s+PHENOTYPE\s")
_MISSING_TEXTS = ("-9", "na", "nan", "none", ".", "")
_MISSING_CODE = -9
_HEADER_CHARACTERS = 100  # The fixed columns of a .raw file are sought within these.


def recognises(source: Source) -> bool:
    """Return whether the source is text whose header begins with PLINK's FID or IID."""
    return _HEADER.match(source.text) is not None


def read(source: Source, reading: Reading) -> Dataset:
    """Read a PLINK phenotype table or `.raw` file as a dataset, with IID as the samples' ids.

    In the response's column, PLINK's codes for "unknown" become missing values.
    """
    is_raw = _RAW_HEADER.search(source.text[:_HEADER_CHARACTERS]) is not None
    na_values = tuple(reading.options.na_values)
    if reading.only_response:
        na_values += (str(_MISSING_CODE),)
    text_columns: tuple[str, ...] = ("FID", "IID", "SID")
    required = {"IID"}
    if is_raw:
        text_columns += ("PAT", "MAT", "SEX", "PHENOTYPE")
        required |= {"SEX", "PHENOTYPE"}
    hints = Hints(
        options={"header": "yes", "na_values": na_values}, body=_without_hash, texts=text_columns
    )
    table = read_files([source.location], source, reading, hints)
    if not required <= table.sample_columns.keys():
        raise InputError(
            f"{source} begins as a PLINK table does, but its header does not fit its rows. "
            "Give each column one name, without spaces."
        )
    table = table.identified_by("IID")
    if is_raw:
        columns = table.sample_columns
        typed = {"SEX": parse_sex(columns["SEX"]), "PHENOTYPE": phenotype(columns["PHENOTYPE"])}
        table = replace(table, sample_columns={**columns, **typed}, default_response="PHENOTYPE")
    matches = table.find(reading.response or "\0", loosely=True)  # No column is named "\0".
    if len(matches) == 1:
        (name,) = names_at(table.feature_names, matches)
        table = with_phenotype(table, name, table.features(matches)[0], reading)
    return table


def _without_hash(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Yield the batches of text, without the `#` that PLINK 2 puts before the header."""
    first = next(batches)
    yield Batch(
        first.text.replace(b"#", b"", 1) if b"#" in first.text[:3] else first.text, first.line
    )
    yield from batches


def with_phenotype(table: Dataset, name: str, values: pd.Series, reading: Reading) -> Dataset:
    """Return `table` with `values` as the sample column `name`, read as a PLINK phenotype.

    PLINK's codes for "unknown" become missing values. Any feature of that name is removed.
    """
    columns = {**table.sample_columns, name: phenotype(values, reading.role == COVARIATE)}
    return replace(table.without(table.find(name)), sample_columns=columns)


def phenotype(values: pd.Series, covariate: bool = False) -> pd.Series:
    """Return a PLINK phenotype column with its codes for "unknown" replaced by missing values.

    -9 is always missing. Unless the column is a `covariate`, so is 0 among 1s and 2s, which stand
    for controls and cases. Text becomes numbers if all of it can.
    """
    if pd.api.types.infer_dtype(values) == "string":
        values = values.mask(values.str.lower().isin(_MISSING_TEXTS))
        numbers = pd.to_numeric(values, errors="coerce")
        if numbers.count() < values.count():
            return values
        values = numbers
    if values.dtype.kind not in "iuf":
        return values
    values = values.mask(values == _MISSING_CODE)
    is_case_control = values.dropna().isin([0, 1, 2]).all() and (values == 2).any()
    return values.mask(values == 0) if is_case_control and not covariate else values


def parse_sex(codes: pd.Series) -> pd.Series:
    """Convert PLINK's text codes for sex to 1.0 (male), 2.0 (female) or NaN (anything else)."""
    return codes.str.upper().map({"1": 1.0, "M": 1.0, "2": 2.0, "F": 2.0}).astype(float)
