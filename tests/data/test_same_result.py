"""Frames that must give the clean frame's result."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, POINT, WITH_X, generate, wide

CLEAN = generate(t=14, starts=(9, 11))
STEP = CLEAN["time"] - 2000
MONTHS = pd.date_range("2018-09-01", periods=14, freq="MS")
DAYS = pd.date_range("2019-01-05", periods=14)
QUARTERS = pd.period_range("2018Q3", periods=14, freq="Q")


def numbers(result):
    return result.tidy().iloc[:, :2].to_numpy()


def fit(data, formula=WITH_X):
    before = data.copy(deep=True)
    result = numbers(pt.trop(formula, data, reps=12, **FIXED))
    assert data.equals(before)
    return result


@pytest.fixture(scope="module")
def expected():
    return fit(CLEAN)


FRAMES = {
    "shuffled": lambda d: d.sample(frac=1, random_state=1),
    "duplicated index": lambda d: d.set_axis([7] * len(d)),
    "index levels": lambda d: d.set_index(["time", "unit"]),
    "one index level": lambda d: d.set_index("unit"),
    "both index and column": lambda d: d.set_index(["unit", "time"], drop=False),
    "dataset": lambda d: d.set_index(["unit", "time"]).to_xarray(),
    "turned dataset": lambda d: d.set_index(["time", "unit"]).to_xarray(),
    "unrelated columns": lambda d: d.assign(note=None, other=d["x"].where(d["x"] > 0)),
    "empty rows": lambda d: d.reindex([-1, *d.index, -2]),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "all text": lambda d: d.astype(str),
    "integer units": lambda d: d.assign(unit=-d["unit"].str[1:].astype(int)),
    "float units": lambda d: d.assign(unit=d["unit"].str[1:].astype(int) / 3),
    "unused categories": lambda d: d.assign(
        unit=pd.Categorical(d["unit"], ["z", *d["unit"].unique()])
    ),
    "bool": lambda d: d.astype({"treated": bool}),
    "nullable bool": lambda d: d.astype({"treated": "boolean"}),
    "categorical treatment": lambda d: d.astype({"treated": "category"}),
    "yes and no": lambda d: d.assign(treated=d["treated"].map({0: "No", 1: " YES"})),
    "Y and N": lambda d: d.assign(treated=d["treated"].map({0: "n", 1: "Y"})),
    "headers": lambda d: d.rename(columns=lambda name: f" {name.upper()}"),
    "decimal commas": lambda d: d.assign(x=d["x"].astype(str).str.replace(".", ",")),
    "true and false": lambda d: d.assign(treated=d["treated"].map({0: "FALSE", 1: "true"})),
}


@pytest.mark.parametrize("change", FRAMES.values(), ids=FRAMES)
def test_frames(change, expected):
    np.testing.assert_allclose(fit(change(CLEAN)), expected, rtol=1e-9)


TIMES = {
    "floats": np.arange(14) / 4,
    "dates": MONTHS,
    "date objects": [dt.date(1990 + k, 5, 1) for k in range(14)],
    "zoned": MONTHS.tz_localize("America/New_York"),
    "periods": QUARTERS,
    "durations": pd.to_timedelta(np.arange(14), "D"),
    "ordered": pd.Categorical(list("zyxwvutsrqponm"), list("zyxwvutsrqponm"), ordered=True),
    "unordered": pd.Categorical([str(k) for k in range(14)]),
    "9 and 10": [str(k) for k in range(14)],
    "2019-03": MONTHS.strftime("%Y-%m"),
    "2019-03-01": MONTHS.strftime("%Y-%m-%d"),
    "2019Q1": QUARTERS.astype(str),
    "Q12019": QUARTERS.strftime("Q%q%Y"),
    "Mar 2019": MONTHS.strftime("%b %Y"),
    "March 2019": MONTHS.strftime("%B %Y"),
    "13/01/2019": DAYS.strftime("%d/%m/%Y"),
    "1/13/2019": [f"{d.month}/{d.day}/{d.year}" for d in DAYS],
    "20.11.2017": DAYS.strftime("%d.%m.%Y"),
    "05jan2019": DAYS.strftime("%d%b%Y").str.lower(),
    "2019m3": [f"{d.year}m{d.month}" for d in MONTHS],
    "2019w9": [f"2019w{k + 1}" for k in range(14)],
    "2019/20": [f"{y}/{(y + 1) % 100:02d}" for y in range(1995, 2009)],
    "Sep-18": MONTHS.strftime("%b-%y"),
    "across a century": pd.date_range("1968-06", periods=14, freq="MS").strftime("%b-%y"),
    "18-Sep": MONTHS.strftime("%y-%b"),
    "9/1/2018": [f"{d.month}/1/{d.year}" for d in MONTHS],
    "01/09/2018": MONTHS.strftime("%d/%m/%Y"),
    "9/15/18": [f"{d.month}/15/{d.year % 100}" for d in MONTHS],
    "05/01/19": DAYS.strftime("%d/%m/%y"),
    "Sat, 05 Jan 2019": DAYS.strftime("%a, %d %b %Y"),
    "3Q18": QUARTERS.strftime("%qQ%y"),
    "2005 [YR2005]": [f"{y} [YR{y}]" for y in range(2005, 2019)],
    "X2005": [f"X{y}" for y in range(2005, 2019)],
    "1960-1964": [f"{y}–{y + 4}" for y in range(1950, 2020, 5)],
    "provisional": [*map(str, range(2005, 2018)), "2018 (p)"],
    "201809": MONTHS.strftime("%Y%m").astype(int),
    "large integers": 10**17 + np.arange(14),
    "no midnight": pd.date_range("2023-08-28 12:00", periods=14, tz="America/Santiago"),
    "an hour twice": pd.date_range("2023-11-04 20:00", periods=14, freq="h", tz="America/Denver"),
    "wave 10": [f"wave {k}" for k in range(14)],
}


@pytest.mark.parametrize("labels", TIMES.values(), ids=TIMES)
def test_periods(labels, expected):
    data = CLEAN.assign(time=pd.Series(labels).take(STEP).array).sample(frac=1, random_state=0)
    result = pt.trop(WITH_X, data, reps=12, **FIXED)
    np.testing.assert_allclose(numbers(result), expected, rtol=1e-9)
    assert list(result.cell_effects.loc["u01"].index) == list(labels)[11:]
    assert len(result.effects(by="period")) == 5


@pytest.mark.parametrize("labels", TIMES.values(), ids=TIMES)
def test_rules_compare_every_kind_of_period_as_a_time(labels):
    labels = pd.Series(labels)
    first = CLEAN["unit"].map({"u00": 9, "u01": 11}).fillna(-1).astype(int)
    dates = (labels.astype("Int64") if labels.dtype == int else labels).reindex(first)
    data = CLEAN.assign(time=labels.take(STEP).array, first=dates.array)
    start = labels[11]  # noqa: F841 (the formula reads it)
    rules = ["I(time >= first)", "I(~(first > time))"]
    rules += ["I(first.notna() & (time.ge(start) | (time >= first)))"]
    for rule in [*rules, "adopted(first)"]:
        dataset = pt.Panel.from_formula(f"y ~ {rule} | unit + time", data).dataset
        np.testing.assert_array_equal(dataset[rule], wide(CLEAN, "treated"), rule)


@pytest.mark.parametrize(
    "labels",
    [
        MONTHS.strftime("%m%Y").astype(int),
        MONTHS.strftime("%m%Y"),
        MONTHS.strftime("%m.%Y").astype(float),
        [int(f"{d.year}{d.month}") for d in MONTHS],
        [int(f"{q.quarter}{q.year}") for q in QUARTERS],
        pd.date_range("2019-01-25", periods=14).strftime("%d%m%Y").astype(int),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_numbers_that_are_dates_are_ordered_as_dates(labels, expected):
    data = CLEAN.assign(time=np.asarray(labels)[STEP])
    early, late = labels[9], labels[11]  # noqa: F841 (the formula reads them)
    rule = 'I((unit == "u00") & (time >= early) | (unit == "u01") & (time >= late))'
    result = pt.trop(f"y ~ {rule} + x | unit + time", data, reps=12, **FIXED)
    assert "read and ordered as dates" in " ".join(str(result.summary).split())
    np.testing.assert_allclose(numbers(result), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "index",
    ["a:b + time", "unit + year:month", "unit + month:year", "b:a + name:year", "unit + m:yr"],
)
def test_units_and_periods_in_several_columns(index, expected):
    number, dates = CLEAN["unit"].str[1:].astype(int), MONTHS[STEP]
    data = CLEAN.assign(a=number // 4, b=(number % 4).astype(str), name=dates.strftime("%b"))
    data = data.assign(year=dates.year, month=dates.month, m=dates.month, yr=dates.year % 100)
    result = pt.trop(f"y ~ treated + x | {index}", data[::-1], reps=12, **FIXED)
    np.testing.assert_allclose(numbers(result), expected, rtol=1e-9)
    unit, period = result.cell_effects.index[0]
    assert result.weights(unit, period).unit[[unit]].iloc[0] == 1
    assert result.to_xarray()["effect"].count() == 8 == result.effects("period")["n_cells"].sum()
    assert result.plot().lines and len(result.effects(index.split()[0])) == 2


def test_other_libraries_frames(expected):
    import polars as pl
    import pyarrow as pa

    frame, columns = pl.from_pandas(CLEAN), CLEAN.to_dict("list")
    for data in (columns, frame, frame.lazy(), pa.table(columns)):
        np.testing.assert_allclose(numbers(pt.trop(WITH_X, data, reps=12, **FIXED)), expected)


def test_the_formulas_of_a_textbook_and_of_linearmodels(data):
    clean = pt.did(WITH_X, data).tidy().to_numpy()
    data = data.assign(group=data["unit"] < "u02", post=(data["time"] >= 2007) * 1)
    for formula in (
        "y ~ group * post + x | unit + time",
        "y ~ post + x + group + group:post | unit + time",
        "y ~ C(group) * I(time >= 2007) + x",
        "y ~ 1 + treated + x + EntityEffects + TimeEffects",
        "y ~ EntityEffects + TimeEffects + treated + x",
    ):
        result = pt.did(formula, data.set_index(["unit", "time"]))
        np.testing.assert_allclose(result.tidy().to_numpy(), clean)
    with pytest.raises(pt.PanelError, match="only unit effects"):
        pt.did("y ~ treated + EntityEffects", data.set_index(["unit", "time"]))


@pytest.mark.parametrize("estimator", [pt.did, pt.sc, pt.difp, pt.sdid, pt.mc, pt.trop])
def test_wide_tables(estimator):
    table = CLEAN.pivot(index="time", columns="unit", values="y")
    clean = estimator(FORMULA, CLEAN, cov_type="none").cell_effects
    tables = [table, table.T, table.reset_index(), table.T.reset_index().rename(columns=str)]
    for shape in tables[: 1 if estimator in (pt.mc, pt.trop) else None]:
        panel = pt.Panel.from_wide(shape, treated={"u00": 2009, "u01": 2011})
        np.testing.assert_allclose(estimator(panel, cov_type="none").cell_effects, clean)


@pytest.mark.parametrize(
    ("treated", "message"),
    [({"U03x": 9}, "Did you mean 'u03'"), ({"u00": 2050}, "after the last"), ({}, "must map")],
)
def test_wide_tables_that_do_not_fit_their_treatment(treated, message):
    with pytest.raises(pt.PanelError, match=message):
        pt.Panel.from_wide(CLEAN.pivot(index="time", columns="unit", values="y"), treated)


def test_a_wide_table_with_the_same_labels_on_both_axes():
    table = pd.DataFrame(wide(CLEAN, "y"))
    with pytest.raises(pt.PanelError, match="units='index'"):
        pt.Panel.from_wide(table, {0: 9})
    panel = pt.Panel.from_wide(table.T, {0: 9, 1: 11}, units="columns")
    assert pt.did(panel).att == pytest.approx(pt.did(FORMULA, CLEAN).att)


def test_names_and_expressions(expected):
    spaced = CLEAN.rename(columns={"y": "my y", "unit": "the unit", "x": "x (1)"})
    np.testing.assert_allclose(
        fit(spaced, "I(`my y` * 1) ~ treated + `x (1)` | `the unit` + time"), expected
    )
    rule = 'I((unit == "u00") & (time >= 2009) | (unit == "u01") & (time >= 2011))'
    for data in (CLEAN, CLEAN.convert_dtypes(), CLEAN.astype(str)):
        np.testing.assert_allclose(fit(data, f"y ~ {rule} + x | unit + time"), expected)
    np.testing.assert_allclose(fit(CLEAN.set_index(["unit", "time"]), "y ~ treated + x"), expected)
    np.testing.assert_allclose(
        fit(CLEAN.assign(on=1), "y ~ on:treated + x | unit + time"), expected
    )


@pytest.mark.parametrize("dtype", ["int32", "uint16", "float32", "Int64", "int64[pyarrow]", "str"])
def test_outcome_types(dtype):
    whole = CLEAN.assign(y=(CLEAN["y"] + 20).round().astype(int))
    for formula in (WITH_X, "I(y * y * y * y * y * y * y - 5) ~ treated | unit + time"):
        options = {"cov_type": "none"}
        att = pt.did(formula, whole.astype({"y": dtype}), **options).att
        assert att == pytest.approx(pt.did(formula, whole.astype({"y": float}), **options).att)


def test_every_way_in_agrees(expected):
    y, w, x = (wide(CLEAN, name) for name in ("y", "treated", "x"))
    options, dataset = FIXED | {"reps": 12}, CLEAN.set_index(["unit", "time"]).to_xarray()
    tables = [CLEAN.pivot(index="unit", columns="time", values=v) for v in ("y", "treated", "x")]
    for result in (
        pt.TROP.from_formula(WITH_X, CLEAN).fit(**options),
        CLEAN.trop.fit(WITH_X, **options),
        dataset.trop.fit(WITH_X, **options),
        pt.trop(WITH_X, CLEAN.trop.panel(WITH_X).dataset, **options),
        pt.TROP(pt.Panel.from_arrays(y, w, covariates={"x": x})).fit(**options),
        pt.TROP(pt.Panel.from_arrays(tables[0], tables[1][::-1], {"x": tables[2]})).fit(**options),
    ):
        np.testing.assert_allclose(numbers(result), expected, rtol=1e-9)


SAVED = {
    "semicolons": ({"sep": ";", "decimal": ","}, {"sep": ";", "decimal": ","}),
    "byte-order mark": ({"encoding": "utf-8-sig", "lineterminator": "\r\n"}, {}),
    "utf-16 tabs": ({"encoding": "utf-16", "sep": "\t"}, {"encoding": "utf-16", "sep": "\t"}),
    "all quoted": ({"quoting": 1}, {"dtype": str}),
}


@pytest.mark.parametrize(("write", "read"), SAVED.values(), ids=SAVED)
def test_saved_as_text(write, read, expected, tmp_path):
    CLEAN.to_csv(tmp_path / "panel.csv", **write)
    np.testing.assert_allclose(fit(pd.read_csv(tmp_path / "panel.csv", **read)), expected)


@pytest.mark.parametrize("kind", ["excel", "stata", "parquet"])
def test_saved_by_other_programs(kind, expected):
    file = io.BytesIO()
    getattr(CLEAN, f"to_{kind}")(file)
    np.testing.assert_allclose(
        fit(getattr(pd, f"read_{kind}")(io.BytesIO(file.getvalue()))), expected
    )


def test_later_changes_to_the_frame_do_not_reach_the_result():
    data = CLEAN.assign(side=np.where(CLEAN["x"] > 0, "a", "b"))
    result = pt.trop(FORMULA, data, **POINT)
    before = result.effects(by="side"), result.to_xarray()
    data.loc[:, "side"], data.loc[:, "y"] = "c", 0.0
    assert result.effects(by="side").equals(before[0]) and result.to_xarray().equals(before[1])
