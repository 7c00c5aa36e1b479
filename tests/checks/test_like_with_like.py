"""A check measures what the estimate would suffer, with the estimate's own weights."""

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, generate


def drifting(starts, t=16, drifters=None, noise=0.02):
    data = generate(n=30, t=t, starts=starts, effect=0, noise=noise, factors=0)
    number = data["unit"].str[1:].astype(int)
    drift = 0.3 * (data["time"] - 2000) * (number < (drifters or len(starts)))
    return data.assign(y=data["y"] + drift, w=1.0 + number + (data["time"] % 3))


DESIGNS = {"block": (12,) * 6, "long": (5,) * 6, "staggered": (6, 6, 9, 9, 14, 14)}


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("design", DESIGNS)
def test_under_a_steady_drift_the_backdated_bias_is_the_real_one(design, weights):
    result = pt.did(FORMULA, drifting(DESIGNS[design]), effect_weights=weights, reps=20)
    assert result.bias_bounds(1).attrs["backdated"] == pytest.approx(result.att, rel=0.02)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", ["sdid", "adaptive", "trop"])
def test_the_bounds_hold_a_steady_drift(name, design):
    options = FIXED if name == "trop" else {}
    result = getattr(pt, name)(FORMULA, drifting(DESIGNS[design], noise=0.2), reps=20, **options)
    assert result.bias_bounds(1)["lower"].item() < 0


def test_an_early_cohort_is_not_lost_beside_a_late_one():
    result = pt.did(FORMULA, drifting((4,) * 3 + (14,) * 4, drifters=3), reps=20)
    assert result.bias_bounds(1).attrs["backdated"] == pytest.approx(result.att, rel=0.1)


def test_a_cohort_with_no_history_is_named():
    result = pt.did(FORMULA, drifting((1,) + (12,) * 6), reps=20)
    with pytest.warns(pt.InferenceWarning, match="adopt in 2001, with 38%"):
        assert result.bias_bounds(1).attrs["backdated"] == pytest.approx(result.att, rel=0.02)


def test_a_placebo_in_time_keeps_the_weights_by_event_time():
    data = generate(n=5, t=20, starts=(17,)).assign(w=lambda d: 1.0 * (d["time"] == 2019))
    test = pt.did(FORMULA, data, effect_weights="w", cov_type="none").placebo_test(over="time")
    for start, estimate in test.table["estimate"].items():
        kept = data[data["time"] <= start + 2]
        moved = kept.assign(treated=(kept["unit"] == "u00") & (kept["time"] >= start))
        assert estimate == pytest.approx(pt.did(FORMULA, moved).cell_effects.iloc[-1])


def test_the_leads_come_before_a_long_anticipation():
    data = generate(t=14, starts=(11, 11))
    table = pt.did(FORMULA, data, anticipation=3).event_study(3)
    early = data[data["time"] < 2008].assign(
        treated=lambda d: (d["unit"] < "u02") & (d["time"] > 2004)
    )
    assert table.index[:4].tolist() == [-6, -5, -4, 0]
    errors = pt.did(FORMULA, early).effects()["estimate"]
    np.testing.assert_allclose(table["estimate"][:3], errors - errors.sum() / 8)


@pytest.mark.parametrize("fit", [pt.did, pt.sdid, pt.adaptive])
def test_a_standard_error_of_zero_is_no_certainty(fit, data):
    with pytest.warns(pt.InferenceWarning, match="beyond rounding"):
        fit(FORMULA, data.assign(y=data["y"] * data["treated"] + 7), reps=10)


@pytest.mark.parametrize("spoil", [lambda x: x.round(3), lambda x: x + (x.index % 40 == 5)])
def test_a_lag_of_the_outcome_is_seen_through_edits(spoil):
    data = generate(t=20)
    data["x"] = spoil(data.groupby("unit")["y"].shift().fillna(0))
    with pytest.raises(pt.PanelError, match="lag of the outcome"):
        pt.Panel.from_formula("y ~ treated + x | unit + time", data)


@pytest.mark.parametrize("before", [np.nan, 0.0])
def test_backdating_keeps_weights_that_exist_only_under_treatment(before):
    data = drifting(DESIGNS["staggered"], drifters=3)
    data["spend"] = data["w"].where(data["treated"] == 1)
    data["mean"] = data.groupby("unit")["spend"].transform("mean")
    found, right = (
        pt.did(FORMULA, data.fillna({"spend": before}), effect_weights=name, reps=20).backdate(2)
        for name in ("spend", "mean")
    )
    assert found.tidy().to_numpy() == pytest.approx(right.tidy().to_numpy())
    assert "its mean under treatment" in " ".join(found.summary.notes)


def test_one_step_gaps_reach_past_a_long_anticipation():
    data = generate(n=8, t=50, starts=(45,))
    options = {"lambda_time": 0, "lambda_unit": 0.3, "lambda_nn": np.inf, "cov_type": "none"}
    result = pt.trop(FORMULA, data, anticipation=30, **options)
    gaps = result.plot_data("gap")
    before, after = (np.sqrt((gaps[column] ** 2).mean()) for column in ("one_step", "effect"))
    assert result.placebo_test("rmspe_ratio").stat == pytest.approx(after / before)


@pytest.mark.parametrize(
    ("starts", "length", "absent"),
    [((14, 14, 14), 6, (11, 12, 13)), ((14, 14, 14), 6, (15, 16, 17)), ((8, 12, 14), 3, ())],
)
def test_bounds_hold_a_drift_through_absent_periods_and_spells_that_end(starts, length, absent):
    data = pd.MultiIndex.from_product([range(16), range(20)], names=["u", "t"]).to_frame()
    since = data["t"] - data["u"].map(dict(enumerate(starts)))
    noise = np.random.default_rng(1).normal(0.0, 0.02, len(data))
    data = data.assign(d=since.between(0, length - 1), y=noise + 0.5 * data["t"] * since.notna())
    result = pt.did("y ~ d | u + t", data[~data["t"].isin(absent)].reset_index(drop=True), reps=12)
    assert result.bias_bounds(1).attrs["backdated"] > 0.99 * result.att > 1.0
