"""The total of a logarithm, against planted totals and sums by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import panel_trop as pt
from tests.helpers import FIXED

LOGGED = "log(y) ~ on | unit + time"
QUICK = {"reps": 20, "n_jobs": 1}
ESTIMATORS = {"trop": FIXED, "mc": {"lambda_nn": 1.0}} | {
    name: {} for name in ("did", "sc", "difp", "sdid", "adaptive")
}


def shops(lifts, controls=18, noise=0.004, seed=1, sizes=None, starts=9):
    """The first shops gain their `lifts`. `gain` is what each cell truly gained."""
    rng = np.random.default_rng(seed)
    n = len(lifts) + controls
    unit, time = np.indices((n, 13))
    size = np.exp(rng.uniform(4, 9, n))
    size[: len(lifts)] = [4000] + [150] * (len(lifts) - 1) if sizes is None else sizes
    errors = np.reshape(noise, (-1, 1)) * rng.normal(size=unit.shape)
    usual = size[:, None] * np.exp(0.2 * np.sin(time) + errors)
    on = (unit < len(lifts)) & (time >= np.resize(starts, (n, 1)))
    gain = usual * on * np.r_[lifts, np.zeros(controls)][:, None]
    columns = {"unit": unit, "time": time, "on": on, "y": usual + gain, "gain": gain}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def total(result):
    return result.lift().loc["total"]


@pytest.mark.parametrize("starts", [9, (7, 10)], ids=["block", "staggered"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_large_loss_outweighs_small_gains(name, starts):
    data = shops([-0.1, 0.25, 0.25, 0.25], starts=starts)
    result = getattr(pt, name)(LOGGED, data, cov_type="none", **ESTIMATORS[name])
    assert result.att > 0
    assert total(result)["estimate"] == pytest.approx(data["gain"].sum(), rel=0.15)


@pytest.mark.parametrize("kind", ["auto", "bootstrap", "jackknife", "placebo", "studentized"])
def test_each_kind_of_interval_holds_the_planted_total(kind):
    data = shops([-0.1] + [0.3] * 5, noise=0.02)
    row = pt.did(LOGGED, data, cov_type=kind, **QUICK).lift(0.99).loc["total"]
    assert row["lower"] < data["gain"].sum() < row["upper"]
    if kind not in ("bootstrap", "jackknife"):  # those count the unequal effects as noise
        resampled = total(pt.did(LOGGED, data, cov_type="bootstrap", **QUICK))
        assert row["std_error"] < resampled["std_error"] / 10


def test_it_is_the_observed_sum_less_the_smeared_predictions():
    data = shops([0.1, 0.3], controls=5, noise=0.2)
    amounts = data.pivot(index="unit", columns="time", values="y").to_numpy()
    y = np.log(amounts)

    def predicted(unit, treated):
        """Least squares on the untreated cells, times the unit's own factor."""
        used = np.ones(y.shape, bool)
        used[treated, 9:] = False
        i, t = np.indices(y.shape)
        dummies = np.dstack([np.eye(7)[i], np.eye(13)[t]])
        fitted = dummies[unit] @ np.linalg.lstsq(dummies[used], y[used], rcond=None)[0]
        changes = np.abs(np.diff((y[unit] - fitted)[:9]))
        sigma = np.sqrt(np.pi) / 2 * np.minimum(changes, 4 * np.median(changes)).mean()
        return np.exp(fitted[9:] + sigma**2 / 2)

    smear = amounts[2:, 9:].sum(axis=0) / sum(predicted(j, [0, 1, j]) for j in range(2, 7))
    right = amounts[:2, 9:].sum() - smear @ (predicted(0, [0, 1]) + predicted(1, [0, 1]))
    assert total(pt.did(LOGGED, data, cov_type="none"))["estimate"] == pytest.approx(right)


@pytest.mark.parametrize(("treated", "controls"), [(0.5, 0.5), (0.05, 0.5), (0.5, 0.05)])
def test_noise_on_either_side_is_no_effect(treated, controls):
    """Undone cell by cell, a noise of 0.5 would pass for a gain of 13%."""
    noise = np.repeat([treated, controls], 600)
    data = shops(np.zeros(600), 600, noise, sizes=500)
    found = total(pt.did(LOGGED, data, cov_type="none"))["estimate"]
    assert abs(found) < 0.05 * data["y"][data["on"]].sum()


def test_a_lone_control_cannot_be_predicted_and_still_noise_is_no_effect():
    data = shops(np.zeros(150), 150, 0.3, sizes=500).eval("pair = unit % 150")
    found = total(pt.did(LOGGED, data, within="pair", cov_type="none"))["estimate"]
    assert abs(found) < 0.05 * data["y"][data["on"]].sum()


def test_noise_is_no_effect_under_a_distance_of_ones_own():
    data = shops(np.zeros(200), 200, 0.5, sizes=500)
    options = FIXED | {"lambda_nn": np.inf, "method": "pooled", "cov_type": "none"}
    result = pt.trop(LOGGED, data, time_distance=lambda t, s: abs(t - s), **options)
    assert abs(total(result)["estimate"]) < 0.07 * data["y"][data["on"]].sum()


def test_one_huge_control_widens_the_interval_that_it_moves():
    covered = 0
    for seed in range(12):
        data = shops(np.zeros(30), 30, 0.2, seed, sizes=500)
        data.loc[data["unit"] == 59, "y"] *= 1e4
        row = total(pt.did(LOGGED, data, **QUICK))
        covered += row["lower"] < 0 < row["upper"]
    assert covered >= 11


@given(st.integers(0, 1000))
def test_totals_add_up_and_move_by_what_is_planted(seed):
    rng = np.random.default_rng(seed)
    data = shops(np.zeros(4), 8, 0.1, seed, starts=(8, 9, 11)).eval("half = unit % 2")
    data = data.assign(a=data["on"] & (data["unit"] < 2), b=data["on"] & (data["unit"] >= 2))
    raised = data.assign(y=data["y"] * (1 + data["on"] * rng.uniform(-0.3, 1, len(data))))
    formula = "log(y) ~ arms(a, b) | unit + time"
    before, after = (pt.did(formula, d, within="half", cov_type="none") for d in (data, raised))
    whole = total(after)["estimate"]
    assert whole - total(before)["estimate"] == pytest.approx((raised["y"] - data["y"]).sum())
    for by in ("arm", "unit", "period", "half"):
        assert after.lift(by=by)["estimate"].xs("total", level=1).sum() == pytest.approx(whole)
    assert sum(total(after.arm(name))["estimate"] for name in "ab") == pytest.approx(whole)


def test_strata_have_the_totals_of_their_own_fits():
    data = shops([0.02, 0.4] * 3, noise=0.05, sizes=[5000, 80] * 3).eval("half = unit % 2")
    parts = pt.did(LOGGED, data, within="half", cov_type="none").lift(by="half")
    for half, rows in data.groupby("half"):
        alone = total(pt.did(LOGGED, rows, cov_type="none"))["estimate"]
        assert parts.loc[(half, "total"), "estimate"] == pytest.approx(alone)


def test_one_constant_effect_is_one_percentage():
    data = shops([0.2] * 3, noise=0.1)
    result = pt.trop(LOGGED, data, method="joint", cov_type="none", **FIXED)
    right = data["y"][data["on"]].sum() * -np.expm1(-result.att)
    assert total(result)["estimate"] == pytest.approx(right)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("adaptive", {}),
        ("trop", FIXED | {"unit_distance": pt.mahalanobis("gain")}),
        ("trop", FIXED | {"time_distance": lambda t, s: abs(t - s)}),
    ],
)
def test_a_saved_result_has_the_same_lift(name, options, tmp_path):
    data = shops([-0.1] + [0.2] * 4, controls=8, noise=0.1)
    result = getattr(pt, name)(LOGGED, data.assign(gain=data["unit"]), reps=5, n_jobs=1, **options)
    result.save(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(pt.load(tmp_path / "result.nc").lift(), result.lift())
