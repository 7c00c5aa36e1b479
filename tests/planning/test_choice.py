"""The search for units: what it sees, what it respects, and what it finds."""

import itertools

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from panel_trop.estimators.adaptive.estimator import Adaptive
from panel_trop.estimators.sample import plain_sample
from panel_trop.planning import choice as selection
from panel_trop.planning import shortlist as search
from tests.helpers import corpus, long

pytestmark = pytest.mark.filterwarnings("ignore:.*independent window")
PAST = "y ~ 1 | unit + time"
QUICK = {"n_treated": 2, "n_post": 3, "reps": 10, "windows": 3, "estimator": "did"}


@pytest.fixture(autouse=True)
def fewer_windows(monkeypatch):
    """The made-up units differ so plainly that a few windows tell them apart."""
    monkeypatch.setattr(selection, "_SCREENED", 6)
    monkeypatch.setattr(selection, "_REFITTED", 3)


@pytest.fixture
def past():
    """Units 4 and 9 are the quietest, and then 11, which is also by far the largest."""
    noise, level = np.ones((14, 1)), np.linspace(10, 23, 14)[:, None]
    noise[[4, 9]], noise[11], level[11] = 0.05, 0.5, 400
    return long(y=level + noise * np.random.default_rng(0).normal(size=(14, 30)))


@pytest.mark.parametrize("estimator", ["adaptive", "did"])
def test_it_finds_the_quiet_units_and_reports_their_power(past, estimator):
    options = QUICK | {"estimator": estimator}
    pick = pt.choose_units(PAST, past, **options)
    assert pick.units == ["u04", "u09"]
    del options["n_treated"]
    assert pick.mde == pt.power(PAST, past, units=pick.units, **options).mde
    assert pick.table["mde"].dropna().to_dict() == {1: pick.mde}
    assert "not randomised" in " ".join(repr(pick).split())
    assert pick.plot().get_ylabel() == "Effect on y"


@pytest.mark.parametrize("more", [{}, {"relative": True, "minimize": "mde_percent"}])
def test_the_search_never_sees_the_reported_windows(past, more):
    pick = pt.choose_units(PAST, past, **QUICK | more)
    later = past["time"] >= pick.plan.windows["first"].min()
    shaken = past["y"] + later * np.random.default_rng(1).uniform(0, 30, len(past))
    other = pt.choose_units(PAST, past.assign(y=shaken), **QUICK | more)
    pd.testing.assert_frame_equal(other.table[["units", "score"]], pick.table[["units", "score"]])
    assert other.mde > 3 * pick.mde


def test_the_limits_hold_for_every_listed_set(past):
    limits = {"include": ["u00"], "exclude": "u04", "share": (0.06, 0.08)}
    table = pt.choose_units(PAST, past, **QUICK | {"n_treated": 3}, **limits).table
    shares = past.groupby("unit")["y"].sum() / past["y"].sum()
    for row in table.itertuples():
        assert "u00" in row.units and "u04" not in row.units and len(row.units) == 3
        assert 0.06 <= row.share <= 0.08 and row.share == pytest.approx(shares[row.units].sum())
    assert pt.choose_units(PAST, past, **QUICK, include=["u01", "u02"]).units == ["u01", "u02"]


def test_percent_favours_the_large_and_lists_give_series(past):
    pick = pt.choose_units(PAST, past, **QUICK | {"n_treated": [1, 2]}, minimize="mde_percent")
    assert pick.units[1, 3] == ["u11"] and "u11" in pick.units[2, 3]
    assert list(pick.mde.index) == [(1, 3), (2, 3)]
    assert pick.plot().get_ylabel() == "Power"


def test_a_unit_that_has_left_is_no_candidate(past):
    left = past.query("not (unit == 'u04' and time > 2025)")
    with pytest.warns(pt.MissingDataWarning, match="Not candidates.*'u04'"):
        assert pt.choose_units(PAST, left, **QUICK).units == ["u09", "u11"]
    with pytest.raises(pt.PanelError, match="include names 'u04'"):
        pt.choose_units(PAST, left, **QUICK, include="u04")


def test_a_closed_store_is_no_candidate(past):
    closed = past.assign(y=past["y"].where(past["unit"] != "u00", 0.0))
    with pytest.warns(pt.MissingDataWarning, match="constant outcome.*'u00'"):
        assert "u00" not in pt.choose_units(PAST, closed, **QUICK).units


def test_a_store_that_opens_late_has_no_size_and_spoils_nothing(past):
    late = past.assign(y=past["y"].mask((past["unit"] == "u00") & (past["time"] < 2018), 0.0))
    with pytest.warns(pt.MissingDataWarning, match="constant outcome.*'u00'"):
        assert "u00" not in pt.choose_units(PAST, late, **QUICK, relative=True).units


def test_one_fit_gives_nearly_the_errors_of_a_fit_for_each_unit():
    y = corpus()["smoking"]
    later = np.outer(np.arange(len(y) + 1) == len(y), np.arange(y.shape[1]) >= 26)
    (errors,) = Adaptive().left_out(plain_sample(np.r_[y, y[:1]], later), np.arange(len(y)), False)
    found = np.nanmean(errors.errors, axis=1)
    hidden = np.eye(len(y), dtype=bool)[:, :, None] & (np.arange(y.shape[1]) >= 26)
    each = [pt.adaptive(pt.Panel.from_arrays(y, cells), cov_type="none").att for cells in hidden]
    assert np.linalg.norm(found - each) < 0.2 * np.linalg.norm(each)


@pytest.mark.parametrize("seed", range(6))
def test_swapping_comes_near_the_best_of_all_sets(seed):
    rng = np.random.default_rng(seed)
    errors, shares = rng.normal(size=(12, 4)), rng.dirichlet(np.full(12, 5.0))
    screen = search.Screen(errors, rng.uniform(0.5, 2, 12), np.ones(12), np.ones(12), 1.96, 0.84)
    limits = search.Limits(np.array([0]), np.arange(2, 12), shares, 0.3, 0.4)
    exact = search.best_designs(screen, limits, (1, 4), 1, 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_EXHAUSTIVE", 0)
        swapped = search.best_designs(screen, limits, (1, 4), 1, 0)
    np.testing.assert_allclose(screen.needed(swapped), screen.needed(exact), rtol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_two_arms_are_the_best_of_all_disjoint_pairs_under_the_cap(seed):
    rng, ones = np.random.default_rng(seed), np.ones(8)
    levels = rng.lognormal(size=8)
    screen = search.Screen(rng.normal(size=(8, 4)), levels, ones, levels, 1.96, 0.84)
    every = np.reshape(list(itertools.permutations(range(8), 4)), (-1, 2, 2))
    every = every[(every == 0).any(axis=(1, 2))]
    needed = screen.needed(every)
    spent, scores = 2 * needed @ [1.0, 3.0], search.overall(screen.scores(every, needed))
    cap = np.quantile(spent, 0.3) + 1e-9
    limits = search.Limits(np.array([0]), np.arange(1, 8), ones, totals=ones, costs=(1, 3), cap=cap)
    best = search.best_designs(screen, limits, (2, 2), 1, 0)
    found = search.overall(screen.scores(best, screen.needed(best)))
    assert found == pytest.approx(scores[spent <= cap].min())


def test_arms_are_disjoint_and_each_keeps_to_the_share(past):
    pick = pt.choose_units(PAST, past, **QUICK, arms=2, include="u00", share=(0.03, 0.08))
    first, second = map(set, pick.units)
    assert len(first | second) == 4 and {"u00", "u04", "u09"} <= first | second
    assert pick.table["share"].between(0.03, 0.08).all()
    options = {k: v for k, v in QUICK.items() if k != "n_treated"}
    pd.testing.assert_series_equal(pick.mde, pt.power(PAST, past, units=pick.units, **options).mde)
    assert pick.table["mde"].dropna().loc[1].to_dict() == pick.mde.to_dict()
    assert len(pick.plot().containers) == 2


def test_a_budget_rules_out_the_dearer_sets(past):
    options = QUICK | {"n_treated": 1, "minimize": "mde_percent", "cost_per_effect": 5}
    options |= {"cov_type": "studentized"}
    free = pt.choose_units(PAST, past, **options)
    assert free.units == ["u11"] and free.investment == pytest.approx(free.mde * 3 * 5)
    assert pt.choose_units(PAST, past, budget=1.001 * free.investment, **options).units == ["u11"]
    tight = pt.choose_units(PAST, past, budget=0.9 * free.investment, **options)
    assert tight.units in (["u04"], ["u09"]) and tight.investment <= 0.9 * free.investment
    assert "leave a margin" in " ".join(repr(tight).split()) and "margin" not in repr(free)
    options |= {"n_treated": [1, 6], "budget": free.investment}
    with pytest.warns(pt.InferenceWarning, match="No set of 6 treated.*left out"):
        assert pt.choose_units(PAST, past, **options).units.to_dict() == {(1, 3): ["u11"]}


def test_a_town_among_cities_is_priced_as_a_town():
    rng = np.random.default_rng(0)
    data = long(y=np.r_[1.0, np.full(11, 1e4)][:, None] * rng.normal(1, 0.05, (12, 30)))
    options = QUICK | {"n_treated": 1, "relative": True, "cost_per_effect": 1}
    assert pt.choose_units(PAST, data, budget=1, **options).units == ["u00"]


def test_the_smallest_units_are_left_as_controls_unless_the_budget_needs_them():
    sizes = np.r_[1.0, 1.2, 3.0, np.full(9, 20.0)][:, None]
    data = long(y=100 * sizes * np.random.default_rng(0).normal(1, 0.05, (12, 30)))
    options = QUICK | {"n_treated": 1, "relative": True, "cost_per_effect": 1}
    free = pt.choose_units(PAST, data, **options)
    tight = pt.choose_units(PAST, data, budget=0.6 * free.investment, **options)
    assert free.units == ["u02"] and tight.units in (["u00"], ["u01"])


def test_a_budget_that_nothing_fits_is_refused_before_any_refit(past, monkeypatch):
    monkeypatch.delattr("panel_trop.planning.shortlist.run_aa_tests")
    with pytest.raises(pt.PanelError, match=r"fits the budget of 0\.01: two quick fits put the"):
        pt.choose_units(PAST, past, **QUICK, cost_per_effect=5, budget=0.01)


def test_the_budget_that_a_refusal_names_is_enough(past):
    options = QUICK | {"include": ["u04", "u09"]}
    total = pt.choose_units(PAST, past, cost_per_effect=1, **options).investment
    with pytest.raises(pt.PanelError, match="cheapest found needs about 12,400"):
        pt.choose_units(PAST, past, cost_per_effect=12_310 / total, budget=12_000, **options)


def test_only_candidates_need_percentages(past):
    options = QUICK | {"minimize": "mde_percent", "n_treated": 1}
    losing = (past["unit"] == "u00") & (past["time"] < 2015)  # in the periods that are searched
    data = past.assign(y=past["y"] - 12 * losing)
    with pytest.raises(pt.PanelError, match="not positive on average for 'u00'"):
        pt.choose_units(PAST, data, **options)
    assert pt.choose_units(PAST, data, exclude="u00", **options).units == ["u11"]


def test_clusters_are_chosen_whole_and_by_their_shared_noise():
    """The units of region r2 are the noisiest, but it alone has no shock of its own."""
    rng, region = np.random.default_rng(0), np.repeat(np.arange(8), 3)
    shocks = 3 * rng.normal(size=(8, 30))[region] * (region != 2)[:, None]
    y = 20 + shocks + rng.normal(size=(24, 30)) * np.where(region == 2, 1.0, 0.1)[:, None]
    data = long(y=y).assign(region=np.repeat([f"r{k}" for k in region], 30))
    options = QUICK | {"n_treated": 1, "cluster": "region", "cost_per_effect": 2}
    pick = pt.choose_units(PAST, data, **options)
    assert pick.units == ["u06", "u07", "u08"] and 'cluster="region"' in pick.call
    assert pick.investment == pytest.approx(pick.mde * 9 * 2)
    assert pt.choose_units(PAST, data, include="r0", **options).units == ["u00", "u01", "u02"]
    assert "u06" not in pt.choose_units(PAST, data, exclude="u07", **options).units
    with pytest.raises(pt.PanelError, match="A cluster is treated whole"):
        pt.choose_units(PAST, data, include="u00", exclude="u01", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_post": 8}, r"at least 32.*n_post=7"),
        ({"include": ["u00"], "exclude": ["u00"]}, "both in include and in exclude"),
        ({"include": ["u00", "u01", "u02"]}, "include names 3 units"),
        ({"exclude": [f"u{i:02d}" for i in range(13)]}, "only 1 unit may be treated"),
        ({"exclude": ["Boston"]}, "has no 'Boston'"),
        ({"include": {"u00": "arm_2"}, "arms": 2}, "one list of labels"),
        ({"include": [["u00"], ["u01"]], "arms": 2}, "one list of labels"),
        ({"share": (5, 20)}, "two proportions"),
        ({"share": 0.1}, "two proportions"),
        ({"share": (0.9, None)}, "Their shares run from"),
        ({"minimize": "cost"}, "not known"),
        ({"within": "unit"}, "takes no strata"),
        ({"arms": 7}, "fewer than 2 controls"),
        ({"arms": ["tv", "tv"]}, "different texts"),
        ({"arms": 2, "exclude": [f"u{i:02d}" for i in range(11)]}, "in each of 2 arms, but only 3"),
        ({"cost_per_effect": -7.5}, "positive, finite"),
        ({"cost_per_effect": {"tv": 1}, "arms": 2}, "keys 'arm_1', 'arm_2'"),
        ({"budget": 1e5}, "needs cost_per_effect"),
    ],
)
def test_bad_input_is_refused_before_any_fit(past, monkeypatch, options, message):
    monkeypatch.delattr("panel_trop.planning.shortlist.unit_errors")
    with pytest.raises(pt.PanelError, match=message):
        pt.choose_units(PAST, past, **QUICK | options)
