"""Polars frames, DuckDB relations and other Arrow streams, as inputs and in the selector."""

import datetime

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import fkf_dask as fkf
from fkf_dask.base.options import Settings
from fkf_dask.execution.runtime import reading_for
from fkf_dask.formats.opening import open_dataset
from tests.support import problem
from tests.warned import MISSING_VALUES, allows

X, Y = problem(120, 8)
ORDERED = pl.Enum(["low", "middle", "high"])
FRAME = pl.DataFrame(
    {
        "noise": X[:, 0],
        "^.*$": X[:, 3].astype(np.float32),
        "huge": [None, *(2**60 + Y[1:].argsort().argsort()).tolist()],
        "word": np.where(Y > 0, "yes", "no"),
        "level": pl.Series(np.array(ORDERED.categories)[np.digitize(Y, [-1, 1])], dtype=ORDERED),
        "day": [datetime.date(2020, 1, 1) + datetime.timedelta(int(9 * y)) for y in Y],
        "y": Y,
    }
)


class OnlyAStream:
    def __init__(self, table):
        self._reader = table.to_reader(7)

    def __arrow_c_stream__(self, requested_schema=None):
        return self._reader.__arrow_c_stream__(requested_schema)


FORMS = {
    "polars": lambda frame: frame,
    "lazy": lambda frame: frame.lazy(),
    "arrow": lambda frame: frame.to_arrow(),
    "duckdb": lambda frame: duckdb.connect().from_arrow(frame.to_arrow()),
    "stream": lambda frame: OnlyAStream(frame.to_arrow()),
}


@allows(MISSING_VALUES)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_scores_as_its_numbers_do(form):
    ranks = np.r_[np.nan, Y[1:].argsort().argsort()]
    levels = np.digitize(Y, [-1, 1])
    if form == "duckdb":  # It takes an Arrow dictionary for text, which goes by its spelling.
        levels = (levels + 1) % 3
    numbers = np.c_[X[:, 0], X[:, 3].astype(np.float32), ranks, Y > 0, levels, (9 * Y).astype(int)]
    result = fkf.screen(FORMS[form](FRAME), "y")
    np.testing.assert_array_equal(result.scores, fkf.screen(numbers, Y).scores)
    assert result.feature_names.tolist() == FRAME.columns[:-1]


@pytest.mark.parametrize("form", FORMS)
def test_a_table_beyond_the_budget_goes_to_disk(form):
    values, y = problem(2000, 300, dtype=np.float32)
    frame = pl.DataFrame(values)
    with reading_for(Settings.of(memory="16MiB")) as reading:
        matrix = open_dataset(FORMS[form](frame), reading).matrix
        assert not matrix.is_in_memory
        np.testing.assert_array_equal(matrix.whole(), values)
    result = fkf.screen(FORMS[form](frame), y, 2, memory="16MiB")
    assert set(result.selected) == {3, 5}
    assert (result.top_values is not None) == (form in ("polars", "arrow"))


@pytest.mark.long
def test_a_checkpoint_knows_a_query_by_its_values(tmp_path):
    values, y = problem(2000, 300, dtype=np.float32)
    options = {"checkpoint": tmp_path, "memory": "16MiB"}
    query = pl.LazyFrame(values)
    runs = [
        fkf.screen(each, y, **options).run
        for each in (query, query, query.with_columns(-pl.col("column_7")))
    ]
    assert [run["blocks_reused"] > 0 for run in runs] == [False, True, False]


def test_a_query_is_run_once():
    rows = []
    counted = pl.col("noise").map_batches(
        lambda batch: rows.append(len(batch)) or batch, pl.Float64, is_elementwise=True
    )
    fkf.screen(FRAME.lazy().select(counted, "word", "y"), "y")
    assert sum(rows) == len(FRAME)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda: FRAME.lazy().select("absent"), "could not be read as a table.*absent"),
        (lambda: FRAME.lazy().with_columns(pl.col("word").cast(int)), "could not be read"),
        (lambda: duckdb.sql("select error('broken') as y from range(9)"), "could not.*broken"),
        (lambda: FRAME.lazy().head(0), "no rows|no samples|0 rows"),
    ],
)
def test_a_query_that_fails_gets_a_clear_error(query, message):
    with pytest.raises(fkf.InputError, match=f"(?s){message}"):
        fkf.screen(query(), "y")


@pytest.mark.parametrize("form", ["lazy", "duckdb"])
@pytest.mark.parametrize("function", [fkf.screen, fkf.screen_many])
def test_a_query_is_no_response(form, function):
    with pytest.raises(fkf.InputError, match="is a query, whose rows may come in any order"):
        function(X, FORMS[form](FRAME.select("y")))


def test_python_objects_are_never_scored_by_their_addresses():
    frame = FRAME.select("y", pl.Series("boxed", X[:, 3].tolist(), dtype=pl.Object))
    assert fkf.screen(frame, "y").scores == fkf.screen(X[:, [3]], Y).scores
    with pytest.raises(fkf.InputError, match="Python objects: 'boxed'"):
        fkf.screen(frame.lazy(), "y")


def test_times_of_day_keep_their_nanoseconds():
    times = pl.Series(Y.argsort().argsort() // 2).cast(pl.Time)
    expected = fkf.screen(Y.argsort().argsort()[:, None] // 2, Y).scores
    assert fkf.screen(pl.LazyFrame({"at": times}), Y).scores == expected


def test_a_connection_is_no_table():
    with pytest.raises(fkf.InputError, match="X is a DuckDBPyConnection"):
        fkf.screen(duckdb.connect(), Y)


@allows(MISSING_VALUES)
@pytest.mark.parametrize("form", ["polars", "lazy", "arrow", "pandas"])
def test_the_selector_keeps_names_and_dtypes(form):
    frame = FRAME.drop("y") if form != "pandas" else FRAME.select("noise", "word", pl.nth(1))
    table = frame.to_pandas() if form == "pandas" else FORMS[form](frame)
    selector = fkf.FusedKolmogorovFilter(frame.width - 1).set_output(transform="polars")
    assert selector.fit_transform(table, FRAME["y"]).equals(frame[:, 1:])
    assert selector.transform(table).schema == frame[:, 1:].schema


def test_by_default_the_selector_gives_an_array_or_leaves_a_query_lazy():
    frame = pl.DataFrame(X).with_columns(y=Y)
    selector = fkf.FusedKolmogorovFilter(2).fit(frame.lazy(), "y")
    np.testing.assert_array_equal(selector.transform(frame), X[:, [3, 5]])
    assert selector.transform(frame.drop("y").lazy()).collect().equals(frame[:, [3, 5]])
    assert selector.transform(FORMS["duckdb"](frame)).columns == ["column_3", "column_5"]
    with pytest.raises(ValueError, match="feature names"):
        selector.transform(frame[:, ::-1])
    with pytest.raises(fkf.InputError, match="more than once"):
        selector.fit(pa.table(frame).to_reader(), "y")


def test_a_selector_that_keeps_nothing_keeps_the_rows():
    frame = pl.DataFrame(X[:, :2])
    with pytest.warns(fkf.ScreeningWarning):
        selector = fkf.FusedKolmogorovFilter(fdr=1e-6, permutations=20).fit(frame, Y)
    assert selector.transform(frame).shape == selector.transform(frame.lazy()).shape == (120, 0)
