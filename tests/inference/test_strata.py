from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import CASTLE, FIXED, FORMULA, generate


def stratified(n=24, size=2, starts=(7, 7)):
    data = generate(n=n, starts=starts)
    data["g"] = data["unit"].str[1:].astype(int) % size
    return data.assign(y=data["y"] + 30.0 + 3.0 * data["g"] * np.sin(data["time"]))


def test_castle_within_regions():
    data = pt.datasets.load_castle()
    for result in (
        pt.did(f"{CASTLE} + region:year", data, cov_type="none"),
        pt.did(CASTLE, data, within="region", cov_type="none"),
    ):
        assert result.att == pytest.approx(0.056404, abs=1e-6)


def test_covariates_have_the_slopes_of_the_regression_with_strata():
    data = stratified(size=3, starts=(7, 5, 8, 7)).drop([30, 95])
    data["x"] += data["g"] * np.sin(data["time"])
    cells = pd.get_dummies(data["g"].astype(str) + data["time"].astype(str))
    design = pd.concat([data["x"], pd.get_dummies(data["unit"]), cells], axis=1).to_numpy(float)
    off = data["treated"].to_numpy() == 0
    slopes = np.linalg.lstsq(design[off], data["y"][off], rcond=None)[0]
    result = pt.did("y ~ treated + x | unit + time", data, within="g", cov_type="none")
    expected = [(data["y"] - design @ slopes)[~off].mean(), slopes[0]]
    assert result.params.tolist() == pytest.approx(expected)


@pytest.mark.parametrize(("name", "options"), [("trop", FIXED), ("sdid", {}), ("adaptive", {})])
def test_each_stratum_is_a_fit_of_its_own(name, options):
    data, fit, options = stratified(), getattr(pt, name), options | {"cov_type": "none"}
    whole = fit(FORMULA, data, within="g", **options)
    parts = pd.concat([fit(FORMULA, part, **options).cell_effects for _, part in data.groupby("g")])
    assert whole.cell_effects.tolist() == pytest.approx(parts.tolist(), abs=1e-4)
    assert whole.weights("u00", 2008).unit[1::2].abs().sum() == 0.0


@pytest.mark.parametrize("cov_type", ["auto", "studentized"])
def test_a_shock_to_a_whole_stratum_moves_nothing(cov_type):
    data = stratified()
    shocked = data.assign(y=data["y"] + 1e-3 * data["g"] * data["time"] % 3)
    a, b = (pt.did(FORMULA, d, within="g", cov_type=cov_type, reps=400) for d in (data, shocked))
    assert a.att == pytest.approx(b.att)
    assert a.std_errors.iloc[0] == pytest.approx(b.std_errors.iloc[0], rel=0.1)


def test_placebo_units_come_from_the_treated_units_own_stratum():
    data = stratified(starts=(7,))
    ranked = pt.did(FORMULA, data, within="g").placebo_test().table.index
    assert sorted(ranked) == sorted(data.query("g == 0")["unit"].unique())[1:]


def test_the_bootstrap_draws_matched_pairs_whole():
    result = pt.did(FORMULA, stratified(12, 6, [7] * 6), within="g", reps=20)
    effects = result.cell_effects.groupby(level=0).mean()
    means = np.array([np.mean(some) for some in combinations_with_replacement(effects, 5)])
    assert np.abs(result.draws[:, None] - means).min(axis=1).max() < 1e-9


def test_matched_pairs_have_the_standard_error_of_their_differences():
    result = pt.did(FORMULA, stratified(12, 6, [7] * 6), within="g", cov_type="jackknife")
    effects = result.cell_effects.groupby(level=0).mean()
    assert result.std_errors.iloc[0] == pytest.approx(effects.sem())


def test_a_stratum_with_no_control_is_named():
    data = stratified()
    data.loc[data["unit"] == "u00", "g"] = 9
    with pytest.warns(pt.UnidentifiedCellsWarning, match="own stratum.*u00"):
        result = pt.did(FORMULA, data, within="g", cov_type="none")
    assert set(result.cell_effects.index.get_level_values(0)) == {"u01"}


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        (FORMULA, {"within": "time"}, "varies within"),
        (FORMULA, {"within": "unit"}, "own stratum"),
        (f"{FORMULA} + g:time", {"within": "unit"}, "Give them once"),
        (f"{FORMULA} + g", {}, "region:time"),
        (FORMULA, {"within": "g", "method": "joint"}, "pooled"),
    ],
)
def test_bad_strata_are_refused(formula, options, cause):
    with pytest.raises((pt.FormulaError, pt.PanelError), match=cause):
        pt.trop(formula, stratified(), **FIXED, **options)


def test_a_shock_to_a_stratum_teaches_the_slopes_nothing():
    data, options = stratified(n=10), {"covariate_method": "learnt", "cov_type": "none"}
    shocked = data.assign(y=data["y"] + 40.0 * data["g"] * (data["time"] > 2004))
    before, after = (
        pt.did("y ~ treated + x | unit + time", frame, within="g", **options).params
        for frame in (data, shocked)
    )
    assert after.tolist() == pytest.approx(before.tolist())


def test_two_controls_that_carry_the_estimate_leave_few_degrees_of_freedom():
    data = generate(n=42, starts=[7] * 20)
    number = data["unit"].str[1:].astype(int)
    result = pt.did(FORMULA, data.assign(g=(number < 15) | (number >= 40)), within="g", reps=20)
    assert "t(1.4)" in str(result.summary)


def test_placebo_units_from_other_strata_are_scaled_and_give_no_rank_test():
    data = generate(n=26, t=40, starts=[35] * 3, factors=0.0)
    number = data["unit"].str[1:].astype(int)
    data = data.assign(
        g=np.where(number < 6, number % 3, 9), y=data["x"] * np.where(number < 6, 3, 1)
    )
    result = pt.did(FORMULA, data, within="g")
    assert result.std_errors.iloc[0] == pytest.approx(3 * np.sqrt(2 / 3 * (1 / 5 + 1 / 35)), 0.3)
    with pytest.warns(pt.InferenceWarning, match="other strata"):
        assert np.isnan(result.placebo_test().pvalue)
