"""Input that gets a clear error."""

import io

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import FORMULA, WITH_X, generate


def times(labels):
    return lambda d: d.assign(time=np.array(labels)[d["time"] - 2000])


FRAMES = {
    r"repeated: \('u00', 2003\)": lambda d: pd.concat([d, d.iloc[[3]]]),
    r"'unit' is missing in 1 row.*2004": lambda d: d.assign(unit=d["unit"].mask(d.index == 4)),
    r"'unit' is missing in 1 row.*2005": lambda d: d.assign(unit=d["unit"].mask(d.index == 5, " ")),
    r"'time' is missing in 1 row.*'u01'": lambda d: d.assign(time=d["time"].mask(d.index == 14)),
    r"no treated cell: 'treated'": lambda d: d.assign(treated=0),
    r"no usable control.*'u00', 2007": lambda d: d.assign(treated=d["time"] >= 2007),
    r"no usable control.*whole group": lambda d: d.assign(treated=d["unit"] == "u00"),
    r"binary.*'2', '1'": lambda d: d.assign(treated=d["treated"] + 1),
    r"binary.*'0.5'": lambda d: d.assign(treated=d["treated"] / 2),
    r"binary.*'off', 'on'": lambda d: d.assign(treated=d["treated"].map({0: "off", 1: "on"})),
    r"'y' is infinite.*'u02', 2001": lambda d: d.assign(y=d["y"].mask(d.index == 21, np.inf)),
    r"'x' is infinite": lambda d: d.assign(x=d["x"].mask(d.index == 21, -np.inf)),
    r"'1,234'.*thousands": lambda d: d.assign(y="1,234"),
    r"'x' has.*'lost'": lambda d: d.assign(x=d["x"].astype(object).mask(d.index == 3, "lost")),
    r"'x' has.*two readings.*decimal": lambda d: d.assign(
        x=d["x"].map("{:.3f}".format).str.replace(".", ",")[lambda s: ~s.str.contains("0,")]
    ),
    r"'y' has.*'€2'": lambda d: d.assign(y=np.resize(["$1", "€2"], len(d))),
    r"'y' has.*'0.04'": lambda d: d.assign(y=np.resize(["4.1%", "0.04"], len(d))),
    r"'y' has.*'\(12\)'": lambda d: d.assign(y=np.resize(["4", "(12)"], len(d))),
    r"'y' has.*comma or a point": lambda d: d.assign(y=np.resize(["4.15", "4,15"], len(d))),
    r"1 or blank.*fillna": lambda d: d.assign(treated=d["treated"].replace(0, np.nan)),
    r"repeated.*aggregate=": lambda d: pd.concat([d, d]),
    r"columns of one length": lambda d: {"y": [1, 2], "unit": [1]},
    r"two readings.*to_datetime": times([f"0{1 + m % 2}/0{1 + m // 2}/2019" for m in range(10)]),
    r"two readings.*2019.1": times([f"2019.{m}" for m in range(2, 12)]),
    r"no order.*ordered=True": times(list("abcdefghij")),
    r"no order.*Dec-2": times(pd.date_range("2019-12-27", periods=10).strftime("%b-%d")),
    r"no order.*Aug-01": times(pd.date_range("2019-07-25", periods=10).strftime("%b-%d")),
    r"2 columns are named 'y'": lambda d: pd.concat([d, d["y"]], axis=1),
    r"no rows": lambda d: d.iloc[:0],
    r"DataFrame or an xarray Dataset": lambda d: d.to_numpy(),
}


@pytest.mark.parametrize(("message", "change"), FRAMES.items(), ids=list(FRAMES))
def test_frames(message, change, data):
    with pytest.raises(pt.PanelError, match=message):
        pt.trop(WITH_X, change(data))


@pytest.mark.parametrize(
    ("formula", "kind", "message"),
    [
        ("y ~ treatd | unit + time", pt.FormulaError, "Did you mean 'treated'"),
        ("y ~ treated + log(xx) | unit + time", pt.FormulaError, "Did you mean 'x'"),
        ("y ~ treated | unt + time", pt.FormulaError, "Did you mean 'unit'"),
        ("y ~ treated * I(time > 2003) | unit + time", pt.FormulaError, r"effects\(by="),
        ("y ~ adopted(time) | unit + time", pt.PanelError, "varies within 'u00'"),
        ("y ~ adopted(treated > 0) | unit + time", pt.PanelError, "takes the date"),
        ("y ~ adopted() | unit + time", pt.FormulaError, "one column"),
        ("y ~ I(time >= 'spring') | unit + time", pt.PanelError, "Cannot place 'spring'"),
        ("y ~ treated | unit", pt.FormulaError, "exactly two names"),
        ("y ~ treated | unit + time + x", pt.FormulaError, "exactly two names"),
        ("y ~ treated | unit + C(time)", pt.FormulaError, "plain column names"),
        *(
            (f"{sides} | unit + time", pt.FormulaError, r"write I\(x \*\* 2\)")
            for sides in (
                *("y^2 ~ treated", "y ~ treated + x + x^2", "y ~ treated + x ** 2"),
                *("y ~ treated + I(x^2)", "y ~ treated + exp(x)^2", "y ~ treated + (x)**2"),
                *("y ~ treated + (x + x**2)", "y ~ treated + I((x + 1)^(1/2))"),
                *("y ~ treated + x^(2)", "y ~ treated + x**(1+1)", "y ~ treated + [x**2]"),
                *("y ~ treated + (x + 0)**2", "y ~ treated + I(2^time)", "y ~ treated + {time^+2}"),
                *(
                    "y ~ treated + I(time^(2))",
                    "y ~ treated + I(time^-1)",
                    "y ~ treated + (x + log(time^(1+1)))",
                    "y ~ treated + I(time^time)",
                    "y ~ treated + I(time^1)",
                    "y ~ treated + lag(time^len('ab'))",
                    "y ~ treated + I(x * 10^3)",
                ),
            )
        ),
        ("y ~ treated | unit | time", pt.FormulaError, "more than one bar"),
        ("y ~ treated", pt.FormulaError, "after a bar"),
        ("treated | unit + time", pt.FormulaError, "one outcome"),
        ("y + x ~ treated | unit + time", pt.FormulaError, "one outcome"),
        ("y ~ (treated | unit + time", pt.FormulaError, "Cannot read"),
        ("", pt.FormulaError, "outcome ~ treatment"),
        (None, pt.FormulaError, "must be text"),
        ("y ~ 1 | unit + time", pt.FormulaError, "no treatment"),
        ("y ~ treated * x | unit + time", pt.FormulaError, r"effects\(by="),
        ("y ~ treated + I(x.shift(1)) | unit + time", pt.FormulaError, r"Use lag\(x\)"),
        ("y ~ treated + nothing(x) | unit + time", pt.FormulaError, "nothing"),
        ("log(y - y) ~ treated | unit + time", pt.PanelError, "infinite"),
        ("y ~ treated + log(treated) | unit + time", pt.PanelError, "infinite"),
        ("log(y) ~ treated | unit + time", pt.PanelError, "undefined"),
        ("y ~ poly(x, 2) | unit + time", pt.PanelError, "several columns"),
        ("y ~ C(time) | unit + time", pt.PanelError, "binary"),
        ("y ~ treated | time + unit", pt.PanelError, "the unit comes first"),
    ],
)
def test_formulas(formula, kind, message, data):
    with pytest.raises(kind, match=message):
        pt.trop(formula, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lambda_time": -1}, "negative"),
        ({"lambda_unit": [0, -1]}, "negative"),
        ({"lambda_nn": 0}, "inf"),
        ({"lambda_time": np.inf}, "finite"),
        ({"lambda_nn": np.nan}, "a number"),
        ({"lambda_nn": "1"}, "a number"),
        ({"lambda_nn": []}, "empty"),
        ({"method": "global"}, "'local', 'pooled', 'joint'"),
        ({"cov_type": "robust"}, "'bootstrap', 'placebo'"),
        ({"cv": "kfold"}, "'loo', 'placebo'"),
        ({"cv_cells": 0}, "at least 1"),
        ({"search": "all"}, "'cycle', 'grid'"),
        ({"reps": 1}, "at least 2"),
        ({"seed": None}, "whole number"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"progress": "yes"}, "'auto'"),
        ({"time_distance": 12}, "callable"),
        ({"aggregate": "median"}, "'mean', 'sum'"),
        ({"row_weights": "x"}, "needs aggregate="),
        ({"aggregate": "mean", "row_weights": "x"}, "missing or negative"),
        ({"aggregate": "mean", "absent": "zero"}, "needs aggregate='sum'"),
        ({"cluster": "time"}, "varies within 'u00'"),
    ],
)
def test_options(options, message, data):
    with pytest.raises(pt.PanelError, match=message):
        pt.trop(FORMULA, data, **options)


def test_an_option_that_does_not_apply_is_not_ignored(data):
    with pytest.raises(TypeError, match="Did you mean 'lambda_nn'"):
        pt.trop(FORMULA, data, lambda_n=1)
    with pytest.raises(TypeError, match="no option 'lambda_time'"):
        pt.sdid(FORMULA, data, lambda_time=1)


def test_the_size_limit(data):
    rows = np.arange(100_000)
    stamps = pd.DataFrame(
        {"unit": rows % 1000, "time": pd.to_datetime(rows, unit="s"), "y": 1.0, "treated": 0}
    )
    with pytest.raises(pt.PanelError, match=r"100,000,000 cells.*timestamp.*max_cells"):
        pt.trop(FORMULA, stamps)
    with pytest.raises(pt.PanelError, match="limit of 139"):
        pt.did(FORMULA, data, max_cells=139)
    assert pt.did(FORMULA, data, max_cells=140, cov_type="none").nobs == 140


@pytest.mark.parametrize(
    ("title", "write", "advice"),
    [
        ("", {"sep": ";"}, "sep=';'"),
        ("", {"sep": ";", "decimal": ","}, "sep=';'"),
        ("", {"sep": "\t"}, r"sep='\\t'"),
        ("Report,,,,\n", {}, "skiprows=1"),
        ("Report,,,,\nSource: a survey,,,,\n", {}, "skiprows=2"),
        ("Report\n", {}, "skiprows=1"),
    ],
)
def test_a_file_read_with_the_wrong_settings(title, write, advice):
    text = title + generate().to_csv(index=False, **write)
    with pytest.raises(pt.FormulaError, match=advice):
        pt.trop(FORMULA, pd.read_csv(io.StringIO(text)))


def test_a_name_that_matches_two_columns_loosely_matches_neither(data):
    with pytest.raises(pt.FormulaError, match="no column 'y'"):
        pt.did(FORMULA, data.rename(columns={"y": "Y", "x": "y "}))


def test_a_panel_comes_alone(data):
    panel = pt.Panel.from_formula(FORMULA, data)
    for arguments, options in (((panel, data), {}), ((panel,), {"aggregate": "sum"})):
        with pytest.raises(pt.PanelError, match="comes alone"):
            pt.sdid(*arguments, **options)
    with pytest.raises(pt.PanelError, match="with its data"):
        pt.sdid(FORMULA)


def test_arrays_of_different_shapes():
    with pytest.raises(pt.PanelError, match=r"\(3, 4\).*\(4, 3\)"):
        pt.Panel.from_arrays(np.zeros((3, 4)), np.zeros((4, 3)))


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("(x + z)^2", 3),
        ("(x * z) ** 2", 3),
        ("x + I((x + 1) ** 2)", 2),
        ("`x^2` + {z ** 2}", 2),
        ("((x + z))**2", 3),
        ("[x + z]**2", 3),
        ("((x + z)**2)**2", 3),
        ("x^1", 1),
    ],
)
def test_powers_that_have_a_meaning_are_not_refused(terms, count):
    data = generate()
    data["z"] = data["x^2"] = np.random.default_rng(1).normal(size=len(data))
    result = pt.did(f"y ~ treated + {terms} | unit + time", data, cov_type="none")
    assert len(result.params) == 1 + count


@pytest.mark.parametrize(
    "rule",
    [
        *("I(off ^ 1)", "I(off ^ (1000 < time))", "I(1 ^ off)", "I((time > 1000) ^ off)"),
        "I(off.apply(lambda time: time ^ True))",
    ],
)
def test_an_exclusive_or_is_no_power(rule):
    data = generate().assign(off=lambda d: d["treated"] == 0)
    found = pt.did(f"y ~ {rule} | unit + time", data, cov_type="none")
    assert found.att == pt.did(FORMULA, data, cov_type="none").att


def test_a_comprehension_may_run_over_a_function_of_a_column():
    own, plain = (
        pt.did(f"y ~ treated + {term} | unit + time", generate(), cov_type="none")
        for term in ("I(np.array([v for v in exp(x)]))", "exp(x)")
    )
    assert own.params.to_numpy() == pytest.approx(plain.params.to_numpy())
