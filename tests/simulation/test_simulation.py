import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, generate, public, wide

UNTREATED = "y ~ 1 | unit + time"


@pytest.fixture(scope="module")
def design():
    return pt.calibrate(
        "packs ~ 1 | state + year", pt.datasets.load_prop99(), n_treated=10, n_post=10
    )


@pytest.mark.parametrize(
    ("name", "formula", "expected"),
    [
        ("cps", "log_wage ~ 1 | state + year", [0.992, 0.100, 0.098, 0.010, -0.057]),
        ("penn", "log_gdp ~ 1 | country + year", [0.972, 0.229, 0.069, 0.913, -0.221]),
        ("germany", "log(gdp) ~ 1 | country + year", [0.994, 0.108, 0.032, 0.840, -0.200]),
        ("basque", "gdpcap ~ 1 | region + year", [0.986, 0.167, 0.037, 1.228, -0.577]),
        ("prop99", "packs ~ 1 | state + year", [0.935, 0.337, 0.166, 0.506, -0.058]),
    ],
)
def test_the_descriptors_of_table_2(name, formula, expected):
    np.testing.assert_allclose(pt.calibrate(formula, public(name)).describe(), expected, atol=0.003)


def test_the_smoking_row_of_table_2(design):
    joint = {"method": "joint", "lambda_time": 0.8, "lambda_unit": 0.5, "lambda_nn": 0.011}
    table = design.run(300, {"joint": joint, "sdid": "sdid", "did": "did"}).table
    np.testing.assert_allclose(table["rmse"], [0.085, 0.108, 0.192], rtol=0.15)
    np.testing.assert_allclose(table["rmse_mcse"], table["rmse"] / np.sqrt(600), rtol=0.25)


def test_the_noise_is_as_described(design):
    quiet = design.replace(additive=False, interactive=False)
    noise = np.vstack([wide(quiet.draw(seed), "y") for seed in range(30)])
    lags = np.column_stack([noise[:, 1:-1].ravel(), noise[:, :-2].ravel()])
    slopes = np.linalg.lstsq(lags, noise[:, 2:].ravel(), rcond=None)[0]
    np.testing.assert_allclose([0, 0, noise.std(), *slopes], quiet.describe(), atol=0.015)
    assert design.replace(autocorrelation=False).describe()[["ar1", "ar2"]].tolist() == [0, 0]


def test_sizes_and_planted_effects(design):
    small = design.replace(n_controls=6, n_treated=2, n_pre=4, n_post=3)
    planted = small.replace(effect=2.0, effect_shape="growing")
    difference = wide(planted.draw(3), "y") - wide(small.draw(3), "y")
    assert difference.shape == (8, 7) and list(small.draw(3)) == ["unit", "time", "y", "treated"]
    np.testing.assert_allclose(difference.sum(axis=0), [0, 0, 0, 0, 0, 2, 4], atol=1e-12)
    with pytest.raises(pt.PanelError, match="n_controls=30 is more than the 29"):
        design.replace(n_controls=30)


def test_the_real_effect_does_not_leak_and_the_real_shape_is_kept():
    data = generate(starts=(5, 8)).drop([33, 71])
    first, second = (
        pt.calibrate(FORMULA, d, assignment="actual").draw(1)
        for d in (data, data.assign(y=data["y"] + 50 * data["treated"] * data["x"]))
    )
    pd.testing.assert_frame_equal(first, second)
    assert (
        first[["unit", "time", "treated"]].values.tolist()
        == data[["unit", "time", "treated"]].values.tolist()
    )


def test_logistic_assignment_confounds_did():
    penn = pt.calibrate("log_gdp ~ 1 | country + year", pt.datasets.load_penn(), policy="dem")
    assert penn.run(100, ["did"]).table.loc["did", "bias"] == pytest.approx(0.175, abs=0.03)
    assert abs(penn.replace(assignment="random").run(100, ["did"]).table.loc["did", "bias"]) < 0.04


def test_synthetic_assignment_picks_the_donors():
    data, formula = pt.datasets.load_prop99(), "packs ~ treated | state + year"
    design, weights = (
        pt.calibrate(formula, data, assignment="synthetic"),
        pt.sc(formula, data).weights().unit,
    )
    chosen = {design.draw(seed).query("treated == 1")["unit"].iloc[0] for seed in range(25)}
    assert len(chosen) > 2 and chosen <= set(weights.index[weights > 1e-3])


def test_callables_see_the_same_draws(design):
    def own(frame):
        return pt.did(FORMULA, frame, cov_type="none")

    study = design.run(6, {"did": "did", "own": own, "number": lambda frame: own(frame).att})
    np.testing.assert_allclose(
        study.errors[["own", "number"]], study.errors[["did", "did"]], atol=1e-10
    )
    assert study.table.loc["own", "cell_rmse"] == pytest.approx(study.table.loc["did", "cell_rmse"])
    assert study.plot().has_data()


def test_a_callable_that_fails_is_reported(design):
    def moody(frame):
        return 1 / int(frame["treated"].iloc[-1] == 0)

    with pytest.warns(pt.FailedDrawsWarning, match="ZeroDivisionError"):
        assert 0 < design.run(20, [moody]).table.loc["moody", "draws"] < 20
    with pytest.raises(pt.PanelError, match="every draw"):
        design.run(3, {"text": str})


def test_coverage_and_power(design):
    table = design.replace(effect=0.6).run(60, ["did"], coverage=True, inference_reps=30).table
    assert table.loc["did", "coverage"] > 0.85 and 0.5 < table.loc["did", "power"] < 1


def test_simulate_with_its_default_estimators(data):
    study = pt.simulate(FORMULA, data, reps=8, rank=2)
    assert list(study.table.index) == ["trop", "sdid", "sc", "did", "mc", "difp"]
    assert study.table.equals(pt.simulate(FORMULA, data[::-1], reps=8, rank=2, n_jobs=1).table)
    retuned = pt.simulate(FORMULA, data, reps=2, estimators=["no_time", "time_only"], retune=True)
    assert retuned.lambdas.empty and retuned.table["rmse"].notna().all()


def test_a_sweep(design):
    sweep = design.sweep("n_post", [1, 10], reps=40, estimators=["did", "sdid"])
    assert sweep.table.loc[(1, "sdid"), "rmse"] < sweep.table.loc[(10, "sdid"), "rmse"]
    assert len(sweep.plot().get_legend().get_texts()) == 2


def test_the_backtest_equals_the_placebo_draws():
    data = generate(starts=(7,))
    study = pt.backtest(FORMULA, data, estimators=["sdid"])
    np.testing.assert_allclose(
        np.sort(study.errors["sdid"] * study.scale),
        np.sort(pt.sdid(FORMULA, data, cov_type="placebo").draws),
        atol=1e-6,
    )


def test_the_backtest_never_tunes_on_a_hidden_cell():
    data, options = (
        generate(t=16, starts=()),
        {"n_treated": 1, "n_post": 4, "estimators": ["time_only"]},
    )
    changed = data.assign(y=data["y"].where(data["time"] < 2012, -data["y"]))
    first, second = (pt.backtest(UNTREATED, d, retune=False, **options) for d in (data, changed))
    assert first.lambdas.equals(second.lambdas) and not first.errors.equals(second.errors)
    each = pt.backtest(UNTREATED, data, **options)
    by_hand = [
        pt.trop(
            FORMULA,
            data.assign(treated=(data["unit"] == u) & (data["time"] >= 2012)),
            lambda_unit=0,
            lambda_nn=np.inf,
            cov_type="none",
        ).att
        for u in data["unit"].unique()
    ]
    np.testing.assert_allclose(np.sort(each.errors["time_only"] * each.scale), np.sort(by_hand))


def test_on_and_off_treatment_leaves_out_the_synthetic_family(data):
    data.loc[8, "treated"] = 0
    with pytest.raises(pt.PanelError, match="stays on"):
        pt.backtest(FORMULA, data, estimators={"a": FIXED, "b": "sc"})
    with pytest.warns(pt.PanelTropWarning, match="left out"):
        assert list(pt.simulate(FORMULA, data, reps=2).table.index) == ["trop", "did", "mc"]


def test_diagnose():
    table = pt.diagnose("log_gdp ~ 1 | country + year", pt.datasets.load_penn())
    expected = {
        "twfe_in_sample": 0.24,
        "factor_in_sample": 0.10,
        "factor_out_of_sample": 0.11,
        "rejected": 0.93,
    }
    assert table[list(expected)].to_dict() == pytest.approx(expected, abs=0.006)
    additive = pt.diagnose(FORMULA, generate(n=60, t=20, factors=0, effect=9))
    assert additive["decrease"] < 0 and additive["rejected"] < 0.15


def test_a_gap_in_a_treated_path_is_not_a_reversal(data):
    assert (
        pt.backtest(FORMULA, data.drop(8), estimators=["sdid"], reps=5).table["draws"].item() == 5
    )
