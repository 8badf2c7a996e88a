"""Read a delimited table, in either orientation, in one pass and in bounded memory."""

from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
from dask.system import CPU_COUNT

from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.building import (
    TableBuilder,
    is_id_name,
    is_numbering,
    narrowest,
    with_identifiers,
)
from fkf_dask.data.dataset import TEXT, Dataset, Reading, as_names
from fkf_dask.errors import InputError, size_text
from fkf_dask.formats.source import Source
from fkf_dask.formats.text import geo
from fkf_dask.formats.text.columns import EMPTY, ID, ISO_DATE, LABEL, NUMBER, Columns, assign_roles
from fkf_dask.formats.text.dialect import Dialect, check_not_grouped, detect
from fkf_dask.formats.text.fields import COMMA_NUMBER
from fkf_dask.formats.text.labels import Recoded, Vocabulary
from fkf_dask.formats.text.lines import Batch, batches_of, read_pieces
from fkf_dask.formats.text.parsing import Parsed, Parser, StrayField
from fkf_dask.messages import note, progress, warn
from fkf_dask.storage.locations import Location, digest

_BYTES_FOR_A_BYTE = 48  # Parsing's peak, for the shortest fields.
_BYTES_FOR_A_COLUMN = 800
_BATCH_BYTES = 2**21
_ENOUGH = ((200, 0), (12, 2**17), (3, 2**22))  # Rows and bytes.
Pieces = Callable[[], Generator[bytes, None, None]]


def read(source: Source, reading: Reading) -> Dataset:
    location = source.location
    size = int(np.clip(reading.memory // (4 * _BYTES_FOR_A_BYTE), 2**17, _BATCH_BYTES))
    stored = next(iter(location.listing().values()))[0]
    total = int(stored) if stored.isdecimal() else 0
    with progress("Reading", total, "bytes", reading.progress and total > 2**24) as advance:
        encoding = reading.options.encoding
        return read_table(lambda: read_pieces(location, encoding, size, advance), location, reading)


def read_table(pieces: Pieces, location: Location, reading: Reading) -> Dataset:
    """Types come from the first rows. Where those showed nothing, the reading may start again."""
    version = digest(location.version(), reading.options, reading.response)
    labels: dict[int, StrayField] = {}
    while True:
        with closing(pieces()) as stream:
            table = _Table(batches_of(stream, location), location, reading, set(labels))
            try:
                return table.read(version)
            except StrayField as stray:
                if table.dialect.decimal is None and COMMA_NUMBER.fullmatch(stray.text):
                    check_not_grouped([(stray.line, stray.text)], location)
                    reading = replace(reading, options=replace(reading.options, decimal=","))
                elif stray.column in labels:  # It has numbers too, so the word was the stray.
                    raise labels[stray.column] from None
                elif (
                    table.columns.unseen[stray.column]
                    and table.columns.roles[stray.column] == NUMBER
                    and not table.turned
                ):
                    labels[stray.column] = stray
                else:
                    raise


class _Table:
    def __init__(
        self, batches: Iterator[Batch], source: Location, reading: Reading, labels: set[int]
    ) -> None:
        self.source, self.notes = source, bytearray()
        first = next(batches, Batch(b"", 1))
        batches = chain([first], batches)
        if is_geo := geo.is_series_matrix(first):
            batches = geo.table_of(batches, self.notes, source)
            options = replace(reading.options, features_in_rows=True, delimiter="\t", header="yes")
            reading = replace(reading, options=options)
        head, batches = _head(batches)
        if is_geo and head.text.strip().count(b"\n") < 1:
            raise geo.no_table(source)
        self.reading, self.turned = reading, reading.options.features_in_rows
        self.dialect: Dialect = detect(head, reading.options, source)
        _check_budget(self.dialect.width, reading.memory, source)
        self.columns: Columns = assign_roles(self.dialect, reading, labels)
        start = self.dialect.rows[0].line
        self.dialect.rows[1:] = []
        body = Batch(head.text.split(b"\n", start - head.line)[-1], start)
        self.batches = chain([body], batches)
        self.builder, self.vocabulary = TableBuilder(reading), Vocabulary(reading.options.na_values)
        self.ids: dict[int, list[np.ndarray]] = defaultdict(list)
        self.coded: set[int] = set()
        self.huge: dict[int, dict[int, int]] = defaultdict(dict)
        self.done = 0

    def read(self, version: str) -> Dataset:
        parser = Parser(self.dialect, self.columns, self.reading, self.source)
        ahead: deque[Future[Parsed]] = deque()
        with ThreadPoolExecutor(min(CPU_COUNT, 8)) as pool:
            for batch in self.batches:
                ahead.append(pool.submit(parser, batch))
                affordable = self.reading.memory // (2 * _BYTES_FOR_A_BYTE * len(batch.text) + 1)
                while len(ahead) > min(CPU_COUNT, affordable):
                    self._add(ahead.popleft().result())
            for future in ahead:
                self._add(future.result())
        return self._dataset(version)

    def _add(self, parsed: Parsed) -> None:
        columns, values = self.columns, parsed.numbers
        if not len(values):
            return
        if len(columns.numbers) < len(columns.in_matrix):
            values = np.zeros((len(values), len(columns.in_matrix)), order="F")
            values[:, np.searchsorted(columns.in_matrix, columns.numbers)] = parsed.numbers
        for column, fields in parsed.texts.items():
            role, name, odd = columns.roles[column], columns.name(column), None
            if role == ID:
                self.ids[column].append(np.array(fields, TEXT))
            elif role == EMPTY:
                odd = next((at for at, field in enumerate(fields) if field), None)
            elif role == LABEL:
                position = int(np.searchsorted(columns.in_matrix, column))
                values[:, position], odd = self._code(position, name, fields)
            if odd is not None:
                raise StrayField(self.source, parsed.lines[odd], column, name, fields[odd])
        for row, fields in parsed.label_rows.items():
            name = next((parsed.texts[column][row] for column in self.ids), "")
            values[row], odd = self._code(self.done + row, name, fields)
            if odd is not None:
                column = int(columns.numbers[odd])
                raise StrayField(self.source, parsed.lines[row], column, name, fields[odd])
        for row, at, value in parsed.huge:
            place = (self.done + row, int(np.searchsorted(columns.in_matrix, columns.numbers[at])))
            sample, feature = place[::-1] if self.turned else place
            self.huge[feature][sample] = value
        if values.size and self.turned:
            self.builder.place(0, self.done, narrowest(values).T)
        elif values.size:
            self.builder.place(self.done, 0, narrowest(values))
        self.done += len(values)

    def _code(self, feature: int, name: str, fields: list[str]) -> tuple[np.ndarray, int | None]:
        """The labels' codes, and where the first number among them is, unless that is allowed."""
        self.coded.add(feature)
        codes = self.vocabulary.code(fields)
        declared = name in self.reading.options.categorical
        return codes, None if declared else self.vocabulary.first_numeric(fields)

    def _dataset(self, version: str) -> Dataset:
        if not len(self.columns.in_matrix):
            raise InputError(f"{self.source} has no column of values. Check its delimiter.")
        builder, (places, words) = self.builder, self.vocabulary.sorted()
        builder.levels |= dict.fromkeys(self.coded, words)
        has_dates = any(map(ISO_DATE.fullmatch, words.values))
        for feature in sorted(self.coded) if has_dates else []:
            labels = words.decode(
                np.r_[places, np.nan][np.nan_to_num(self._column(feature), nan=-1).astype(int)]
            )
            if labels.dropna().map(ISO_DATE.fullmatch).notna().all():
                dates = pd.to_datetime(labels, format="ISO8601", errors="coerce")
                if dates.count() == labels.count():
                    builder.place_column(feature, dates)
                    self.coded.remove(feature)
        for feature, exact in self.huge.items():
            values = [
                exact.get(at, value) for at, value in enumerate(self._column(feature).tolist())
            ]
            builder.place_column(feature, pd.Series(values, dtype=object))
        matrix = builder.matrix(version)
        if self.coded:
            matrix = Recoded(matrix, self.coded, places)
            if matrix.location is None:
                matrix = ArrayMatrix(matrix.whole(), True)
        names = self.columns.names
        header = None if names is None else as_names(names)[self.columns.in_matrix]
        ids = {self.columns.name(at): np.concatenate(parts) for at, parts in self.ids.items()}
        for last in (str(column[-1]) for column in ids.values()):
            if last.lower().removeprefix("grand ") in ("total", "totals", "sum", "mean", "average"):
                warn(f"The last row of {self.source}, {last!r}, is used. If it sums up, remove it.")
        if self.turned:
            notes = geo.sample_columns(bytes(self.notes), matrix.shape[0])
            features = next(iter(ids.values()), None)
            return Dataset(
                matrix,
                feature_names=features,
                sample_ids=header,
                sample_columns=notes,
                levels=builder.levels,
            )
        return self._with_ids(Dataset(matrix, feature_names=header, levels=builder.levels), ids)

    def _column(self, feature: int) -> np.ndarray:
        return self.builder.matrix("").columns(np.array([feature]))[:, 0].astype(float)

    def _with_ids(self, dataset: Dataset, ids: dict[str, np.ndarray]) -> Dataset:
        if ids:
            best = min(
                ids, key=lambda name: (is_numbering(name, ids[name]), not is_id_name(name or "id"))
            )
            named = {name: pd.Series(ids[name].astype(object)) for name in ids if name}
            dataset = replace(
                dataset,
                sample_ids=ids[best],
                numbered=is_numbering(best, ids[best]),
                sample_columns=named,
            )
            if named and not self.reading.only_response:
                note(f"Taken as ids, not features: {', '.join(map(repr, named))}.")
        return with_identifiers(dataset, self.reading)


def _check_budget(width: int, memory: int, source: Location) -> None:
    """A line is parsed whole. Ordinary widths fit in the allowance for libraries."""
    if (needed := width * _BYTES_FOR_A_COLUMN) > max(memory, 2**27):
        raise InputError(
            f"Lines of {width:,} fields, as in {source}, need {size_text(needed)}. "
            "Raise memory (--memory) to that or more."
        )


def _head(batches: Iterator[Batch]) -> tuple[Batch, Iterator[Batch]]:
    """Enough lines to judge the table by (many, or a few if they are long), and all the rest."""
    taken: list[bytes] = []
    first = rows = size = 0
    for text, line in batches:
        first, start, quotes = first or line, 0, 0
        while start < len(text):
            taken.append(row := text[start : text.index(b"\n", start) + 1])
            start, line, quotes = start + len(row), line + 1, quotes + row.count(b'"')
            if len(row) > 1 and not row.startswith(b"#"):
                rows, size = rows + 1, size + len(row)
            enough = any(rows >= least and size >= most for least, most in _ENOUGH)
            if enough and (quotes % 2 == 0 or start == len(text)):
                rest = [Batch(text[start:], line)] if start < len(text) else []
                return Batch(b"".join(taken), first), chain(rest, batches)
    return Batch(b"".join(taken), first or 1), batches
