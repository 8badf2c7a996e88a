"""PLINK's text tables, whose rows begin with FID and IID: phenotypes, and `.raw` dosages."""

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

_HEADER = re.compile(r'\s*"?(#?FID"?[ \t,;]+"?IID\b|#IID\b|IID[ \t])')
_PEDIGREE = re.compile(r"IID\s+(SID\s+)?PAT\s+MAT\s+SEX\s+PHENOTYPE\s")
_UNKNOWN = ("-9", "na", "nan", "none", ".", "")


def recognises(source: Source) -> bool:
    return _HEADER.match(source.text) is not None


def read(source: Source, reading: Reading) -> Dataset:
    raw = _PEDIGREE.search(source.text[:100]) is not None
    unknown = (*reading.options.na_values, *["-9"] * reading.only_response)
    hints = Hints(
        options={"header": "yes", "na_values": unknown},
        body=_without_hash,
        texts=("FID", "IID", "SID", *("PAT", "MAT", "SEX", "PHENOTYPE") * raw),
    )
    table = read_files([source.location], source, reading, hints)
    if not {"IID", *("SEX", "PHENOTYPE") * raw} <= table.sample_columns.keys():
        raise InputError(
            f"{source} begins as a PLINK table does, but its header does not fit its rows. "
            "Give each column one name, without spaces."
        )
    table = table.identified_by("IID")
    if raw:
        columns = table.sample_columns
        typed = {"SEX": sex_of(columns["SEX"]), "PHENOTYPE": phenotype(columns["PHENOTYPE"])}
        table = replace(table, sample_columns={**columns, **typed}, default_response="PHENOTYPE")
    if len(found := table.find(reading.response or "\0", loosely=True)) == 1:
        (name,) = names_at(table.feature_names, found)
        table = with_phenotype(table, name, table.features(found)[0], reading)
    return table


def _without_hash(batches: Iterator[Batch]) -> Iterator[Batch]:
    first = next(batches)
    yield Batch(
        first.text.replace(b"#", b"", 1) if b"#" in first.text[:3] else first.text, first.line
    )
    yield from batches


def with_phenotype(table: Dataset, name: str, values: pd.Series, reading: Reading) -> Dataset:
    """With this column as a sample column, whose codes for "unknown" are missing."""
    columns = {**table.sample_columns, name: phenotype(values, reading.as_covariate)}
    return replace(table.without(table.find(name)), sample_columns=columns)


def phenotype(values: pd.Series, covariate: bool = False) -> pd.Series:
    """-9 is missing. Unless in a `covariate`, so is 0 among 1s and 2s: controls and cases."""
    if pd.api.types.infer_dtype(values) == "string":
        values = values.mask(values.str.lower().isin(_UNKNOWN))
        numbers = pd.to_numeric(values, errors="coerce")
        if numbers.count() < values.count():
            return values
        values = numbers
    if values.dtype.kind not in "iuf":
        return values
    values = values.mask(values == -9)
    cases = values.dropna().isin([0, 1, 2]).all() and (values == 2).any()
    return values.mask(values == 0) if cases and not covariate else values


def sex_of(codes: pd.Series) -> pd.Series:
    """1 is male and 2 female. Anything else is unknown."""
    return codes.str.upper().map({"1": 1.0, "M": 1.0, "2": 2.0, "F": 2.0}).astype(float)
