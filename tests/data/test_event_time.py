"""Event time counts steps of the calendar: absent periods give what blank outcomes give."""

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt

pytestmark = pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")

SIZE = 18
MONTHS = pd.date_range("2018-08-01", periods=SIZE, freq="MS")
CALENDARS = {
    "years": range(1996, 2014),
    "every other year": range(1980, 2016, 2),
    "steps": range(SIZE),
    "months": MONTHS,
    "month codes": MONTHS.strftime("%Y%m").astype(int),
    "month names": MONTHS.strftime("%b %Y"),
    "quarters": pd.period_range("2011Q2", periods=SIZE, freq="Q"),
    "decimal quarters": [2011 + k // 4 + (k % 4 + 1) / 10 for k in range(SIZE)],
    "weeks": pd.date_range("2020-11-02", periods=SIZE, freq="7D"),
    "ISO weeks": pd.date_range("2021-11-01", periods=SIZE, freq="7D").strftime("%G-W%V"),
    "days": pd.date_range("2024-02-19", periods=SIZE),
}


def states(labels, starts=(8, 8, 12, 12), length=SIZE):
    """Return twelve states. The effect is 1 plus the steps since adoption, for `length` steps."""
    labels = pd.Series(labels)
    state, step = np.indices((12, SIZE)).reshape(2, -1)
    first = pd.Series(state).map(dict(enumerate(starts))).fillna(99).astype(int)
    on = (step >= first) & (step < first + length)
    y = np.random.default_rng(4).normal(state + on * (step - first + 1.0), 0.02)
    data = pd.DataFrame({"state": state, "step": step, "on": on, "y": y})
    return data.assign(when=labels.take(step).array, first=labels.reindex(first).array)


def twins(data, absent, rule="on", estimator=pt.did, **options):
    """Return the fit without some periods' rows, and that with rows whose outcome is missing."""
    gone = data["step"].isin(absent)
    frames = data[~gone], data.assign(y=data["y"].mask(gone))
    formula = f"y ~ {rule} | state + when"
    return [estimator(formula, frame, reps=6, n_jobs=1, **options) for frame in frames]


def same(found, right):
    pd.testing.assert_series_equal(found.dropna(), right.dropna(), atol=1e-9)


@pytest.mark.parametrize("labels", CALENDARS.values(), ids=CALENDARS)
@pytest.mark.parametrize(
    ("rule", "absent"),
    [("on", [6, 10]), ("adopted(first)", [8, 9, 14]), ("I(when >= first)", [7, 8])],
)
def test_effects_are_those_planted(labels, rule, absent):
    data = states(labels)
    result = pt.did(f"y ~ {rule} | state + when", data[~data["step"].isin(absent)], cov_type="none")
    effects = result.effects()["estimate"]
    assert effects.index[-1] == 9
    np.testing.assert_allclose(effects, effects.index + 1, atol=0.08)
    assert "Event time counts the periods that no unit has" in " ".join(str(result.summary).split())


def test_a_long_hole():
    data = states(CALENDARS["years"], (4, 4)).query("step < 6 or step > 14")
    assert pt.did("y ~ on | state + when", data).effects().index.tolist() == [0, 1, 11, 12, 13]


@pytest.mark.parametrize(
    "labels", [CALENDARS["years"], pd.date_range("1996", periods=SIZE, freq="YS")]
)
@pytest.mark.parametrize("kept", ["step % 3 != 0", "step < 4 or step % 2 == 0"])
def test_years_that_are_absent_in_a_pattern(labels, kept):
    result = pt.did(
        "y ~ adopted(first) | state + when", states(labels).query(kept), cov_type="none"
    )
    effects = result.effects()["estimate"]
    np.testing.assert_allclose(effects, effects.index + 1, atol=0.08)


def test_weekends_and_irregular_waves_are_no_holes():
    for labels in (
        pd.bdate_range("2024-03-04", periods=SIZE),
        np.cumsum(np.resize([2, 3, 7], SIZE)),
    ):
        effects = pt.did("y ~ on | state + when", states(labels), cov_type="none").effects()
        assert effects.index.tolist() == list(range(10))


def test_a_unit_with_no_row_at_its_date():
    data = states(CALENDARS["years"]).query("state != 0 or step != 8")
    effects = pt.did("y ~ adopted(first) | state + when", data, cov_type="none").effects()
    np.testing.assert_allclose(effects["estimate"], effects.index + 1, atol=0.08)


@pytest.mark.parametrize(("rule", "absent"), [("on", [7, 10]), ("adopted(first)", [6, 8])])
@pytest.mark.parametrize("anticipation", [0, 1, 2])
def test_leads_anticipation_and_backdating(rule, absent, anticipation):
    found, right = twins(states(CALENDARS["years"]), absent, rule, anticipation=anticipation)
    assert found.nobs == right.nobs
    same(found.event_study(leads=4)["estimate"], right.event_study(leads=4)["estimate"])
    same(found.backdate(3).effects()["estimate"], right.backdate(3).effects()["estimate"])


@pytest.mark.parametrize("carryover", [0, 1, 2])
def test_carryover(carryover):
    found, right = twins(states(MONTHS, length=3), [11], carryover=carryover)
    assert found.nobs == right.nobs
    assert found.carryover_test(2).n_cells == right.carryover_test(2).n_cells
    assert found.carryover_test(2).estimate == pytest.approx(right.carryover_test(2).estimate)


@pytest.mark.parametrize("starts", [(8, 8), (8, 12)])
def test_plots(starts):
    found, right = twins(states(CALENDARS["years"], starts), [5, 10])
    for kind, column in (
        ("trajectory", "observed"),
        ("gap", "effect"),
        ("placebo_paths", "treated"),
    ):
        same(found.plot_data(kind)[column], right.plot_data(kind)[column])


def test_checks_of_sdid_where_anticipation_meets_a_hole():
    data = states(CALENDARS["years"], (12, 12)).query("step != 11")
    result = pt.sdid("y ~ on | state + when", data, anticipation=1, reps=6, n_jobs=1)
    assert abs(result.backdate(2).att) < 0.1
    lower, upper = result.bias_bounds(1).iloc[0]
    assert 3.0 < lower < result.att < upper < 4.0


def test_a_saved_result_keeps_its_event_time(tmp_path):
    data = states(CALENDARS["years"]).query("step != 8")
    result = pt.did("y ~ adopted(first) | state + when", data, cov_type="none")
    result.save(tmp_path / "fit.nc")
    same(pt.load(tmp_path / "fit.nc").effects()["estimate"], result.effects()["estimate"])
