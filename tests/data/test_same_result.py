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
    "wave 10": [f"wave {k}" for k in range(14)],
}


@pytest.mark.parametrize("labels", TIMES.values(), ids=TIMES)
def test_periods(labels, expected):
    data = CLEAN.assign(time=pd.Series(labels).take(STEP).array).sample(frac=1, random_state=0)
    result = pt.trop(WITH_X, data, reps=12, **FIXED)
    np.testing.assert_allclose(numbers(result), expected, rtol=1e-9)
    assert list(result.cell_effects.loc["u01"].index) == list(labels)[11:]
    assert len(result.effects(by="period")) == 5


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
