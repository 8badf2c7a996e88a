"""Assemble a text table's parsed batches into a dataset, in either orientation."""

from collections import defaultdict, deque
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import groupby, islice, repeat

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
from fkf_dask.data.levels import CategoryLevels
from fkf_dask.data.matrix import Matrix
from fkf_dask.data.names import TEXT, as_names, extend_names
from fkf_dask.formats.text.columns import EMPTY, ID, ISO_DATE, LABEL, TEXTS, Columns, Hints
from fkf_dask.formats.text.dialect import Dialect
from fkf_dask.formats.text.fields import DISCRETE, IDENTIFIER, MISSING
from fkf_dask.formats.text.header import is_number
from fkf_dask.formats.text.labels import RecodedMatrix, Vocabulary
from fkf_dask.formats.text.lines import Batch
from fkf_dask.formats.text.parsing import ParsedBatch, Parser, StrayField
from fkf_dask.formats.text.spellings import TextNeeded, as_labels, may_be_labels
from fkf_dask.storage.digests import digest

BYTES_FOR_A_BYTE = 48  # Parsing's peak memory for each byte of text, with the shortest fields.
_MOST_THREADS = 8
_VALUES_AT_ONCE = 2**20
_SUMMARY_ROW_NAMES = ("total", "totals", "sum", "mean", "average")


class TableAssembler:
    """Parses the batches of a text table on several threads, and joins them into a `Dataset`.

    Call `add_file` for each of the table's files, and then `finish`.
    """

    def __init__(
        self, dialect: Dialect, columns: Columns, reading: Reading, hints: Hints, source: object
    ) -> None:
        self.dialect = dialect
        self.columns = columns
        self.reading = reading
        self.hints = hints
        self.source = source
        self.features_in_rows = reading.options.features_in_rows
        self.builder = TableBuilder(reading)
        self.vocabulary = Vocabulary(reading.options.na_values)
        #: The ids and other fields that are kept as text, by the file's column.
        self.texts: dict[int, np.ndarray] = defaultdict(lambda: np.empty(0, TEXT))
        #: The features that hold labels, and so are stored as codes.
        self.label_features: set[int] = set()
        self.categorical = set(reading.options.categorical)
        #: The features that the file declares to be discrete.
        self.discrete_features = {
            columns.feature(column)
            for column in dialect.columns_of_type(DISCRETE)
            if columns.roles[column] == LABEL
        }
        #: The features that hold a date, each with the error to raise (if any) should it turn out
        #: that the whole feature cannot be read as dates.
        self.date_features: dict[int, InputError | None] = {}
        #: The integers that a float would round, by feature and then by sample.
        self.huge_integers: dict[int, dict[int, int]] = defaultdict(dict)
        #: Batch by batch, the signatures of the spellings in the watched columns.
        self.signatures: list[np.ndarray] = []
        #: The text of the responses and covariates whose numbers may be labels, by feature.
        self.numeral_features: dict[int, pd.Series] = {}
        self.has_respelled_missing = False
        #: The rows of text added so far.
        self.n_rows = 0

    def add_file(self, batches: Iterator[Batch], file: object) -> int:
        """Parse one file's batches, append their rows to the table, and return how many there were.

        `file` names the file in an error.
        """
        parser = Parser(self.dialect, self.columns, self.reading, file)
        rows_before = self.n_rows
        pending: deque[Future[ParsedBatch]] = deque()
        with ThreadPoolExecutor(min(CPU_COUNT, _MOST_THREADS)) as pool:
            for batch in batches:
                pending.append(pool.submit(parser, batch))
                affordable = self.reading.memory // (2 * BYTES_FOR_A_BYTE * len(batch.text) + 1)
                while len(pending) > min(CPU_COUNT, affordable):
                    self._add_batch(pending.popleft().result(), file)
            for future in pending:
                self._add_batch(future.result(), file)
        return self.n_rows - rows_before

    def _add_batch(self, parsed: ParsedBatch, file: object) -> None:
        """Append one parsed batch to the table, encoding its labels and keeping its ids."""
        columns = self.columns
        values = parsed.numbers
        if not len(values):
            return
        if len(columns.numbers) < len(columns.in_matrix):
            values = np.zeros((len(values), len(columns.in_matrix)), order="F")
            values[:, np.searchsorted(columns.in_matrix, columns.numbers)] = parsed.numbers
        for column, fields in parsed.texts.items():
            role = columns.roles[column]
            name = columns.name(column)
            if role in (ID, TEXTS) or column in columns.spelled:
                extend_names(self.texts[column], np.array(fields, TEXT))
            elif role == EMPTY and any(fields):
                row = next(row for row, field in enumerate(fields) if field)
                raise StrayField(file, parsed.lines[row], column, name, fields[row])
            elif role == LABEL:
                feature = columns.feature(column)
                origins = zip(parsed.lines, repeat(column))
                values[:, feature] = self._encode_labels(feature, name, fields, file, origins)
        self.signatures.append(parsed.signatures)
        self.has_respelled_missing |= parsed.has_respelled_missing
        for row, fields in parsed.response_rows.items():
            name = next(parsed.texts[column][row] for column in self.texts)
            if (labels := as_labels(fields, parsed.numbers[row], name)) is not None:
                self.numeral_features[self.n_rows + row] = labels
        for row, fields in parsed.label_rows.items():
            name = next((parsed.texts[column][row] for column in self.texts), "")
            origins = zip(repeat(parsed.lines[row]), columns.numbers)
            values[row] = self._encode_labels(self.n_rows + row, name, fields, file, origins)
        for row, number_column, value in parsed.huge_integers:
            position = columns.feature(columns.numbers[number_column])
            if self.features_in_rows:
                self.huge_integers[self.n_rows + row][position] = value
            else:
                self.huge_integers[position][self.n_rows + row] = value
        if values.size and self.features_in_rows:
            self.builder.place(0, self.n_rows, narrowest(values).T)
        elif values.size:
            self.builder.place(self.n_rows, 0, narrowest(values))
        self.n_rows += len(values)

    def _encode_labels(
        self,
        feature: int,
        name: str,
        fields: list[str],
        file: object,
        origins: Iterator[tuple[int, int]],
    ) -> np.ndarray:
        """Return provisional integer codes for one feature's labels, and note if it holds a date.

        A number among the labels raises `StrayField`, unless the user or the file declared labels.
        `origins` gives each field's line and column, for an error.
        """
        self.label_features.add(feature)
        codes = self.vocabulary.encode(fields)
        if feature in self.discrete_features:
            return codes
        is_categorical = name in self.categorical
        if not is_categorical:
            index = _find_first(fields, self.vocabulary.numeric)
            if index is not None:
                line, column = next(islice(origins, index, None))
                raise StrayField(file, line, int(column), name, fields[index])
        if feature in self.date_features:
            return codes
        index = _find_first(fields, self.vocabulary.dates)
        if index is not None:
            line, column = next(islice(origins, index, None))
            date = fields[index]
            if ISO_DATE.fullmatch(date):  # As text, these are in order already.
                self.date_features[feature] = None
            elif not is_categorical:
                self.date_features[feature] = InputError(
                    f"{file}, line {line}, column {column + 1} ({name!r}): {date!r} is a date, but "
                    "its column holds other text too, or does not show which number is the day. "
                    "Write the dates as 2026-01-31, or name the column in categorical or exclude."
                )
        return codes

    def finish(self, version: str) -> Dataset:
        """Return all the rows added so far as a `Dataset`, with samples in rows.

        `version` is the digest of the table's files and options, which identifies its values
        should they lie on disk. Raises `TextNeeded` if a response's numbers may be labels.
        """
        columns = self.columns
        if not (len(columns.in_matrix) or self.reading.only_response):
            raise InputError(f"{self.source} has no column of values. Check its delimiter.")
        self._find_numeral_features()
        if rules := self._later_rules_used():
            version = digest(version, rules)
        matrix = self._finish_matrix(version)
        levels = self.builder.levels
        header = None
        if columns.names is not None or self.reading.only_response:
            header = as_names(map(columns.name, columns.in_matrix.tolist()))
        ids = {
            columns.name(column): texts
            for column, texts in self.texts.items()
            if columns.roles[column] == ID
        }
        for id_column in ids.values():
            last = str(id_column[-1])
            if last.lower().removeprefix("grand ") in _SUMMARY_ROW_NAMES:
                warn(f"The last row of {self.source}, {last!r}, is used. If it sums up, remove it.")
        if self.features_in_rows:
            return Dataset(
                matrix,
                feature_names=next(iter(ids.values()), None),
                sample_ids=header,
                levels=levels,
                skipped=(*ids, *columns.annotation_names()),
            )
        sample_columns = {
            columns.name(column): _blank_out_missing(texts)
            for column, texts in self.texts.items()
            if columns.name(column)
        }
        sample_columns |= {name: pd.Series(ids[name].astype(object)) for name in ids if name}
        if columns.names is None and not self.reading.only_response:  # They may still be excluded.
            for column in np.flatnonzero(columns.roles == EMPTY).tolist():
                sample_columns[columns.name(column)] = pd.Series(np.full(self.n_rows, np.nan))
        dataset = Dataset(
            matrix, feature_names=header, sample_columns=sample_columns, levels=levels
        )
        if any(ids) and not self.reading.only_response:
            note(f"Taken as ids, not features: {', '.join(map(repr, filter(None, ids)))}.")
        if ids:
            dataset = with_best_ids(dataset, ids)
        return with_identifiers(self._with_declared_ids(dataset), self.reading)

    def _with_declared_ids(self, dataset: Dataset) -> Dataset:
        """Return the dataset with the ids that its row of types declares, if it does.

        Oxford's ID_1 and ID_2 are PLINK's FID and IID. Otherwise the first column holds the ids.
        """
        names = map(self.columns.name, self.dialect.columns_of_type(IDENTIFIER))
        declared = [name for name in names if name in dataset.sample_columns]
        if [name.upper() for name in declared[:2]] == ["ID_1", "ID_2"]:
            columns = {**dataset.sample_columns, "FID": dataset.sample_columns[declared[0]]}
            return replace(dataset, sample_columns=columns).identified_by(declared[1])
        return dataset.identified_by(declared[0]) if declared else dataset

    def _find_numeral_features(self) -> None:
        """Add to `numeral_features` the columns whose text was kept, if they may be labels.

        Raises `TextNeeded` if others may be, whose text was not.
        """
        columns = self.columns
        signatures = np.concatenate(self.signatures).T if self.signatures else np.empty((0, 0))
        self.signatures.clear()
        needed = []
        watched = self._stored_features(list(map(columns.feature, columns.watched)))
        for index, (feature, numbers) in enumerate(watched):
            column = columns.watched[index]
            is_text = self.hints.marks_as_text(column)
            is_exact = feature not in self.huge_integers
            if is_exact and may_be_labels(numbers, signatures[index], is_text):
                needed.append(column)
        if needed:
            raise TextNeeded(needed)
        for feature, numbers in self._stored_features(list(map(columns.feature, columns.spelled))):
            column = int(columns.in_matrix[feature])
            fields = self.texts.pop(column).tolist()
            is_text = self.hints.marks_as_text(column)
            if (labels := as_labels(fields, numbers, columns.name(column), is_text)) is not None:
                self.numeral_features[feature] = labels

    def _later_rules_used(self) -> list[str]:
        """Return the names of the rules that made this table's values differ from release 0.2.0's.

        They go into its version, so that checkpoints of the other tables still resume.
        """
        has_no_header = self.columns.names is None
        first_fields = self.dialect.rows[0].fields
        guessed_first_feature = (
            has_no_header
            and self.features_in_rows
            and self.reading.options.header == "auto"
            and not is_number(first_fields[0])
        )
        is_used = {
            "numerals": self.numeral_features,
            "missing numbers": self.has_respelled_missing or self.vocabulary.has_respelled_missing,
            "declared types": self.dialect.columns_of_type(IDENTIFIER)
            or (self.discrete_features and (self.vocabulary.numeric or self.vocabulary.dates)),
            "trailing delimiters": has_no_header and EMPTY in self.columns.roles,
            "first feature": guessed_first_feature,
        }
        return [rule for rule, used in is_used.items() if used]

    def _finish_matrix(self, version: str) -> Matrix:
        """Return the table's matrix, with final codes for its labels, dates and huge integers.

        What the codes stand for is left in `self.builder.levels`.
        """
        builder = self.builder
        final_codes, labels = self.vocabulary.sorted()
        builder.levels |= dict.fromkeys(self.label_features, labels)
        builder.levels |= dict.fromkeys(self.discrete_features, CategoryLevels(**vars(labels)))
        for feature, stored in self._stored_features(self.date_features):
            codes, used = pd.factorize(stored)
            dates = as_dates([labels.values[final_codes[int(code)]] for code in used])
            if dates is not None:
                builder.place_column(
                    feature, pd.Series(pd.array(dates).take(codes, allow_fill=True))
                )
                self.label_features.remove(feature)
            elif error := self.date_features[feature]:
                raise error
        for feature, stored in self._stored_features(self.huge_integers):
            exact = self.huge_integers[feature]
            values = [exact.get(sample, value) for sample, value in enumerate(stored.tolist())]
            builder.place_column(feature, pd.Series(values, dtype=object))
        for feature, texts in self.numeral_features.items():
            builder.place_column(feature, texts)
        matrix: Matrix
        if len(self.columns.in_matrix):
            matrix = builder.matrix(version)
        else:
            matrix = ArrayMatrix(np.empty((self.n_rows, 0)))
        if self.label_features:
            matrix = RecodedMatrix(matrix, self.label_features, final_codes)
            if matrix.location is None:  # It is in memory, so recode it once and for all.
                matrix = ArrayMatrix(matrix.whole(), True)
        return matrix

    def _stored_features(self, features: Collection[int]) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each of these features, in increasing order, with its values so far as floats.

        Neighbours are read together, as each read of a table on disk opens all its files.
        """
        if not features:
            return
        matrix = self.builder.matrix("")
        n = matrix.shape[0]
        band_width = max(1, _VALUES_AT_ONCE // n)
        for _, neighbours in groupby(sorted(features), lambda feature: feature // band_width):
            band = list(neighbours)
            values = matrix.read(slice(0, n), slice(band[0], band[-1] + 1))
            for feature in band:
                yield feature, values[:, feature - band[0]].astype(float)


def _find_first(fields: list[str], among: set[str]) -> int | None:
    """Return the index of the first field that is in the set `among`, or None."""
    if among.isdisjoint(fields):
        return None
    return next(index for index, field in enumerate(fields) if field in among)


def _blank_out_missing(texts: np.ndarray) -> pd.Series:
    """Return text fields as a Series, with "" in place of NA and other marks of a missing value."""
    column = pd.Series(texts.astype(object), dtype=object)
    return column.mask(column.isin(MISSING), "")
