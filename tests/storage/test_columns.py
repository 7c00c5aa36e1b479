"""A file holds the columns that were used or asked for, and no others."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import panel_trop as pt
from panel_trop.data.named_columns import with_columns
from tests.storage.cases import fit, frame

READINGS = [
    {},
    {"aggregate": "mean", "row_weights": "w", "effect_weights": "w"},
    {"aggregate": "sum", "absent": "zero", "strict": False},
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def columns(path):
    return set(pt.load(path)._fit.panel.source.frame)


def test_no_trace_of_an_unused_column_is_written(path):
    data = frame().assign(start=lambda d: d["time"].where(d["treated"] == 1), log=1, C=2, T=3)
    data["start"] = data.groupby("unit")["start"].transform("min")
    formula = "log(y) ~ adopted(start) + C(region):x | unit + time"
    fit(formula=formula, data=data, cluster="pair").save(path)
    assert columns(path) == {"unit", "time", "y", "start", "region", "x", "pair"}
    assert not any(word in path.read_bytes() for word in (b"patient", b"confidential", b"cost"))
    with pytest.raises(pt.PanelError, match=r"no column 'patient'.*keep=\['patient'\]"):
        pt.load(path).effects("patient")


def test_no_persons_outcome_is_written_unless_it_is_kept(path):
    data = frame(people=True)
    result, rows = fit(data=data, aggregate="mean"), data[data.duplicated(["unit", "time"])]
    one = rows["y"].to_numpy(">f8")[:1].tobytes()
    result.save(path)
    assert one not in path.read_bytes()
    result.save(path, keep="y")
    assert one in path.read_bytes()


@pytest.mark.parametrize("options", READINGS, ids=str)
def test_kept_columns_answer_as_they_did(options, path):
    data = frame("ragged", people=bool(options))
    data.loc[data["unit"] == "u01", "region"] = None
    data["cost"] = data["cost"].where(np.arange(len(data)) % 7 > 0).astype("Float64")
    result = fit(data=data.set_index("size"), **options)
    result.save(path, keep=iter(["REGION", "cost", "size"]))
    pt.load(path).save(path)  # which keeps them
    loaded = pt.load(path)
    for by in ("region", "size"):
        pd.testing.assert_frame_equal(loaded.effects(by), result.effects(by), check_exact=True)
    weights = ("weights", options.get("row_weights", "size"))
    for read in (
        lambda panel: panel.numbers("cost"),
        lambda panel: with_columns(panel, [weights]).array(weights),
        lambda panel: panel.source.total(panel.source.column("cost").to_numpy(float, na_value=0)),
    ):
        np.testing.assert_array_equal(read(loaded._fit.panel), read(result._fit.panel))
    if options:
        with pytest.raises(pt.PanelError, match="one value in each"):
            loaded.effects("cost")


def test_bad_names_are_refused_before_anything_is_written(path):
    result = fit(data=frame().assign(lists=lambda d: [[k] for k in range(len(d))]))
    with pytest.raises(pt.FormulaError, match=r"no column 'regoin'\. Did you mean 'region'"):
        result.save(path, keep=["regoin"])
    with pytest.raises(pt.PanelError, match="'lists' cannot be saved"):
        result.save(path, keep="lists")
    with pytest.raises(pt.PanelError, match="keep must be"):
        result.save(path, keep=True)
    assert not path.exists()


def test_rows_that_were_filtered_out_leave_no_category(path):
    data = frame()
    for name in ("unit", "region"):
        kinds = [*data[name].unique(), "withdrawn"]
        data[name] = pd.Categorical(data[name], kinds)
    result = fit(data=data)
    result.save(path, keep="region")
    assert b"withdrawn" not in path.read_bytes()
    for by in ("unit", "region"):
        pd.testing.assert_frame_equal(pt.load(path).effects(by), result.effects(by))


def as_enum(data, kinds):
    return pl.DataFrame(data.to_dict("list"), schema_overrides={k: pl.Enum(v) for k, v in kinds})


def as_ordered(data, kinds):
    return data.astype({name: pd.CategoricalDtype(own, ordered=True) for name, own in kinds})


def as_dictionary(data, kinds):
    return pa.Table.from_pandas(as_ordered(data, kinds))


def as_backed(data, kinds):
    return as_dictionary(data, kinds).to_pandas(types_mapper=pd.ArrowDtype)


def as_duckdb(data, kinds):
    return duckdb.from_df(as_ordered(data, kinds))


@pytest.mark.parametrize("convert", [as_enum, as_ordered, as_dictionary, as_backed, as_duckdb])
def test_nor_one_of_an_ordered_type_whose_order_stays(convert, path):
    data = frame()
    data["time"] = data["time"].rank(method="dense").map(lambda k: "zyxwvutsrqponm"[int(k)] * 3)
    names = ["unit", "region", "time"]
    kinds = [(name, sorted(set(data[name]), reverse=True)) for name in names]
    for _, own in kinds:
        own.insert(-1, "withdrawn")  # a period that no unit has, which event time still counts
    result = fit(data=convert(data, kinds), within="region")
    result.save(path)
    assert b"withdrawn" not in path.read_bytes()
    for by in ("unit", "region", "period", "event_time"):
        ours, its = (one.effects(by) for one in (pt.load(path), result))
        assert ours.index.tolist() == its.index.tolist()
        np.testing.assert_array_equal(ours, its)
