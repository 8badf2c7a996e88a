"""Read Weka's ARFF files through SciPy, which handles numeric, nominal and date attributes."""

import io
import re

import pandas as pd

from fkf_dask.base.errors import InputError
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.formats.source import Source
from fkf_dask.formats.tables.frames import from_frame
from fkf_dask.formats.text.lines import whole_text
from fkf_dask.storage.failures import translate_errors


def recognises(source: Source) -> bool:
    """Return whether an input is an ARFF file, by its `@relation` line or its name."""
    declared = re.match(r"(\s*%.*\n)*\s*@relation\b", source.text, re.IGNORECASE)
    return declared is not None or source.is_named(".arff", ".arff.gz")


def read(source: Source, reading: Reading) -> Dataset:
    """Read a dense ARFF file into memory as a `Dataset`. Nominal attributes become categorical."""
    from scipy.io import arff

    text = whole_text(source.location, reading.options.encoding)
    if re.search(r"^\s*(\{|@attribute\b.*\sstring\s*$)", text, re.IGNORECASE | re.MULTILINE):
        raise InputError(
            f"{source} is ARFF with sparse rows or text attributes, which SciPy does not read. "
            "Convert it with liac-arff: a = arff.load(open(path)); "
            "pandas.DataFrame(a['data'], columns=[name for name, _ in "
            "a['attributes']]).to_parquet('data.parquet')"
        )
    with translate_errors(source):
        # Spaces around a value mean nothing, but SciPy would keep them.
        head, marker, rows = re.split(r"(?im)^(\s*@data)", text, maxsplit=1)
        if "'" not in rows and '"' not in rows:
            rows = re.sub(r"[ \t]*,[ \t]*", ",", rows)
        records, meta = arff.loadarff(io.StringIO(head + marker + rows))
    frame = pd.DataFrame(records)
    for name in meta:
        if meta[name][0] == "nominal":
            labels = frame[name].str.decode("utf-8")
            frame[name] = labels.mask(labels == "?").astype("category")
    return from_frame(frame, reading)
