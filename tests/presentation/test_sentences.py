"""Each branch of the report's sentences follows from the fit's options."""

import html
import re

import numpy as np
import pytest

import panel_trop as pt
from panel_trop.presentation.report import report
from panel_trop.presentation.sections import Sections
from tests.helpers import OFF, generate

pytestmark = pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(Sections, "_plot", lambda *_: "")


def said(section, change=None, fit=pt.did, outcome="y", shape=None, **options):
    data = generate(**{"n": 12, "t": 16, "starts": (11, 11), "factors": 0} | (shape or {}))
    data = data.assign(y=data["y"] + 20, w=1.0 + (data["unit"] == "u00"), lnwage=data["y"] + 5)
    result = fit(
        f"{outcome} ~ treated | unit + time", change(data) if change else data, reps=8, **options
    )
    parts = re.findall("<section>.*?</section>", report(result._fit, None, None, sections=section))
    return html.unescape(re.sub("<[^>]+>", " ", parts[-1]))


def spell(data):
    return data.assign(treated=(data["unit"] < "u02") & data["time"].between(2005, 2007))


def unseen_start(data):
    return data.assign(y=data["y"].mask((data["treated"] == 1) & (data["time"] < 2013)))


def falling(data):
    return data.assign(y=data["y"] - 4 * data["treated"])


STAGGERED = {"shape": {"starts": (10, 12)}}
CASES = [  # the section, the fit, what it must say, and what it must not
    ("finding", {}, r"in u00 and u01 .* \(\d.\d+%\) higher.*excludes zero", "weighted"),
    ("finding", {"shape": {"starts": (11,), "effect": 0}}, "in u00 .*includes zero", "2 treated"),
    ("finding", {"shape": {"starts": (11,) * 4}}, "in the 4 treated units", "u00"),
    ("finding", {"change": falling}, "lower than", "higher"),
    ("finding", {"outcome": "log(y)"}, r"undone, that is a rise of \d.\d+%", r"%\) higher"),
    ("finding", {"outcome": "I(-log(y))"}, "lower than .* a rise of", "fall"),
    ("finding", {"outcome": "log(y + 0.5)", "change": falling}, "a fall of.*offset of 0.5", "rise"),
    ("finding", {"outcome": "log(y + 9)"}, "depend on a constant", "Percent|a rise of"),
    ("finding", {"outcome": "lnwage"}, "Average per unit", r"Percent|Total|\d%\)"),
    ("finding", {"outcome": "lnwage", "log": True}, "a rise of.*Percent", r"%\) higher"),
    ("finding", {"outcome": "sqrt(y)"}, "Average per unit", "Percent|Total"),
    ("finding", {"effect_weights": "w"}, "period, weighted by w", "undone"),
    ("finding", {"cov_type": "none"}, "There is no interval", "allows for noise"),
    ("design", {"change": unseen_start}, "begins in 2011 and stays on", "2013"),
    ("design", STAGGERED, "different times, from 2010 on", "leaves out"),
    ("design", {"change": spell}, "on and off, from 2005 on", "stays"),
    (
        "design",
        {"shape": {"starts": (0, 11)}},
        "12 units.*10 are never.*leaves out 1 unit",
        "2000 and",
    ),
    ("design", {"shape": {"n": 7, "starts": (11,) * 6}}, "and others.*1 is never", "are never"),
    ("trajectory", STAGGERED, "units enter and leave", "dilute"),
    ("bias_bounds", {"shape": {"effect": 0.2}}, "no clear effect to overturn", "can bear"),
    ("trajectory", {}, "as fitted", "dilute"),
    ("trajectory", {"fit": pt.adaptive, "change": spell}, "periods before it.*dilute", "fitted"),
    ("event_study", {}, "the 5 periods before treatment, the test.*grey band", "masked"),
    (
        "event_study",
        {"anticipation": 2},
        "the 3 periods before treatment, beyond the 2 masked",
        "5 p",
    ),
    ("event_study", {"anticipation": 6}, "the 4 periods before treatment, beyond the 6", "5 p"),
    ("event_study", {"fit": pt.trop, "method": "joint", **OFF}, "5 periods", "grey band"),
    ("donors", {}, "No unit stands out: 10 have", "most weight"),
    ("donors", {"fit": pt.sc}, "units of most weight are u", "stands out"),
    ("leave_one_out", {}, "each of 10 controls", "influence"),
    ("leave_one_out", {"shape": {"n": 60}}, "the 50 controls of most influence", "58"),
    ("backdate", {}, "to the 5 periods before it, the", "masked"),
    ("backdate", {"anticipation": 1}, "before it, beyond the 1 masked", "carryover"),
    ("bias_bounds", {"shape": {"effect": 9}}, "at the false date.*excludes zero up to", "cohort"),
    (
        "bias_bounds",
        {"shape": {"effect": 0.2}},
        "includes zero even with no allowance",
        "excludes zero up to",
    ),
    ("bias_bounds", STAGGERED, "each cohort's own false date", "at the false"),
    ("carryover", {"change": spell}, "3 periods after a spell ends, the.*carryover=3", "masked"),
    ("carryover", {"change": spell, "carryover": 2}, "beyond the 2 masked.*carryover=5", "=3"),
    ("carryover", {"change": spell, "fit": pt.adaptive}, "holds either way", "assumes"),
    ("method", {}, r"studentized standard error of.*no untreated period\.", "other than"),
    ("method", {"cov_type": "none", "carryover": 2}, "with no interval", "other than"),
    (
        "method",
        {"change": spell, "anticipation": 1, "carryover": 2},
        "than the 1 period before a spell and the 2",
        "not used",
    ),
    ("method", {"change": spell, "fit": pt.adaptive}, "first spell, which are not used", "the 2 p"),
]


@pytest.mark.parametrize(("section", "options", "wanted", "unwanted"), CASES)
def test_a_sentence(section, options, wanted, unwanted):
    text = said(section, **options)
    assert re.search(wanted, text) and not re.search(unwanted, text), text


def test_leads_with_no_standard_error_give_no_finding():
    assert re.search("cannot be checked.*no standard error", said("event_study", cov_type="none"))


def test_the_effect_that_lingers_is_that_of_the_periods_named():
    def lingering(data):
        own = (data["unit"] < "u02") * data["time"].between(2008, 2010)
        return spell(data).assign(y=data["y"] + 5 * own - data["treated"])

    texts = [said("carryover", lingering, carryover=k) for k in (0, 3)]
    found = [float(re.search(r"effect is (\S+)", text)[1].replace("−", "-")) for text in texts]
    np.testing.assert_allclose(found, [5, 0], atol=0.5)
