"""The report's options, and what its first lines say of the checks."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest

import panel_trop as pt
from panel_trop.checks.placebo_tests import PlaceboTest
from panel_trop.presentation import robustness, sections
from panel_trop.presentation.objections import (
    backdate_objection,
    bias_objection,
    carryover_objection,
    estimator_objection,
    in_time_objection,
    leave_one_out_objection,
    placebo_objection,
    pretrend_objection,
)
from panel_trop.presentation.opening import PASSED, Finding
from panel_trop.presentation.report import report
from tests.helpers import FORMULA, generate

pytestmark = pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(sections.Sections, "_plot", lambda self, kind, *_: f"<p>plot {kind}</p>")


def market(formula=FORMULA, strict=True, **columns):
    data = generate(n=14, t=16, starts=(11, 11, 11, 11), factors=0)
    data = data.assign(y=data["y"] + 20, spend=0.25 * data["treated"], zero=0.0, minus=-1.0)
    data = data.assign(tv=data["treated"] * (data["unit"] < "u02"))
    data = data.assign(radio=data["treated"] - data["tv"]).assign(**columns)
    return pt.did(formula, data, reps=20, cov_type="placebo", strict=strict)


def text(result, **options):
    page = report(result._fit, None, None, **options)
    return html.unescape(re.sub("<[^>]+>", " ", page[page.index("<h1>") :]))


def titles(result, **options):
    return re.findall("<h[23]>(.*?)</h", report(result._fit, None, None, **options))


def test_a_drift_before_treatment_is_named_at_the_top():
    drifting = market(y=lambda d: d["y"] + (d["unit"] < "u04") * (d["time"] - 2000))
    top = text(drifting, sections=["backdate"]).split("Does it show up")[0]
    assert "1 check goes against it" in top and "At a false date" in top
    assert f"an effect of {drifting.backdate(5).att:.3g}" in top and "Nothing against" not in top
    top = text(market(), sections=["backdate"]).split("Does it show up")[0]
    assert "The evidence is that" in top and "came from the check of a false date." in top


def test_no_check_is_said_to_pass_that_did_not_run(monkeypatch):
    result = market()
    monkeypatch.setattr(robustness, "backdate", None)
    assert "runs no check" in text(result, sections=[])
    said = text(result, sections=["leave_one_out", "design"])
    assert re.search(r"check of single controls\. Not checked .*a false date", said)
    short = pt.did(FORMULA, generate(t=6, starts=(3,)), reps=10)
    said = text(short, sections="earlier_starts")
    assert (
        "No verdict came from the check of placebos at earlier starts" in said
        and "Nothing against" not in said
    )


CLEAR, NULL = Finding(10.0, 4.0, 16.0), Finding(1.0, -5.0, 7.0)


def ranked(n_larger, n=40):
    draws = np.where(np.arange(n) < n_larger, -2.0, 0.5)
    return PlaceboTest(1.0, (1 + n_larger) / (1 + n), draws, 0, 1 / (1 + n))


@pytest.mark.parametrize(
    ("verdict", "wanted"),
    [
        (pretrend_objection(0.2), PASSED),
        (pretrend_objection(0.01), "already differ"),
        (backdate_objection(CLEAR, Finding(9.0, -1.0, 19.0), 3), "90% of .* may be noise"),
        (backdate_objection(CLEAR, Finding(-2.0, -3.0, -1.0), 3), r"20% of.*other sign\.$"),
        (backdate_objection(CLEAR, Finding(2.0, -3.0, 7.0), 3), PASSED),
        (backdate_objection(NULL, Finding(2.0, -3.0, 7.0), 3), PASSED),
        (backdate_objection(NULL, Finding(2.0, 1.0, 3.0), 3), r"effect of 2.00\.$"),
        (leave_one_out_objection(CLEAR, {"a": 16.0, "b": 4.5}), "without b"),
        (leave_one_out_objection(NULL, {"a": -1.0}), PASSED),
        (leave_one_out_objection(CLEAR, {"a": np.nan}), None),
        (placebo_objection(CLEAR, ranked(4), ranked(0)), PASSED),
        (placebo_objection(CLEAR, ranked(9), ranked(1)), "in 9 of 40.*, 1 of 40 do"),
        (placebo_objection(CLEAR, ranked(9), ranked(0)), "in 9 of 40.*, none of 40 do"),
        (placebo_objection(CLEAR, ranked(2), ranked(7)), "7 of 40.*though 2 of 40"),
        (placebo_objection(NULL, ranked(0), ranked(1)), "does stand out"),
        (in_time_objection(CLEAR, ranked(0, 73)), PASSED),
        (in_time_objection(CLEAR, ranked(0, 8)), None),
        (placebo_objection(CLEAR, ranked(0, 8), ranked(0, 8)), None),
        (placebo_objection(CLEAR, ranked(0, 9), ranked(0, 9)), PASSED),
        (in_time_objection(CLEAR, ranked(20, 73)), "20 of 73"),
        (bias_objection(CLEAR, 0.4), "cannot be told from zero"),
        (bias_objection(CLEAR, 1.5), PASSED),
        (bias_objection(NULL, 0.0), None),
        (carryover_objection(3.0, 0.01), "3.00 lingers"),
        (carryover_objection(3.0, np.nan), None),
        (estimator_objection(CLEAR, [("A", CLEAR), ("B", NULL)]), "B gives 1.00"),
        (estimator_objection(CLEAR, [("A", Finding(8.0, -1.0, 17.0))]), r"\(A\).*includes zero"),
        (estimator_objection(CLEAR, [("A", CLEAR)]), PASSED),
    ],
)
def test_when_a_check_goes_against_the_finding(verdict, wanted):
    assert re.search(wanted, verdict) if wanted else verdict == wanted


def test_titles_labels_and_the_order_of_sections():
    result, chosen = market(), ["method", "design"]
    assert text(result, sections=[]).startswith(" Did the treatment change y?")
    labels = {"y": "<Sales>", "treatment": "the sale", "u00": "Oslo", "spend": "budget"}
    said = text(result, sections=chosen, labels=labels, cost="spend")
    assert "Did the sale change <Sales>?" in said and "(Oslo, u01" in said and "budget came" in said
    assert text(result, sections=[], title="Spring & co").startswith(" Spring & co")
    assert titles(result, sections=chosen) == ["Method and assumptions", "The design"]


@pytest.mark.parametrize(("cost", "spent"), [("spend", 5.0), (400, 400.0)])
def test_the_return_is_the_total_over_the_cost(cost, spent):
    result = market()
    said = text(result, cost=cost, sections=["return", "cumulative"])
    found = float(re.search(r"returned an estimated (\S+)", said)[1])
    assert found == pytest.approx(result.cell_effects.sum() / spent, rel=5e-3)
    assert ("that is more than" if spent < 10 else "return is less than") in said
    assert ("one more unit of" in said) == (spent >= 10) and "plot cumulative" in said


def test_an_unbounded_interval_is_never_written_as_a_finite_one():
    result = market(y=lambda d: d["y"] - market().att * d["treated"] + 0.01 * d["treated"])
    said = text(result, cost=5, sections="return")
    assert re.search(r"for each unit of effect\s+\S+\s+unbounded", said) and "inf" not in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sections": ["placebos"]}, "'backdate', 'earlier_starts'"),
        ({"sections": "return"}, "needs a cost"),
        ({"labels": {"treatd": "TV", "y": "Sales"}}, "Did you mean 'treated'"),
        ({"labels": {"profit": "Profit"}}, "no outcome"),
        ({"labels": {"y": 3}}, "must be text"),
        ({"labels": ["Sales"]}, "must be a dict"),
        ({"title": 3}, "must be text"),
        ({"cost": -1}, "positive"),
        ({"cost": "zero"}, "zero"),
        ({"cost": "minus"}, "negative"),
        ({"cost": "spnd"}, "spend"),
        ({"baseline": "predict"}, "name its column"),
    ],
)
def test_a_bad_option_is_refused_before_any_work(options, message, monkeypatch):
    monkeypatch.setattr("panel_trop.presentation.report.CheckSections", None)
    with pytest.raises((pt.PanelError, pt.FormulaError), match=message):
        text(market(), **options)


def test_each_arm_has_its_finding_its_return_and_its_sections(monkeypatch):
    monkeypatch.setattr(robustness, "_OTHER_ESTIMATORS", ("sdid",))
    result = market("y ~ arms(tv, radio) | unit + time", y=lambda d: d["y"] + 3 * d["tv"])
    options = {"sections": ["design", "estimators"], "labels": {"tv": "TV"}}
    said = text(result, cost={"tv": 10, "radio": 0}, **options)
    each = ["TV", "Do other estimators agree?", "radio", "Do other estimators agree?"]
    assert titles(result, **options) == ["TV", "radio", "The design", *each]
    averages = [float(x) for x in re.findall(r"averaged (\S+)", said)]
    np.testing.assert_allclose(averages, result.params, rtol=5e-3)
    returns = [float(x) for x in re.findall(r"returned an estimated (\S+)", said)]
    np.testing.assert_allclose(returns, [result.params["tv"], result.params.sum()], rtol=5e-3)
    rivals = [float(x) for x in re.findall(r"SDID\s+(\d\S+)", said)]
    np.testing.assert_allclose(rivals, result.params, atol=0.5)
    assert text(result, cost=10, sections=[]).count("returned") == 1
    with pytest.raises(pt.PanelError, match="'radio' is missing"):
        text(result, cost={"tv": 10})


def test_warnings_get_plain_words_at_the_top_and_stand_in_full_at_the_end():
    result = market(
        strict=False, y=lambda d: d["y"].mask(d.index == 15).mask(d.index == 100, -9999.0)
    )
    top, notes = text(result, sections="design").split("Notes for the analyst")
    assert result.warnings and all(str(w) in notes and str(w) not in top for w in result.warnings)
    assert "may hold a mistake" in top and "could not be measured" in top
    assert "analyst" not in text(market(), sections="design")


def test_a_doubted_interval_is_not_called_evidence():
    fit = market()._fit
    doubted = replace(fit, notices=(pt.InferenceWarning("Pass relative=True."),))
    assert "The evidence is" in report(fit, None, None, sections=[])
    page = report(doubted, None, None, sections=[])
    assert "The estimate is" in page and "may not be reliable" in page


def test_what_may_be_a_logarithm_gets_no_return():
    result = market("log_y ~ treated | unit + time", log_y=lambda d: np.log(d["y"]))
    top = text(result, cost=5, sections="return").split("Notes for the analyst")[0]
    assert "no total effect to set against it" in top and "log=" not in top
    assert re.search(r"Effect for each unit of cost\s+none", top)


def test_an_extra_cost_that_may_be_zero_gives_no_return():
    noise = np.random.default_rng(0).gamma(2.0, size=14 * 16)
    said = text(market(spend=noise), cost="spend", baseline="predict", sections=[])
    assert re.search("an estimated .* so the return is not known", said) and "Each unit" not in said


def test_cells_under_two_arms_take_their_labels():
    result = market(
        "y ~ arms(tv, radio) | unit + time", radio=lambda d: d["treated"] * (d["unit"] > "u00")
    )
    labels = {"tv": "TV", "radio": "Radio"}
    assert "TV &amp; Radio" in titles(result, sections=[], labels=labels)
    assert "TV & Radio" in str(pt.compare([result], labels=labels))


def test_the_percentage_of_a_log_outcome_is_said_of_the_quantity():
    said = text(market("log(y) ~ treated | unit + time"), sections=[])
    assert re.search(r"the quantity behind log\(y\)(: plausible| by about)", said)
    assert "quantity behind" not in text(market(), sections=[])
