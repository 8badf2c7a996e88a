"""Read the row under a table's header that gives its columns' types, as QIIME and Oxford have."""

import re
from dataclasses import replace

from fkf_dask.formats.text.dialect import Dialect, NoRows
from fkf_dask.formats.text.fields import DISCRETE, IDENTIFIER, NUMERIC, number_in, split_records
from fkf_dask.formats.text.lines import Batch

_QIIME_DIRECTIVE = re.compile(rb'(?mi)^ *"?#q2:(\w*).*')
_QIIME_TYPES = {"categorical": DISCRETE, "numeric": NUMERIC}
# An id, a discrete covariate, a binary phenotype, a continuous covariate and a phenotype.
_OXFORD_TYPES = {"0": IDENTIFIER, "D": DISCRETE, "B": DISCRETE, "C": NUMERIC, "P": NUMERIC}


def without_directives(head: Batch) -> Batch:
    """Return a table's first lines with QIIME's directives, such as `#q2:types`, made blank."""
    return Batch(_QIIME_DIRECTIVE.sub(b"", head.text), head.line)


def with_declared_types(dialect: Dialect, head: Batch, source: object) -> Dialect:
    """Return the dialect with the types that the first lines `head` declare, if they do.

    A row of types is not among the dialect's rows of data.
    """
    for directive in _QIIME_DIRECTIVE.finditer(head.text):
        if directive[1].lower() == b"types":
            line = Batch(directive[0] + b"\n", head.line)
            words = next(split_records(line, dialect.delimiter, source)).fields
            types = _types_by_column(words[: dialect.width], _QIIME_TYPES)
            return replace(dialect, types=types)
    if not _has_oxford_types(dialect):
        return dialect
    types_row, *rows = dialect.rows
    if not rows:
        raise NoRows(f"{source} has a header and a row of types, but no samples. Check it.")
    return replace(dialect, types=_types_by_column(types_row.fields, _OXFORD_TYPES), rows=rows)


def _types_by_column(words: list[str], meanings: dict[str, str]) -> dict[int, str]:
    """Return what each word of a row of types means, by its column. Unknown words are left out."""
    known = {word.lower(): meaning for word, meaning in meanings.items()}
    words = [word.strip().lower() for word in words]
    return {column: known[word] for column, word in enumerate(words) if word in known}


def _has_oxford_types(dialect: Dialect) -> bool:
    """Return whether a table's first row is that of an Oxford `.sample` file: `0 0 0 D C P B`.

    Data may begin so too, as `0,B` under `id,grade` does. So the header must begin with ID_1 and
    ID_2, or one of the letters must stand above nothing but numbers.
    """
    first, *rest = dialect.rows
    if dialect.names is None or len(first.fields) > dialect.width:
        return False
    codes = [field.strip() for field in first.fields]
    named_codes = [code for code, name in zip(codes, dialect.names, strict=False) if code or name]
    if codes[0] != "0" or not _OXFORD_TYPES.keys() >= set(named_codes):
        return False
    if [name.upper() for name in dialect.names[:2]] == ["ID_1", "ID_2"]:
        return dialect.names[2:3] == ["missing"] or any(map(str.isalpha, codes))
    rows = [row.fields for row in rest if len(row.fields) == len(codes)]
    for column, code in enumerate(codes):
        if code.isalpha():
            numbers = [number_in(row[column], dialect.decimal) for row in rows]
            if None not in numbers and any(number == number for number in numbers):  # Not all NaN.
                return True
    return False
