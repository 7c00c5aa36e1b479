"""Lift, contrasts between groups, and the donors."""

import numpy as np
import pytest

import panel_trop as pt
from tests.helpers import FORMULA, SMOKING, generate, public, wide


def test_known_values():
    found = pt.sdid(SMOKING, public("prop99")).lift()["estimate"]
    assert found.tolist() == pytest.approx([-15.604, -187.25, -20.54], abs=0.02)
    found = pt.difp("sales ~ treated | city + date", public("market_test"), reps=5).lift()
    assert found["estimate"].tolist() == pytest.approx([155.556, 4667, 5.42], rel=1e-3)


def test_the_percentage_moves_its_base_with_the_effect(data):
    data = data.assign(y=data["y"] + 20, w=1 + 4 * (data["unit"] == "u00"))
    result, own = pt.did(FORMULA, data, effect_weights="w"), data[data["treated"] == 1]
    table, columns = result.lift(0.9), ["estimate", "lower", "upper"]
    np.testing.assert_allclose(table.loc["average"], result.tidy(0.9).iloc[0])
    effect, mean = table.loc["average", columns], np.average(own["y"], weights=own["w"])
    np.testing.assert_allclose(table.loc["percent", columns], 100 * effect / (mean - effect))
    assert table.loc["total", "estimate"] == pytest.approx(result.cell_effects.sum())


@pytest.mark.parametrize(
    ("outcome", "flag"),
    [("log(z)", None), ("np.log10(z)", None), ("log(`a z`)", None), ("y", True)],
)
def test_a_logarithm_is_undone(outcome, flag, data):
    plain, data["z"], data["a z"] = pt.did(FORMULA, data), np.exp(data["y"]), np.exp(data["y"])
    table = pt.did(f"{outcome} ~ treated | unit + time", data).lift(log=flag)
    expected = 100 * np.expm1(plain.tidy().iloc[0][["estimate", "lower", "upper"]])
    np.testing.assert_allclose(table.loc["percent", expected.index], expected)
    np.testing.assert_allclose(table.loc["total"], plain.lift(log=True).loc["total"])


@pytest.mark.parametrize("shift", [0, -50])
def test_no_percentage_of_what_may_be_zero_or_negative(shift, data):
    result = pt.did(FORMULA, data.assign(y=data["y"] - data["y"][7:10].mean() + shift))
    with pytest.warns(pt.InferenceWarning, match="zero or negative"):
        assert result.lift()["estimate"].isna().tolist() == [False, False, True]


def test_a_contrast_comes_from_the_same_draws():
    data = generate(n=9, starts=(8,))
    result, y = pt.did(FORMULA, data, cov_type="placebo"), wide(data, "y")
    row, steps = result.effects("period", relative_to=2008).loc[2009], y[:, 9] - y[:, 8]
    assert row["estimate"] == pytest.approx(steps[0] - steps[1:].mean())
    assert row["std_error"] == pytest.approx(steps[1:].std() * 8 / 7)
    assert result.effects("period", relative_to=2008).loc[2008, "estimate"] == 0


def test_a_contrast_with_a_small_group_gets_the_placebo():
    data = generate(n=40, starts=(7,) * 12).assign(first=lambda d: d["unit"] == "u00")
    result = pt.did(FORMULA, data, reps=100)
    one, other = (result.effects("first", relative_to=k).loc[not k] for k in (True, False))
    assert one["estimate"] == -other["estimate"] and one["pvalue"] == pytest.approx(other["pvalue"])
    assert one["std_error"] > 0.9 * result.effects("first").loc[True, "std_error"]


@pytest.mark.parametrize("fit", [pt.trop, pt.did, pt.difp, pt.sdid, pt.adaptive])
def test_the_donors_give_the_estimate(fit):
    options = {"lambda_time": 0.5, "lambda_unit": 1, "lambda_nn": np.inf} if fit is pt.trop else {}
    data = generate(starts=(9,))
    result, y = fit(FORMULA, data, cov_type="none", **options), wide(data, "y")
    omega, theta = (side.to_numpy() for side in result.donors())
    assert (omega.sum(), theta.sum(), omega[0], theta[9]) == pytest.approx((1, 1, 0, 0))
    assert result.att == pytest.approx((y[0] - omega @ y) @ (np.eye(10)[9] - theta))


def test_the_figures_show_what_the_estimate_rests_on(smoking, castle):
    assert "California" not in [t.get_text() for t in smoking.plot("weights").get_yticklabels()]
    misses = [
        np.nanmax(np.abs(ax.lines[0].get_ydata() - ax.lines[1].get_ydata())[:19])
        for ax in (smoking.plot(), smoking.plot(in_sample=True))
    ]
    assert misses[0] < 6 and misses[1] > 25
    trimmed, whole = castle.plot(), castle.plot(min_share=0)
    assert [len(ax.lines[0].get_xdata()) for ax in (trimmed, whole)] == [12, 15]
    assert [text.get_text() for text in trimmed.texts][-3:] == ["20", "18", "14"]
