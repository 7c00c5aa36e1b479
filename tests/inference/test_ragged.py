"""Intervals where units enter late, leave or adopt in turn, and where covariates move."""

import numpy as np
import pytest

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, WITH_X, long

pytestmark = pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")


def noise(starts, n=60, t=30, seed=0):
    rng = np.random.default_rng(seed)
    on = np.arange(t) >= np.r_[starts, [t] * (n - len(starts))][:, None]
    return rng.normal(size=(n, t)), on, rng


def fitted(fit, y, on, formula=FORMULA, columns=None, **options):
    data = long(y=y, treated=on, **(columns or {})).dropna()
    return fit(formula, data, **{"cov_type": "studentized"} | options)


def error(*arguments, **options):
    return fitted(*arguments, **options).std_errors.iloc[0]


@pytest.mark.parametrize("fit", [pt.adaptive, pt.did])
def test_a_treated_unit_with_two_earlier_cells_is_known_only_as_well_as_they_allow(fit):
    def one(seed):
        y, on, _ = noise([20], n=40, seed=seed)
        y[0, 1:19] = np.nan
        return error(fit, y, on)

    assert 0.8 < np.mean([one(seed) for seed in range(6)]) / np.sqrt(1 / 2 + 1 / 10) < 1.3


def test_a_walk_that_was_last_seen_long_before_its_cohort_has_strayed_further():
    def errors(seed):
        y, on, _ = noise([27, 27], n=50, seed=seed)
        whole, y = y.cumsum(axis=1), y.cumsum(axis=1)
        y[0, 17:27] = np.nan
        return [fitted(pt.adaptive, v, on).effects("unit")["std_error"] for v in (y, whole)]

    short, full = np.mean([errors(seed) for seed in range(8)], axis=0)
    assert short[0] == pytest.approx(np.sqrt(10 + 14 / 9), rel=0.25)
    assert short[1] == pytest.approx(full[1], rel=0.05)


def test_placebo_units_that_are_soon_treated_do_not_speak_for_the_late_periods():
    def one(seed):
        y, on, _ = noise([10] + [13] * 25, n=30, seed=seed)
        weights = {"w": 1.0 * on * (np.arange(30) == 0)[:, None]}
        return fitted(pt.adaptive, y.cumsum(axis=1), on, columns=weights, effect_weights="w")

    results = [one(seed) for seed in range(6)]
    right = np.sqrt(21 * 41 / 120 * (1 + 1 / 4))  # a walk's mean over 20 steps, against 4 others
    assert 0.7 < np.sqrt(np.mean([r.std_errors.iloc[0] ** 2 for r in results])) / right < 1.4
    widths = [(r.conf_int()["upper"].iloc[0] - r.att) / r.std_errors.iloc[0] for r in results]
    assert min(widths) > 2.4


def test_a_shock_is_shared_between_cohorts_as_it_is_within_one():
    y, on, rng = noise(np.arange(50, 58), n=30, t=80)
    y[:8] += rng.normal(size=80)
    weights = np.where(on[:8], 1, -on[:8].sum(axis=1, keepdims=True) / np.arange(50, 58)[:, None])
    weights = weights / on.sum()
    right = np.sqrt((weights.sum(axis=0) ** 2).sum() * (1 + 1 / 22) + (weights**2).sum())
    assert 0.75 < error(pt.did, y, on) / right < 1.35


@pytest.mark.parametrize("kind", ["bootstrap", "jackknife"])
def test_resampling_counts_how_far_learnt_slopes_were_shrunk(kind):
    y, on, rng = noise([15] * 8, n=20, t=20)
    x = rng.normal(size=y.shape) + 200 * on
    options = {"covariate_method": "learnt", "cov_type": kind, "reps": 20}
    result = fitted(pt.did, y + x, on, WITH_X, {"x": x}, **options)
    assert result.std_errors.iloc[0] == pytest.approx(200 * result.std_errors["x"], rel=0.05)


def test_a_covariate_that_moves_as_the_controls_do_leaves_the_placebo_alone():
    for seed in range(12):
        y, on, rng = noise([8], n=12, t=12, seed=seed)
        walks = dict(zip("abc", rng.normal(size=(3, 12, 12)).cumsum(axis=2), strict=True))
        y = (y + walks["a"]) * np.exp(rng.normal(size=(12, 1)))
        formula = "y ~ treated + a + b + c | unit + time"
        result = fitted(pt.did, y, on, formula, walks, cov_type="placebo")
        assert result.std_errors.iloc[0] == pytest.approx(np.sqrt(np.mean(result.draws**2)))


@pytest.mark.parametrize("shift", [0, 10])
def test_an_effect_that_leans_on_a_slope_with_no_standard_error_says_so(shift):
    y, on, rng = noise([15], n=20, t=20)
    x = (rng.normal(size=y.shape) + shift * on) * on.any(axis=1, keepdims=True)
    result = fitted(pt.did, y + x, on, WITH_X, {"x": x})
    assert np.isnan(result.pvalues.iloc[0]) == bool(shift)


@pytest.mark.parametrize("fit", [pt.adaptive, pt.sdid, pt.trop])
def test_checks_bear_a_unit_that_has_no_size_once_its_leads_are_hidden(fit):
    y, on, rng = noise([6, 6], n=10, t=9)
    y, x = y + 9, rng.normal(size=y.shape)
    y[0, :5] = y[1, :3] = 0
    options = {"relative": True, "covariate_method": "learnt", "reps": 5}
    options |= FIXED | {"lambda_nn": np.inf, "method": "pooled"} if fit is pt.trop else {}
    result = fitted(fit, y, on, WITH_X, {"x": x}, **options)
    leads = result.event_study(2).loc[[-2, -1]]
    assert (leads["n_cells"] == 1).all() and (leads["std_error"] > 0).all()
    assert 0 < result.placebo_test("rmspe_ratio").pvalue <= 1


def test_unequal_controls_are_not_taken_for_effects_that_differ():
    y, on, _ = noise([10] * 6, n=30, t=14)
    y[6:9, 10:] += 40 * np.array([1, -1, 1])[:, None]
    for fit in (pt.did, pt.sc):
        summary = str(fitted(fit, y, on, cov_type="bootstrap", reps=30))
        assert "other units like" not in " ".join(summary.split())


@pytest.mark.parametrize(
    ("outcome", "relative", "advised"),
    [("y", False, True), ("y", True, False), ("log(y)", False, False), ("I(y - 99)", False, False)],
)
def test_sizes_are_advised_only_where_they_can_be_had(outcome, relative, advised):
    y, on, _ = noise([10] * 8, n=20, t=14)
    y = y + 50 + 5 * on * np.arange(20)[:, None]
    options = {"cov_type": "bootstrap", "reps": 20, "relative": relative}
    result = fitted(pt.did, y, on, f"{outcome} ~ treated | unit + time", **options)
    summary = " ".join(str(result).split())
    assert "other units like" in summary and ("relative=True may narrow" in summary) == advised
