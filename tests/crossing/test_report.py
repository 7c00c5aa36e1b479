"""Every number and date in each row's report is the one that the result gives."""

import html
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from panel_trop.presentation.sections import TITLES
from tests.crossing import calls, options
from tests.crossing.conftest import WHOLE

_NUMBER = re.compile(r"(< )?(−?\d+(?:,\d{3})*)(?:\.(\d+))?(?:e([−+]\d+))?")
_REFUSED = "This cannot be checked here."


@pytest.fixture
def case(case):
    """With arms, one arm's own report. That of the whole repeats it: see test_other_results.py."""
    return [case, *case.arms.values()][-1]


def pieces(markup, pattern):
    return [html.unescape(re.sub("<[^>]+>", " ", part)) for part in re.findall(pattern, markup)]


def in_general(text):
    """Put back the words that the report's nouns replace."""
    text = re.sub(r"(?i)\b(?:city|citie|unit)(s?)\b", r"unit\1", text)
    return re.sub(r"(?i)\b(?:year|quarter|month|week|day|hour|period)(s?)\b", r"period\1", text)


def written(label):
    return f"{label:%Y-%m-%d}" if isinstance(label, pd.Timestamp) else str(label)


def assert_says(text, facts):
    """`facts` are all that the text holds, in order: numbers, and labels or words as strings."""
    rest = text
    for fact in facts:
        if isinstance(fact, str):
            before, found, rest = rest.partition(fact)
            assert found and not _NUMBER.search(before), (fact, text)
        elif np.isfinite(fact):
            found = _NUMBER.search(rest)
            assert found, (fact, text)
            below, whole, decimals, power = (part.replace("−", "-") for part in found.groups(""))
            printed = float(f"{whole.replace(',', '')}.{decimals}0e{power or 0}")
            rounding = 0.5 * 10.0 ** (int(power or 0) - len(decimals)) * (1 + 1e-6)
            assert fact < printed if below else abs(printed - fact) <= rounding, (fact, text)
            rest = rest[found.end() :]
    assert not _NUMBER.search(rest), (rest, text)


def estimate_and_interval(result):
    return [result.att, *result.conf_int().iloc[0]]


def finding(case, text):
    lift = case.result.lift()
    scale, name = case.truth.scale, case["to_xarray"].attrs["outcome"]
    (att, lower, upper), percent = estimate_and_interval(case.result), lift["estimate"]["percent"]
    units, way = case.cells["unit"].unique(), "lower" if att < 0 else "higher"
    facts = [name, *(sorted(units) if len(units) <= 3 else [len(units)]), abs(att)]
    if scale.per_log and np.isfinite(percent):
        facts += [way, "fall" if att < 0 else "rise", abs(percent)]
    else:
        facts += [abs(percent), way]
    if np.isfinite(lower):
        facts += [95, lower, upper, "includes" if lower <= 0 <= upper else "excludes"]
    if not calls.wants_total(case) and "cumulative" not in case.turn.sections:
        lift = lift.drop("total")
    return [*facts, 95, *lift[["estimate", "lower", "upper"]].to_numpy().ravel()]


def running_total(case, text):
    return None if case["running total"] is None and case.truth.seed in WHOLE else []


def design(case, text):
    truth, n_measured = case.truth, case.cells["unit"].nunique()
    start = (case.cells.position - case.cells.time_in_arm).min()
    dates = [written(truth.periods[k]) for k in (0, -1, start)]
    return [len(truth.units), len(truth.periods), *dates, n_measured, case.row["controls"]]


def leads(case, text):
    zero, small, masked = case["pretrend_test"], case["equivalence_test"], case.row["anticipation"]
    if np.isnan(zero.pvalue):
        return None
    beside = "more than" if small.smallest_margin > abs(case.result.att) else "less than"
    equivalence = [small.margin, small.pvalue, small.smallest_margin, beside]
    return [zero.leads, masked or np.nan, zero.pvalue, *equivalence]


def donors(case, text):
    ranked = case["donors"].unit.sort_values(ascending=False, kind="stable")
    if (tied := np.isclose(ranked, ranked.iloc[0]).sum()) > 3:
        return [tied, 100 * ranked.iloc[0]]
    return [fact for unit, weight in ranked[:3].items() for fact in (unit, 100 * weight)]


def leave_one_out(case, text):
    table = case["leave_one_out"]
    most = table["change"].abs().idxmax()
    return [len(table), table["estimate"].min(), table["estimate"].max(), most]


def placebos(case, text):
    size, ratio = case["placebo_test"], case["ratio test"]
    if size is None or np.isnan(size.pvalue):
        return None
    return [
        len(size.distribution),
        size.pvalue,
        ratio.stat,
        ratio.pvalue,
        size.smallest_pvalue,
    ]


def backdate(case, text):
    if not text and case.cells.event_time.min() > case.cells.time_in_arm.min():
        return None  # just before this arm began, its units were under another
    periods = int(_NUMBER.search(text)[0])
    estimate, *interval = estimate_and_interval(case.result.backdate(periods))
    return [periods, case.row["anticipation"] or np.nan, estimate, 95, *interval]


def earlier_starts(case, text):
    test = case["placebo in time"]
    if test is None:
        return None
    starts, separate = len(test.distribution), round(1 / test.smallest_pvalue) - 1
    large = (np.abs(test.distribution) >= abs(test.stat)).sum()
    facts = [starts, large or "none", separate if separate < starts else np.nan, test.pvalue]
    return [*facts, test.smallest_pvalue if large else "the best"]


def bounds(case, text):
    if case["bias_bounds"] is None:
        return None
    table = case["bias_bounds"] if case.row["level"] == 0.95 else case.result.bias_bounds(1)
    breakdown = table.attrs["breakdown"] or "includes zero even"
    return [abs(table.attrs["backdated"]), *table.loc[1], breakdown]


def carryover(case, text):
    test = case["carryover_test"]
    return test and [3, case.row["carryover"] or np.nan, test.estimate, test.pvalue]


def rivals(case, text):
    """Each is what the user would get from that estimator, with the options that all share."""
    facts = [95, "(this report)", *estimate_and_interval(case.result)]
    given = options.keywords(case.row) | case.written.keywords
    shared = {name: given[name] for name in given.keys() & options.signature("did")}
    learnt = "slopes are learnt" in str(case.result.summary)
    shared["covariate_method"] = "learnt" if learnt else "auto"
    for name in re.findall(r"[A-Z]\w+", text.partition("(this report)")[2]):
        fit = partial(getattr(pt, name.lower()), case.written.formula, case.written.data, **shared)
        other = case.attempt(fit).value
        other = other.arm(case["params"].index[0]) if case.row["arms"] else other
        facts += [name, *estimate_and_interval(other)]
    return facts


def method(case, text):
    lingers = case.row["design"] == "on and off" and case.row["estimator"] != "adaptive"
    inference = case["cov_type"] if calls.expected_inference(case.truth) else "no interval"
    if case.row["arms"] and case.row["cov_type"] in ("bootstrap", "jackknife"):
        inference = "with"  # the report is on one arm, which is studentized if it is small
    masked = filter(None, [case.row["anticipation"], lingers * case.row["carryover"]])
    return [case.result.att, inference, case.result.std_errors.iloc[0], *masked]


# Each returns what its section must say, or None if it must say why it cannot.
SECTIONS = {
    "": finding,
    "How did the effect add up?": running_total,
    "The design": design,
    "What would have happened otherwise?": lambda case, text: [],
    "How does the effect develop?": leads,
    "What are the treated compared with?": donors,
    "Does one control drive the result?": leave_one_out,
    "Do untreated units show as much?": placebos,
    "Does it show up at a false date?": backdate,
    "Do earlier periods show as much?": earlier_starts,
    "How much bias would overturn it?": bounds,
    "Does the effect outlast the treatment?": carryover,
    "Do other estimators agree?": rivals,
    "Method and assumptions": method,
}


@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
def test_every_number_and_date_is_the_results(case):
    sections = re.findall(r"<section>(?:<h2>(.*?)</h2>)?(.*?)</section>", case["report"])
    sections = [(in_general(title), markup) for title, markup in sections]
    assert [title for title, _ in sections] == ["", *map(TITLES.get, case.turn.sections)]
    for title, markup in sections:
        text = " ".join(pieces(markup, r'<p class="(?:finding)?">.*?</p>|<table>.*?</table>'))
        facts = SECTIONS[title](case, text)
        assert (_REFUSED in markup) == (facts is None), title
        assert_says(text, facts or [])


@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
def test_the_answer_is_the_results_and_counts_the_checks_against_it(case):
    lift = case.result.lift()
    share = np.isfinite(lift["estimate"]["percent"])
    estimate, lower, upper = lift.loc["percent" if share else "average"].iloc[[0, 4, 5]]
    name, against = case["to_xarray"].attrs["outcome"], case["report"].count("<li>")
    facts = ["lowered" if estimate < 0 else "raised", name, abs(estimate)]
    facts = ["no clear effect", name, lower, upper] if lower <= 0 <= upper else facts
    (text,) = pieces(case["report"], r'<p class="answer">(.*?)</p>')
    assert_says(text, [*facts, against or np.nan])


@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
def test_the_small_print_is_the_results(case):
    readings = pieces(case["report"], r'<p class="reading">(.*?)</p>')
    warnings = pieces(case["report"], r'<p class="warning">(.*?)</p>')
    assert {str(warning) for warning in case["warnings"]} <= set(warnings)
    notes = [note for note in case["summary"].notes if not note.startswith("Warning: ")]
    if "method" in case.turn.sections:
        assert in_general(readings.pop()) == in_general(" ".join(notes))
    advice = f"fit again with carryover={case.row['carryover'] + 3}."
    for text in readings:
        known = text.startswith(_REFUSED) or text in case.result.lift().attrs["notes"]
        assert known or not _NUMBER.search(text.removesuffix(advice)), text
