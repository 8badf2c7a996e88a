"""Read PLINK's text tables: phenotypes, and `.raw` dosages.

Their rows begin with FID and IID, the ids of the family and of the individual.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.names import names_at
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.columns import Hints
from fkf_dask.formats.text.lines import Batch
from fkf_dask.formats.text.table import read_files
from fkf_dask.slicing.response import RESPONSE

_HEADER = re.compile(r'\s*"?(#?FID"?[ \t,;]+"?IID\b|#IID\b|IID[ \t])')
_RAW_HEADER = re.compile(r"IID\s+(SID\s+)?PAT\s+MAT\s+SEX\s+PHENOTYPE\s")
_MISSING_TEXTS = ("na", "nan", "none", ".", "")
_MISSING_CODE = -9
_HEADER_CHARACTERS = 100  # The fixed columns of a .raw file are sought within these.


def recognises(source: Source) -> bool:
    """Return whether the source is text whose header begins with PLINK's FID or IID."""
    return _HEADER.match(source.text) is not None


def read(source: Source, reading: Reading) -> Dataset:
    """Read a PLINK phenotype table or `.raw` file as a dataset, with IID as the samples' ids.

    PLINK's codes for "unknown" are dealt with when a column is taken as a response or a covariate.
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
    table = replace(table.identified_by("IID"), is_plink=True)
    if is_raw:
        columns = {**table.sample_columns, "SEX": parse_sex(table.sample_columns["SEX"])}
        table = replace(table, sample_columns=columns, default_response="PHENOTYPE")
        table = with_phenotype(table, "PHENOTYPE")
    if reading.response is not None and not reading.only_response:
        matches = table.find(reading.response, loosely=True)
        if len(matches) == 1:  # Checkpoints know the matrix as one that lost this column first.
            table = table.set_aside(matches)
    return table


def _without_hash(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Yield the batches of text, without the `#` that PLINK 2 puts before the header."""
    first = next(batches)
    yield Batch(
        first.text.replace(b"#", b"", 1) if b"#" in first.text[:3] else first.text, first.line
    )
    yield from batches


def id_columns(dataset: Dataset) -> tuple[str | None, str | None]:
    """Return the names of a table's columns FID and IID, in any letter case; None if absent."""
    if not dataset.is_table:
        return None, None
    first_features = names_at(dataset.feature_names, np.arange(min(2, dataset.matrix.shape[1])))
    names = {name.upper().lstrip("#"): name for name in (*first_features, *dataset.sample_columns)}
    return names.get("FID"), names.get("IID")


def with_phenotype(dataset: Dataset, name: str) -> Dataset:
    """Return the dataset with its sample column `name` read as a PLINK phenotype.

    Its codes for "unknown" become missing values, and the dataset records which were zeros.
    """
    values = phenotype(dataset.sample_columns[name])
    zeros = _unknown_zeros(values)
    columns = {**dataset.sample_columns, name: values.mask(zeros)}
    return replace(dataset, sample_columns=columns, unknown_zeros={name: zeros})


def phenotype(values: pd.Series) -> pd.Series:
    """Return a PLINK phenotype or covariate with -9 and the words for "unknown" as missing values.

    Text becomes numbers if all of it can, unless that would merge classes such as 1.1 and 1.10.
    """
    values = without_minus_nine(values)
    if pd.api.types.infer_dtype(values) != "string":
        return values
    values = values.mask(values.str.lower().isin(_MISSING_TEXTS))
    numbers = pd.to_numeric(values, errors="coerce")
    n_labels = values.nunique()
    merges_classes = numbers.nunique() < n_labels <= values.count() / 2
    return values if numbers.count() < values.count() or merges_classes else numbers


def without_minus_nine(values: pd.Series) -> pd.Series:
    """Return a column with -9, as a number or as text, replaced by a missing value."""
    if values.dtype.kind in "iuf":
        numbers = values
    elif pd.api.types.infer_dtype(values) in ("string", "categorical"):
        numbers = pd.to_numeric(values.astype(object), errors="coerce")
    else:
        return values
    is_code = numbers.isin([_MISSING_CODE])
    return values.mask(is_code) if is_code.any() else values


def without_unknown_zeros(
    dataset: Dataset, values: pd.Series, reading: Reading
) -> tuple[pd.Series, np.ndarray | None]:
    """Apply PLINK's rule for zeros to a dataset's column, if it is a phenotype taken as a response.

    Among 1s and 2s, which stand for controls and cases, 0 is "unknown", unless the response is
    declared a count or continuous. Return the column, and a mask of any rows that the rule emptied.
    """
    zeros = dataset.unknown_zeros.get(str(values.name))
    if reading.role != RESPONSE or (zeros is None and not dataset.is_plink):
        return values, None
    if zeros is None:
        zeros = _unknown_zeros(values)
    if not zeros.any():
        return values, None
    if reading.response_type in ("count", "continuous"):
        return values.mask(zeros, 0), None
    return values.mask(zeros), zeros


def _unknown_zeros(values: pd.Series) -> np.ndarray:
    """Return a mask of the zeros in a column of 0s, 1s and 2s. It is empty for any other column."""
    is_case_control = (
        values.dtype.kind in "iuf" and values.dropna().isin([0, 1, 2]).all() and (values == 2).any()
    )
    return values.isin([0]).to_numpy(bool) if is_case_control else np.zeros(len(values), bool)


def parse_sex(codes: pd.Series) -> pd.Series:
    """Convert PLINK's text codes for sex to 1.0 (male), 2.0 (female) or NaN (anything else)."""
    return codes.str.upper().map({"1": 1.0, "M": 1.0, "2": 2.0, "F": 2.0}).astype(float)
