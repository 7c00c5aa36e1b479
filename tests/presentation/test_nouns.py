"""A report on counties, years and a death rate."""

import base64
import html
import re

import pandas as pd
import pytest

import panel_trop as pt
from panel_trop.presentation import robustness
from panel_trop.presentation.naming import Labels, Noun, Nouns
from tests.helpers import generate

DATA = generate(n=24, t=12, starts=(7, 8) * 6, factors=0, effect=0.0)
NUMBER = DATA["unit"].str[1:].astype(int)
DATA = DATA.assign(state=NUMBER // 2, adults=1.0 + NUMBER % 5, y=DATA["y"] + 50)
DATA = DATA.rename(columns={"unit": "county_fips", "time": "year"})
FORMULA = "y ~ treated | county_fips + year"


def text(page):
    figures = [base64.b64decode(f).decode() for f in re.findall(r'base64,([^"]*)', page)]
    drawn = [words for figure in figures for words in re.findall("<!--(.*?)-->", figure)]
    return html.unescape(re.sub("<[^>]+>", " ", page[page.index("<h1>") :])) + " ".join(drawn)


@pytest.fixture(scope="module")
def weighted():
    return pt.did(FORMULA, DATA, weights="adults", cluster="state", reps=20)


def test_the_page_speaks_of_counties_and_years_and_claims_nothing_of_a_null(weighted, monkeypatch):
    monkeypatch.setattr(robustness, "_OTHER_ESTIMATORS", ("sdid",))
    said = text(weighted.report())
    assert not re.findall(r"(?i).{20}\b(?:unit|period)s?\b", said)
    assert "24 counties over 12 years" in said and "weighted by adults" in said
    assert "no clear effect" in said and "does not show that there is no effect" in said
    assert "Nothing against" not in said and "total" not in said.lower()


def test_other_estimators_have_the_weights_and_the_clusters(weighted, monkeypatch):
    monkeypatch.setattr(robustness, "_OTHER_ESTIMATORS", ("sdid",))
    sdid = pt.sdid(FORMULA, DATA, weights="adults", cluster="state", reps=20)
    row = re.search(r"SDID +(\S+) +(\S+) to (\S+)", text(weighted.report(sections="estimators")))
    found = [float(number.replace("−", "-")) for number in row.groups()]
    assert found == pytest.approx([sdid.att, *sdid.conf_int().iloc[0]], rel=6e-3)


def test_on_a_large_panel_they_have_fewer_draws_and_the_page_says_so(monkeypatch):
    monkeypatch.setattr(robustness, "_OTHER_ESTIMATORS", ("sc",))
    monkeypatch.setattr(robustness, "_POOLED", 100)
    said = text(pt.did(FORMULA, DATA, reps=60).report(sections="estimators"))
    upper = float(re.search(r"SC +\S+ +\S+ to (\S+)", said)[1].replace("−", "-"))
    assert upper == pytest.approx(pt.sc(FORMULA, DATA, reps=50).conf_int().iloc[0, 1], rel=6e-3)
    assert "fewer bootstrap replications" in said


def test_a_total_is_given_only_when_asked_for(weighted):
    result = pt.did(FORMULA, DATA, reps=8)
    assert "Total" not in text(result.report(sections=[]))
    for options in ({"total": True}, {"cost": 5}):
        said = text(result.report(sections=[], **options))
        total = re.search(r"Total over treated counties and years +(\S+)", said)[1]
        assert float(total.replace("−", "-")) == pytest.approx(result.cell_effects.sum(), rel=6e-3)
    with pytest.raises(pt.PanelError, match="weights"):
        weighted.report(total=True)


@pytest.mark.parametrize(
    ("unit", "time", "values", "labels", "wanted"),
    [
        ("County", "Year", range(2000, 2004), {}, ("counties", "years")),
        ("fips", "year", range(2000, 2016, 4), {}, ("units", "periods")),
        ("branch_id", "t", range(4), {"t": "Week"}, ("branches", "weeks")),
        ("id", "t", range(4), {"id": "School district"}, ("school districts", "periods")),
        ("firm", "day", pd.date_range("2020", periods=4, freq="W"), {}, ("firms", "weeks")),
        ("x1", "date", pd.date_range("2020", periods=4, freq="QS"), {}, ("units", "quarters")),
        ("city", "month", pd.date_range("2020", periods=4, freq="2MS"), {}, ("cities", "periods")),
    ],
)
def test_a_noun_is_used_only_where_it_is_true(unit, time, values, labels, wanted):
    data = pd.MultiIndex.from_product([list("abc"), values], names=[unit, time]).to_frame(False)
    data = data.assign(y=data.index % 5 + 0.1 * data.index, treated=data.index == 11)
    panel = pt.Panel.from_formula(f"y ~ treated | {unit} + {time}", data)
    nouns = Nouns.of(panel._data, Labels(labels))
    assert (nouns.unit.many, nouns.period.many) == wanted


def test_names_keywords_and_other_senses_keep_their_words():
    nouns = Nouns(Noun("area"), Noun("year"))
    kept = "'unit price', periods=3, log(units), a unit of cost, the outcome's units."
    assert nouns.reword(f"A unit's periods: {kept}") == f"An area's years: {kept}"
