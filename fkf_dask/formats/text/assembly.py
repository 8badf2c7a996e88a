"""Assemble a text table's parsed batches into a dataset, in either orientation."""

from collections import defaultdict, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice, repeat

import numpy as np
import pandas as pd
from dask.system import CPU_COUNT

from fkf_dask.base.errors import InputError
from fkf_dask.base.messages import note, warn
from fkf_dask.data.arrays import ArrayMatrix
from fkf_dask.data.building import TableBuilder, narrowest
from fkf_dask.data.dataset import Dataset, Reading
from fkf_dask.data.dates import as_dates
from fkf_dask.data.identifiers import with_best_ids, with_identifiers
from fkf_dask.data.names import TEXT, as_names, extend_names
from fkf_dask.formats.text.columns import EMPTY, ID, ISO_DATE, LABEL, TEXTS, Columns
from fkf_dask.formats.text.dialect import Dialect
from fkf_dask.formats.text.fields import MISSING
from fkf_dask.formats.text.labels import Recoded, Vocabulary
from fkf_dask.formats.text.lines import Batch
from fkf_dask.formats.text.parsing import Parsed, Parser, StrayField

BYTES_FOR_A_BYTE = 48  # Parsing's peak, for the shortest fields.


class Assembly:
    def __init__(
        self, dialect: Dialect, columns: Columns, reading: Reading, source: object
    ) -> None:
        self.dialect, self.columns, self.reading, self.source = dialect, columns, reading, source
        self.turned = reading.options.features_in_rows
        self.builder, self.vocabulary = TableBuilder(reading), Vocabulary(reading.options.na_values)
        self.texts: dict[int, np.ndarray] = defaultdict(lambda: np.empty(0, TEXT))
        self.coded: set[int] = set()
        #: The features that hold a date; and the error, should it need one that cannot be read.
        self.dated: dict[int, InputError | None] = {}
        self.huge: dict[int, dict[int, int]] = defaultdict(dict)
        self.done = 0

    def add(self, batches: Iterator[Batch], place: object) -> int:
        """Parse one file's rows, and return their number."""
        parser, before = Parser(self.dialect, self.columns, self.reading, place), self.done
        ahead: deque[Future[Parsed]] = deque()
        with ThreadPoolExecutor(min(CPU_COUNT, 8)) as pool:
            for batch in batches:
                ahead.append(pool.submit(parser, batch))
                affordable = self.reading.memory // (2 * BYTES_FOR_A_BYTE * len(batch.text) + 1)
                while len(ahead) > min(CPU_COUNT, affordable):
                    self._add(ahead.popleft().result(), place)
            for future in ahead:
                self._add(future.result(), place)
        return self.done - before

    def _add(self, parsed: Parsed, place: object) -> None:
        columns, values = self.columns, parsed.numbers
        if not len(values):
            return
        if len(columns.numbers) < len(columns.in_matrix):
            values = np.zeros((len(values), len(columns.in_matrix)), order="F")
            values[:, np.searchsorted(columns.in_matrix, columns.numbers)] = parsed.numbers
        for column, fields in parsed.texts.items():
            role, name = columns.roles[column], columns.name(column)
            if role in (ID, TEXTS):
                extend_names(self.texts[column], np.array(fields, TEXT))
            elif role == EMPTY and any(fields):
                odd = next(at for at, field in enumerate(fields) if field)
                raise StrayField(place, parsed.lines[odd], column, name, fields[odd])
            elif role == LABEL:
                position = int(np.searchsorted(columns.in_matrix, column))
                spots = zip(parsed.lines, repeat(column))
                values[:, position] = self._code(position, name, fields, place, spots)
        for row, fields in parsed.label_rows.items():
            name = next((parsed.texts[column][row] for column in self.texts), "")
            spots = zip(repeat(parsed.lines[row]), columns.numbers)
            values[row] = self._code(self.done + row, name, fields, place, spots)
        for row, at, value in parsed.huge:
            cell = (self.done + row, int(np.searchsorted(columns.in_matrix, columns.numbers[at])))
            sample, feature = cell[::-1] if self.turned else cell
            self.huge[feature][sample] = value
        if values.size and self.turned:
            self.builder.place(0, self.done, narrowest(values).T)
        elif values.size:
            self.builder.place(self.done, 0, narrowest(values))
        self.done += len(values)

    def _code(
        self,
        feature: int,
        name: str,
        fields: list[str],
        place: object,
        spots: Iterator[tuple[int, int]],
    ) -> np.ndarray:
        """The labels' codes. `spots` are their lines and columns, for an error."""
        self.coded.add(feature)
        codes, declared = self.vocabulary.code(fields), name in self.reading.options.categorical
        if not declared and (at := _first(fields, self.vocabulary.numeric)) is not None:
            line, column = next(islice(spots, at, None))
            raise StrayField(place, line, int(column), name, fields[at])
        if feature not in self.dated and (at := _first(fields, self.vocabulary.dates)) is not None:
            line, column = next(islice(spots, at, None))
            error = InputError(
                f"{place}, line {line}, column {column + 1} ({name!r}): {fields[at]!r} is a date, "
                "but its column holds other text too, or does not show which number is the day. "
                "Write the dates as 2026-01-31, or name the column in categorical or exclude."
            )
            if ISO_DATE.fullmatch(fields[at]):  # As text, these are in order already.
                self.dated[feature] = None
            elif not declared:
                self.dated[feature] = error
        return codes

    def dataset(self, version: str) -> Dataset:
        if not (len(self.columns.in_matrix) or self.reading.only_response):
            raise InputError(f"{self.source} has no column of values. Check its delimiter.")
        builder, (places, words) = self.builder, self.vocabulary.sorted()
        builder.levels |= dict.fromkeys(self.coded, words)
        for feature, error in sorted(self.dated.items()):
            codes, used = pd.factorize(self._column(feature))
            dates = as_dates([words.values[places[int(code)]] for code in used])
            if dates is not None:
                builder.place_column(
                    feature, pd.Series(pd.array(dates).take(codes, allow_fill=True))
                )
                self.coded.remove(feature)
            elif error is not None:
                raise error
        for feature, exact in self.huge.items():
            values = [
                exact.get(at, value) for at, value in enumerate(self._column(feature).tolist())
            ]
            builder.place_column(feature, pd.Series(values, dtype=object))
        empty = not len(self.columns.in_matrix)
        matrix = ArrayMatrix(np.empty((self.done, 0))) if empty else builder.matrix(version)
        if self.coded:
            matrix = Recoded(matrix, self.coded, places)
            if matrix.location is None:
                matrix = ArrayMatrix(matrix.whole(), True)
        columns, header = self.columns, None
        if columns.names is not None or self.reading.only_response:
            header = as_names(map(columns.name, columns.in_matrix.tolist()))
        texts = self.texts
        ids = {columns.name(at): texts[at] for at in texts if columns.roles[at] == ID}
        for last in (str(column[-1]) for column in ids.values()):
            if last.lower().removeprefix("grand ") in ("total", "totals", "sum", "mean", "average"):
                warn(f"The last row of {self.source}, {last!r}, is used. If it sums up, remove it.")
        if self.turned:
            return Dataset(
                matrix,
                feature_names=next(iter(ids.values()), None),
                sample_ids=header,
                levels=builder.levels,
                skipped=(*ids, *columns.set_aside()),
            )
        described = {columns.name(at): _with_blanks(texts[at]) for at in texts if columns.name(at)}
        described |= {name: pd.Series(ids[name].astype(object)) for name in ids if name}
        dataset = Dataset(
            matrix, feature_names=header, sample_columns=described, levels=builder.levels
        )
        if any(ids) and not self.reading.only_response:
            note(f"Taken as ids, not features: {', '.join(map(repr, filter(None, ids)))}.")
        return with_identifiers(with_best_ids(dataset, ids) if ids else dataset, self.reading)

    def _column(self, feature: int) -> np.ndarray:
        return self.builder.matrix("").columns(np.array([feature]))[:, 0].astype(float)


def _first(fields: list[str], among: set[str]) -> int | None:
    if among.isdisjoint(fields):
        return None
    return next(at for at, field in enumerate(fields) if field in among)


def _with_blanks(texts: np.ndarray) -> pd.Series:
    column = pd.Series(texts.astype(object), dtype=object)
    return column.mask(column.isin(MISSING), "")
