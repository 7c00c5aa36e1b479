import datetime as dt

import duckdb
import narwhals as nw
import pandas as pd
import pyarrow as pa
import pytest

import panel_trop as pt
from panel_trop.data.tables.frames import to_pandas
from tests.helpers import FORMULA, generate

DATA = generate().query("unit != 'u05'")


def att(data, formula=FORMULA):
    return pt.did(formula, data, cov_type="none").att


@pytest.mark.parametrize("index", [None, "time", ["unit", "time"]])
def test_a_table_that_pandas_wrote(index):
    frame = (DATA if index is None else DATA.set_index(index)).assign(spare=1)
    for given in (frame, frame.rename(columns={"spare": "1"})):
        table = pa.Table.from_pandas(given)
        for data in (table, table.to_batches()[0], table.to_reader(), nw.from_native(table)):
            assert att(data) == att(DATA)


def test_its_index_stands_for_the_bar():
    assert att(pa.Table.from_pandas(DATA.set_index(["unit", "time"])), "y ~ treated") == att(DATA)


def test_a_column_that_pandas_cannot_hold_is_no_obstacle():
    size, table = len(DATA), pa.Table.from_pandas(DATA)
    union = pa.UnionArray.from_sparse(pa.array([0] * size, pa.int8()), [pa.array(range(size))])
    far = pa.array([2**30] * size, pa.date32())
    assert att(table.append_column("union", union).append_column("far", far)) == att(DATA)


def test_long_codes_are_not_rounded_beside_a_null():
    column = to_pandas(pa.table({"a": [2**60 + 1, None]}))["a"]
    assert column.dtype == pd.Int64Dtype() and column[0] == 2**60 + 1


def test_dates_stay_dates():
    day = dt.date(2020, 1, 1)
    query = duckdb.sql("SELECT unnest([DATE '2020-01-01', NULL]) AS a")
    for table in (pa.table({"a": [day, None]}), query):
        column = to_pandas(table)["a"]
        assert type(column[0]) is dt.date and column[0] == day and pd.isna(column[1])


def replaced(table, name, column):
    return table.set_column(table.column_names.index(name), name, column)


@pytest.mark.parametrize("index", [None, ["unit", "time"]])
def test_the_zone_is_the_tables_own_and_not_the_one_that_pandas_noted(index):
    days = pd.date_range("2022-06-01", periods=10, tz="Australia/Perth")[DATA["time"] - 2000]
    frame = DATA.assign(time=days.tz_convert("UTC"))
    table = pa.Table.from_pandas(frame.set_index(index) if index else frame)
    local = table["time"].cast(pa.timestamp(days.unit, "Australia/Perth"))
    rule = "y ~ I((unit < 'u02') & (time.dt.day > 7)) | unit + time"
    assert att(replaced(table, "time", local), rule) == att(DATA)


@pytest.mark.parametrize("noted", ["Int32", "boolean", "string", "category"])
def test_so_is_the_type(noted):
    table = pa.Table.from_pandas(DATA.assign(y=DATA["treated"].astype(noted)))
    assert att(replaced(table, "y", pa.array(DATA["y"]))) == att(DATA)


def test_a_range_index_that_pandas_only_noted_comes_back():
    wide = DATA.pivot(index="time", columns="unit", values="y")
    table = pa.Table.from_pandas(wide.set_axis(pd.RangeIndex(2000, 2010, name="time")))
    panel = pt.Panel.from_wide(table, treated={"u00": 2007, "u01": 2007})
    assert pt.did(panel, cov_type="none").att == pytest.approx(att(DATA))


def test_periods_that_pandas_wrote_stay_periods():
    years = pd.period_range("2000", periods=10, freq="Y")
    table = pa.Table.from_pandas(DATA.assign(time=years[DATA["time"] - 2000]))
    assert pt.Panel.from_formula(FORMULA, table).periods.equals(years)


@pytest.mark.parametrize("kind", ["DATE", "TIMESTAMP", "TIMESTAMPTZ", "TIMESTAMP_NS"])
def test_duckdbs_endless_times_are_no_obstacle(kind):
    rows = duckdb.from_df(DATA).project(f"*, 'infinity'::{kind} AS a, '-infinity'::{kind} AS b")
    assert att(rows) == att(DATA)


def test_and_compare_as_they_do_there():
    start = "CASE WHEN unit < 'u02' THEN DATE '2007-01-01' ELSE DATE 'infinity' END AS start"
    rows = duckdb.from_df(DATA).project(f"unit, y, make_date(time, 1, 1) AS day, {start}")
    assert att(rows, "y ~ I(day >= start) | unit + day") == att(DATA)


NAMES = DATA["unit"].tolist()
UNITS = {
    "dictionary": lambda: pa.array(NAMES).dictionary_encode(),
    "view": lambda: pa.array(NAMES, pa.string_view()),
    "uuid": lambda: pa.array([name.encode().ljust(16) for name in NAMES], pa.uuid()),
    "json": lambda: pa.array([f'"{name}"' for name in NAMES], pa.json_()),
}


@pytest.mark.skipif(not hasattr(pa, "json_"), reason="this pyarrow lacks these types")
@pytest.mark.parametrize("kind", UNITS)
def test_a_frame_backed_by_arrow_is_read_as_the_table_is(kind):
    units = UNITS[kind]()
    frame = DATA.assign(unit=pd.arrays.ArrowExtensionArray(units))
    table = replaced(pa.Table.from_pandas(DATA), "unit", units)
    ours, its = (pt.did(FORMULA, data, cov_type="none") for data in (frame, table))
    assert ours.att == pytest.approx(att(DATA))
    assert ours.effects("unit").index.tolist() == its.effects("unit").index.tolist()


def test_an_unread_column_of_lists_is_no_obstacle_beside_an_empty_row():
    lists = pd.arrays.ArrowExtensionArray(pa.array([[1]] * len(DATA) + [None]))
    frame = DATA.reindex([*DATA.index, -1]).assign(lists=lists)
    assert att(frame) == pytest.approx(att(DATA))


def test_an_ordered_dictionary_gives_the_order_of_the_periods():
    stages = list("qwertyuiop")
    codes = pa.array(DATA["time"] - 2000, pa.int8())
    times = pa.DictionaryArray.from_arrays(codes, stages, ordered=True)
    frame = DATA.assign(time=pd.arrays.ArrowExtensionArray(times))
    assert pt.Panel.from_formula(FORMULA, frame).periods.tolist() == stages
