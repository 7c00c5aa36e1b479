"""Rules pick the cells that their author means, and terms keep every gap."""

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import FORMULA, generate, public, treatment_of, wide

CLEAN = generate(t=12, starts=(8, 8))
NUMBER, STEP = CLEAN["unit"].str[1:].astype(int), CLEAN["time"] - 2000
MONTHS = pd.date_range("2019-07-01", periods=12, freq="MS")
LAW = pd.DataFrame({"code": ["00", "01"], "big": [10**17, 10**17 + 1]})


def treatment(rule, data, index="unit + time"):
    return treatment_of(pt.Panel.from_formula(f"y ~ {rule} | {index}", data))


def covariate(term, data):
    panel = pt.Panel.from_formula(f"y ~ treated + {term} | unit + time", data)
    return panel.dataset[term].to_numpy().ravel()


def early(codes):
    return codes.isin(["00", "01"])


@pytest.mark.parametrize(
    "who",
    [
        "(big == 100000000000000000) | (big == 100000000000000001)",
        "big.isin(LAW.big)",
        "big - 100000000000000000 < 2",
        "big % 100 < 2",
        "big.astype(str).str[-2:].isin(LAW.code)",
        "huge < 10**30 + 2",
        "spelt < 100000000000000002",
        "number.astype(str).isin(['0', '1'])",
        "(number + 10) ** 25 < 12**25",
        "unsigned - 2 < 0",
        "code.isin(LAW.code)",
        "code.isin(LAW['code'].tolist())",
        "np.isin(code, ['00', '01'])",
        "code.isin([0, 1])",
        "(code == 1) | (code == '00')",
        "code < 2",
        "code.astype(int) < 2",
        "code.map({'00': 1, '01': 1}).notna()",
        "code.map(lambda c: c in ('00', '01'))",
        "code.str.match('0[01]')",
        "early(code)",
        "(code + '_' + unit).isin(['00_u00', '01_u01'])",
        "category.isin(LAW.code)",
        "unit.isin(CLEAN[CLEAN.treated == 1].unit)",
        "CLEAN.unit < 'u02'",
        "treated.groupby(unit).transform('max') == 1",
        "ID < 2",
    ],
)
def test_a_rule_sees_labels_as_the_user_has_them(who):
    data = CLEAN.assign(number=NUMBER, big=NUMBER + 10**17, code=NUMBER.map("{:02d}".format))
    data = data.assign(huge=NUMBER.astype(object) + 10**30, spelt=data["big"].astype(str))
    data = data.assign(unsigned=NUMBER.astype("uint8"), category=pd.Categorical(data["code"]))
    found = treatment(f"I(({who}) & (time >= 2008))", data.assign(id=NUMBER))
    np.testing.assert_array_equal(found, wide(CLEAN, "treated"))


@pytest.mark.parametrize("form", ["%Y-%m", "%b-%y", "%m/%d/%Y", "%B %Y", "%Ym%m"])
@pytest.mark.parametrize(
    "when",
    [
        "time >= '2020-03-01'",
        "time > 'Feb 2020'",
        "'2020-03' <= time",
        "time >= pd.Timestamp('2020-03-01')",
        "time >= pd.Period('2020-03')",
        "time.between('2020-03', '2020Q2')",
        "time.map(lambda t: t >= '2020-03-01')",
        "np.greater_equal(time, '2020-03-01')",
        "(time >= 2020) & (time != '2020-01') & (time != '2020-02-01')",
        "copy >= '2020-03-01'",
    ],
)
def test_text_periods_compare_as_times(when, form):
    data = CLEAN.assign(time=MONTHS.strftime(form)[STEP], copy=lambda d: d["time"])
    found = treatment(f"I((unit < 'u02') & ({when}))", data)
    np.testing.assert_array_equal(found, wide(CLEAN, "treated"))


def test_a_comparison_that_depends_on_the_reading_is_refused():
    data = CLEAN.assign(time=[f"{step + 1}/1/2019" for step in STEP])
    with pytest.raises(pt.PanelError, match="two readings"):
        treatment("I((unit < 'u02') & (time >= '2019-09-01'))", data)


@pytest.mark.parametrize("never", [0, np.nan, np.inf, None, "", "never", ".", 9999, "0"])
def test_adopted_reads_every_way_of_writing_never(never):
    first = pd.Series([2008 if k < 2 else never for k in NUMBER])
    found = treatment("adopted(first)", CLEAN.assign(first=first))
    np.testing.assert_array_equal(found, wide(CLEAN, "treated"))


def test_zero_is_a_date_where_it_is_a_period():
    data = CLEAN.assign(time=STEP - 8, first=np.where(NUMBER < 2, 0, np.nan))
    np.testing.assert_array_equal(treatment("adopted(first)", data), wide(CLEAN, "treated"))


@pytest.mark.parametrize(
    ("index", "date"),
    [
        ("unit + time", pd.Timestamp("2008-07-01")),
        ("unit + text", "15/03/2020"),
        ("unit + period", pd.Timestamp("2020-03-15")),
        ("unit + year:month", "2020-03-15"),
    ],
)
def test_a_date_inside_a_period_treats_that_period(index, date):
    dates = MONTHS[STEP]
    data = CLEAN.assign(text=dates.strftime("%Y-%m"), period=dates.to_period("M"))
    data = data.assign(year=dates.year, month=dates.month, first=pd.Series(date, NUMBER[:24].index))
    result = pt.did(f"y ~ adopted(first) | {index}", data)
    assert result.att == pt.did(FORMULA, CLEAN).att and "inside a period" in str(result.summary)


@pytest.mark.parametrize(
    "rule",
    [
        "I(time >= first)",
        "I(first <= time)",
        "I(time - first >= 0)",
        "I(time > first - 1)",
        "I((first > 0) & (time >= first))",
        "I(first > 0):I(time >= first)",
        "I(np.where(time >= first, 1, 0))",
        "I((time >= first) & (time < last))",
        "I(time >= np.fmin(first, last))",
        "I(since >= 0)",
    ],
)
def test_a_blank_date_means_never(rule):
    data = CLEAN.assign(first=np.where(NUMBER < 2, 2008, np.nan))
    data = data.assign(since=data["time"] - data["first"], last=np.where(NUMBER, np.nan, 2012))
    result = pt.did(f"y ~ {rule} | unit + time", data)
    assert result.att == pt.did(FORMULA, CLEAN).att and result.nobs == len(data)
    assert "is blank throughout for 12 units" in str(result.summary)


def test_other_blanks_are_still_masked():
    data = CLEAN.assign(first=np.where(NUMBER < 2, 2008, 2050.0), dose=(NUMBER < 2) * 1.0)
    data.loc[NUMBER == 5, "dose"] = data.loc[70, "first"] = np.nan
    for rule, cells in (("I(time >= first)", 1), ("I((time >= 2008) & (dose > 0))", 12)):
        with pytest.warns(pt.MissingDataWarning):
            assert np.isnan(treatment(rule, data)).sum() == cells


def test_a_date_of_zero_points_to_adopted():
    data = CLEAN.assign(first=np.where(NUMBER < 2, 2008, 0))
    with pytest.raises(pt.PanelError, match=r"adopted\(first\)"):
        treatment("I(time >= first)", data)
    assert treatment("I((first > 0) & (time >= first))", data).sum() == 8
    staggered = data.assign(first=data["first"].mask(NUMBER == 5, 2010))
    for rule in (
        "time >= first",
        "first <= time",
        "time - first >= 0",
        "(time > first) & (time < 2011)",
    ):
        with pytest.raises(pt.PanelError, match=r"'first' is 0 for.*adopted\(first\)"):
            treatment(f"I({rule})", staggered)


def test_teen_jobs():
    data = public("teen_jobs")
    unit, time, outcome = "county", "year", "log_jobs"
    result = pt.did(f"{outcome} ~ adopted(first_year) | {unit} + {time}", data, cov_type="none")
    assert result.att == pytest.approx(-0.04771, abs=5e-6)


def running(values):
    return np.add.accumulate(values)


@pytest.mark.parametrize(
    "term",
    [
        "I(x.expanding().mean())",
        "I(x.ewm(span=3).mean())",
        "I(x.cummax())",
        "I(x.groupby(unit).shift())",
        "I(x - x.iloc[0])",
        "I(gappy.interpolate())",
        "I(time.rank(method='first'))",
        "I(CLEAN.x.diff())",
        "np.roll(x, 1)",
        "np.gradient(x)",
        "running(x)",
    ],
)
def test_a_term_that_follows_the_rows_is_refused(term):
    data = CLEAN.assign(gappy=CLEAN["x"].mask(CLEAN.index == 40))
    with pytest.raises(pt.FormulaError, match="order of the rows"):
        covariate(term, data)
    with pytest.raises(pt.FormulaError, match="order of the rows"):
        pt.Panel.from_formula(f"{term} ~ treated | unit + time", data)


def zeroed(values):
    return values.where(values.notna(), 0.0)


@pytest.mark.filterwarnings("ignore::panel_trop.MissingDataWarning")
@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("I(x.fillna(0) * (z > 0))", lambda x, z: (x.fillna(0) * (z > 0)).where(z.notna())),
        ("I(x.isna() | (z > 0))", lambda x, z: (x.isna() | (z > 0)).where(z.notna())),
        ("I(x.fillna(z))", lambda x, z: x.fillna(z)),
        ("I(x.fillna(z) > 0)", lambda x, z: (x.fillna(z) > 0).where(x.fillna(z).notna())),
        ("I(x.combine_first(z))", lambda x, z: x.fillna(z)),
        ("I((x + z).fillna(0))", lambda x, z: (x + z).fillna(0)),
        ("I(x.fillna(x.mean()))", lambda x, z: x.fillna(x.mean())),
        ("np.where(x.isna(), z, x)", lambda x, z: x.fillna(z).where(z.notna())),
        ("I(x.notna() * x)", lambda x, z: x),
        ("I(np.nan_to_num(x) + z)", lambda x, z: x.fillna(0) + z),
        ("zeroed(x)", lambda x, z: x.fillna(0)),
        ("I(x.round().astype(bool))", lambda x, z: (x.round() != 0).where(x.notna())),
        ("I(x.gt(-1))", lambda x, z: (x > -1).where(x.notna())),
        ("I(x.where(x > 0, 0))", lambda x, z: x.clip(lower=0)),
        ("I(x.rank())", lambda x, z: x.rank()),
    ],
)
def test_a_term_answers_only_for_the_gaps_that_it_deals_with(term, right):
    x, z = CLEAN["x"].mask(CLEAN.index.isin([30, 40])), CLEAN["y"].mask(CLEAN.index.isin([40, 50]))
    found = covariate(term, CLEAN.assign(x=x, z=z))
    np.testing.assert_allclose(found, right(x, z).astype(float))


def test_the_callers_own_adopted_comes_first():
    def adopted(values):
        return values > 0

    assert pt.did("y ~ adopted(treated) | unit + time", CLEAN).att == pt.did(FORMULA, CLEAN).att
