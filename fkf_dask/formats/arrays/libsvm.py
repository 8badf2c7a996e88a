"""Read the sparse text format of libsvm and SVMlight, through scikit-learn."""

import io
import re

import pandas as pd

from fkf_dask.data.arrays import SparseMatrix
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.source import Source
from fkf_dask.formats.text.lines import whole_text
from fkf_dask.storage.failures import translate_errors

# A label, and two pairs of index and value that are no times of day.
_ROW = re.compile(r"(?m)^[-+.\deE,]+( +qid:\d+)?([ \t]+\d+:(?![0-5]\d\s)[-+.\deE]+){2}")
# After any comments, a first line that does not begin with a number, as a table's header.
_HEADER = re.compile(r"(\s*#.*\n)*\s*[^-+.\d\s#]")


def recognises(source: Source) -> bool:
    """Return whether the source has libsvm's rows of `label index:value ...`, or its extension."""
    looks_like_libsvm = _ROW.search(source.text) is not None and _HEADER.match(source.text) is None
    return looks_like_libsvm or source.is_named(".svm", ".libsvm", ".svmlight")


def read(source: Source, reading: Reading) -> Dataset:
    """Read a libsvm file whole, as a sparse matrix with its labels as the default response.

    A feature is named by its index in the file, whether those count from 0 or from 1.
    """
    from sklearn.datasets import load_svmlight_file

    with translate_errors(source):
        text = io.BytesIO(whole_text(source.location, reading.options.encoding).encode())
        values, labels = load_svmlight_file(text, zero_based=True)
    columns = {"label": pd.Series(labels)}
    dataset = Dataset(SparseMatrix(values), sample_columns=columns, default_response="label")
    return dataset if (values.indices == 0).any() else dataset.without([0])
