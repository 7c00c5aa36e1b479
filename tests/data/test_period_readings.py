"""Labels and dates with one sensible reading get it, and the summary says so."""

import io

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt

pytestmark = pytest.mark.filterwarnings("error::panel_trop.PanelTropWarning")

SIZE = 16
STARTS = {0: 7, 1: 7, 2: 11, 3: 13}
MONTHS = pd.period_range("2020-06", periods=SIZE, freq="M")


def regions(labels):
    """Return nine regions with an effect that grows. `start` is written as the labels are."""
    labels = pd.Series(labels)
    unit, step = np.indices((9, SIZE)).reshape(2, -1)
    first = pd.Series(unit).map(STARTS).fillna(99).astype(int)
    since = np.maximum(step - first + 1, 0)
    data = pd.DataFrame({"unit": unit, "step": step, "on": since > 0})
    data["y"] = np.random.default_rng(11).normal(since + unit)
    return data.assign(when=labels.take(step).array, start=labels.reindex(first).array)


RIGHT = pt.did("y ~ on | unit + step", regions(range(SIZE)), cov_type="none").effects()["estimate"]


def check(data, note, rules=("adopted(start)", "I(when >= start)"), time="when"):
    for rule in rules:
        result = pt.did(f"y ~ {rule} | unit + {time}", data, cov_type="none")
        pd.testing.assert_series_equal(result.effects()["estimate"], RIGHT)
        assert result.nobs == len(data)
        assert note in " ".join(str(result.summary).split())
    return result


def through_stata(data, **dates):
    file = io.BytesIO()
    data.to_stata(file, convert_dates=dates, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    ("kind", "freq"),
    [("tc", "h"), ("td", "D"), ("tw", "7D"), ("tm", "MS"), ("tq", "QS"), ("th", "6MS")],
)
def test_statas_zero_is_never(kind, freq):
    data = regions(pd.date_range("1971-01-01", periods=SIZE, freq=freq))
    data = through_stata(data.fillna({"start": pd.Timestamp("1960")}), when=kind, start=kind)
    rules = ["adopted(start)", "I(when >= start)", "I(~(start > when))"]
    check(data, "Stata's date 0", [*rules, "I((when - start).dt.days >= 0)"])


def test_statas_zero_in_a_yearly_date():
    data = regions(np.arange("1990", "2006", dtype="datetime64[Y]").astype("datetime64[s]"))
    data["start"] = data["start"].fillna(np.datetime64("0000-01-01", "s"))
    check(data, "Stata's date 0")


@pytest.mark.parametrize(
    ("form", "zero"), [("%Ym%m", "1960m1"), ("%d%b%Y", "01jan1960"), ("%Y-%m-%d", "1960-01-01")]
)
def test_statas_zero_as_exported_text(form, zero):
    check(regions(MONTHS.to_timestamp().strftime(form)).fillna({"start": zero}), "Stata's date 0")


def test_january_1960_is_a_date_where_the_periods_reach_it():
    data = regions(pd.date_range("1959-06-01", periods=SIZE, freq="MS"))
    assert "Stata" not in str(check(data, "").summary)
    with pytest.raises(pt.PanelError, match="If 0 means never"):
        check(data.fillna({"start": pd.Timestamp("1960")}), "", ["adopted(start)"])


@pytest.mark.parametrize("freq", ["M", "Q", "Y", "Y-JUN", "Q-JAN"])
@pytest.mark.parametrize("form", [lambda day: day, lambda day: day.dt.strftime("%Y-%m-%d")])
@pytest.mark.parametrize("who", ["unit % 2 == 1", "unit > 3", "step > 8"])
def test_periods_dated_by_first_days_and_by_last_days(freq, form, who):
    data = regions(pd.period_range("2003-06", periods=SIZE, freq=freq))
    last = data["when"].dt.end_time.dt.normalize()
    data["when"] = form(data["when"].dt.start_time.mask(data.eval(who), last))
    data["start"] = data["start"].dt.start_time + pd.Timedelta(days=9)
    check(data, "the first and the last day")


def test_a_unit_with_both_days_keeps_them_apart():
    days = MONTHS[:8].to_timestamp().union(MONTHS[:8].to_timestamp(how="end").normalize())
    panel = pt.Panel.from_formula("y ~ on | unit + when", regions(days))
    assert list(panel.periods) == list(days)


@pytest.mark.parametrize(
    "labels",
    [
        [f"{month.year}m{month.month}" for month in MONTHS],
        MONTHS.strftime("%b %Y"),
        MONTHS.strftime("%m/15/%Y"),
        MONTHS.to_timestamp().strftime("%d%b%Y"),
        pd.period_range("2001Q3", periods=SIZE, freq="Q").strftime("Q%q %Y"),
        [f"wave {k}" for k in range(SIZE)],
        [str(k) for k in range(SIZE)],
    ],
    ids=lambda labels: labels[0],
)
def test_labels_that_stata_encoded_are_in_the_order_of_time(labels):
    data = regions(labels).fillna({"start": ""}).astype({"when": "category"})
    result = check(through_stata(data), "put in the order of time")
    assert list(result.effects("period").index) == list(labels)[7:]


def test_encoded_names_of_months():
    data = regions(MONTHS.strftime("%b")).assign(year=np.tile(MONTHS.year, 9))
    data = through_stata(data.drop(columns="start").astype({"when": "category"}))
    check(data, "put in the order of time", ["on"], "year:when")
    with pytest.raises(pt.PanelError, match="no order that is certain"):
        pt.Panel.from_formula("y ~ on | unit + when", data[data["step"] < 12])


@pytest.mark.parametrize("form", ["%d-%b", "%b-%d", "%m/%d", "%d/%m"])
@pytest.mark.parametrize("step", ["D", "7D"])
def test_days_with_no_year_are_refused(form, step):
    days = pd.date_range("2019-12-23", periods=SIZE, freq=step)
    with pytest.raises(pt.PanelError, match="no order that is certain"):
        check(regions(days.strftime(form)), "")


def test_a_stated_order_of_other_labels_stands():
    labels = [f"wave {k}" for k in range(SIZE, 0, -1)]
    check(regions(pd.Categorical(labels, labels, ordered=True)), "")


@pytest.mark.parametrize("form", ["%YW%W", "%Y-W%U", "%Y-%W", "Week %U, %Y"])
@pytest.mark.parametrize("year", [2010, 2018, 2020])
def test_weeks_that_count_from_zero(form, year):
    days = pd.date_range(f"{year}-11-15", periods=130)
    data = regions(days.strftime(form).unique()[:SIZE])
    check(data.sample(frac=1, random_state=0), "first Monday or weeks start on Sunday")


def test_weeks_from_zero_to_51_and_in_two_columns():
    year, week = np.divmod(np.arange(44, 44 + SIZE), 52)
    data = regions([f"{2015 + y}w{w}" for y, w in zip(year, week, strict=True)])
    check(data, "")
    check(data.assign(year=np.tile(2015 + year, 9), week=np.tile(week, 9)), "", ["on"], "year:week")


def test_a_date_among_weeks_that_count_from_zero():
    days = pd.date_range("2010-11-15", periods=130)
    weeks = pd.Series(days, days.strftime("%YW%W"))
    data = regions(weeks.index.unique()[:SIZE])
    check(data.assign(start=data["start"].map(weeks.groupby(level=0).first())), "")
    sunday = data["start"].map({"2011W00": pd.Timestamp("2011-01-09")})
    with pytest.raises(pt.PanelError, match="if weeks start on Sunday"):
        check(data.assign(start=sunday), "")
