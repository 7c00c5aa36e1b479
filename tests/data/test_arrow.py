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
